"""A test that only its library computes, such as one with lags. Each set takes a refit."""

import math
from collections.abc import Callable

import numpy as np

from ...design.arrays import Ints, Mask
from ...design.inference.cutoff import Cutoff, Printed
from .base import Conclusion, Verdict
from .refitted import Refitted
from .sign import Sign

# Within this share of its critical value, t may fall on either side on another machine.
_DOUBT = 2e-4


class LibraryTest(Refitted):
    """The verdict of the test, or its significant reversal."""

    def __init__(
        self,
        sign: Sign,
        target: str,
        cutoff: Cutoff,
        rerun: Callable[[Ints], Printed],
        shown: Printed,
        work: float,
    ) -> None:
        super().__init__(sign.problem, target, cutoff, rerun, shown, work)
        self._sign, self._reverses = sign, target == "significant_reversal"

    @property
    def prerequisite(self) -> Conclusion | None:
        return self._sign if self._reverses else None

    @property
    def falls_unidentified(self) -> bool:
        return self.significant and not self._reverses

    def verdict(self, dropped: Ints) -> Verdict | None:
        fit = self.problem.refit(self.problem.kept(dropped))
        if self.falls_unidentified and not fit.identified and fit.excess == 0:
            return Verdict("unidentified", math.nan)
        return super().verdict(dropped)

    def stands(self, dropped: Ints) -> bool:
        problem = self.problem
        fit = problem.refit(problem.kept(dropped))
        if self._reverses and problem.direction * fit.excess > 1:
            return True
        if not (fit.identified and (shown := self.confirmed(dropped, fit.estimate))):
            return False
        reach = self.cutoff.reach(shown, problem.value)
        return reach > 1 + _DOUBT if self.falls_unidentified else reach < 1 - _DOUBT

    def clears(self, sets: Ints) -> Mask:
        return np.array([self.stands(dropped) for dropped in sets], dtype=bool)

    def clearing_work(self, size: int) -> float:
        return self.verdict_work

    @property
    def obstacle(self) -> str:
        return (
            "No certificate covers this test, so only refitting without every small set can prove "
            "a lower bound."
        ) * (not self._reverses)
