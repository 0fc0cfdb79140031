"""The verdict of a coefficient's two-sided test, and its significant reversal."""

import bisect
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..inference import LEVERAGE_POWERS, Inference, estimates
from ..lower.conditions import Condition
from ..lower.significance import RobustError, stays_insignificant, stays_significant
from ..problem import SAFETY
from ..upper.objectives import Objective
from ..upper.statistic import Statistic
from ..upper.sweep import Sweep, build_work
from ..upper.witness import Verdict
from .base import Target
from .sign import Sign

_CLOSE = 1e-7


class Significance(Target):
    """The test keeps its verdict. A significant coefficient also falls if it is unidentified.

    Parameters
    ----------
    pvalue
        statsmodels' p-value without some units; NaN where it has none.
    full_pvalue
        The p-value on the full sample.
    """

    name = "significance"
    one_greedy_suffices = False

    def __init__(
        self, sign: Sign, inference: Inference, pvalue: Callable[[Ints], float], full_pvalue: float
    ) -> None:
        super().__init__(sign.problem)
        self.sign, self._inference, self._pvalue = sign, inference, pvalue
        self._significant = full_pvalue < inference.alpha
        self._rank = self.problem.rank
        self._df = inference.n_rows - self._rank

    @property
    def _sides(self) -> tuple[int, ...]:
        """The sides, relative to the estimate's, where significance is sought. None: its end is."""
        return () if self._significant else (1, -1)

    def settled(self) -> Verdict | None:
        return None if self.problem.full_fit.identified else Verdict("unidentified", math.nan)

    def verdict(self, dropped: Ints) -> Verdict | None:
        fit, alpha = self.problem.refit(self.problem.kept(dropped)), self._inference.alpha
        if not fit.identified:
            return None if self._sides else Verdict("unidentified", math.nan)
        if self._sides and not self._on_sought_side(fit.excess, SAFETY):
            return None
        pvalue = self._pvalue(dropped)
        met = pvalue < alpha if self._sides else pvalue >= alpha
        return Verdict(self.name, fit.estimate, pvalue=pvalue) if met else None

    def stands(self, dropped: Ints) -> bool:
        fit, alpha = self.problem.refit(self.problem.kept(dropped)), self._inference.alpha
        if not self._sides:
            return abs(fit.excess) > SAFETY and self._pvalue(dropped) < alpha * (1 - _CLOSE)
        if not self._on_sought_side(fit.excess, 1.0):
            return True
        return not self._pvalue(dropped) < alpha * (1 + _CLOSE)

    def _on_sought_side(self, excess: float, least: float) -> bool:
        return any(side * self.problem.direction * excess > least for side in self._sides)

    def clears(self, sets: Ints) -> Mask:
        problem, inference = self.problem, self._inference
        moments, rounding = self.sign.downdates.moments(sets)
        fit = estimates(np.nan_to_num(np.moveaxis(moments, -1, 0)), problem.regressors.shape[1])
        kept = np.ones((problem.n_units, len(sets)))
        kept[sets, np.arange(len(sets))[:, None]] = 0.0
        # The rank is unchanged wherever the rounding is small, except for nested fixed effects.
        rank = self._rank - self.sign.downdates.emptied(kept)
        rounding = rounding * np.maximum(np.abs(fit.bread).sum(axis=1), 1) / fit.residual_squares
        rounding /= self.sign.instrument_determinant(moments)
        if inference.cov_type == "nonrobust":
            variance = fit.bread[:, 0] * fit.residual_squares / (inference.rows_left(kept) - rank)
            t: Floats = fit.coefficients[:, 0] / np.sqrt(variance)
        else:
            t, relative = self._robust_statistics(kept, rank)
            rounding /= np.minimum(relative, 1)
        critical = inference.critical(inference.degrees_of_freedom(kept, rank))
        doubt = 100 * _CLOSE + rounding * (np.abs(t) + np.sqrt(inference.n_rows))
        usable = (rounding > 0) & (rounding < 1e-4)
        if not self._sides:
            return usable & (np.abs(t) > critical + doubt)
        reach = np.max([side * problem.direction * t for side in self._sides], axis=0)
        return usable & (reach < critical - doubt)

    def clearing_work(self, size: int) -> float:
        work = self.sign.clearing_work(size) + 500 + 4 * self.problem.n_units
        if self._inference.cov_type == "nonrobust":
            return work
        return work + min(self._inference.batch_work(self.problem), self._sweep_work)

    @property
    def _sweep_work(self) -> float:
        return build_work(self.problem) + 3e5 + 30 * len(self.problem.y)

    def _robust_statistics(self, kept: Floats, rank: Ints) -> tuple[Floats, Floats]:
        """In one batch, or one by one where absorbing the fixed effects is quicker."""
        problem = self.problem
        if self._inference.batch_work(problem) <= self._sweep_work:
            return self._inference.robust_statistics(problem, kept, rank)
        found = np.array([self._statistic.robust(Sweep(problem, column)) for column in kept.T])
        return found[:, 0], found[:, 1]

    @cached_property
    def _statistic(self) -> Statistic:
        return Statistic(self.problem, self._inference, 0.0)

    @property
    def verdict_work(self) -> float:
        columns = self._rank
        return self.problem.refit_work + 1e6 + len(self.problem.y) * columns * (30 + columns / 2)

    def objectives(self) -> list[Objective]:
        sides = [side * self.problem.direction for side in self._sides] or [0.0]
        return [Statistic(self.problem, self._inference, side) for side in sides]

    @cached_property
    def _robust_error(self) -> RobustError | None:
        problem = self.problem
        applies = self._inference.cov_type in LEVERAGE_POWERS and not self._sides
        if applies and problem.instruments is None and len(problem.y) * self._rank <= 2e7:
            return RobustError(problem, self._inference, self._df)
        return None

    def horizon(self, upper: int) -> int:
        """Conditions weaken as they must cover more units, so stop where they could still hold."""
        sizes = range(1, min(upper, self.problem.n_units))
        if robust := self._robust_error:
            return 1 + bisect.bisect(sizes, False, key=lambda k: not robust.is_promising(k))
        limit = 1 + bisect.bisect(sizes, False, key=lambda k: not self.conditions(k + 1))
        return limit if limit == upper else math.ceil(0.8 * limit)

    def conditions(self, horizon: int) -> list[Condition]:
        problem, k = self.problem, horizon - 1
        if k < 1 or problem.instruments is not None or not np.isfinite(problem.lengths).all():
            return []
        if self._inference.cov_type != "nonrobust":
            return self._robust_error.conditions(k) if self._robust_error else []
        if self._sides:
            return stays_insignificant(problem, self._inference, self._df, k, self._sides)
        return stays_significant(problem, self._inference, self._df, k)

    @property
    def obstacle(self) -> str:
        return "No certificate applies, so a lower bound can come only from trying every set."


class SignificantReversal(Significance):
    """The coefficient is not significant on the other side of its null value."""

    name = "significant_reversal"

    @property
    def _sides(self) -> tuple[int, ...]:
        return (-1,)

    @property
    def prerequisite(self) -> Target:
        return self.sign

    def settled(self) -> Verdict | None:
        return self.sign.settled()

    @property
    def obstacle(self) -> str:
        return ""
