"""An order of a fit's rows that their values fix, whatever their labels and places."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...design.arrays import Ints
from ...models.fitted import FittedModel

_ROUNDS = 3


def content_order(model: FittedModel, partitions: Sequence[Ints]) -> Ints:
    """By the outcome, then each column, then by the company that a row keeps.

    `partitions` has the codes of the clusters and groups. Rows that are still tied go by the first
    appearance of their levels, so that two identical units are not mixed.
    """
    columns = [model.endog, *model.exog.T, model.weights]
    columns += [] if model.instrument is None else list(model.instrument.T)
    ranks: Ints = np.zeros(len(model.endog), dtype=np.intp)
    for column in columns:
        with np.errstate(over="ignore"):  # Single precision, as some file formats keep no more.
            ranks = _refined(ranks, column.astype(np.float32))
    effects = [] if model.effects is None else list(model.effects.T)
    levels = [pd.factorize(codes)[0] for codes in (*effects, *partitions)]
    for codes in levels * _ROUNDS:
        company = np.zeros(codes.max() + 1, dtype=np.uint64)
        np.add.at(company, codes, pd.util.hash_array(ranks))
        ranks = _refined(ranks, company[codes])
    return np.lexsort([*levels[::-1], ranks])


def _refined(ranks: Ints, values: np.ndarray) -> Ints:
    """Break ties by the values."""
    if ranks.max() + 1 == len(ranks):
        return ranks
    own = np.unique(values, return_inverse=True)[1]
    return np.unique(ranks * len(ranks) + own, return_inverse=True)[1]
