"""The columns of a `feols` fit before demeaning, which its results do not keep."""

import re
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ...design.arrays import Floats, Ints, column_norms, row_squares
from ...design.controls.effects import Effects, redundant_columns
from ..fitted import FittedModel
from ..row_wise import formulaic_scope, formulaic_terms, moving_terms

_REMEDY = "Compute each such term as a column of the data, and fit again."


def used_context(results: Any) -> tuple[dict[str, Any], dict[str, str]]:
    """The objects that the formula names, and apart from them its modules, which do not pickle."""
    words = sorted(set(re.findall(r"\w+", results._fml)))
    used = {name: results._context[name] for name in words if name in results._context}
    modules = {name: own.__name__ for name, own in used.items() if isinstance(own, ModuleType)}
    return {name: own for name, own in used.items() if name not in modules}, modules


def check_row_wise(
    formula: str, data: pd.DataFrame, context: dict[str, Any], rows: Ints | None = None
) -> None:
    """Of the outcome, the regressors, the instruments and the fixed effects."""
    from pyfixest.estimation.formula.utils import log

    scope = formulaic_scope() | {"log": log} | context
    if moving := moving_terms(formulaic_terms(formula), data, scope, rows):
        raise ValueError(
            f"The values of {moving[0]!r} depend on other rows, so pyfixest would change them "
            f"when rows are dropped. {_REMEDY}"
        )


def can_evaluate(formula: str, data: pd.DataFrame, context: dict[str, Any]) -> bool:
    from pyfixest.estimation.formula.parse import Formula

    try:
        _evaluated(Formula.parse(formula)[0], data, context)
    except ValueError:
        return False
    return True


def _evaluated(formula: Any, data: pd.DataFrame, context: dict[str, Any]) -> pd.DataFrame:
    from pyfixest.estimation.formula.model_matrix import create_model_matrix

    try:
        made = create_model_matrix(formula, data.copy(), context=context)
    except Exception as error:
        raise ValueError(f"The formula cannot be evaluated again ({error}). {_REMEDY}") from error
    frame = pd.concat([made.dependent, made.independent, made.instruments], axis=1)
    if len(frame) != len(data):
        raise ValueError(f"Some terms, such as lags, depend on other rows. {_REMEDY}")
    return frame.loc[:, ~frame.columns.duplicated()].astype(float)


def _named_columns(results: Any) -> pd.DataFrame | None:
    """Without the formula, which is slow, if its terms are all numeric columns of the data."""
    names = [results._depvar, *results._coefnames, *(results._coefnames_z or ())]
    data, columns = results._data, {}
    for name in map(str, names):
        if name == "Intercept":
            columns[name] = np.ones(len(data))
        elif name.isidentifier() and _is_numeric(data.get(name)):
            columns[name] = data[name].to_numpy(dtype=float)
        else:
            return None
    return pd.DataFrame(columns)


def _is_numeric(column: Any) -> bool:
    plain = isinstance(column, pd.Series) and isinstance(column.dtype, np.dtype)
    return plain and column.dtype.kind in "fiu" and bool(np.isfinite(column).all())


def raw_columns(results: Any, context: dict[str, Any]) -> pd.DataFrame:
    """The outcome, regressors and instruments. Refuses any that depend on other rows."""
    check_row_wise(results._fml, results._data, context)
    if (frame := _named_columns(results)) is None:
        # The results hold the effects' codes, which are slow to make again.
        formula = replace(results.FixestFormula, _fixed_effects=None)
        frame = _evaluated(formula, results._data, context)
    if missing := {*results._coefnames, *(results._coefnames_z or ())} - {*frame.columns}:
        raise ValueError(
            f"The fitted rows alone do not give the column {min(missing)!r}, since a reference "
            "level was lost with incomplete rows or singletons. Drop those rows or choose "
            "another reference, and fit again."
        )
    if not np.array_equal(frame.iloc[:, 0], np.ravel(results._Y_untransformed)):
        raise ValueError("The data have changed since the fit. Fit the model again.")
    return frame


def check_scales(results: Any, model: FittedModel) -> None:
    """pyfixest's test for collinearity is absolute.

    It drops columns that are merely small, and keeps ones that only its rounding sets apart.
    """
    parts = [(results._X, model.exog, model.names)]
    if model.instrument is not None:
        parts.append((results._Z, model.instrument, model.instrument_names))
    for demeaned, raw, names in parts:
        vectors, triangle = np.linalg.qr(demeaned / np.sqrt(results._weights))
        pivots = np.diag(triangle) ** 2
        if pivots.min() >= 1e4 * results._collin_tol:
            pivots = _pivots_without_outliers(vectors, raw, model.effects)
            if pivots.min(initial=np.inf) >= results._collin_tol:
                continue
        elif len(redundant := redundant_columns(raw, model.effects, np.arange(len(raw)))):
            raise ValueError(
                f"{names[redundant[0]]!r} is collinear with the fixed effects or the other "
                "columns, and pyfixest kept it only through rounding. Leave it out, and fit again."
            )
        raise ValueError(
            f"{names[pivots.argmin()]!r} varies so little that pyfixest may drop it as collinear "
            "once rows are removed. Rescale it or lower `collin_tol`, and fit again."
        )


def _pivots_without_outliers(vectors: Floats, raw: Floats, effects: Ints | None) -> Floats:
    """On the half of the rows with least leverage, if the others hold nearly all of a direction.

    A column that is truly collinear there gets infinity, since dropping it changes no fit.
    """
    leverage = row_squares(vectors)
    rows = np.flatnonzero(leverage <= np.median(leverage))
    if np.linalg.eigvalsh(vectors[rows].T @ vectors[rows])[0] > 0.05:
        return np.zeros(0)
    columns = raw[rows]
    rounding = 1e-9 * column_norms(columns) + 1e-13 * column_norms(raw)
    if effects is not None:
        span = Effects(effects[rows]).span(columns[:, :0], np.ones(len(rows)))
        columns = span.basis.residual(columns)
    lengths = np.abs(np.diag(np.linalg.qr(columns, mode="r")))
    return np.where(lengths > rounding[: len(lengths)], lengths**2, np.inf)
