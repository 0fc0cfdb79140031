"""The counts that a test's corrections and degrees of freedom depend on."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints, Mask, top_sum


class Rules(NamedTuple):
    """What a library counts in its corrections. `counting.py` gives the formula.

    Attributes
    ----------
    counts_regressors, counts_effects, offset
        The parts of `K`.
    df_counts_effects
        Whether the effects lower the residual degrees of freedom of a t test.
    constant, seeks_constant
        Whether an intercept beside the effects counts as a regressor, or else a column that
        turned constant would.
    nesting
        "any": a set nested in any clustering counts as one level. "all": a set nested in every
        clustering is not counted. "": nesting changes nothing.
    fewest_clusters
        Whether every term of a two-way covariance uses the smaller number of clusters.
    """

    counts_regressors: bool
    counts_effects: bool
    df_counts_effects: bool = True
    less_one: bool = False
    offset: int = 0
    constant: bool = False
    seeks_constant: bool = False
    nesting: str = ""
    fewest_clusters: bool = False
    drops_singletons: bool = False


class Tally(NamedTuple):
    """Without each of `sets`: the levels of each set of effects, and whether it is nested.

    `cells` has the levels of the largest set, singletons included.
    """

    levels: Floats
    nested: Mask
    cells: Floats
    sets: Ints


class Shape(NamedTuple):
    """For each of several subsamples: its rows, its clusters in each clustering, and its columns.

    `columns` is None where the correction counts the rank.
    """

    rows: Floats
    clusters: list[Floats]
    columns: Floats | None
    tally: Tally | None = None


class Holders:
    """Which units hold the rows of each group. A group with a row of unit -1 is never emptied."""

    def __init__(self, codes: Ints, units: Ints, n_groups: int, n_units: int) -> None:
        held = (codes >= 0) & (units >= 0)
        entries = np.ones(held.sum()), (units[held], codes[held])
        self._by_unit = sparse.csr_matrix(entries, shape=(n_units, n_groups)).sign()
        self._sizes = np.maximum(self._by_unit.getnnz(axis=0), 1.0)
        self._sizes[codes[(codes >= 0) & (units < 0)]] = np.inf
        self.count, self._fewest = n_groups, self._sizes.min(initial=np.inf)
        self._one_each = bool((np.diff(self._by_unit.indptr) == 1).all())
        self._alone = self._by_unit @ (1.0 * (self._sizes == 1))
        self._fewest_sharing = self._sizes[self._sizes > 1].min(initial=np.inf)

    def emptied(self, sets: Ints) -> Floats:
        """How many groups each of some equal-sized sets of units empties."""
        if sets.shape[1] < self._fewest_sharing:
            return self._alone[sets].sum(axis=1)
        starts, groups = self._by_unit.indptr, self._by_unit.indices
        if len(sets) == 1 and self._one_each:
            return np.array(
                [np.sum(np.bincount(groups[sets[0]], None, self.count) >= self._sizes)], float
            )
        counts = (starts[sets + 1] - starts[sets]).ravel()
        places = np.repeat(starts[sets].ravel() - np.cumsum(counts) + counts, counts)
        owners = np.repeat(np.arange(sets.size) // sets.shape[1], counts)
        keys = owners * self.count + groups[places + np.arange(len(places))]
        keys, taken = np.unique(keys, return_counts=True)
        return (
            np.bincount(keys // self.count, taken >= self._sizes[keys % self.count], len(sets))
            * 1.0
        )

    def most_emptied(self, k: int) -> float:
        """A bound for any `k` units. Each pays its share of every group that it holds."""
        if k < self._fewest:
            return 0.0
        shares = self._by_unit @ np.where(self._sizes <= k, 1 / self._sizes, 0)
        return float(math.floor(top_sum(shares, k) + 1e-9))
