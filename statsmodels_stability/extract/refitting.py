"""Fit the same model again with statsmodels, as the user's own call would without some rows."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import OLS, WLS, RegressionResultsWrapper
from statsmodels.sandbox.regression.gmm import IV2SLS

from ..arrays import Floats, Ints, Mask
from ..inference import Printed
from ..process import silenced
from ..span import independent_columns
from .reading import unwrap
from .regression import Regression

_COVARIANCE_ARGUMENTS = ("maxlags", "weights_func", "use_correction", "scale")


class Subsample(NamedTuple):
    """The positions of the fitted rows that stay, and which of the lost rows do."""

    rows: Ints
    lost: Mask


class Refit(NamedTuple):
    """statsmodels' results, and where each column of the full model is in them, or -1."""

    results: Any
    positions: Ints


def refit(regression: Regression, kept: Subsample, with_formula: bool = False) -> Refit:
    """The same model and covariance on a subsample.

    `with_formula` also gives the results their formula and data, so that they can predict.
    """
    if not regression.weights[kept.rows].any():
        raise ValueError("Every row is dropped, so there is nothing left to refit.")
    if regression.instrument is not None:
        return _refit_two_stage(regression, kept.rows, regression.instrument[kept.rows])
    columns: Ints = np.arange(len(regression.names))
    if regression.levels is not None:
        columns = regression.levels.columns(*kept)
    exog, names = _design(regression, kept.rows, columns)
    positions, attributes = _positions(regression, columns), {}
    if with_formula and regression.right_side is not None:
        attributes = _formula_data(regression, kept)
        if len(columns) < len(regression.names):
            exog, names, positions = _recoded(regression, attributes, (exog, names, positions))

    options = {"weights": regression.given_weights[kept.rows]} if regression.is_weighted else {}
    kind = WLS if regression.is_weighted else OLS
    model = _model(
        kind, regression, kept.rows, exog, names, hasconst=regression.has_constant, **options
    )
    vars(model.data).update(attributes)
    if "formula" in attributes:
        model.formula = attributes["formula"]
    by_qr = regression.method == "qr" and np.linalg.matrix_rank(model.wexog) == len(names)
    with silenced("The design matrix is rank-deficient"):  # Expected once a dummy is emptied.
        results = model.fit(
            method="qr" if by_qr else "pinv",
            cov_type=regression.cov_type,
            cov_kwds=_covariance(regression, kept.rows),
            use_t=regression.use_t,
        )
    return Refit(results, positions)


def _refit_two_stage(regression: Regression, rows: Ints, instrument: Floats) -> Refit:
    # IV2SLS cannot solve a singular system, so columns that add nothing are left out.
    columns = independent_columns(regression.exog[rows])
    instrument = instrument[:, independent_columns(instrument)]
    if instrument.shape[1] < len(columns):
        raise ValueError("The remaining rows have too few instruments for IV2SLS to fit.")
    exog, names = _design(regression, rows, columns)
    results = _model(IV2SLS, regression, rows, exog, names, instrument=instrument).fit()
    unwrap(results).use_t = regression.use_t
    if regression.cov_type != "nonrobust":
        arguments = _covariance(regression, rows)
        results = RegressionResultsWrapper(
            results.get_robustcov_results(regression.cov_type, regression.use_t, **arguments)
        )
    return Refit(results, _positions(regression, columns))


def _positions(regression: Regression, columns: Ints) -> Ints:
    positions = np.full(len(regression.names), -1)
    positions[columns] = np.arange(len(columns))
    return positions


def _design(regression: Regression, rows: Ints, columns: Ints) -> tuple[Any, list[str]]:
    exog: Any = regression.exog[rows]
    exog = exog if len(columns) == exog.shape[1] else exog[:, columns]
    exog = exog.astype(regression.dtypes[1], copy=False)
    if regression.is_pandas:
        labels = pd.Index([regression.columns[column] for column in columns])
        exog = pd.DataFrame(exog, regression.labels[rows], labels, copy=False)
    return exog, [regression.names[column] for column in columns]


