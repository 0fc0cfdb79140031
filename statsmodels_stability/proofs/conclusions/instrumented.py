"""The sign of a coefficient estimated by two-stage least squares."""

import math

import numpy as np

from ...design.arrays import Floats, Ints, Mask
from ...design.case import Case
from ...design.subsamples.two_stage import two_stage
from ..certificate import Guide
from ..conditions import Condition, Determinant, Projection, can_project
from ..numerator import Numerator
from .base import Verdict
from .first_stage_simplex import simplex_conditions
from .sign import Sign


class InstrumentedSign(Sign):
    """Just identified, the coefficient is a ratio of determinants, and either can change sign."""

    @property
    def _n_regressors(self) -> int:
        return self.problem.regressors.shape[1]

    @property
    def just_identified(self) -> bool:
        return self.problem.variables.shape[1] == 1 + 2 * self._n_regressors

    def minor(self, first: int) -> Numerator:
        """Instruments against variable `first` and the other endogenous regressors."""
        split = 1 + self._n_regressors
        instruments = list(range(split, self.problem.variables.shape[1]))
        return Numerator(self.problem, instruments, [first, *range(2, split)])

    @property
    def numerator(self) -> Numerator | None:
        whole = self.problem.protected is None and not self.problem.controls.is_crossed
        return self.minor(0) if self.just_identified and whole else None

    def verdict(self, dropped: Ints) -> Verdict | None:
        verdict = super().verdict(dropped)
        if verdict is None or not len(dropped) or not self.just_identified:
            return verdict
        stands = verdict.outcome == "sign" and self.minor(1).value(self.problem.kept(dropped)) > 0
        return verdict._replace(route="reduced form" if stands else "first stage")

    def clears(self, sets: Ints) -> Mask:
        if self.downdates.work(sets.shape[1]) == math.inf:
            return np.zeros(len(sets), dtype=bool)
        moments, rounding = self.downdates.moments(sets)
        numerator, _, determinant = two_stage(moments, self._n_regressors)
        return self.problem.direction * numerator * determinant**2 > len(moments) ** 2 * rounding

    def instrument_determinant(self, moments: Floats) -> Floats:
        return two_stage(moments, self._n_regressors)[2] ** 2

    def clearing_work(self, size: int) -> float:
        return super().clearing_work(size) + 4 * self.problem.variables.shape[1] ** 3

    def conditions(
        self, horizon: int, guide: Guide = (), case: Case | None = None
    ) -> list[Condition]:
        problem = self._problem_in(case)
        if problem is None:
            return []
        if self.just_identified:
            minors, variables = map(self.minor, (0, 1)), problem.variables
            return [
                Determinant.of(problem, variables[:, m.left], variables[:, m.right]) for m in minors
            ]
        if self._n_regressors == 1 and guide:
            return simplex_conditions(self.problem, case or Case(problem), guide[0])
        return [Projection.of(problem)] if self._n_regressors == 1 and can_project(problem) else []

    @property
    def obstacle(self) -> str:
        if self._n_regressors == 1:
            return ""
        return (
            "With several endogenous regressors, or for an exogenous coefficient, certificates "
            "cover only just-identified models with few columns."
        )
