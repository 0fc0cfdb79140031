"""The estimate and its test without each unit in turn."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from .. import budgets
from ..design.arrays import Floats, Ints
from ..design.inference.standard_errors import Printed, estimates
from ..design.problem import Problem
from ..design.subsamples.downdates import Downdates
from ..models.prepared import PreparedModel
from ..proofs.conclusions.building import conclusion_about
from ..proofs.conclusions.significance import Significance
from ..proofs.methods.enumeration import batch_size
from ..support.process import one_thread

# An update with more rounding than this is replaced by a fresh fit.
_MOST_ROUNDING = 1e-6
_EFFORT = 10


def without_each(prepared: PreparedModel, column: int) -> pd.DataFrame:
    with one_thread(), np.errstate(all="ignore"):
        problem = prepared.problem(column)
        found = _estimates(problem)
        by_influence = np.argsort(-np.abs(found - problem.full_fit.estimate), kind="stable")
        identified = by_influence[~np.isnan(found[by_influence])]
        pvalues = np.full(problem.n_units, np.nan)
        units, figures = _pvalues(prepared, column, identified, found)
    pvalues[units] = figures
    if len(units) < len(identified):
        warnings.warn(
            f"{len(identified) - len(units):,} of {len(identified):,} p-values are left out, since "
            "the fit's covariance would have to be computed afresh for each. Use `groups=`.",
            RuntimeWarning,
            stacklevel=3,
        )
    labels = prepared.labels(np.arange(problem.n_units))
    return pd.DataFrame({"estimate": found, "pvalue": pvalues}, labels)


def _batches(units: Ints, size: int) -> list[Ints]:
    return [units[start : start + size] for start in range(0, len(units), size)]


def _estimates(problem: Problem) -> Floats:
    found, downdates = np.full(problem.n_units, np.nan), Downdates(problem)
    scale, work = problem.lengths[0] / problem.lengths[1], downdates.work(1)
    if problem.full_fit.identified and work < math.inf and problem.controls.is_factorised:
        for units in _batches(np.arange(problem.n_units), 1 + int(2e7 / work)):
            moments, rounding = downdates.moments(units[:, None])
            fit = estimates(np.nan_to_num(np.moveaxis(moments, -1, 0)), problem.regressors.shape[1])
            least = np.linalg.eigvalsh(np.nan_to_num(np.moveaxis(moments[1:, 1:], -1, 0)))[:, 0]
            rounding *= np.maximum(np.abs(fit.bread).sum(axis=1), 1 / least.clip(1e-30))
            usable = (rounding > 0) & (rounding < _MOST_ROUNDING)
            found[units[usable]] = problem.value + scale * fit.coefficients[usable, 0]
    for unit in np.flatnonzero(~np.isfinite(found)):
        found[unit] = problem.refit(problem.kept(np.array([unit]))).estimate
    return found


def _pvalues(
    prepared: PreparedModel, column: int, units: Ints, found: Floats
) -> tuple[Ints, Floats]:
    """The first so many of the units as are affordable, and their p-values."""
    value, test = prepared.settings.value, _test_of(prepared, column)
    problem = test.problem if test else prepared.problem(column)
    work = test.clearing_work(1) if test else 1e7 + 10 * problem.refit_work
    units = units[: int(budgets.budget(problem, _EFFORT, 1) / work)]
    if test is None:
        reruns = (prepared.model.printed_on(prepared.subsample(own)) for own in units[:, None])
        return units, np.array([printed[column].pvalue(value) for printed in reruns])
    pvalues: list[float] = []
    for batch in _batches(units, batch_size(test, 1)):
        for unit, error, df in zip(batch, *test.errors_without(batch[:, None]), strict=True):
            if math.isnan(error):
                error, df = test.inference.fresh(problem, problem.kept(unit))[:2]
            pvalues.append(Printed(found[unit], error, df).pvalue(value))
    return units, np.array(pvalues)


def _test_of(prepared: PreparedModel, column: int) -> Significance | None:
    """None if only the library can compute it."""
    try:
        if not prepared.inference:
            settings = replace(prepared.settings, target="significance")
            grouping = prepared.grouping and prepared.grouping._replace(lost=prepared.unit_of_lost)
            prepared = PreparedModel(prepared.model, settings, grouping)
        conclusion = conclusion_about(prepared, column)
    except ValueError:
        return None
    return conclusion if isinstance(conclusion, Significance) else None
