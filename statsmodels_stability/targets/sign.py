"""The conclusion that a coefficient is identified and lies on one side of its null value."""

from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..lower.conditions import Condition, Determinant
from ..lower.enumeration import Downdates
from ..problem import SAFETY
from ..upper.objectives import Minor, Objective, Slope
from ..upper.witness import Verdict
from .base import Target


class Sign(Target):
    """The sign of a least-squares coefficient, which is that of its numerator."""

    @property
    def numerator(self) -> tuple[list[int], list[int]] | None:
        return [1], [0]

    def verdict(self, dropped: Ints) -> Verdict | None:
        problem = self.problem
        fit = problem.refit(problem.kept(dropped)) if len(dropped) else problem.full_fit
        if not problem.direction * fit.excess <= 1:
            return None
        # Within rounding of the null value is a tie only if that is a small part of the way.
        distance, start = (abs(f.estimate - problem.value) for f in (fit, problem.full_fit))
        if len(dropped) and problem.direction * fit.excess > -0.02 and distance > 1e-6 * start:
            return None
        return Verdict("sign" if fit.identified else "unidentified", fit.estimate)

    def stands(self, dropped: Ints) -> bool:
        problem = self.problem
        return problem.direction * problem.refit(problem.kept(dropped)).excess > SAFETY

    @cached_property
    def downdates(self) -> Downdates:
        return Downdates(self.problem)

    def clears(self, sets: Ints) -> Mask:
        moments, rounding = self.downdates.moments(sets)
        return self.problem.direction * moments[0, 1] > rounding

    def instrument_determinant(self, moments: Floats) -> Floats:
        """How much solving for the instruments magnifies rounding, as a divisor."""
        return np.ones(moments.shape[-1])

    def clearing_work(self, size: int) -> float:
        return self.downdates.work(size)

    def objectives(self) -> list[Objective]:
        return [Slope(self.problem.direction), Minor(self.problem.variables, [1], [0])]

    def conditions(self, horizon: int) -> list[Condition]:
        variables = self.problem.variables
        return [Determinant.of(self.problem, variables[:, [1]], variables[:, [0]])]
