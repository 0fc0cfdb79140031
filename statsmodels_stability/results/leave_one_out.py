"""The estimate and its test without each unit in turn."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from .. import budgets
from ..design.arrays import Floats, Ints
from ..design.inference.cutoff import Printed
from ..design.inference.standard_errors import estimates
from ..design.problem import Problem
from ..design.subsamples.downdates import Downdates
from ..models.fitted import FAILED
from ..models.prepared import PreparedModel
from ..proofs.conclusions.building import conclusion_about
from ..proofs.conclusions.joint_test import JointTest
from ..proofs.conclusions.significance import Significance
from ..proofs.methods.enumeration import batch_size
from ..support.process import one_thread

# An update with more rounding than this is replaced by a fresh fit.
_MOST_ROUNDING = 1e-6
_EFFORT = 10


def without_each(prepared: PreparedModel, column: int) -> pd.DataFrame:
    cutoff, units = prepared.cutoff, np.arange(prepared.n_units)
    with one_thread(), np.errstate(all="ignore"):
        problem = prepared.problem(column)
        if cutoff.restrictions > 1:
            found, wanted = None, units
            tests = _joint_tests(prepared, column, wanted)
        else:
            found = _estimates(problem)
            by_influence = np.argsort(-np.abs(found - problem.full_fit.estimate), kind="stable")
            wanted = by_influence[~np.isnan(found[by_influence])]
            tests = _tests(prepared, column, wanted, found)
        columns = {"estimate": found}
        if cutoff.restrictions:
            columns = {"statistic": _placed(cutoff.statistic, tests, wanted, prepared)}
        if prepared.whole and cutoff.threshold is not None:
            columns = {"estimate": _estimates(prepared.whole.problem(column)), **columns}
        columns["pvalue"] = _placed(cutoff.pvalue, tests, wanted, prepared)
    if len(tests) < len(wanted):
        warnings.warn(
            f"{len(wanted) - len(tests):,} of {len(wanted):,} p-values are left out, since "
            "the fit's covariance would have to be computed afresh for each. Use `groups=`.",
            RuntimeWarning,
            stacklevel=3,
        )
    return pd.DataFrame(columns, prepared.labels(units))


def _placed(
    figure: Callable[[Printed, float], float],
    tests: list[Printed],
    units: Ints,
    prepared: PreparedModel,
) -> Floats:
    figures = np.full(prepared.n_units, np.nan)
    figures[units[: len(tests)]] = [figure(test, prepared.settings.value) for test in tests]
    return figures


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


def _tests(prepared: PreparedModel, column: int, units: Ints, found: Floats) -> list[Printed]:
    """Without each of the first so many units as are affordable."""
    test = _test_of(prepared, column)
    problem = test.problem if test else prepared.problem(column)
    work = test.clearing_work(1) if test else 1e7 + 10 * problem.refit_work
    units = units[: int(budgets.budget(problem, _EFFORT, 1) / work)]
    if test is None:
        return [
            prepared.model.printed_on(prepared.subsample(own))[column] for own in units[:, None]
        ]
    tests = []
    for batch in _batches(units, batch_size(test, 1)):
        for unit, error, df in zip(batch, *test.errors_without(batch[:, None]), strict=True):
            if math.isnan(error):
                error, df = test.inference.fresh(problem, problem.kept(unit))[:2]
            tests.append(Printed(found[unit], error, df))
    return tests


def _joint_tests(prepared: PreparedModel, column: int, units: Ints) -> list[Printed]:
    """Likewise."""
    test, tests = conclusion_about(prepared, column), []
    assert isinstance(test, JointTest)
    units = units[: int(budgets.budget(test.problem, _EFFORT, 1) / test.clearing_work(1))]
    for batch in _batches(units, batch_size(test, 1)):
        updated = test.updated(batch[:, None])
        for place, unit in enumerate(batch[:, None]):
            if test.tests and updated and np.isfinite(updated[1][place]):
                df = updated[0].df[place] if test.tests.inference.use_t else math.inf
                tests.append(Printed(updated[0].root[place], 1.0, df))
            else:
                own = test.own_figures(unit)
                tests.append(own[0] if own and np.isfinite(own[1]) else FAILED)
    return tests


def _test_of(prepared: PreparedModel, column: int) -> Significance | None:
    """None if only the library can compute it."""
    try:
        if not prepared.settings.is_test:
            settings = replace(prepared.settings, target="significance")
            grouping = prepared.grouping and prepared.grouping._replace(lost=prepared.unit_of_lost)
            prepared = PreparedModel(prepared.model, settings, grouping)
        conclusion = conclusion_about(prepared, column)
    except ValueError:
        return None
    return conclusion if isinstance(conclusion, Significance) else None
