"""The conclusion that a coefficient is identified and lies on one side of its null value."""

import math
from functools import cached_property

import numpy as np

from ...design.arrays import Floats, Ints, Mask
from ...design.case import Case
from ...design.problem import SAFETY, Problem
from ...design.subsamples.downdates import Downdates
from ...design.subsamples.kept_fits import KeptFits, group_fit_work, has_kept_fits
from ..certificate import Guide
from ..conditions import Condition, Determinant
from ..numerator import Numerator
from .base import Conclusion, Verdict


class Sign(Conclusion):
    """The sign of a least-squares coefficient, which is that of its numerator."""

    @property
    def numerator(self) -> Numerator | None:
        problem = self.problem
        whole = problem.protected is None or problem.summarised
        whole = whole and not problem.controls.is_crossed
        return Numerator(problem, [1], [0]) if whole else None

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

    @cached_property
    def _by_fits(self) -> bool:
        return bool(self.problem.units) and has_kept_fits(self.problem)

    @cached_property
    def _kept_fits(self) -> KeptFits:
        return KeptFits(self.problem)

    def clears(self, sets: Ints) -> Mask:
        if self._by_fits:
            fits = self._kept_fits(sets)
            slopes = -self.problem.direction * fits.combinations[1, :, -2]
            return (fits.least > 1e-8) & (slopes * fits.least**1.5 > 10 * self.problem.rounding)
        if self.downdates.work(sets.shape[1]) == math.inf:
            return np.zeros(len(sets), dtype=bool)
        moments, rounding = self.downdates.moments(sets)
        return self.problem.direction * moments[0, 1] > rounding

    def instrument_determinant(self, moments: Floats) -> Floats:
        """How much solving for the instruments magnifies rounding, as a divisor."""
        return np.ones(moments.shape[-1])

    def clearing_work(self, size: int) -> float:
        if self._by_fits:
            return group_fit_work(self.problem)
        work = self.downdates.work(size)
        return work if work < math.inf else self.problem.refit_work

    def conditions(
        self, horizon: int, guide: Guide = (), case: Case | None = None
    ) -> list[Condition]:
        problem = self._problem_in(case)
        if problem is None:
            return []
        return [Determinant.of(problem, problem.variables[:, [1]], problem.variables[:, [0]])]

    def _problem_in(self, case: Case | None) -> Problem | None:
        """The case's problem, unless the sign has already fallen there."""
        if case is None:
            return self.problem
        stands = case.is_regular and self.problem.direction * case.problem.full_fit.excess > SAFETY
        return case.problem if stands else None
