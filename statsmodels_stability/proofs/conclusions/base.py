"""What an audit needs to know about a conclusion."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...design.arrays import Ints, Mask
from ...design.case import Case
from ...design.inference.cutoff import Cutoff, Printed
from ...design.problem import Problem
from ..certificate import Guide, require
from ..conditions import Condition
from ..numerator import Numerator


class Verdict(NamedTuple):
    """How a dropped set overturns the conclusion, by a fresh refit."""

    outcome: str
    estimate: float
    route: str | None = None
    pvalue: float | None = None
    statistic: float | None = None

    @classmethod
    def of_test(
        cls, outcome: str, estimate: float, cutoff: Cutoff, shown: Printed, value: float
    ) -> "Verdict":
        return cls(
            outcome, estimate, None, cutoff.pvalue(shown, value), cutoff.statistic(shown, value)
        )


class Conclusion(ABC):
    """A conclusion about one coefficient, what overturns it, and what upholds it."""

    # Whether `verdict` has the user's library refit, and so costs more than `own_verdict`.
    asks_library = False
    # Whether a small answer may rest on trying every set, and so needs a larger budget.
    is_exhaustive = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    def numerator(self) -> Numerator | None:
        """The determinant that defines the fractional stability, where one does."""
        return None

    @property
    def prerequisite(self) -> "Conclusion | None":
        """A conclusion that must fall before this one can, so that its lower bound carries over."""
        return None

    @property
    def falls_unidentified(self) -> bool:
        """Whether losing identification overturns it."""
        return True

    def settled(self) -> Verdict | None:
        """The verdict on the full sample, if there is no conclusion to overturn."""
        return self.verdict(np.zeros(0, dtype=np.intp))

    @abstractmethod
    def verdict(self, dropped: Ints) -> Verdict | None:
        """How dropping these units overturns the conclusion, by a fresh refit; None if not."""

    def own_verdict(self, dropped: Ints) -> Verdict | None:
        """`verdict` without any refit by the user's library."""
        return self.verdict(dropped)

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
    def conditions(
        self, horizon: int, guide: Guide = (), case: Case | None = None
    ) -> list[Condition]:
        """Conditions that together uphold the conclusion against fewer than `horizon` units.

        With `case`, they concern its problem and cover only its sets.
        An empty list means that no certificate applies.
        """

    def conditions_by(self, argument: str, horizon: int, guide: Guide) -> list[Condition]:
        """`conditions`, or those of another argument, which a subclass may have."""
        require(not argument, f"no argument called {argument!r:.40} applies here")
        return self.conditions(horizon, guide)

    @property
    def obstacle(self) -> str:
        """Why certificates may not apply, for the note on an audit that has none."""
        return ""

    @property
    def verdict_work(self) -> float:
        return self.problem.refit_work
