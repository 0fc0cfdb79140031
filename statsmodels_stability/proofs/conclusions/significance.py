"""The verdict of a coefficient's two-sided test, and its significant reversal."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ... import costs
from ...design.arrays import Floats, Ints, Mask
from ...design.inference import LEVERAGE_POWERS, Estimates, Inference, Printed, Tests, estimates
from ...design.problem import SAFETY
from ...design.residuals import Residuals
from ..conditions import Condition
from .base import Conclusion, Verdict
from .forms import RobustError, stays_insignificant, stays_significant
from .sign import Sign


class Significance(Conclusion):
    """The test keeps its verdict. A significant coefficient also falls if it is unidentified.

    Parameters
    ----------
    rerun
        The library's own figures without some units.
    significant
        The verdict on the full sample.
    doubt
        The share of t that the library's rounding may change.
    """

    name = "significance"

    def __init__(
        self,
        sign: Sign,
        inference: Inference,
        rerun: Callable[[Ints], Printed],
        significant: bool,
        doubt: float,
    ) -> None:
        super().__init__(sign.problem)
        self.sign, self.inference, self._rerun = sign, inference, rerun
        self._significant, self._doubt = significant, doubt
        self._rank = self.problem.rank
        self._df = inference.n_rows - self._rank

    @property
    def sides(self) -> tuple[int, ...]:
        """The sides, relative to the estimate's, where significance is sought. None: its end is."""
        return () if self._significant else (1, -1)

    def settled(self) -> Verdict | None:
        return None if self.problem.full_fit.identified else Verdict("unidentified", math.nan)

    def verdict(self, dropped: Ints) -> Verdict | None:
        return self._verdict(dropped, excusing=False)

    def saved_verdict(self, dropped: Ints) -> Verdict | None:
        return self._verdict(dropped, excusing=True)

    def _verdict(self, dropped: Ints, excusing: bool) -> Verdict | None:
        problem, kept = self.problem, self.problem.kept(dropped)
        fit = problem.refit(kept)
        if not fit.identified:
            return None if self.sides or fit.excess != 0 else Verdict("unidentified", math.nan)
        if self.sides and not self._on_sought_side(fit.excess, SAFETY):
            return None
        test = self.inference.fresh(problem, kept)
        plain = test.least > 1 if self.sides else test.most < 1
        close = 1 - 10 * self._doubt < test.least and test.most < 1 + 10 * self._doubt
        if not (plain or close):
            return None
        own, shown = Printed(fit.estimate, test.error, test.df), self._rerun(dropped)
        perfect = test.most > 2 * test.least and self.sides
        error = max(test.error, abs(fit.estimate - problem.value))
        reproduced = abs(shown.estimate - own.estimate) <= 1e-3 * error and shown.df == own.df
        if not (reproduced and (perfect or abs(shown.error / own.error - 1) <= 1e-2)):
            # Whether the library's 0/0 on an exactly fitted row fails depends on the machine.
            if not (excusing and len(test.exact_rows)):
                return None
            shown = own
        pvalue, alpha = shown.pvalue(problem.value), self.inference.alpha
        met = pvalue < alpha if self.sides else pvalue >= alpha
        return Verdict(self.name, fit.estimate, pvalue=pvalue) if met else None

    def widened(self, dropped: Ints) -> Ints:
        """With the rows that are left fitted exactly, on which a library's HC2 and HC3 can fail."""
        kept = self.problem.kept(dropped)
        if self.problem.units or not LEVERAGE_POWERS.get(self.inference.cov_type):
            return dropped
        exact = self.problem.controls.reweighted(kept).leverage() > 1 - 1e-9
        return np.union1d(dropped, np.flatnonzero(exact))

    def stands(self, dropped: Ints) -> bool:
        problem, kept = self.problem, self.problem.kept(dropped)
        fit = problem.refit(kept)
        if math.isnan(fit.excess):
            return False
        if not fit.identified:
            return bool(self.sides) and not self._is_redefined(dropped)
        if len(self.sides) == 1 and not self._on_sought_side(fit.excess, -1.0):
            return True
        test = self.inference.fresh(problem, kept)
        return test.most < 1 - self._doubt if self.sides else test.least > 1 + self._doubt

    def _is_redefined(self, dropped: Ints) -> bool:
        """Whether a formula may give the name a new meaning, as when its reference level goes."""
        kept = self.problem.kept(dropped)
        is_left = self.problem.per_row(kept) @ np.abs(self.problem.regressors[:, 0]) > 0
        return bool(is_left and self.inference.loses_columns(kept))

    def _on_sought_side(self, excess: float, least: float) -> bool:
        return any(side * self.problem.direction * excess > least for side in self.sides)

    def clears(self, sets: Ints) -> Mask:
        problem, inference = self.problem, self.inference
        moments, rounding = self.sign.downdates.moments(sets)
        fit = estimates(np.nan_to_num(np.moveaxis(moments, -1, 0)), problem.regressors.shape[1])
        kept = np.ones((problem.n_units, len(sets)))
        kept[sets, np.arange(len(sets))[:, None]] = 0.0
        # The rank is unchanged wherever the rounding is small, except for nested fixed effects.
        rank = self._rank - self.sign.downdates.emptied(kept)
        rounding = rounding * np.maximum(np.abs(fit.bread).sum(axis=1), 1) / fit.residual_squares
        rounding /= self.sign.instrument_determinant(moments)
        if inference.cov_type == "nonrobust":
            tests = inference.tests_from_moments(fit, kept, rank)
        else:
            tests = self._robust_tests(kept, rank)
            plain = fit.bread[:, 0] * fit.residual_squares / len(problem.y)
            rounding /= np.minimum(tests.variance / np.maximum(plain, tests.gross), 1)
        t = tests.fit.coefficients[:, 0] / np.sqrt(tests.variance)
        critical = inference.critical(tests.df)
        doubt = 1e-5 + self._doubt * critical + rounding * (np.abs(t) + np.sqrt(inference.n_rows))
        usable = (rounding > 0) & (rounding < 1e-4) & np.isfinite(tests.variance + t)
        usable &= np.isfinite(moments).all(axis=(0, 1))
        if not self.sides:
            return usable & (np.abs(t) > critical + doubt)
        reach = np.max([side * problem.direction * t for side in self.sides], axis=0)
        return usable & (reach < critical - doubt)

    def clearing_work(self, size: int) -> float:
        work = self.sign.clearing_work(size) + costs.test_from_moments(self.problem)
        return work if self.inference.cov_type == "nonrobust" else work + min(self._robust_costs)

    @property
    def _robust_costs(self) -> tuple[float, float]:
        in_batch = costs.robust_test_in_batch(self.problem, len(self.inference.clusterings))
        return in_batch, costs.robust_test_alone(self.problem)

    def _robust_tests(self, kept: Floats, rank: Ints) -> Tests:
        """In one batch, or one by one where absorbing the fixed effects is quicker."""
        in_batch, alone = self._robust_costs
        if in_batch <= alone:
            return self.inference.batch(self.problem, kept, rank)
        found = [self.inference.alone(Residuals(self.problem, column)) for column in kept.T]
        fits, *others = zip(*found, strict=True)
        fit = Estimates(*map(np.concatenate, zip(*fits, strict=True)))
        return Tests(fit, *map(np.concatenate, others))

    @property
    def verdict_work(self) -> float:
        return costs.refit(self.problem) + costs.library_refit(self.problem)

    @cached_property
    def robust_error(self) -> RobustError | None:
        problem = self.problem
        applies = self.inference.cov_type in LEVERAGE_POWERS and not self.sides
        if applies and problem.instruments is None and len(problem.y) * self._rank <= 2e7:
            return RobustError(problem, self.inference, self._df, self._doubt)
        return None

    def conditions(self, horizon: int) -> list[Condition]:
        problem, k = self.problem, horizon - 1
        if k < 1 or problem.instruments is not None or not np.isfinite(problem.lengths).all():
            return []
        if self.inference.cov_type != "nonrobust":
            return self.robust_error.conditions(k) if self.robust_error else []
        if self.sides:
            return stays_insignificant(
                problem, self.inference, self._df, k, self.sides, self._doubt
            )
        return stays_significant(problem, self.inference, self._df, k, self._doubt)

    @property
    def obstacle(self) -> str:
        return "No certificate applies, so a lower bound can come only from trying every set."


class SignificantReversal(Significance):
    """The coefficient is not significant on the other side of its null value."""

    name = "significant_reversal"

    @property
    def sides(self) -> tuple[int, ...]:
        return (-1,)

    @property
    def prerequisite(self) -> Conclusion:
        return self.sign

    def settled(self) -> Verdict | None:
        return self.sign.settled()

    @property
    def obstacle(self) -> str:
        return ""
