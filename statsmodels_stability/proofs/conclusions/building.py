"""From a prepared model to the conclusion that is audited."""

import math

import numpy as np

from ...design.arrays import Ints
from ...design.inference.standard_errors import Printed
from ...design.precision import check_precision
from ...design.problem import Problem
from ...models.prepared import PreparedModel
from ...models.reproduction import LEAST_DOUBT, check_estimate, check_test, doubt_about
from ...support.refusal import refusing
from .base import Conclusion
from .instrumented import InstrumentedSign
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
    estimate = problem.full_fit.estimate
    check_estimate(model, column, estimate, lambda: prepared.reprinted(quick=False)[column])
    if not problem.controls.is_factorised:
        return _refitted(prepared, problem, column)
    sign = sign_of(problem)
    if prepared.inference is None:
        return sign
    if problem.controls.is_crossed and prepared.inference.cov_type in ("HC2", "HC3"):
        return _refitted(prepared, problem, column)  # Proofs would miss some of the leverage.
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

    def rerun(units: Ints) -> Printed:
        return model.printed_on(prepared.subsample(units))[column]

    kind = Significance if prepared.settings.target == "significance" else SignificantReversal
    significant = shown.pvalue(prepared.settings.value) < prepared.settings.alpha
    return kind(sign, prepared.inference, rerun, significant, doubt)


def _refitted(prepared: PreparedModel, problem: Problem, column: int) -> Refitted:
    model, shown = prepared.model, None
    if prepared.settings.is_test:
        shown, again = prepared.printed[column], prepared.reprinted(quick=False)[column]
        if not (math.isclose(shown.error, again.error, rel_tol=1e-4) and shown.df == again.df):
            raise ValueError(
                f"A refit does not reproduce the test of {model.names[column]!r}. Fit the model "
                "again, or audit `target='sign'`."
            )

    def rerun(units: Ints) -> Printed:
        return model.printed_on(prepared.subsample(units))[column]

    return Refitted(problem, prepared.settings, rerun, shown)
