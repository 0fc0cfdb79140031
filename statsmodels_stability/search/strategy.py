"""How each kind of conclusion is attacked, and which of its conditions to try to prove."""

import bisect
import math

import numpy as np

from ..design.arrays import Floats, Ints, largest, top_sum
from ..design.case import Case
from ..design.problem import Problem
from ..design.subsamples.residuals import Residuals
from ..proofs.certificate import Guide
from ..proofs.conclusions.base import Conclusion
from ..proofs.conclusions.error_range import SEPARATE_ERROR
from ..proofs.conclusions.first_stage_simplex import MOST_INSTRUMENTS
from ..proofs.conclusions.instrumented import InstrumentedSign
from ..proofs.conclusions.joint_error import JOINT_ERROR, JointError
from ..proofs.conclusions.joint_test import JointTest
from ..proofs.conclusions.significance import Significance
from ..proofs.conditions import (
    Condition,
    Explained,
    Penalised,
    Projection,
    RobustTest,
    can_project,
)
from ..proofs.lemmas.polarisation import project
from ..proofs.numerator import Numerator
from .instrumented_guide import KnotChoice, needs_knots, simplex_radius
from .upper.joint_statistic import joint_objectives
from .upper.objectives import Minor, Objective, Slope, TwoStage
from .upper.statistic import Statistic

# Guides for `JointError`, as the worst removal crowds more and more into a few clusters.
_SPREAD_OUT: Guide = (0.4, 1.0)
_CROWDED: tuple[Guide, ...] = (0.9, 1.3), (0.9, 2.0), (0.9, 3.2), (0.9, 5.0)


def objectives(conclusion: Conclusion) -> list[Objective]:
    """Quantities for the witness search to drive to zero."""
    problem = conclusion.problem
    if isinstance(conclusion, JointTest):
        return joint_objectives(conclusion)
    if isinstance(conclusion, Significance):
        sides = [side * problem.direction for side in conclusion.sides] or [0.0]
        return [Statistic(problem, conclusion.inference, side) for side in sides]
    if not isinstance(conclusion, InstrumentedSign):
        return [Slope(problem), Minor(Numerator(problem, [1], [0]))]
    slope = TwoStage(problem, ratio=True)
    if conclusion.just_identified:
        return [slope, *(Minor(conclusion.minor(first)) for first in (1, 0))]
    return [slope, TwoStage(problem, ratio=False)]


def plan(conclusion: Conclusion, upper: int, witness: Ints | None) -> tuple[int, Guide, str]:
    """The horizon, the guide and the argument of the conditions to prove."""
    if isinstance(conclusion, Significance) and separates_error(conclusion.problem, upper):
        robust = conclusion.inference.cov_type != "nonrobust"
        if robust and (joint := conclusion.joint_error):
            reach, guide = _joint_plan(joint, upper)
            if reach > 0.5 * upper:
                return math.ceil(0.985 * reach), guide, JOINT_ERROR
        if robust and (conditions := conclusion.conditions_by(SEPARATE_ERROR, upper, ())):
            reach = min(upper, *map(_first_order_limit, conditions))
            if reach > 0.5 * upper:
                return math.ceil(0.985 * reach), (), SEPARATE_ERROR
    reach = int(_horizon(conclusion, upper, witness))
    return reach, guide_for(conclusion, reach, witness), ""


def _joint_plan(joint: JointError, upper: int) -> tuple[int, Guide]:
    """A guide, and about the count that takes the estimate to the threshold for that count."""

    def excess(k: int, guide: Guide) -> int:
        threshold = joint.threshold(k, guide)
        return (_count_to_zero(joint.first_order(threshold)) if threshold < math.inf else 0) - k

    low = int(0.88 * upper)
    if (at_low := excess(low, _SPREAD_OUT)) >= 0:
        at_upper = min(excess(upper, _SPREAD_OUT), 0)
        return low + (upper - low) * (at_low + 1) // (at_low + 1 - at_upper), _SPREAD_OUT
    low, high, guides = upper // 2, upper, [_SPREAD_OUT, *_CROWDED]
    for _ in range(5):
        k = (low + high) // 2
        if guide := next((own for own in guides if excess(k, own) >= 0), None):
            low, guides = k, guides[guides.index(guide) :]
        else:
            high = k
    return low, guides[0]


def _horizon(conclusion: Conclusion, upper: int, witness: Ints | None) -> int:
    """The bound that the conditions should be able to reach, given an upper bound.

    A nonrobust test's conditions weaken as they must cover more units, so stop where they could
    still hold.
    """
    if needs_knots(conclusion):
        return KnotChoice(conclusion).horizon(upper)
    nonrobust = (
        isinstance(conclusion, Significance) and conclusion.inference.cov_type == "nonrobust"
    )
    nonrobust |= isinstance(conclusion, JointTest) and conclusion.has_certificates
    if not (nonrobust or _needs_simplex(conclusion, upper)):
        return upper
    problem = conclusion.problem

    def fails(k: int) -> bool:
        conditions = conclusion.conditions(k + 1, guide_for(conclusion, k + 1, witness))
        if problem.instruments is None or not conditions:
            return not conditions
        return not all(_survives_first_order(condition, k) for condition in conditions)

    limit = 1 + bisect.bisect(range(1, min(upper, problem.n_units)), False, key=fails)
    return limit if limit == upper or problem.instruments is not None else math.ceil(0.8 * limit)


