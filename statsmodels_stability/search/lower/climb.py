"""Raise the count that a family of certificates rules out, by attempts at well-chosen counts."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator

import numpy as np

from ... import costs
from ...design.arrays import Ints
from ...design.problem import Problem
from ...proofs.certificates import Certificate
from ...proofs.checkers.screen import Screen
from ..schedule import Steps


class Climb(ABC):
    """An anytime search. `units` and `certificate` hold the best so far, not yet checked.

    Parameters
    ----------
    goal
        Returns the lower bound at which to stop.
    known
        Returns the lower bound that other methods have reached.
    """

    def __init__(self, problem: Problem, goal: Callable[[], int], known: Callable[[], int]) -> None:
        self._problem, self._goal, self._known = problem, goal, known
        self.units = 1
        self.certificate: Certificate | None = None
        # The latest attempt's certificate, whether or not it holds, and its screen.
        self.last: Certificate | None = None
        self.screen: Screen | None = None
        # Whether plain climbing has ended short of the goal, so that only retuning is left.
        self.stalled = False
        # Has a certificate checked at once, so that `known` counts it.
        self.submit: Callable[[Certificate], None] = lambda certificate: None

    @abstractmethod
    def start_from(self, other: "Climb", positions: Ints) -> None:
        """Take over the tuning of a search on more units, among which these are at `positions`."""

    def take_over(self, other: "Climb") -> None:
        """Go on from a search on the same units and controls, with another outcome."""
        self.start_from(other, np.arange(self._problem.n_units))

    def sharpen_screen(self) -> Iterator[float]:
        """Trade the latest attempt for one whose screen lets fewer sets through."""
        return iter(())

    @abstractmethod
    def steps(self) -> Steps: ...

    @abstractmethod
    def attempt(self, k: int, quick: bool = False) -> Generator[float, None, float]:
        """Try to certify `k`. Returns the share of the margin that the worst loss uses."""

    @property
    def _certified(self) -> int:
        return max(self.units, self._known()) - 1

    @property
    def _highest(self) -> int:
        return min(self._goal(), self._problem.n_units) - 1

    def _climb(self, k: int, parts: int) -> Generator[float, None, int]:
        """Find the largest `k` that holds, to one in `parts`. Returns one that fails."""
        failing, last = self._highest + 1, None
        while self._certified + max(1, self._certified // parts) < min(failing, self._highest + 1):
            k = min(
                max(k, self._certified + 1 + self._certified // (2 * parts)),
                failing - 1,
                self._highest,
            )
            used = yield from self.attempt(k)
            failing = failing if used < 1 else k
            self.stalled |= used >= 1 and self._goal() <= costs.SMALL_ANSWER
            if not 0 < used < 8:  # Too far off to extrapolate from.
                k = (self._certified + min(failing, self._highest + 1) + 1) // 2
                continue
            # The loss grows like a power of k, which the last two attempts estimate.
            power = math.log(used / last[1]) / math.log(k / last[0]) if last and last[0] != k else 1
            last, k = (k, used), round(k * used ** (-1 / min(max(power, 1), 6)))
        return min(self._certified + 1 + self._certified // 50, self._highest)
