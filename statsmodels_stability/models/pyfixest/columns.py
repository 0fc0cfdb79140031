"""The columns of a `feols` fit before demeaning, which its results do not keep."""

from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

_PROBE_ROWS = 5000


def used_context(results: Any) -> dict[str, Any]:
    return {
        name: value
        for name, value in results._context.items()
        if name in results._fml and not isinstance(value, ModuleType)
    }


def raw_columns(results: Any, context: dict[str, Any]) -> pd.DataFrame:
    """The outcome, regressors and instruments. Refuses any that depend on other rows."""
    from pyfixest.estimation.formula.factor_interaction import factor_interaction
    from pyfixest.estimation.formula.model_matrix import create_model_matrix
    from pyfixest.estimation.formula.utils import log

    data, specs = results._data, results._model_spec
    parts = [specs["second_stage"]["lhs"], specs["second_stage"]["rhs"]]
    parts += [specs["first_stage"]["rhs"]] if results._is_iv else []
    names = {"log": log, "i": factor_interaction, **context}
    probe = np.arange(1, len(data), max(2, len(data) // _PROBE_ROWS))
    remedy = "Compute each such term as a column of the data, and fit again."
    try:
        frames = [pd.DataFrame(part.get_model_matrix(data, context=names)) for part in parts]
        frame = pd.concat(frames, axis=1)
        frame = frame.loc[:, ~frame.columns.duplicated()].astype(float)
        some = create_model_matrix(results.FixestFormula, data.iloc[probe].copy(), context=context)
    except Exception as error:
        raise ValueError(
            f"The formula cannot be evaluated again on some of the rows ({error}). {remedy}"
        ) from error
    for part in (some.dependent, some.independent, some.instruments):
        for name in [] if part is None else part.columns.intersection(frame.columns):
            whole = frame[name].to_numpy()
            complete = len(whole) == len(data) and len(part) == len(probe)
            if not (complete and np.allclose(part[name], whole[probe], rtol=1e-12, atol=0)):
                raise ValueError(
                    f"The values of {name!r} depend on other rows, so pyfixest would change them "
                    f"whenever rows are dropped. {remedy}"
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
