"""Share a budget of counted work among tasks.

The order of steps never depends on the budget, which only decides where the sequence ends. That
makes results reproducible, and it is why more effort cannot loosen a bound.
"""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

_GRACE_SECONDS = 0.3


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


class Schedule:
    """Round-robin by work done. `deadline` is on the `time.time` clock, which processes share."""

    def __init__(self, deadline: float = math.inf) -> None:
        self._deadline = deadline
        self._reserved = 0.0
        self.work = 0.0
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
            task = min(ready, key=lambda task: task.spent)
            step = next(task.steps, None)
            if step is None:
                self._tasks.remove(task)
            elif isinstance(step, After):
                task.not_before = step.level
            else:
                self.work += step
                task.spent += step / (task.share() if callable(task.share) else task.share)
        return "exhausted"
