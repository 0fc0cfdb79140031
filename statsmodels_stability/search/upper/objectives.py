"""Quantities that a search drives down. Each is at most zero once its goal is reached."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ...design.arrays import Floats
from ...design.problem import Problem
from ...design.subsamples.two_stage import two_stage
from ...proofs.numerator import Numerator
from .. import costs
from .greedy_runs import after_greedy
from .sweep import Sweep

# Gives the cross-product of two variables, by position: a number, or one number a toggled row.
Moments = Callable[[int, int], Floats]
_TIE = 1e-11


class Objective(ABC):
    """A function of the kept rows, and its change when one unit is toggled."""

    # Whether `changes` is exact for single rows. Otherwise the best few moves are tried in full.
    exact = True
    is_test = False
    # The work of `changes`.
    ranking_work: float

    @abstractmethod
    def value(self, sweep: Sweep) -> float: ...

    @abstractmethod
    def changes(self, sweep: Sweep) -> Floats:
        """For each row, the change in `value` on dropping it, or on putting it back."""

    def run_ahead(self, sweep: Sweep, most: int) -> Sweep:
        """Up to `most` greedy steps by a quicker route, if the objective has one."""
        return sweep


class MomentObjective(Objective):
    """An objective that depends on the residual cross-products alone."""

    @abstractmethod
    def of_moments(self, moments: Moments) -> Floats: ...

    def value(self, sweep: Sweep) -> float:
        if self not in sweep.values:
            sweep.values[self] = float(self.of_moments(lambda a, b: sweep.moments[a, b]))
        return sweep.values[self]

    def changes(self, sweep: Sweep) -> Floats:
        factors, residuals = sweep.toggle_factors(), sweep.residuals

        def toggled(a: int, b: int) -> Floats:
            moment = sweep.moments[a, b] - factors * residuals[a] * residuals[b]
            if a == b:
                moment[moment < 1e-9 * sweep.moments[a, a]] = 0.0
            return moment

        return self.of_moments(toggled) - self.value(sweep)


class Slope(MomentObjective):
    """The least-squares coefficient; zero when it is unidentified or within rounding of zero."""

    def __init__(self, problem: Problem) -> None:
        self._direction = problem.direction
        self.ranking_work = costs.rank_by_minor(problem)

    def run_ahead(self, sweep: Sweep, most: int) -> Sweep:
        plain = not (sweep.problem.units or sweep.problem.controls.block)
        return after_greedy(sweep, self._direction, most) if plain and most > 8 else sweep

    def value(self, sweep: Sweep) -> float:
        (_, product), (_, variance) = sweep.moments.tolist()
        return product * (variance > 1e-22) / (self._direction * (variance + 1e-100)) - _TIE

    def changes(self, sweep: Sweep) -> Floats:
        before, residuals = sweep.moments[:, 1:], sweep.residuals
        products, variances = before - sweep.toggle_factors() * residuals[1] * residuals
        least = max(1e-9 * before[1, 0], 1e-22)
        if not variances[variances.argmin()] > least:
            return super().changes(sweep)
        return products / (self._direction * variances) - (_TIE + self.value(sweep))

    def of_moments(self, moments: Moments) -> Floats:
        variance = moments(1, 1)
        return moments(0, 1) * (variance > 1e-22) / (self._direction * (variance + 1e-100)) - _TIE


class Minor(MomentObjective):
    """A determinant of cross-products, such as the numerator of a coefficient."""

    def __init__(self, numerator: Numerator) -> None:
        variables, left, right = numerator.problem.variables, numerator.left, numerator.right
        self._left, self._right = left, right
        self._start = np.linalg.det(variables[:, left].T @ variables[:, right])
        self.ranking_work = costs.rank_by_minor(numerator.problem, len(left))

    def of_moments(self, moments: Moments) -> Floats:
        if len(self._left) == 1:
            return moments(self._left[0], self._right[0]) / self._start - 1e-3 * _TIE
        return np.linalg.det(stack(moments, self._left, self._right)) / self._start - 1e-3 * _TIE


class TwoStage(MomentObjective):
    """The two-stage least-squares coefficient, or its numerator alone."""

    def __init__(self, problem: Problem, ratio: bool) -> None:
        self._problem, self._ratio = problem, ratio
        self._all = list(range(problem.variables.shape[1]))
        self.ranking_work = costs.rank_by_two_stage(problem)

    def of_moments(self, moments: Moments) -> Floats:
        stacked = np.array([[moments(a, b) for b in self._all] for a in self._all])
        numerator, denominator, _ = two_stage(
            np.atleast_3d(stacked), self._problem.regressors.shape[1]
        )
        value = self._problem.direction * numerator * (denominator > 1e-14)
        value = value / np.maximum(denominator, 1e-14) - _TIE if self._ratio else value - 1e-15
        return value if stacked.ndim == 3 else value[0]


def stack(moments: Moments, left: list[int], right: list[int]) -> Floats:
    """A block of cross-products, with its two axes last."""
    return np.moveaxis(np.array([[moments(a, b) for b in right] for a in left]), (0, 1), (-2, -1))
