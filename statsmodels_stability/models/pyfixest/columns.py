"""The columns of a `feols` fit before demeaning, which its results do not keep."""

from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

_REMEDY = "Compute each such term as a column of the data, and fit again."


def used_context(results: Any) -> dict[str, Any]:
    return {
        name: value
        for name, value in results._context.items()
        if name in results._fml and not isinstance(value, ModuleType)
    }


def _evaluated(results: Any, data: pd.DataFrame, context: dict[str, Any]) -> pd.DataFrame:
    from pyfixest.estimation.formula.model_matrix import create_model_matrix

    try:
        made = create_model_matrix(results.FixestFormula, data.copy(), context=context)
    except Exception as error:
        raise ValueError(f"The formula cannot be evaluated again ({error}). {_REMEDY}") from error
    frame = pd.concat([made.dependent, made.independent, made.instruments], axis=1)
    if len(frame) != len(data):
        raise ValueError(f"Some terms, such as lags, depend on other rows. {_REMEDY}")
    return frame.loc[:, ~frame.columns.duplicated()].astype(float)


def raw_columns(results: Any, context: dict[str, Any]) -> pd.DataFrame:
    """The outcome, regressors and instruments. Refuses any that depend on other rows."""
    data = results._data
    frame = _evaluated(results, data, context)
    probe = np.flatnonzero(np.arange(len(data)) % 7 != 1)
    some = _evaluated(results, data.iloc[probe], context)
    for name in some.columns.intersection(frame.columns):
        if not np.allclose(some[name], frame[name].to_numpy()[probe], rtol=1e-12, atol=0):
            raise ValueError(
                f"The values of {name!r} depend on other rows, so pyfixest would change them "
                f"whenever rows are dropped. {_REMEDY}"
            )
    if missing := {*results._coefnames, *(results._coefnames_z or ())} - {*frame.columns}:
        raise ValueError(
            f"The fitted rows alone do not give the column {min(missing)!r}, since a reference "
            "level was lost with incomplete rows or singletons. Drop those rows or choose "
            "another reference, and fit again."
        )
    if not np.array_equal(frame.iloc[:, 0], np.ravel(results._Y_untransformed)):
        raise ValueError("The data have changed since the fit. Fit the model again.")
    return frame


def check_scales(results: Any) -> None:
    """pyfixest's test for collinearity is absolute, so it drops columns that are merely small."""
    for matrix in (results._X, results._Z) if results._is_iv else (results._X,):
        unweighted = matrix / np.sqrt(results._weights)
        pivots = np.diag(np.linalg.qr(unweighted, mode="r")) ** 2
        if pivots.min() < 1e4 * results._collin_tol:
            raise ValueError(
                "A column varies so little that pyfixest may drop it as collinear once rows are "
                "removed. Rescale it or lower `collin_tol`, and fit again."
            )
