"""The sign of a coefficient estimated by two-stage least squares."""

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..lower.conditions import Condition, Determinant, Projection
from ..two_stage import two_stage
from ..upper.objectives import Minor, Objective, TwoStage
from ..upper.weights import FractionalWitness
from ..upper.witness import Verdict
from .sign import Sign


class InstrumentedSign(Sign):
    """Just identified, the coefficient is a ratio of determinants, and either can change sign."""

    one_greedy_suffices = False

    @property
    def _n_regressors(self) -> int:
        return self.problem.regressors.shape[1]

    @property
    def _just_identified(self) -> bool:
        return self.problem.variables.shape[1] == 1 + 2 * self._n_regressors

    def _minor(self, first: int) -> tuple[list[int], list[int]]:
        """Instruments against variable `first` and the other endogenous regressors."""
        split = 1 + self._n_regressors
        return list(range(split, self.problem.variables.shape[1])), [first, *range(2, split)]

    @property
    def numerator(self) -> tuple[list[int], list[int]] | None:
        return self._minor(0) if self._just_identified else None

    def verdict(self, dropped: Ints) -> Verdict | None:
        verdict = super().verdict(dropped)
        if verdict is None or not len(dropped) or not self._just_identified:
            return verdict
        denominator = FractionalWitness(self.problem, *self._minor(1))
        stands = verdict.outcome == "sign" and denominator.numerator(self.problem.kept(dropped)) > 0
        return verdict._replace(route="reduced form" if stands else "first stage")

    def clears(self, sets: Ints) -> Mask:
        moments, rounding = self.downdates.moments(sets)
        numerator, _, determinant = two_stage(moments, self._n_regressors)
        return self.problem.direction * numerator * determinant**2 > len(moments) ** 2 * rounding

    def instrument_determinant(self, moments: Floats) -> Floats:
        return two_stage(moments, self._n_regressors)[2] ** 2

    def clearing_work(self, size: int) -> float:
        return super().clearing_work(size) + 4 * self.problem.variables.shape[1] ** 3

    def objectives(self) -> list[Objective]:
        problem = self.problem
        slope = TwoStage(problem, ratio=True)
        if self._just_identified:
            return [slope, *(Minor(problem.variables, *self._minor(first)) for first in (1, 0))]
        return [slope, TwoStage(problem, ratio=False)]

    def conditions(self, horizon: int) -> list[Condition]:
        variables = self.problem.variables
        if self._just_identified:
            minors = (self._minor(first) for first in (0, 1))
            return [
                Determinant.of(self.problem, variables[:, a], variables[:, b]) for a, b in minors
            ]
        if (
            self._n_regressors == 1
            and np.size(self.problem.y) * self.problem.controls.basis.rank <= 2e7
        ):
            return [Projection.of(self.problem)]
        return []

    @property
    def obstacle(self) -> str:
        if self._n_regressors == 1:
            return ""
        return (
            "With several endogenous regressors, or for an exogenous coefficient, certificates "
            "cover only just-identified models with few columns."
        )
