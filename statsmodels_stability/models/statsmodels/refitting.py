"""Fit the same model again with statsmodels, as the user's own call would without some rows."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import lapack
from statsmodels.regression.linear_model import (
    OLS,
    WLS,
    RegressionResults,
    RegressionResultsWrapper,
)
from statsmodels.sandbox.regression.gmm import IV2SLS

from ...design.arrays import Floats, Ints, Mask, reciprocal_condition
from ...design.controls.span import independent_columns
from ...design.tall import rows_by_columns
from ...support.process import silenced
from ..fitted import Refit, Subsample
from .data import StatsmodelsData
from .reading import unwrap

_COVARIANCE_ARGUMENTS = ("maxlags", "weights_func", "use_correction", "scale")


def refit(fit: StatsmodelsData, kept: Subsample, with_formula: bool, quick: bool = False) -> Refit:
    """The same model and covariance on a subsample.

    `with_formula` also gives the results their formula and data, so that they can predict.
    `quick` allows a faster solver where it gives the same figures.
    """
    if not fit.weights[kept.rows].any():
        raise ValueError("Every row is dropped, so there is nothing left to refit.")
    if fit.instrument is not None:
        return _refit_two_stage(fit, kept.rows, fit.instrument[kept.rows])
    columns: Ints = np.arange(len(fit.names))
    if fit.levels is not None:
        columns = fit.levels.columns(*kept)
    exog, names = _design(fit, kept.rows, columns, by_columns=quick)
    positions, attributes = _positions(fit, columns), {}
    if with_formula and fit.right_side is not None:
        attributes = _formula_data(fit, kept)
        if len(columns) < len(fit.names):
            exog, names, positions = _recoded(fit, attributes, (exog, names, positions))

    options = {"weights": fit.given_weights[kept.rows]} if fit.is_weighted else {}
    kind = WLS if fit.is_weighted else OLS
    model = _model(kind, fit, kept.rows, exog, names, hasconst=fit.has_constant, **options)
    vars(model.data).update(attributes)
    if "formula" in attributes:
        model.formula = attributes["formula"]
    covariance = _covariance(fit, kept.rows)
    if quick and (results := _by_normal_equations(model, fit, covariance)):
        return Refit(results, positions)
    by_qr = fit.method == "qr" and np.linalg.matrix_rank(model.wexog) == len(names)
    with silenced("The design matrix is rank-deficient"):  # Expected once a dummy is emptied.
        results = model.fit(
            method="qr" if by_qr else "pinv",
            cov_type=fit.cov_type,
            cov_kwds=covariance,
            use_t=fit.use_t,
        )
    return Refit(results, positions)


def _by_normal_equations(model: Any, fit: StatsmodelsData, covariance: dict[str, Any]) -> Any:
    """statsmodels' own results and covariance, without its SVD. None unless well conditioned."""
    exog = model.wexog
    gram = exog.T @ exog
    used = np.flatnonzero(np.diag(gram))
    gram = gram[np.ix_(used, used)]
    factor, failed = lapack.dpotrf(gram)
    if failed or exog.dtype != float or fit.cov_type.upper() in ("HC2", "HC3"):
        return None
    if not reciprocal_condition(factor, np.abs(gram).sum(axis=0).max()) > 1e-9:
        return None
    inverse = np.zeros((exog.shape[1],) * 2)
    upper = lapack.dpotri(factor)[0]
    inverse[np.ix_(used, used)] = upper + np.triu(upper, 1).T
    params = inverse @ (model.wendog @ exog)
    params += inverse @ ((model.wendog - exog @ params) @ exog)
    model.rank = len(used)
    if fit.cov_type.upper().startswith("HC"):
        model.pinv_wexog = inverse @ exog.T
    return RegressionResults(model, params, inverse, 1.0, fit.cov_type, covariance, fit.use_t)


def _refit_two_stage(fit: StatsmodelsData, rows: Ints, instrument: Floats) -> Refit:
    # IV2SLS cannot solve a singular system, so columns that add nothing are left out.
    columns = independent_columns(fit.exog[rows])
    instrument = instrument[:, independent_columns(instrument)]
    if instrument.shape[1] < len(columns):
        raise ValueError("The remaining rows have too few instruments for IV2SLS to fit.")
    exog, names = _design(fit, rows, columns)
    results = _model(IV2SLS, fit, rows, exog, names, instrument=instrument).fit()
    unwrap(results).use_t = fit.use_t
    if fit.cov_type != "nonrobust":
        arguments = _covariance(fit, rows)
        results = RegressionResultsWrapper(
            results.get_robustcov_results(fit.cov_type, fit.use_t, **arguments)
        )
    return Refit(results, _positions(fit, columns))


