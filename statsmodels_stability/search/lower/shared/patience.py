"""Put a search aside while its work does not pay, until an audit with more effort resumes it."""

import math
from collections.abc import Callable, Generator

from .... import budgets
from ....design.problem import Problem
from ...schedule import After, Steps

# No step is worth less than a gain of this share of the bound.
_LEAST_GAIN = 0.02


class Patience:
    """A search may work in vain for as long as the gain that it tries for is worth, times `factor`.

    Parameters
    ----------
    bound, goal
        Return the bound that it is to raise, and the one that would end the audit.

    Attributes
    ----------
    aim
        Returns the bound that it tries for, if that is more than the next.
    ahead
        Returns the work that it expects before it gets there, if it can tell.
    """

    def __init__(
        self, problem: Problem, bound: Callable[[], float], goal: Callable[[], int], factor: float
    ) -> None:
        self._bound, self._goal = bound, goal
        self.aim: Callable[[], float] = lambda: 0
        self.ahead: Callable[[], float] = lambda: 0
        self._budget = budgets.budget(problem, 1, 1)
        self._worth, self._times, self._debt = factor * budgets.worth(problem), 1.0, 0.0

    def _left(self, bound: float) -> float:
        gain = math.log(max(bound + 1, self.aim()) / bound)
        gain *= 2 if bound + 1 >= self._goal() else 1  # An exact answer is worth more.
        return self._times * self._worth * max(gain, _LEAST_GAIN) - self._debt - self.ahead()

    def while_it_pays(
        self, steps: Steps, judged: Callable[[], bool] = lambda: True
    ) -> Generator[float | After, None, bool]:
        """Take steps, and count those at which it is `judged`. Returns whether they ended."""
        while self._left(before := self._bound()) > 0:
            counts = judged()
            if (step := next(steps, None)) is None:
                return True
            cost = 0.0 if isinstance(step, After) else counts * step
            self._debt = max(self._debt + cost - self._worth * math.log(self._bound() / before), 0)
            yield step
        return False

    def renewed(self) -> After:
        """Be twice as patient, in an audit that may do more work than the default."""
        self._times *= 2
        return After(0.6 * self._times * self._budget)

    def throughout(self, steps: Steps) -> Steps:
        while not (yield from self.while_it_pays(steps)):
            yield self.renewed()
