"""What an audit needs to know about a conclusion."""

from abc import ABC, abstractmethod

import numpy as np

from ..arrays import Ints, Mask
from ..lower.conditions import Condition
from ..problem import Problem
from ..upper.objectives import Objective
from ..upper.witness import Verdict


class Target(ABC):
    """A conclusion about one coefficient, and the ways of attacking and defending it."""

    # Whether greedy removal on the first objective covers what the others would find at first.
    one_greedy_suffices = True

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    def numerator(self) -> tuple[list[int], list[int]] | None:
        """The variables whose determinant defines the fractional stability, where one does."""
        return None

    @property
    def prerequisite(self) -> "Target | None":
        """A conclusion that must fall before this one can, so that its lower bound carries over."""
        return None

    def horizon(self, upper: int) -> int:
        """The bound that `conditions` should be able to reach, given an upper bound."""
        return upper

    def settled(self) -> Verdict | None:
        """The verdict on the full sample, if there is no conclusion to overturn."""
        return self.verdict(np.zeros(0, dtype=np.intp))

    @abstractmethod
    def verdict(self, dropped: Ints) -> Verdict | None:
        """How dropping these units overturns the conclusion, by a fresh refit; None if not."""

    def saved_verdict(self, dropped: Ints) -> Verdict | None:
        """`verdict`, for a set that was confirmed on what may have been another machine."""
        return self.verdict(dropped)

    def widened(self, dropped: Ints) -> Ints:
        """A larger set to try when `verdict` refuses this one, or the same set."""
        return dropped

    @abstractmethod
    def stands(self, dropped: Ints) -> bool:
        """Whether a fresh refit leaves the conclusion standing by more than rounding."""

    @abstractmethod
    def clears(self, sets: Ints) -> Mask:
        """Which of many equal-sized sets plainly leave it standing. False means undecided."""

    @abstractmethod
    def clearing_work(self, size: int) -> float:
        """The work of `clears` for one set."""

    @abstractmethod
    def objectives(self) -> list[Objective]:
        """Quantities for the witness search to drive to zero."""

    @abstractmethod
    def conditions(self, horizon: int) -> list[Condition]:
        """Conditions that together uphold the conclusion against fewer than `horizon` units.

        An empty list means that no certificate applies.
        """

    @property
    def obstacle(self) -> str:
        """Why certificates may not apply, for the note on an audit that has none."""
        return ""

    @property
    def verdict_work(self) -> float:
        return self.problem.refit_work
