"""Compare the dropped rows with the kept ones."""

import numpy as np
import pandas as pd

from ..design.arrays import Ints, ratio
from ..models.fitted import FittedModel


def compare_rows(
    model: FittedModel, dropped_positions: Ints, audited: list[int], excluded: list[int]
) -> pd.DataFrame:
    shown = sorted({*audited, *model.default_columns()})
    columns = [model.endog, model.exog[:, shown]]
    names = [model.outcome_name, *(model.names[column] for column in shown)]
    if model.instrument is not None:
        columns.append(model.instrument[:, excluded])
        names += [model.instrument_names[column] for column in excluded]
    values = model.live(np.column_stack(columns))
    varying = np.ptp(values, axis=0) > 0
    frame = pd.DataFrame(values[:, varying], columns=np.array(names, dtype=object)[varying])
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
