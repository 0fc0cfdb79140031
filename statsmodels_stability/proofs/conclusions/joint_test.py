"""The verdict of a Wald test of several restrictions."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...design.arrays import Floats, Ints, Mask
from ...design.case import Case
from ...design.inference.cutoff import Cutoff, Printed
from ...design.inference.wald import MOST_CONDITION, Walds, WaldTests, is_identified
from ...design.problem import Partialled, Problem
from ..certificate import Guide
from ..conditions import Condition, Determinant, Explained
from .base import Conclusion, Verdict
from .nonrobust import critical_correlation, stays_significant


class JointTest(Conclusion):
    """The test keeps its verdict. One that rejects also falls if a restriction is unidentified.

    A set that leaves the covariance singular or nearly so is never ruled out, and is never a
    witness, since what a library then prints is an accident of rounding.

    Parameters
    ----------
    rerun, work
        The library's own figures without some units, and what they cost.
    tests
        The same figures in this package's arithmetic; None if only the library computes them.

    Attributes
    ----------
    doubt
        The share of the statistic's root that the library's rounding may change.
    """

    asks_library = is_exhaustive = True

    def __init__(
        self,
        problem: Problem,
        cutoff: Cutoff,
        shown: Printed,
        rerun: Callable[[Ints], Printed],
        work: float,
        tests: WaldTests | None,
    ) -> None:
        super().__init__(problem)
        self.cutoff, self.shown, self.tests = cutoff, shown, tests
        self._rerun, self._work = rerun, work
        self.significant = bool(cutoff.rejects(shown, 0.0))
        self.doubt = 2e-4

    @property
    def falls_unidentified(self) -> bool:
        return self.significant

    def _identified(self, dropped: Ints) -> Partialled | None:
        kept = self.problem.kept(dropped)
        done = self.problem.partialled(kept) if kept.any() else None
        return (
            done if done and is_identified(self.problem, self.cutoff.restrictions, done) else None
        )

    def settled(self) -> Verdict | None:
        nothing = np.zeros(0, dtype=np.intp)
        return None if self._identified(nothing) else Verdict("unidentified", math.nan)

    def own_figures(self, dropped: Ints) -> tuple[Printed, float] | None:
        """With how far their root may be off, which is NaN if anywhere. None if unidentified."""
        if not (done := self._identified(dropped)):
            return None
        if self.tests is None:
            shown = self._rerun(dropped)
            return shown, self.doubt * max(shown.estimate, 1.0)
        tests, rounding = self.tests.fresh(self.problem.kept(dropped), done)
        df = float(tests.df[0]) if self.tests.inference.use_t or not tests.df[0] > 0 else math.inf
        return Printed(float(tests.root[0]), 1.0, df), float(self._blur(tests, rounding, 1e-2)[0])

    def _blur(self, tests: Walds, rounding: Floats | float, most: float) -> Floats:
        share = rounding * tests.magnified
        share = np.where((np.asarray(rounding) > 0) & (share < most), share, np.nan)
        return (share + self.doubt) * (tests.root + 1) + share * math.sqrt(len(self.problem.y))

    def _margin(self, root: Floats | float, critical: Floats) -> Floats:
        """How far the statistic is from changing the verdict."""
        return (root - critical) * (1 if self.significant else -1)

    def verdict(self, dropped: Ints) -> Verdict | None:
        return self._verdict(dropped, self.tests is not None)

    def own_verdict(self, dropped: Ints) -> Verdict | None:
        return self._verdict(dropped, False)

    def _verdict(self, dropped: Ints, reruns: bool) -> Verdict | None:
        if not (found := self.own_figures(dropped)):
            return Verdict("unidentified", math.nan) if self.significant else None
        (own, blur), cutoff = found, self.cutoff
        if not self._margin(own.estimate, cutoff.critical(np.array(own.df))) < blur:
            return None
        shown = self._rerun(dropped) if reruns else own
        if not (math.isclose(shown.estimate, own.estimate, rel_tol=1e-2, abs_tol=1e-2)):
            return None
        if shown.df != own.df or cutoff.rejects(shown, 0.0) is not (not self.significant):
            return None
        return Verdict.of_test("significance", math.nan, cutoff, shown, 0.0)

    def stands(self, dropped: Ints) -> bool:
        if not (found := self.own_figures(dropped)):
            return False
        own, blur = found
        critical = self.cutoff.critical(np.array(own.df))
        return bool(own.df > 0 and self._margin(own.estimate, critical) > blur)

    def updated(self, sets: Ints) -> tuple[Walds, Floats] | None:
        """The tests without each set and how far their roots may be off, if updates give them."""
        if self.tests is None or self.tests.update_work(sets.shape[1]) == math.inf:
            return None
        tests, rounding = self.tests.updated(sets)
        return tests, self._blur(tests, rounding, 1e-4) + 1e-5

    def clears(self, sets: Ints) -> Mask:
        if not (self.tests and (found := self.updated(sets))):
            return np.array([self.stands(dropped) for dropped in sets], dtype=bool)
        tests, blur = found
        return self._margin(tests.root, self.tests.inference.critical(tests.df)) > blur

    def clearing_work(self, size: int) -> float:
        work = self.tests.update_work(size) if self.tests else math.inf
        return work if work < math.inf else self.verdict_work

    @property
    def verdict_work(self) -> float:
        return 3e5 + 3 * self.problem.refit_work + self._work * (self.tests is None)

    @property
    def has_certificates(self) -> bool:
        plain = self.tests and self.tests.inference.cov_type == "nonrobust"
        return bool(plain and self.problem.instruments is None)

    def conditions(
        self, horizon: int, guide: Guide = (), case: Case | None = None
    ) -> list[Condition]:
        """The nonrobust test rejects once the regressors explain enough of the outcome."""
        case = case or Case(self.problem)
        if horizon < 2 or not (self.tests and self.has_certificates and case.is_regular):
            return []
        inference, problem, rank = self.tests.inference, case.problem, self.problem.rank
        if self.significant:
            df, index = inference.fewest_df(horizon - 1, rank), _index(problem)
            strong = index and stays_significant(index, inference, df, 1.0, self.doubt)
            if not (index and strong and (apart := _stay_apart(problem))):
                return []
            mixed = strong[0].rounding * (1 + problem.rounding / index.rounding)
            return [replace(strong[0], rounding=mixed), *apart]
        least = critical_correlation(inference, inference.most_df(rank)) * (1 - self.doubt)
        skew = np.linalg.cond(problem.variables[:, 1:] * problem.lengths[1:])
        floor = self.cutoff.restrictions * skew**2 / MOST_CONDITION
        condition = Explained.of(problem, least**2, floor) if least > 0 else None
        return [condition] if condition else []

    @property
    def obstacle(self) -> str:
        return (
            "No certificate covers this test of several restrictions, so only trying every small "
            "set can prove a lower bound."
        ) * (not self.has_certificates)


def _index(problem: Problem) -> Problem | None:
    """With the regressors' fitted mixture alone, which never explains more than they all do."""
    y, regressors = problem.variables[:, 0], problem.variables[:, 1:]
    mixture = np.linalg.lstsq(regressors, y, rcond=None)[0]
    # Where they nearly cancel, the rounding of the mixture would pass for a regressor.
    if not np.linalg.norm(regressors @ mixture) > 1e-3 * np.abs(mixture).sum():
        return None
    index = replace(
        problem, regressors=problem.regressors @ (mixture / problem.lengths[1:])[:, None]
    )
    return index if np.isfinite(index.lengths).all() else None


def _stay_apart(problem: Problem) -> list[Condition]:
    """That each regressor keeps enough of its own for a library to invert the covariance.

    The squared lengths of those parts are the reciprocals of that matrix's diagonal. A condition
    holds for every vector within its `rounding`, so each part keeps that share of its length.
    """
    conditions: list[Condition] = []
    count, total = problem.regressors.shape[1], np.linalg.norm(problem.lengths[1:])
    for place in range(count):
        column, others = (
            problem.regressors[:, [place]],
            np.delete(problem.regressors, place, axis=1),
        )
        span = problem.controls.with_columns(others)
        own = replace(problem, y=column[:, 0], regressors=column, controls=span)
        if not (span.is_factorised and own.rank == problem.rank and np.isfinite(own.lengths).all()):
            return []
        share = count * float(total / own.lengths[1]) / math.sqrt(MOST_CONDITION)
        if not share < 0.1:
            return []
        part = Determinant.of(own, own.variables[:, 1:], own.variables[:, 1:])
        conditions.append(replace(part, rounding=part.rounding + share))
    return conditions
