"""Compare the dropped rows with the kept ones."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..design.arrays import Ints, ratio
from ..models.fitted import FittedModel
from ..models.own_rows import is_surely_matched, matched_rows, model_columns

_MOST_LEVELS = 20


def _as_numbers(table: pd.DataFrame) -> Iterator[pd.Series]:
    for name, column in table.reset_index(drop=True).items():
        if pd.api.types.is_numeric_dtype(column):
            yield pd.Series(column.to_numpy(float, na_value=np.nan), name=name)
            continue
        counts = column.value_counts(sort=False)
        for level in counts[counts > 0].nlargest(_MOST_LEVELS).index:
            shares = column.isin([level]).astype(float).where(column.notna())
            yield shares.rename(f"{name}: {level}")


def compare_rows(
    model: FittedModel, dropped_positions: Ints, audited: list[int], excluded: list[int], data: Any
) -> pd.DataFrame:
    shown = sorted({*audited, *model.default_columns()})
    frame = model_columns(model, shown, excluded).iloc[model.rows].reset_index(drop=True)
    frame = frame.loc[:, np.ptp(frame.to_numpy(), axis=0) > 0]
    if data is not None:
        matched = matched_rows(model, data, "data")
        if not is_surely_matched(model, matched):
            warnings.warn(
                "`data` was matched to the fitted rows by position, and no column of the fit "
                "confirms that order. Pass the table that you fitted, with any new columns added.",
                stacklevel=3,
            )
        others = list(_as_numbers(matched.iloc[model.rows]))
        frame = frame.drop(columns=[column.name for column in others], errors="ignore")
        frame = pd.concat([frame, *others], axis=1)
    is_dropped = np.isin(model.rows, dropped_positions)
    dropped, kept = frame[is_dropped], frame[~is_dropped]
    return pd.DataFrame(
        {
            "dropped_mean": dropped.mean(),
            "kept_mean": kept.mean(),
            "std_difference": ratio(
                (dropped.mean() - kept.mean()).to_numpy(), frame.std().to_numpy()
            ),
            "dropped_std": dropped.std(),
            "kept_std": kept.std(),
        }
    )
