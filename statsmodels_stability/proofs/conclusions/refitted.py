"""A conclusion about a model whose effects cannot be factorised, which its library judges."""

import math
from collections.abc import Callable

import numpy as np

from ...design.arrays import Ints, Mask
from ...design.case import Case
from ...design.controls.network import MOST_LEVELS
from ...design.inference.cutoff import Cutoff, Printed
from ...design.problem import Problem
from ..certificate import Guide
from ..conditions import Condition
from .base import Conclusion, Verdict


class Refitted(Conclusion):
    """Nothing upholds it, so its lower bound is 1. `shown` is the fit's own test, if audited.

    `rerun` gives the library's figures without some units, for that `work`.
    """

    def __init__(
        self,
        problem: Problem,
        target: str,
        cutoff: Cutoff,
        rerun: Callable[[Ints], Printed],
        shown: Printed | None,
        work: float,
    ) -> None:
        super().__init__(problem)
        self.target, self.cutoff, self.rerun, self.shown = target, cutoff, rerun, shown
        self._work = work
        self.significant = bool(shown and cutoff.rejects(shown, problem.value))

    def settled(self) -> Verdict | None:
        fit = self.problem.full_fit
        if not fit.identified:
            return Verdict("unidentified", math.nan)
        at_value = abs(fit.excess) <= 1 and self.target != "significance"
        return Verdict("sign", fit.estimate) if at_value else None

    def confirmed(self, dropped: Ints, estimate: float) -> Printed | None:
        """The library's figures, if it finds that estimate too."""
        shown, value = self.rerun(dropped), self.problem.value
        scale = abs(self.problem.full_fit.estimate - value) + abs(estimate - value)
        return shown if abs(shown.estimate - estimate) <= 1e-3 * scale else None

    def verdict(self, dropped: Ints) -> Verdict | None:
        problem, target = self.problem, self.target
        estimate = problem.refit(problem.kept(dropped)).estimate
        if math.isnan(estimate) or not (shown := self.confirmed(dropped, estimate)):
            return None
        rejects = self.cutoff.rejects(shown, problem.value)
        crossed = all(
            problem.direction * (b - problem.value) < 0 for b in (estimate, shown.estimate)
        )
        if target == "sign":
            return Verdict(target, estimate) if crossed else None
        if target == "significance" and self.significant:
            met = rejects is False
        else:
            met = bool(rejects) and (crossed or target == "significance")
        return Verdict.of_test(target, estimate, self.cutoff, shown, problem.value) if met else None

    def stands(self, dropped: Ints) -> bool:
        return False

    def clears(self, sets: Ints) -> Mask:
        return np.zeros(len(sets), dtype=bool)

    def clearing_work(self, size: int) -> float:
        return math.inf

    @property
    def verdict_work(self) -> float:
        return self._work + self.problem.refit_work

    def conditions(
        self, horizon: int, guide: Guide = (), case: Case | None = None
    ) -> list[Condition]:
        return []

    @property
    def obstacle(self) -> str:
        return (
            f"No certificate covers a second set of over {MOST_LEVELS:,} connected fixed effects, "
            "or two sets under weights of wildly different sizes."
        )