def _formula_data(regression: Regression, kept: Subsample) -> dict[str, Any]:
    """The attributes that statsmodels gives the data of a formula."""
    attributes, n_rows = dict(regression.formula), len(regression.endog) + len(regression.lost)
    if isinstance(regression.table, pd.DataFrame) and len(regression.table) == n_rows:
        fitted = np.delete(np.arange(n_rows), regression.lost)[kept.rows]
        rows = np.union1d(fitted, regression.lost[kept.lost])
        attributes["frame"] = regression.table.iloc[rows]
        attributes["missing_row_idx"] = np.flatnonzero(~np.isin(rows, fitted)).tolist()
    return attributes


def _recoded(
    regression: Regression, attributes: dict[str, Any], selected: tuple[Any, list[str], Ints]
) -> tuple[Any, list[str], Ints]:
    """The formula's own design without the emptied levels; `attributes` gets its spec.

    If the data no longer give it, the `selected` columns stand in, and the spec is withdrawn.
    """
    assert regression.right_side
    keys = [key for key in ("design_info", "model_spec") if attributes.pop(key, None) is not None]
    exog, names, positions = selected
    try:
        frame = attributes["frame"]
        fitted = np.delete(np.arange(len(frame)), attributes["missing_row_idx"])
        with silenced():
            design, spec = regression.right_side.evaluate(frame, fitted)
        plain = [regression.columns[c] for t in regression.terms if not t.levels for c in t.columns]
        if design.shape != exog.shape or not np.allclose(design[plain], exog[plain], 1e-12, 0):
            return selected
    except Exception:  # A formula runs the user's code, which may raise anything.
        return selected
    attributes |= dict.fromkeys(keys, spec)
    renamed = dict(zip(regression.columns, regression.names, strict=True))
    names = [renamed.get(label, label) for label in design.columns]
    positions = design.columns.get_indexer(regression.columns)
    return design.set_axis(exog.index), names, positions


def _model(
    kind: Any, regression: Regression, rows: Ints, exog: Any, names: list[str], **options: Any
) -> Any:
    endog: Any = regression.endog[rows].astype(regression.dtypes[0], copy=False)
    if regression.is_pandas:
        endog = pd.Series(endog, exog.index, name=regression.outcome_name)
    model = kind(endog, exog, **options)
    if list(map(str, model.data.xnames)) != names:
        model.data.xnames = names
    model.data.ynames = regression.outcome_name
    return model


def _covariance(regression: Regression, rows: Ints) -> dict[str, Any]:
    given = regression.cov_kwds
    arguments = {name: given[name] for name in _COVARIANCE_ARGUMENTS if name in given}
    for name in ("groups", "time"):
        if given.get(name) is not None:
            arguments[name] = np.asarray(given[name])[rows]
    if "groups" in given or "time" in given:
        arguments["df_correction"] = given["adjust_df"]
    return arguments


def printed(results: Any) -> list[Printed]:
    """What the results print for each coefficient. NaN if that is not what they would compute."""
    results = copy.copy(unwrap(results))
    results._cache = dict(results._cache)  # Reading must not fill the user's cache.
    df = getattr(results, "df_resid_inference", results.df_resid) if results.use_t else math.inf
    with silenced():
        errors = np.sqrt(np.diag(results.cov_params()))
        cached = {name: np.asarray(getattr(results, name)) for name in ("bse", "pvalues")}
    errors = np.where(np.isclose(cached["bse"], errors, 1e-9, 0), errors, np.nan)
    found = [Printed(float(b), float(se), df) for b, se in zip(results.params, errors, strict=True)]
    return [
        figures
        if results.df_resid > 0 and math.isclose(figures.pvalue(0), shown, abs_tol=1e-9)
        else figures._replace(error=math.nan)
        for figures, shown in zip(found, cached["pvalues"], strict=True)
    ]


def printed_on(regression: Regression, kept: Subsample) -> list[Printed]:
    """What a refit prints for each coefficient of the full model; NaN wherever it fails."""
    failed = Printed(math.nan, math.nan, math.nan)
    try:
        with silenced():
            results, positions = refit(regression, kept)
            found = [*printed(results), failed]
    except (ValueError, ZeroDivisionError):  # LinAlgError is a ValueError.
        return [failed] * len(regression.names)
    return [found[position] for position in positions]
