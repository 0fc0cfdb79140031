"""A cap on the work that a certificate from a file may demand of its checker."""

import math


class TooMuchWork(ValueError):
    """Checking would take longer than is allowed."""


class Allowance:
    """Work is counted in units of about a nanosecond."""

    def __init__(self, work: float = math.inf) -> None:
        self._left = work

    def spend(self, work: float) -> None:
        """Call this before doing the work, so that a refusal is quick."""
        if work > self._left:
            raise TooMuchWork
        if self._left < math.inf:
            self._left -= work
