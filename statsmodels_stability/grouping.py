"""Match the user's `groups` to the rows that a model was fitted on."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .arrays import Ints
from .extract.reading import missing_positions, source_table
from .extract.regression import Regression
from .suggestions import suggestion


class Grouping(NamedTuple):
    """Each row's group (-1 if all of it has zero weight), the labels, and any source column."""

    codes: Ints
    labels: pd.Index
    column: str | None


def resolve_groups(groups: Any, results: Any, regression: Regression) -> Grouping:
    if isinstance(groups, Grouping):
        return groups
    name, column = getattr(groups, "name", None), groups if isinstance(groups, str) else None
    if isinstance(groups, pd.DataFrame) and groups.shape[1] == 1:
        groups = groups.iloc[:, 0]
    if isinstance(groups, str):
        name, labels = groups, _named(groups, results, regression)
    else:
        labels = _aligned(groups, regression, missing_positions(results))

    missing = np.flatnonzero(labels.isna().to_numpy()[regression.rows])
    if len(missing):
        raise ValueError(
            f"`groups` has no label for {len(missing)} of the fitted rows, the first being "
            f"{regression.labels[regression.rows[missing[0]]]}. Label them, or drop them and refit."
        )
    distinct = pd.Index(labels.iloc[regression.rows].unique(), name=name, tupleize_cols=False)
    return Grouping(distinct.get_indexer(pd.Index(labels, tupleize_cols=False)), distinct, column)


def _named(name: str, results: Any, regression: Regression) -> pd.Series:
    """A column of the model's data, or else a level of its index."""
    table, missing = source_table(results), missing_positions(results)
    known = [] if table is None else list(table.keys())
    if name not in known:
        if name in regression.labels.names:
            return pd.Series(regression.labels.get_level_values(name))
        hint = suggestion(name, map(str, known)) if known else "It has no named columns."
        raise ValueError(
            f"`groups`: the model's data have no column {name!r}. {hint} "
            "You can also pass an array with one label a row."
        )
    # statsmodels keeps the user's own table, which may have been sorted since the fit.
    fitted = {
        regression.outcome_name: regression.endog,
        **dict(zip(regression.names, regression.exog.T, strict=True)),
    }
    unchanged = []
    for column in [column for column in fitted if column in known][:5]:
        now = pd.to_numeric(_aligned(table[column], regression, missing), errors="coerce")
        unchanged.append(np.allclose(now.to_numpy(float, na_value=np.nan), fitted[column], atol=0))
    if unchanged and np.mean(unchanged) <= 0.5:
        raise ValueError(
            f"The data have changed since the fit, so {name!r} may not line up with the fitted "
            "rows. Fit the model again."
        )
    return _aligned(table[name], regression, missing)


def _aligned(groups: Any, regression: Regression, missing: Ints) -> pd.Series:
    """One label for each row of the design matrix."""
    fitted = regression.labels
    flat = isinstance(groups, list | tuple) or np.ndim(groups) == 1
    labels = pd.Series(groups) if flat and not isinstance(groups, dict) else None
    if labels is None or (len(labels) and isinstance(labels.iloc[0], list | np.ndarray)):
        raise TypeError(
            "`groups` must be a column name or one label a row. To group by several columns, "
            "combine them first, as in `data.groupby(columns).ngroup()`."
        )
    indexed = isinstance(groups, pd.Series) and regression.is_pandas
    complete = labels
    if len(missing) and len(labels) == len(fitted) + len(missing):
        complete = labels.iloc[np.delete(np.arange(len(labels)), missing)]
    if len(complete) == len(fitted) and (not indexed or complete.index.equals(fitted)):
        return complete
    if indexed and labels.index.is_unique and fitted.isin(labels.index).all():
        return labels.reindex(fitted)
    if len(complete) == len(fitted) and labels.index.equals(pd.RangeIndex(len(labels))):
        return complete  # A bare range says nothing about the rows.
    raise ValueError(
        f"`groups` does not match the model's rows: it has {len(labels)} labels for {len(fitted)} "
        "fitted rows"
        + (", under another index" if indexed else "")
        + ". Pass one column name (combine several first), a "
        "Series with the data's index, or one label for each fitted row."
    )
