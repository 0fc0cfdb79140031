"""What to tell a user whose own rerun, without the reported set, would differ or raise."""

from collections.abc import Sequence

import numpy as np

from ..design.arrays import Ints
from ..design.controls.effects import redundant_columns
from .fitted import FittedModel


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:4]) + f" and {len(names) - 4:,} more" * (len(names) > 4)


def held_as_fitted(terms: Sequence[str]) -> list[str]:
    note = (
        f"Held as fitted: {listed(terms)}. A rerun rebuilds any term that depends on other rows, "
        "and may then differ; compute it as a column first."
    )
    return [note] if terms else []


def emptied_reference(terms: Sequence[str]) -> list[str]:
    return [
        f"This set empties a level that {listed(terms)} names, so a rerun raises. Choose another "
        "reference level there."
    ]


def lost_columns(model: FittedModel, rows: Ints) -> list[str]:
    """For an estimator that cannot solve a singular system."""
    lost: list[str] = []
    for matrix, names in ((model.exog, model.names), (model.instrument, model.instrument_names)):
        if matrix is not None and len(after := redundant_columns(matrix, model.effects, rows)):
            before = redundant_columns(matrix, model.effects, np.arange(len(matrix)))
            lost += [names[column] for column in np.setdiff1d(after, before)]
    note = (
        f"This set leaves {listed(list(dict.fromkeys(lost)))} empty or collinear. If your rerun "
        "fails on that, leave out the column, or remove the unused level of a Categorical."
    )
    return [note] if lost else []
