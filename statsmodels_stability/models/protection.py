"""Match the user's `protect` to the units that could be dropped."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..design.arrays import Ints, Mask
from ..support.suggestions import suggestion
from .fitted import FittedModel
from .grouping import Grouping, aligned_with_rows, named_column


def resolve_protection(
    protect: Any, model: FittedModel, grouping: Grouping | None, unit_of_row: Ints
) -> Mask | None:
    """Which units may not be dropped. A group is protected if any of its rows is."""
    protect = protect.to_pandas() if hasattr(protect, "to_pandas") else protect
    columns = [] if model.table is None else list(model.table.keys())
    if isinstance(protect, str) and protect in columns:
        rows = _marked(named_column(protect, model, "protect"), model)
    elif _is_mask(protect, len(model.endog)):
        rows = _marked(protect, model)
    elif grouping:
        rows = np.append(_labelled(protect, grouping.labels, "group", columns), False)[unit_of_row]
    else:
        rows = _labelled(protect, model.labels, "fitted row", columns)
    protected = np.zeros(int(unit_of_row.max()) + 1, dtype=bool)
    protected[unit_of_row[rows & (unit_of_row >= 0)]] = True
    if protected.all():
        raise ValueError(
            f"`protect` covers every {'group' if grouping else 'row'}, so nothing could be "
            "dropped. Mark only what must stay."
        )
    return protected if protected.any() else None


def _is_mask(protect: Any, n_rows: int) -> bool:
    if not isinstance(protect, list | np.ndarray | pd.Series | pd.api.extensions.ExtensionArray):
        return False
    values = pd.Series(list(protect) if np.ndim(protect) > 1 else protect)
    if pd.api.types.infer_dtype(values) == "boolean":
        return True
    return len(values) >= max(n_rows, 3) and bool(values.dropna().isin([0, 1]).all())


def _marked(mask: Any, model: FittedModel) -> Mask:
    values = aligned_with_rows(mask, model, "protect")
    if values.isna().any() or not values.isin([0, 1]).all():
        raise ValueError(
            "`protect` must be True or False for every fitted row. Pass a comparison, as in "
            "`data.state == 'CA'`, or a list of labels."
        )
    return values.to_numpy(bool)


def _labelled(protect: Any, labels: pd.Index, kind: str, columns: list[Any]) -> Mask:
    single = isinstance(protect, str | bytes) or not isinstance(protect, Iterable)
    single = single or (isinstance(protect, tuple) and labels.nlevels == len(protect) > 1)
    wanted = [protect] if single else list(protect)
    if not all(map(pd.api.types.is_hashable, wanted)) or isinstance(protect, bool | pd.DataFrame):
        raise TypeError("`protect` must be a boolean mask, a column name or a list of labels.")
    flat = labels.to_flat_index()
    found = pd.Index(wanted, tupleize_cols=False, dtype=object)
    if isinstance(flat, pd.DatetimeIndex):
        found = pd.Index(pd.to_datetime(found, errors="coerce"))
    if not (known := found.isin(flat)).all():
        unknown = wanted[int(known.argmin())]
        names = [*map(str, columns), *map(str, flat[:1000])]
        hint = suggestion(unknown, names) if isinstance(unknown, str) else "Use labels, or a mask."
        raise ValueError(f"`protect`: no {kind} has the label {unknown!r}. {hint}")
    return np.asarray(flat.isin(found))
