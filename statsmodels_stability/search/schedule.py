"""Share a budget of counted work among tasks.

The order of steps never depends on the budget, which only decides where the sequence ends. That
makes results reproducible, and it is why more effort cannot loosen a bound. Every step is charged,
whatever it reports, so a budget also limits the number of steps.
"""

import math
import time
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

_GRACE_SECONDS = 0.3
# About what it takes to choose a task and resume it.
LEAST_STEP = 1e4
# A task that neither works nor waits for this many steps in a row is going round in circles.
MOST_IDLE_STEPS = 1000

Result = TypeVar("Result")


class After(NamedTuple):
    """Yielded by a task that is worth continuing only in an audit that may do this much work."""

    level: float


# Each step yields the work that it did, in units of about a nanosecond.
Steps = Iterator[float | After]


@dataclass
class _Task:
    steps: Steps
    share: float | Callable[[], float]
    not_before: float = 0.0
    spent: float = 0.0
    idle: int = 0


def _charge(work: float) -> float:
    return work if work > LEAST_STEP else LEAST_STEP  # Also for NaN.


class Meter:
    """Runs one search after another to its end, until they have used up a limit."""

    def __init__(self, limit: float) -> None:
        self.work, self._limit = 0.0, limit

    def run(self, steps: Generator[float, None, Result], otherwise: Result) -> Result:
        try:
            while self.work < self._limit:
                self.work += _charge(next(steps))
        except StopIteration as finished:
            return finished.value
        return otherwise


class Schedule:
    """Round-robin by work done. `deadline` is on the `time.time` clock, which processes share."""

    def __init__(self, deadline: float = math.inf) -> None:
        self._deadline = deadline
        self._reserved = 0.0
        self.work = 0.0
        # How many tasks were ended for idling. Each is a fault, but costs no more than its bound.
        self.abandoned = 0
        self._tasks: list[_Task] = []

    def add(self, steps: Steps, share: float | Callable[[], float] = 1.0) -> None:
        self._tasks.append(_Task(steps, share))

    def reserve(self, seconds: float) -> None:
        """Stop early enough for work that must follow the last step."""
        self._reserved += seconds

    @property
    def out_of_time(self) -> bool:
        return self.seconds_left <= 0

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.time() - max(0.0, self._reserved - _GRACE_SECONDS)

    def run(self, limit: float, done: Callable[[], bool], show: Callable[[], None]) -> str:
        """Run until done or out of tasks, work or time, and return a reason for stopping."""
        while not done():
            show()
            if not self._tasks:
                return "exhausted"
            if self.out_of_time:
                return "time_limit"
            self.work = max(self.work, min(task.not_before for task in self._tasks))
            if self.work >= limit:
                return "effort"
            ready = [task for task in self._tasks if task.not_before <= self.work]
            self._advance(min(ready, key=lambda task: task.spent))
        return "exhausted"

    def _advance(self, task: _Task) -> None:
        step = next(task.steps, None)
        if isinstance(step, After) and step.level > self.work + LEAST_STEP:
            task.not_before, task.idle = step.level, 0
            return
        if step is None or task.idle >= MOST_IDLE_STEPS:
            self._tasks.remove(task)
            self.abandoned += step is not None
            return
        work = LEAST_STEP if isinstance(step, After) else _charge(step)
        task.idle = task.idle + 1 if work == LEAST_STEP else 0
        self.work += work
        if not isinstance(step, After):  # A wait that is already over keeps the task's turn.
            task.spent += work / (task.share() if callable(task.share) else task.share)

    def restart(self) -> None:
        """Forget the work so far, and any task that it cut short."""
        self.work, self._tasks = 0.0, []