def _positions(fit: StatsmodelsData, columns: Ints) -> Ints:
    positions = np.full(len(fit.names), -1)
    positions[columns] = np.arange(len(columns))
    return positions


def _design(
    fit: StatsmodelsData, rows: Ints, columns: Ints, by_columns: bool = False
) -> tuple[Any, list[str]]:
    """statsmodels reads a tall design faster if it is stored `by_columns`."""
    exog: Any = rows_by_columns(fit.exog, rows) if by_columns else fit.exog[rows]
    exog = exog if len(columns) == exog.shape[1] else exog[:, columns]
    exog = exog.astype(fit.dtypes[1], copy=False)
    if fit.is_pandas:
        labels = pd.Index([fit.columns[column] for column in columns])
        exog = pd.DataFrame(exog, fit.labels[rows], labels, copy=False)
    return exog, [fit.names[column] for column in columns]


def _formula_data(fit: StatsmodelsData, kept: Subsample) -> dict[str, Any]:
    """The attributes that statsmodels gives the data of a formula."""
    attributes = dict(fit.formula)
    if found := table_rows(fit, kept):
        rows, is_fitted = found
        attributes["frame"] = fit.table.iloc[rows]
        attributes["missing_row_idx"] = np.flatnonzero(~is_fitted).tolist()
    return attributes


def table_rows(fit: StatsmodelsData, kept: Subsample) -> tuple[Ints, Mask] | None:
    """The rows of the user's data frame that a rerun is given, and which of them it fits."""
    n_rows = len(fit.endog) + len(fit.lost)
    if not (isinstance(fit.table, pd.DataFrame) and len(fit.table) == n_rows):
        return None
    fitted = np.delete(np.arange(n_rows), fit.lost)[kept.rows]
    rows = np.union1d(fitted, fit.lost[kept.lost])
    return rows, np.isin(rows, fitted)


def _recoded(
    fit: StatsmodelsData, attributes: dict[str, Any], selected: tuple[Any, list[str], Ints]
) -> tuple[Any, list[str], Ints]:
    """The formula's own design without the emptied levels; `attributes` gets its spec.

    If the data no longer give it, the `selected` columns stand in, and the spec is withdrawn.
    """
    assert fit.right_side
    keys = [key for key in ("design_info", "model_spec") if attributes.pop(key, None) is not None]
    exog, names, positions = selected
    try:
        frame = attributes["frame"]
        fitted = np.delete(np.arange(len(frame)), attributes["missing_row_idx"])
        with silenced():
            design, spec = fit.right_side.evaluate(frame, fitted)
        plain = [fit.columns[c] for t in fit.terms if not t.levels for c in t.columns]
        if design.shape != exog.shape or not np.allclose(design[plain], exog[plain], 1e-12, 0):
            return selected
    except Exception:  # A formula runs the user's code, which may raise anything.
        return selected
    attributes |= dict.fromkeys(keys, spec)
    renamed = dict(zip(fit.columns, fit.names, strict=True))
    names = [renamed.get(label, label) for label in design.columns]
    positions = design.columns.get_indexer(fit.columns)
    return design.set_axis(exog.index), names, positions


def _model(
    kind: Any, fit: StatsmodelsData, rows: Ints, exog: Any, names: list[str], **options: Any
) -> Any:
    endog: Any = fit.endog[rows].astype(fit.dtypes[0], copy=False)
    if fit.is_pandas:
        endog = pd.Series(endog, exog.index, name=fit.outcome_name)
    model = kind(endog, exog, **options)
    # For arrays, statsmodels would read the whole design to make up names.
    if not fit.is_pandas or list(map(str, model.data.xnames)) != names:
        model.data.xnames = names
    model.data.ynames = fit.outcome_name
    return model


def _covariance(fit: StatsmodelsData, rows: Ints) -> dict[str, Any]:
    given = fit.cov_kwds
    arguments = {name: given[name] for name in _COVARIANCE_ARGUMENTS if name in given}
    for name in ("groups", "time"):
        if given.get(name) is not None:
            arguments[name] = np.asarray(given[name])[rows]
    if "groups" in given or "time" in given:
        arguments["df_correction"] = given["adjust_df"]
    return arguments
