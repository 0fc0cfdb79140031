"""Compare the dropped rows with the kept ones."""

import numpy as np
import pandas as pd

from ..arrays import Ints, ratio
from ..extract.regression import Regression


def compare_rows(
    regression: Regression, dropped_positions: Ints, audited: int, excluded: list[int]
) -> pd.DataFrame:
    shown = sorted({audited, *regression.default_columns()})
    columns = [regression.endog, regression.exog[:, shown]]
    names = [regression.outcome_name, *(regression.names[column] for column in shown)]
    if regression.instrument is not None:
        columns.append(regression.instrument[:, excluded])
        names += [regression.instrument_names[column] for column in excluded]
    values = regression.live(np.column_stack(columns))
    varying = np.ptp(values, axis=0) > 0
    frame = pd.DataFrame(values[:, varying], columns=np.array(names, dtype=object)[varying])
    is_dropped = np.isin(regression.rows, dropped_positions)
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
