"""From a prepared model to the conclusion that is audited."""

import math
from collections.abc import Callable

import numpy as np

from ...design.arrays import Ints
from ...design.inference.cutoff import Printed
from ...design.inference.standard_errors import LEVERAGE_POWERS, Inference
from ...design.inference.wald import WaldTests
from ...design.precision import check_precision
from ...design.problem import Problem
from ...models.prepared import PreparedModel
from ...models.reproduction import LEAST_DOUBT, check_estimate, check_test, doubt_about, joint_doubt
from ...models.views import Restricted
from ...support.refusal import refusing
from .base import Conclusion
from .instrumented import InstrumentedSign
from .joint_test import JointTest
from .library_test import LibraryTest
from .refitted import Refitted
from .sign import Sign
from .significance import Significance, SignificantReversal

_SLOW_ROWS = 100_000


def sign_of(problem: Problem) -> Sign:
    return Sign(problem) if problem.instruments is None else InstrumentedSign(problem)


def conclusion_about(
    prepared: PreparedModel, column: int, condensed: Problem | None = None
) -> Conclusion:
    """The conclusion about one coefficient, once the fit's figures for it are reproduced."""
    problem = condensed or prepared.problem(column)
    with refusing(prepared.model.version_remark()):
        return _reproduced(prepared, problem, column)


def _reproduced(prepared: PreparedModel, problem: Problem, column: int) -> Conclusion:
    model = prepared.model
    check_precision(problem, model.names[column])
    if prepared.cutoff.restrictions > 1:
        return _joint_test(prepared, problem, column)
    estimate, question = problem.full_fit.estimate, (prepared.settings.target, prepared.cutoff)
    check_estimate(model, column, estimate, lambda: prepared.reprinted(quick=False)[column])
    if not problem.controls.is_factorised:
        is_test = prepared.settings.is_test
        test = _reproduced_by_refit(prepared, problem, column) if is_test else None
        return Refitted(problem, *question, _rerun(prepared, column), test, model.refit_work)
    sign = sign_of(problem)
    if not prepared.settings.is_test:
        return sign
    if prepared.inference is None or not _is_covered(problem, prepared.inference):
        shown = _reproduced_by_refit(prepared, problem, column)
        return LibraryTest(
            sign, *question, _rerun(prepared, column, quick=False), shown, model.refit_work
        )
    shown, doubt = prepared.printed[column], LEAST_DOUBT
    if problem.full_fit.identified:
        with np.errstate(all="ignore"):
            own = prepared.inference.fresh(problem, np.ones(problem.n_units))
        # Only the library's own solver shows how much of a difference is its rounding.
        agrees = math.isclose(shown.error, own.error, rel_tol=1e-7)
        # With no difference to explain, a slow refit can wait: each witness must pass one.
        can_wait = agrees and shown.df == own.df and len(problem.y) > _SLOW_ROWS
        again = shown if can_wait else prepared.reprinted(quick=agrees)[column]
        check_test(model, column, estimate, own, shown, again)
        steady = prepared.reprinted(quick=True)[column] if model.rounding_varies else None
        doubt = doubt_about(estimate, own, shown, steady if prepared.steady_doubt else None)

    kind = Significance if prepared.settings.target == "significance" else SignificantReversal
    significant = bool(prepared.cutoff.rejects(shown, problem.value))
    return kind(sign, prepared.inference, _rerun(prepared, column), significant, doubt)


def _is_covered(problem: Problem, inference: Inference) -> bool:
    """Under sparse effects, proofs for HC2 and HC3 would miss some of the leverage."""
    return not (problem.controls.is_crossed and LEVERAGE_POWERS.get(inference.cov_type))


def _joint_test(prepared: PreparedModel, problem: Problem, column: int) -> JointTest:
    model, inference, shown = prepared.model, prepared.inference, prepared.printed[column]
    assert isinstance(model, Restricted)
    tests = None
    if inference and problem.controls.is_factorised and _is_covered(problem, inference):
        tests = WaldTests(problem, inference)
    rerun = _rerun(prepared, column, quick=tests is not None)
    test = JointTest(problem, prepared.cutoff, shown, rerun, model.refit_work, tests)
    with np.errstate(all="ignore"):
        found = test.own_figures(np.zeros(0, dtype=np.intp))
    if found:
        again = prepared.reprinted(quick=True)[column] if tests else found[0]
        doubt = joint_doubt(model, column, *found, shown, again)
        test.doubt = max(doubt, 0.0 if tests else test.doubt)
    return test


def _rerun(prepared: PreparedModel, column: int, quick: bool = True) -> Callable[[Ints], Printed]:
    return lambda units: prepared.model.printed_on(prepared.subsample(units), quick)[column]


def _reproduced_by_refit(prepared: PreparedModel, problem: Problem, column: int) -> Printed:
    shown, again = prepared.printed[column], prepared.reprinted(quick=False)[column]
    same = math.isclose(shown.error, again.error, rel_tol=1e-4) and shown.df == again.df
    if problem.full_fit.identified and not same:
        raise ValueError(
            f"A refit does not reproduce the test of {prepared.model.names[column]!r}. Fit the "
            "model again, or audit `target='sign'`."
        )
    return shown
