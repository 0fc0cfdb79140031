"""The fitted rows as the user's own tables have them."""

from typing import Any

import numpy as np
import pandas as pd

from ..design.arrays import Ints
from .fitted import FittedModel
from .grouping import aligned_with_rows, check_unchanged
from .views import Reordered


def matched_rows(model: FittedModel, table: Any, argument: str) -> pd.DataFrame:
    """One row of the table for each row of the design matrix."""
    if isinstance(model, Reordered):
        return matched_rows(model.base, table, argument).iloc[model.order.rows]
    table = table.to_pandas() if hasattr(table, "to_pandas") else table
    table = table.to_frame() if isinstance(table, pd.Series) else table
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"`{argument}` must be a DataFrame, not {type(table).__name__}.")
    places = pd.Series(np.arange(len(table)), table.index)
    return table.iloc[aligned_with_rows(places, model, argument).to_numpy()]


def model_columns(model: FittedModel, shown: list[int], instruments: list[int]) -> pd.DataFrame:
    """The outcome, and some regressors and instruments."""
    columns = [model.endog, model.exog[:, shown]]
    names = [model.outcome_name, *(model.names[column] for column in shown)]
    if model.instrument is not None:
        columns.append(model.instrument[:, instruments])
        names += [model.instrument_names[column] for column in instruments]
    return pd.DataFrame(np.column_stack(columns), model.labels, names)


def own_rows(model: FittedModel, excluded: list[int], positions: Ints) -> pd.DataFrame:
    """Those rows of the model's table, or else of its columns and `excluded` instruments."""
    if not isinstance(model.table, pd.DataFrame):
        return model_columns(model, list(range(len(model.names))), excluded).iloc[positions].copy()
    check_unchanged(model.base if isinstance(model, Reordered) else model, "they", "data")
    rows = matched_rows(model, model.table, "data").iloc[positions].copy()
    return rows if model.is_pandas else rows.rename_axis("position")


def is_surely_matched(model: FittedModel, rows: pd.DataFrame) -> bool:
    """Whether `matched_rows` had labels to go by, or a column that the fit has confirms them."""
    has_table = isinstance(model.table, pd.DataFrame)
    if rows.index.equals(model.labels) if model.is_pandas else not has_table:
        return True
    known = model_columns(model, model.default_columns(), [])
    known = matched_rows(model, model.table, "data") if has_table else known
    pairs = (
        (given.to_numpy(object), own.to_numpy(object))
        for name, given in rows.items()
        for other, own in known.items()
        if name == other and own.nunique() > 1
    )
    return any(pd.Series(given).equals(pd.Series(own)) for given, own in pairs)
