"""Fit the same model again with statsmodels, without some rows."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.regression.linear_model import (
    OLS,
    WLS,
    RegressionResultsWrapper,
)
from statsmodels.sandbox.regression.gmm import IV2SLS

from ..arrays import Floats, Ints
from ..span import independent_columns
from .reading import unwrap
from .regression import Regression

_COVARIANCE_ARGUMENTS = ("maxlags", "weights_func", "use_correction", "scale")


def refit(regression: Regression, dropped_rows: Ints) -> Any:
    """The same model and covariance, on the other rows of the design matrix."""
    kept = np.delete(np.arange(len(regression.endog)), dropped_rows)
    if not regression.weights[kept].any():
        raise ValueError("Every row is dropped, so there is nothing left to refit.")
    if regression.instrument is not None:
        return _refit_two_stage(regression, kept, regression.instrument[kept])
    columns = np.arange(len(regression.names))
    options = {"weights": regression.weights[kept]} if regression.is_weighted else {}
    kind = WLS if regression.is_weighted else OLS
    model = _model(kind, regression, kept, columns, hasconst=regression.has_constant, **options)
    for name, value in regression.formula.items():
        setattr(model.data, name, value)
    if "formula" in regression.formula:
        model.formula = regression.formula["formula"]
    with warnings.catch_warnings():
        # Emptied dummies are expected here, and the fit handles them.
        warnings.filterwarnings("ignore", "The design matrix is rank-deficient")
        return model.fit(
            cov_type=regression.cov_type,
            cov_kwds=_covariance(regression, kept),
            use_t=regression.use_t,
        )


def _refit_two_stage(regression: Regression, kept: Ints, instrument: Floats) -> Any:
    # IV2SLS cannot solve a singular system, so columns that add nothing are left out.
    columns = independent_columns(regression.exog[kept])
    instrument = instrument[:, independent_columns(instrument)]
    if instrument.shape[1] < len(columns):
        raise ValueError("The remaining rows have too few instruments for IV2SLS to fit.")
    fitted = _model(IV2SLS, regression, kept, columns, instrument=instrument).fit()
    if regression.cov_type == "nonrobust":
        unwrap(fitted).use_t = regression.use_t
        return fitted
    arguments = _covariance(regression, kept)
    return RegressionResultsWrapper(
        fitted.get_robustcov_results(regression.cov_type, regression.use_t, **arguments)
    )


def _model(kind: Any, regression: Regression, kept: Ints, columns: Ints, **options: Any) -> Any:
    endog, exog = regression.endog[kept], regression.exog[np.ix_(kept, columns)]
    if regression.is_pandas:
        index, names = regression.labels[kept], [regression.columns[c] for c in columns]
        return kind(
            pd.Series(endog, index, name=regression.outcome_name),
            pd.DataFrame(exog, index, names),
            **options,
        )
    model = kind(endog, exog, **options)
    model.data.xnames = [regression.names[c] for c in columns]
    model.data.ynames = regression.outcome_name
    return model


def _covariance(regression: Regression, kept: Ints) -> dict[str, Any]:
    given = regression.cov_kwds
    arguments = {name: given[name] for name in _COVARIANCE_ARGUMENTS if name in given}
    for name in ("groups", "time"):
        if given.get(name) is not None:
            arguments[name] = np.asarray(given[name])[kept]
    if "groups" in given or "time" in given:
        arguments["df_correction"] = given["adjust_df"]
    return arguments


def pvalues_of(results: Any, value: float) -> dict[str, float]:
    """Two-sided p-values against `value`, by the fit's own covariance and distribution."""
    results = unwrap(results)
    if results.df_resid <= 0:
        return {}
    with np.errstate(all="ignore"):
        t = np.abs((results.params - value) / np.sqrt(np.diag(results.cov_params())))
    df = getattr(results, "df_resid_inference", results.df_resid)
    tails = special.stdtr(df, -t) if results.use_t else special.ndtr(-t)
    return dict(zip(map(str, results.model.exog_names), (2 * tails).tolist(), strict=True))


def pvalues_without(regression: Regression, dropped_rows: Ints, value: float) -> dict[str, float]:
    """statsmodels' p-values against `value` without some rows; none if it cannot test."""
    if len(regression.endog) - len(dropped_rows) < 2:
        return {}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            return pvalues_of(refit(regression, dropped_rows), value)
        except (ValueError, ZeroDivisionError):  # LinAlgError is a ValueError.
            return {}
