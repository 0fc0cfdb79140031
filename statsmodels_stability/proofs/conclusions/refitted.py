"""A conclusion about a model whose effects cannot be factorised, which its library judges."""

import math
from collections.abc import Callable

import numpy as np

from ...design.arrays import Ints, Mask
from ...design.case import Case
from ...design.controls.network import MOST_LEVELS
from ...design.inference.standard_errors import Printed
from ...design.problem import Problem
from ...support.settings import Settings
from ..certificate import Guide
from ..conditions import Condition
from .base import Conclusion, Verdict


class Refitted(Conclusion):
    """Nothing upholds it, so its lower bound is 1. `shown` is the fit's own test, if audited."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        rerun: Callable[[Ints], Printed],
        shown: Printed | None,
    ) -> None:
        super().__init__(problem)
        self.settings, self.rerun, self.shown = settings, rerun, shown
        self.significant = bool(shown and shown.pvalue(problem.value) < settings.alpha)

    def settled(self) -> Verdict | None:
        fit = self.problem.full_fit
        if not fit.identified:
            return Verdict("unidentified", math.nan)
        at_value = abs(fit.excess) <= 1 and self.settings.target != "significance"
        return Verdict("sign", fit.estimate) if at_value else None

    def verdict(self, dropped: Ints) -> Verdict | None:
        problem, target, shown = self.problem, self.settings.target, self.rerun(dropped)
        estimate, pvalue = (
            problem.refit(problem.kept(dropped)).estimate,
            shown.pvalue(problem.value),
        )
        scale = abs(problem.full_fit.estimate - problem.value) + abs(estimate - problem.value)
        if not abs(shown.estimate - estimate) <= 1e-3 * scale:
            return None
        crossed = all(
            problem.direction * (b - problem.value) < 0 for b in (estimate, shown.estimate)
        )
        if target == "sign":
            return Verdict(target, estimate) if crossed else None
        if target == "significance" and self.significant:
            met = pvalue >= self.settings.alpha
        else:
            met = pvalue < self.settings.alpha and (crossed or target == "significance")
        return Verdict(target, estimate, pvalue=pvalue) if met else None

    def stands(self, dropped: Ints) -> bool:
        return False

    def clears(self, sets: Ints) -> Mask:
        return np.zeros(len(sets), dtype=bool)

    def clearing_work(self, size: int) -> float:
        return self.problem.refit_work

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