def _survives_first_order(condition: Condition, k: int) -> bool:
    terms = _first_order_terms(condition)
    return bool(terms.sum() > top_sum(terms, k))


def _first_order_limit(condition: Condition) -> int:
    return _count_to_zero(_first_order_terms(condition))


def _count_to_zero(terms: Floats) -> int:
    top = terms[largest(terms, len(terms) // 10)]
    return int(np.count_nonzero(np.cumsum(top) < terms.sum()))


def _first_order_terms(condition: Condition) -> Floats:
    if isinstance(condition, Projection):
        x, y = condition.sides.T
        fitted_x, fitted_y = (project(condition.instruments, side) for side in (x, y))
        terms = fitted_x * y + fitted_y * x - fitted_x * fitted_y
    else:
        assert not isinstance(condition, RobustTest | Explained)
        terms = condition.left[:, 0] * condition.right[:, 0]
        terms = terms - (condition.penalty**2 if isinstance(condition, Penalised) else 0)
    return condition.problem.per_unit(terms)


def guide_for(
    conclusion: Conclusion, horizon: int, witness: Ints | None, case: Case | None = None
) -> Guide:
    """The free numbers in a conclusion's conditions, set for the sets that threaten it."""
    problem = conclusion.problem
    if needs_knots(conclusion):
        return KnotChoice(conclusion, case).guide(horizon - 1)
    if _needs_simplex(conclusion, horizon):
        return (simplex_radius(problem, horizon - 1),)
    if not isinstance(conclusion, Significance) or conclusion.inference.cov_type != "nonrobust":
        return ()
    if problem.regressors.shape[1] > 1 or not np.isfinite(problem.lengths).all():
        return ()
    if problem.instruments is not None:
        guide = _instrumented_guide(conclusion, horizon - 1)
    elif conclusion.sides or case is None or witness is None or not case.is_regular:
        return ()
    else:
        # The witness, as far as it belongs to this case, shows the spreads that matter.
        dropped = np.union1d(case.dropped, np.setdiff1d(witness, case.protected))
        squares = np.diag(Residuals(problem, problem.kept(dropped)).moments)
        guide = (math.sqrt(squares[0] / squares[1]) if squares[1] > 0 else math.nan,)
    usable = all(1e-6 < abs(number) < 1e6 for number in guide)
    return tuple(map(float, guide)) if usable else ()


def _needs_simplex(conclusion: Conclusion, horizon: int) -> bool:
    """Whether an over-identified sign is to be proved past the size of a fixed effect."""
    problem, block = conclusion.problem, conclusion.problem.controls.block
    if not (
        isinstance(conclusion, InstrumentedSign) and block and problem.regressors.shape[1] == 1
    ):
        return False
    capped = problem.units or horizon > block.sizes.min() or not can_project(problem)
    return bool(capped) and 1 < problem.variables.shape[1] - 2 <= MOST_INSTRUMENTS


def _instrumented_guide(conclusion: Significance, k: int) -> tuple[float, ...]:
    """From first-order effects of dropping `k` units."""
    problem = conclusion.problem
    y, x = problem.direction * problem.variables[:, 0], problem.variables[:, 1]
    z = project(np.linalg.qr(problem.variables[:, 2:])[0], x)
    z /= np.linalg.norm(z)
    stage, estimate = float(z @ x), float((z @ y) / (z @ x))
    errors = y - estimate * x
    length, rho = float(np.linalg.norm(errors)), conclusion.critical_ratios(k)[1]

    def most(terms: Floats) -> float:
        return top_sum(problem.per_unit(terms) * problem.droppable, k)

    weakest = max(stage - 1.15 * most(z * x - stage * (z * z + x * x) / 2), 0.15 * stage)
    if problem.variables.shape[1] > 3:
        # The widest range whose ends pass the test under the weakest first stage.
        slopes = np.linspace(0, estimate + 30 * most(-z * errors) / weakest, 2000)
        spreads = np.sqrt(np.maximum(1 - 2 * slopes * (x @ y) + slopes**2, 0))
        passing = slopes[slopes * weakest > 1.04 * rho * spreads].tolist()
        if not passing:
            return ()
        room = max(estimate - most(z * errors) / weakest - passing[0], 0)
        return passing[0] + 0.3 * room, max(passing[-1] - 0.3 * room, estimate + room)
    eta = 1.05 * rho / weakest
    if conclusion.sides:
        spread = 1 - 1.2 * most((errors / length) ** 2 - z * z)
        return estimate, eta, length * math.sqrt(max(spread, 0.1))
    terms = z * y - rho * (length * z * z + errors**2 / length) / 2
    kept = problem.per_row(problem.kept(largest(problem.per_unit(terms) * problem.droppable, k)))
    knot = float((kept * z) @ y) / max(float((kept * z) @ x), 0.15 * stage)
    tilt = math.sqrt(kept @ errors**2 / max(float(kept @ z**2), 0.01)) / length
    return knot, eta, tilt


def separates_error(problem: Problem, upper: int) -> bool:
    """Whether a robust test's own certificate is too slow, and a cruder one good enough."""
    return len(problem.y) > 100_000 and 1 < upper < problem.n_units / 10
