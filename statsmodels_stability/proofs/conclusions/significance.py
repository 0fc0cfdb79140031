"""The verdict of a coefficient's two-sided test, and its significant reversal."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...design.arrays import Floats, Ints, Mask, column_norms
from ...design.case import Case
from ...design.inference.corrections import Corrections
from ...design.inference.cutoff import Printed
from ...design.inference.standard_errors import (
    LEVERAGE_POWERS,
    Estimates,
    FreshTest,
    Inference,
    Tests,
    estimates,
)
from ...design.problem import SAFETY, Fit
from ...design.subsamples.cluster_moments import ClusterMoments, cluster_work, has_cluster_moments
from ...design.subsamples.residuals import Residuals, residuals_work
from ..certificate import Guide
from ..conditions import Condition, RobustTest
from .base import Conclusion, Verdict
from .error_range import SEPARATE_ERROR, separated
from .instrumented_scores import InstrumentedScores, has_instrumented_scores
from .instrumented_test import InstrumentedForms
from .joint_error import JOINT_ERROR, JointError
from .nonrobust import stays_insignificant, stays_significant
from .robust import RobustForms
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
    asks_library = True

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
        self._significant, self.doubt = significant, doubt
        self._whole, self._df = Case(self.problem), inference.most_df(self.problem.rank)
        self._latest: tuple[Ints, Fit, FreshTest | None] | None = None

    @property
    def sides(self) -> tuple[int, ...]:
        """The sides, relative to the estimate's, where significance is sought. None: its end is."""
        return () if self._significant else (1, -1)

    @property
    def falls_unidentified(self) -> bool:
        return not self.sides

    def settled(self) -> Verdict | None:
        return None if self.problem.full_fit.identified else Verdict("unidentified", math.nan)

    def verdict(self, dropped: Ints) -> Verdict | None:
        return self._verdict(dropped, self._rerun)

    def own_verdict(self, dropped: Ints) -> Verdict | None:
        return self._verdict(dropped, None)

    def saved_verdict(self, dropped: Ints) -> Verdict | None:
        # Whether the library's 0/0 on an exactly fitted row fails depends on the machine.
        verdict, kept = self.verdict(dropped), self.problem.kept(dropped)
        if verdict is None and len(self.inference.fresh(self.problem, kept).exact_rows):
            return self.own_verdict(dropped)
        return verdict

    def _verdict(self, dropped: Ints, rerun: Callable[[Ints], Printed] | None) -> Verdict | None:
        problem, (fit, test) = self.problem, self._refitted(dropped)
        if not fit.identified:
            return None if self.sides or fit.excess != 0 else Verdict("unidentified", math.nan)
        if test is None:
            return None
        plain = test.least > 1 if self.sides else test.most < 1
        close = 1 - 10 * self.doubt < test.least and test.most < 1 + 10 * self.doubt
        if not (plain or close):
            return None
        own = Printed(fit.estimate, test.error, test.df)
        shown = rerun(dropped) if rerun else own
        perfect = test.most > 2 * test.least and self.sides
        error = max(test.error, abs(fit.estimate - problem.value))
        reproduced = abs(shown.estimate - own.estimate) <= 1e-3 * error and shown.df == own.df
        if not (reproduced and (perfect or abs(shown.error - own.error) <= 1e-2 * own.error)):
            return None
        cutoff = self.inference.cutoff
        if cutoff.rejects(shown, problem.value) is not bool(self.sides):
            return None
        return Verdict.of_test(self.name, fit.estimate, cutoff, shown, problem.value)

    def _refitted(self, dropped: Ints) -> tuple[Fit, FreshTest | None]:
        """The fit, and its test if that could overturn anything. A witness is asked about twice."""
        if self._latest and np.array_equal(self._latest[0], dropped):
            return self._latest[1:]
        problem, kept = self.problem, self.problem.kept(dropped)
        done = problem.partialled(kept) if kept.any() else None
        fit, test = problem.refit(kept, done), None
        if fit.identified and (not self.sides or self._on_sought_side(fit.excess, SAFETY)):
            test = self.inference.fresh(problem, kept, done=done)
        self._latest = dropped.copy(), fit, test
        return fit, test

    def widened(self, dropped: Ints) -> Ints:
        """With the rows that are left fitted exactly, on which a library's HC2 and HC3 can fail."""
        kept = self.problem.kept(dropped)
        if self.problem.units or not LEVERAGE_POWERS.get(self.inference.cov_type):
            return dropped
        exact = self.problem.controls.reweighted(kept).leverage() > 1 - 1e-9
        return np.union1d(dropped, np.flatnonzero(exact))

    def stands(self, dropped: Ints) -> bool:
        problem, kept = self.problem, self.problem.kept(dropped)
        done = problem.partialled(kept) if kept.any() else None
        fit = problem.refit(kept, done)
        if math.isnan(fit.excess):
            return False
        if not fit.identified:
            return bool(self.sides) and not self._is_redefined(dropped)
        if len(self.sides) == 1 and not self._on_sought_side(fit.excess, -1.0):
            return True
        test = self.inference.fresh(problem, kept, done=done)
        return test.most < 1 - self.doubt if self.sides else test.least > 1 + self.doubt

    def _is_redefined(self, dropped: Ints) -> bool:
        """Whether a formula may give the name a new meaning, as when its reference level goes."""
        kept = self.problem.kept(dropped)
        is_left = self.problem.per_row(kept) @ np.abs(self.problem.regressors[:, 0]) > 0
        return bool(is_left and self.inference.loses_columns(dropped))

    def _on_sought_side(self, excess: float, least: float) -> bool:
        return any(side * self.problem.direction * excess > least for side in self.sides)

    def clears(self, sets: Ints) -> Mask:
        problem, inference = self.problem, self.inference
        if not self._has_updates(sets.shape[1]):
            return np.zeros(len(sets), dtype=bool)
        tests, rounding = self._updated_tests(sets)
        t = tests.fit.coefficients[:, 0] / np.sqrt(tests.variance)
        critical = inference.critical(tests.df)
        doubt = 1e-5 + self.doubt * critical + rounding * (np.abs(t) + np.sqrt(inference.n_rows))
        usable = (rounding > 0) & (rounding < 1e-4) & np.isfinite(tests.variance + t)
        if not self.sides:
            return usable & (np.abs(t) > critical + doubt)
        reach = np.max([side * problem.direction * t for side in self.sides], axis=0)
        return usable & (reach < critical - doubt)

    def errors_without(self, sets: Ints) -> tuple[Floats, Floats]:
        """As `Printed` has the error and its degrees of freedom. NaN where an update is unsure."""
        if not self._has_updates(sets.shape[1]):
            return np.full(len(sets), np.nan), np.full(len(sets), np.nan)
        (tests, rounding), lengths = self._updated_tests(sets), self.problem.lengths
        usable = (rounding > 0) & (rounding < 1e-5) & (tests.df > 0)
        errors = np.where(usable, np.sqrt(tests.variance) * lengths[0] / lengths[1], np.nan)
        return errors, np.where(self.inference.use_t, tests.df, np.inf)

    def _has_updates(self, size: int) -> bool:
        return self._by_clusters or self.sign.downdates.work(size) < math.inf

    def _updated_tests(self, sets: Ints) -> tuple[Tests, Floats]:
        """The tests without each set, and a bound on their relative rounding."""
        tests, rounding = self._quick_tests(sets)
        fit = tests.fit
        rounding = rounding * np.maximum(np.abs(fit.bread).sum(axis=1), 1) / fit.residual_squares
        if self.inference.cov_type != "nonrobust":
            plain = fit.bread[:, 0] * fit.residual_squares / len(self.problem.y)
            rounding /= np.minimum(tests.variance / np.maximum(plain, tests.gross), 1)
        return tests, rounding

    def _quick_tests(self, sets: Ints) -> tuple[Tests, Floats]:
        """The tests without each set, and a bound on the rounding in their cross-products."""
        problem, inference = self.problem, self.inference
        if self._cluster_moments:
            tests, least = self._cluster_moments.tests(sets)
            return tests, 10 * problem.rounding / np.maximum(least, 1e-100)
        downdates, robust = self.sign.downdates, inference.cov_type != "nonrobust"
        hat = downdates.by_hat if robust or downdates.needs_hat(sets.shape[1]) else None
        updates = hat.updates(sets) if hat else []
        moments, rounding = hat.moments(updates) if hat else downdates.moments(sets)
        rounding = rounding / self.sign.instrument_determinant(moments)
        rounding[~np.isfinite(moments).all(axis=(0, 1))] = np.inf
        # The rank is unchanged wherever the rounding is small, except for emptied fixed effects.
        emptied = [u.emptied for u in updates] or problem.effects_in_units[sets].sum(axis=1)
        rank = inference.rank_without(problem, np.asarray(emptied))
        if hat or not robust:
            fit = estimates(np.nan_to_num(np.moveaxis(moments, -1, 0)), problem.regressors.shape[1])
            shape = inference.without(sets)
            if hat and robust:
                return inference.tests(
                    fit, hat.residuals(updates), np.zeros(1), shape, rank
                ), rounding
            return inference.tests_from_moments(fit, shape, rank), rounding
        in_batch, alone = self._robust_costs
        if in_batch <= alone:
            return inference.batch(problem, sets, rank), rounding
        found = [inference.alone(Residuals(problem, problem.kept(dropped))) for dropped in sets]
        fits, *others = zip(*found, strict=True)
        fit = Estimates(*map(np.concatenate, zip(*fits, strict=True)))
        return Tests(fit, *map(np.concatenate, others)), rounding

    @cached_property
    def _by_clusters(self) -> bool:
        return has_cluster_moments(self.problem, self.inference)

    @cached_property
    def _cluster_moments(self) -> ClusterMoments | None:
        return ClusterMoments(self.problem, self.inference) if self._by_clusters else None

    def clearing_work(self, size: int) -> float:
        if self._by_clusters:
            return cluster_work(self.problem, self.inference.clusterings[0].live.count)
        work = self.sign.downdates.work(size) + 500
        if work == math.inf:  # Every set is then refitted.
            return self.verdict_work
        if self.inference.cov_type == "nonrobust":
            return work
        hat = self.sign.downdates.by_hat
        return work + (hat.residuals_work if hat else min(self._robust_costs))

    @property
    def _robust_costs(self) -> tuple[float, float]:
        """For one set, in a batch and alone."""
        alone = residuals_work(self.problem) + 3e5 + 30 * len(self.problem.y)
        return self.inference.batch_work(self.problem), alone

    @property
    def verdict_work(self) -> float:
        return 3 * self.problem.refit_work

    @cached_property
    def _corrections(self) -> Corrections:
        return Corrections(self.problem, self.inference)

    def critical_ratios(self, k: int) -> tuple[float, float]:
        """The range of the critical value over the root of the degrees of freedom."""
        dfs = np.array([self._df, self._corrections.fewest_df(k)], dtype=float)
        least, most = self.inference.critical(dfs) / np.sqrt(np.where(dfs > 0, dfs, np.nan))
        return float(least) * (1 - self.doubt), float(most) * (1 + self.doubt)

    def conditions(
        self, horizon: int, guide: Guide = (), case: Case | None = None
    ) -> list[Condition]:
        case, k, inference = case or self._whole, horizon - 1, self.inference
        if k < 1 or not case.is_regular or self.problem.regressors.shape[1] > 1:
            return []
        if self.problem.instruments is not None:
            return self._instrumented(case, k, guide)
        problem, doubt, signs = case.problem, self.doubt, self._signs
        if inference.cov_type == "nonrobust" and signs:
            sides = tuple(int(sign * problem.direction) for sign in signs)
            return stays_insignificant(
                problem, inference, self._df, k - len(case.dropped), sides, doubt
            )
        if inference.cov_type == "nonrobust":
            spreads = column_norms(case.variables)
            scale = guide[0] * spreads[1] / spreads[0] if guide else 1.0
            return stays_significant(
                problem, inference, self._corrections.fewest_df(k), scale, doubt
            )
        return list(self._robust(case).least_squares(signs))

    def conditions_by(self, argument: str, horizon: int, guide: Guide) -> list[Condition]:
        if argument not in (SEPARATE_ERROR, JOINT_ERROR):
            return super().conditions_by(argument, horizon, guide)
        if horizon < 2 or not (test := self._robust_test):
            return []
        if argument == SEPARATE_ERROR:
            return separated(self._whole, test, horizon - 1, self._signs)
        return self.joint_error.conditions(horizon - 1, guide) if self.joint_error else []

    @cached_property
    def _robust_test(self) -> RobustTest | None:
        """That of least squares, which is the same at every horizon."""
        tests = self.conditions(2) if self.problem.instruments is None else []
        return tests[0] if tests and isinstance(tests[0], RobustTest) else None

    @cached_property
    def joint_error(self) -> JointError | None:
        test = None if self.sides else self._robust_test
        return JointError.of(self._whole, test) if test else None

    @property
    def _signs(self) -> tuple[float, ...]:
        """Those of the estimate with which significance is to be ruled out."""
        return tuple(side * self.problem.direction for side in self.sides)

    def _robust(self, case: Case) -> RobustForms:
        return RobustForms(case, self.inference, self._corrections, self.doubt)

    def _instrumented(self, case: Case, k: int, guide: Guide) -> list[Condition]:
        if has_instrumented_scores(self.inference):
            return InstrumentedScores(case, self._robust(case)).conditions(self._signs, guide)
        least, most = self.critical_ratios(k)
        if self.inference.cov_type != "nonrobust" or not most < math.inf:
            return []
        forms, found = InstrumentedForms(case, least, most), []
        if self.problem.variables.shape[1] == 3 and len(guide) == 3 and min(guide[1:]) > 0:
            found = (forms.stays_insignificant if self.sides else forms.stays_significant)(*guide)
        elif not self.sides and len(guide) == 2 and 0 < guide[0] < guide[1]:
            found = forms.stays_significant_overidentified(*guide)
        conditions = [condition for condition in found if condition is not None]
        return conditions if len(conditions) == len(found) else []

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
