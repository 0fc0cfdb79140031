"""How each kind of conclusion is attacked, and how far its conditions should reach."""

import bisect
import math

from ..design.arrays import top_sum
from ..proofs.conclusions.base import Conclusion
from ..proofs.conclusions.forms import RobustError
from ..proofs.conclusions.instrumented import InstrumentedSign
from ..proofs.conclusions.significance import Significance
from ..proofs.numerator import Numerator
from .upper.objectives import Minor, Objective, Slope, TwoStage
from .upper.statistic import Statistic


def objectives(conclusion: Conclusion) -> list[Objective]:
    """Quantities for the witness search to drive to zero."""
    problem = conclusion.problem
    if isinstance(conclusion, Significance):
        sides = [side * problem.direction for side in conclusion.sides] or [0.0]
        return [Statistic(problem, conclusion.inference, side) for side in sides]
    if not isinstance(conclusion, InstrumentedSign):
        return [Slope(problem), Minor(Numerator(problem, [1], [0]))]
    slope = TwoStage(problem, ratio=True)
    if conclusion.just_identified:
        return [slope, *(Minor(conclusion.minor(first)) for first in (1, 0))]
    return [slope, TwoStage(problem, ratio=False)]


def horizon(conclusion: Conclusion, upper: int) -> int:
    """The bound that the conditions should be able to reach, given an upper bound.

    A test's conditions weaken as they must cover more units, so stop where they could still hold.
    """
    if not isinstance(conclusion, Significance):
        return upper
    sizes = range(1, min(upper, conclusion.problem.n_units))
    if robust := conclusion.robust_error:
        return 1 + bisect.bisect(
            sizes, False, key=lambda k: not _is_promising(conclusion, robust, k)
        )
    limit = 1 + bisect.bisect(sizes, False, key=lambda k: not conclusion.conditions(k + 1))
    return limit if limit == upper else math.ceil(0.8 * limit)


def _is_promising(conclusion: Conclusion, robust: RobustError, k: int) -> bool:
    """Whether first order leaves the condition for `k` some room."""
    problem = conclusion.problem
    y, x = problem.variables.T
    terms = x * (problem.direction * y - min(robust.value(k), 2.0) * x)
    return bool(terms.sum() > 1.05 * top_sum(problem.per_unit(terms), k))
