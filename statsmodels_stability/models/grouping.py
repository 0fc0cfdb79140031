"""Match the user's `groups` to the rows that a model was fitted on."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..design.arrays import Ints
from ..support.suggestions import suggestion
from .fitted import FittedModel


class Grouping(NamedTuple):
    """Each row's group (-1 if all of it has zero weight), the labels, and any source column.

    `lost` has the group of each row lost to a missing value, or -1; None if they were not given.
    """

    codes: Ints
    labels: pd.Index
    column: str | None
    lost: Ints | None = None


def resolve_groups(groups: Any, model: FittedModel) -> Grouping:
    if isinstance(groups, Grouping):
        return groups
    groups = groups.to_pandas() if hasattr(groups, "to_pandas") else groups
    name, column = getattr(groups, "name", None), groups if isinstance(groups, str) else None
    if isinstance(groups, pd.DataFrame) and groups.shape[1] == 1:
        groups = groups.iloc[:, 0]
    if isinstance(groups, str):
        groups = named_column(groups, model, "groups")
    name, labels = column or name, aligned_with_rows(groups, model, "groups")

    missing = np.flatnonzero(labels.isna().to_numpy()[model.rows])
    if len(missing):
        raise ValueError(
            f"`groups` has no label for {len(missing)} of the fitted rows, the first being "
            f"{model.labels[model.rows[missing[0]]]}. Label them, or drop them and refit."
        )
    distinct = pd.Index(labels.iloc[model.rows].unique(), name=name, tupleize_cols=False)
    codes = distinct.get_indexer(pd.Index(labels, tupleize_cols=False))
    lost = None
    if len(model.lost) and len(groups) == len(codes) + len(model.lost):
        given = pd.Series(groups)
        order = getattr(model.table, "index", given.index)
        if isinstance(groups, pd.Series) and given.index.is_unique and len(order) == len(given):
            places = given.index.to_flat_index().get_indexer(order.to_flat_index())
            given = given.iloc[places] if (places >= 0).all() else given
        lost = distinct.get_indexer(pd.Index(given.iloc[model.lost], tupleize_cols=False))
    return Grouping(codes, distinct, column, lost)


def units_of_lost_rows(grouping: Grouping | None, model: FittedModel) -> Ints:
    """The unit that takes each lost row with it, or -1.

    Labels for the fitted rows alone are extended by a column that groups those rows alike.
    """
    lost, table = model.lost, model.table
    if grouping and grouping.lost is not None:
        return grouping.lost
    if grouping and len(lost) and isinstance(table, pd.DataFrame):
        live = grouping.codes >= 0
        sources = [table.index.get_level_values(level) for level in range(table.index.nlevels)]
        sources = [column for _, column in table.items()] + sources
        for source in sorted(sources, key=lambda source: source.name != grouping.labels.name):
            if len(source) == len(live) + len(lost) and pd.api.types.is_hashable(source.array[0]):
                levels = pd.factorize(source)[0]
                fitted, units = np.delete(levels, lost)[live], np.full(len(levels) + 1, -1)
                units[fitted] = grouping.codes[live]
                alike = len(np.unique(fitted)) == len(grouping.labels)
                if alike and np.array_equal(units[fitted], grouping.codes[live]):
                    return units[levels[lost]]
    return np.full(len(lost), -1)


def named_column(name: str, model: FittedModel, argument: str) -> Any:
    """A column of the model's data, or else a level of its index."""
    table = model.table
    known = [] if table is None else list(table.keys())
    if name not in known:
        if name in model.labels.names:
            return model.labels.get_level_values(name).array
        hint = suggestion(name, map(str, known)) if known else "It has no named columns."
        raise ValueError(
            f"`{argument}`: the model's data have no column {name!r}. {hint} "
            "You can also pass an array with one label a row."
        )
    check_unchanged(model, repr(name), argument)
    return table[name]


def check_unchanged(model: FittedModel, wanted: str, argument: str) -> None:
    """statsmodels keeps the user's own table, which may have been sorted since the fit."""
    table, known = model.table, list(model.table.keys())
    fitted = {
        model.outcome_name: model.endog,
        **dict(zip(model.columns, model.exog.T, strict=True)),
    }
    unchanged = []
    for column in [column for column in fitted if known.count(column) == 1][:5]:
        now = pd.to_numeric(aligned_with_rows(table[column], model, argument), errors="coerce")
        unchanged.append(np.allclose(now.to_numpy(float, na_value=np.nan), fitted[column], atol=0))
    if unchanged and np.mean(unchanged) <= 0.5:
        raise ValueError(
            f"The data have changed since the fit, so {wanted} may not line up with the fitted "
            "rows. Fit the model again."
        )


def aligned_with_rows(groups: Any, model: FittedModel, argument: str) -> pd.Series:
    """One label for each row of the design matrix."""
    fitted, missing = model.labels, model.lost
    flat = isinstance(groups, list | tuple) or np.ndim(groups) == 1
    labels = pd.Series(groups) if flat and not isinstance(groups, dict) else None
    if labels is None or (len(labels) and isinstance(labels.iloc[0], list | np.ndarray)):
        raise TypeError(
            f"`{argument}` must be a column name or one label a row. To group by several "
            "columns, combine them first, as in `data.groupby(columns).ngroup()`."
        )
    indexed = isinstance(groups, pd.Series) and model.is_pandas
    complete = labels
    if len(missing) and len(labels) == len(fitted) + len(missing):
        complete = labels.iloc[np.delete(np.arange(len(labels)), missing)]
    if len(complete) == len(fitted) and (not indexed or complete.index.equals(fitted)):
        return complete
    if indexed and labels.index.is_unique:
        places = labels.index.to_flat_index().get_indexer(fitted.to_flat_index())
        if (places >= 0).all():
            return labels.iloc[places].set_axis(fitted)
    if len(complete) == len(fitted) and labels.index.equals(pd.RangeIndex(len(labels))):
        return complete  # A bare range says nothing about the rows.
    entries = "labels"
    remedy = (
        "one column name (combine several first), a Series with the data's index, or one label "
        "for each fitted row"
    )
    if argument == "data":
        entries, remedy = "rows", "a table with the rows and the index of the one that you fitted"
    raise ValueError(
        f"`{argument}` does not match the model's rows: it has {len(labels)} {entries} for "
        f"{len(fitted)} fitted rows{', under another index' * indexed}. Pass {remedy}."
    )
