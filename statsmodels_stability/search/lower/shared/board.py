"""What a method's search must offer the scheduler, and where the searches of an audit meet."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Any

from .... import budgets
from ....methods import search_classes
from ....proofs.claim import Claim
from ....proofs.conditions import Condition, Determinant
from ... import costs
from ...ledger import Ledger
from ...schedule import After, Schedule, Steps
from ...upper.finder import Finder
from .patience import Patience


class Search(ABC):
    """One method's work on a claim, or on a whole conclusion.

    Attributes
    ----------
    share
        Its part of the budget, beside the others'.
    units, weight
        The bounds that it has reached and not yet had checked.
    closes_weight
        Whether it expects to close the fractional bounds, so that others may wait for it.
    unfinished
        Whether it has a goal of its own beyond the audit's.
    tries_sets
        Whether it may yet try sets one by one.
    finishing
        Whether it is at work on what may end the audit, so that retuning should give way.
    """

    share, units, weight = 3.0, 1, 0.0
    closes_weight = unfinished = tries_sets = finishing = reads_crossed = False

    @classmethod
    def reads(cls, condition: Condition) -> bool:
        """As `Certificate.reads_crossed`."""
        return cls.reads_crossed or not condition.problem.crosses

    @classmethod
    def for_claim(cls, board: "Board", claim: Claim) -> "Search | None":
        """The search to run on a claim, where the method applies."""
        return None

    @classmethod
    def for_conclusion(cls, board: "Board") -> "Search | None":
        """The search to run on the conclusion as a whole, likewise."""
        return None

    @abstractmethod
    def steps(self) -> Steps:
        """Work in counted steps, and offer each certificate to its claim."""

    def finish(self) -> None:  # noqa: B027
        """Offer what it has reached, as the budget has run out."""


class ProductSearch(Search):
    """A search on a claim whose condition is a product."""

    def __init__(self, board: "Board", claim: Claim, condition: Determinant) -> None:
        self._board, self._claim, self._condition = board, claim, condition

    @staticmethod
    @abstractmethod
    def applies(board: "Board", condition: Determinant) -> bool: ...

    @classmethod
    def for_claim(cls, board: "Board", claim: Claim) -> Search | None:
        condition = claim.condition
        if (
            isinstance(condition, Determinant)
            and condition.is_product
            and cls.applies(board, condition)
        ):
            return cls(board, claim, condition)
        return None


class Board:
    """The searches of one audit, and how far they have got. Creating it schedules them.

    Attributes
    ----------
    climbing, climbed
        For each claim, the `Climb` that is running and the one that has got furthest.
    stopped
        The claims past which the others need not go.
    """

    def __init__(self, ledger: Ledger, schedule: Schedule, finder: Finder) -> None:
        self.ledger, self.schedule, self.finder = ledger, schedule, finder
        self.problem = ledger.conclusion.problem
        self.climbing: dict[Claim, Any] = {}
        self.climbed: dict[Claim, Any] = {}
        self.stopped: list[Claim] = []
        self.searches: list[Search] = []
        self._on: dict[Claim, list[Search]] = {}
        kinds = search_classes()
        for claim in ledger.proved.claims:
            readers = [kind for kind in kinds if kind.reads(claim.condition)]
            self._on[claim] = [s for kind in readers if (s := kind.for_claim(self, claim))]
            self.searches += self._on[claim]
        self.searches += [s for kind in kinds if (s := kind.for_conclusion(self))]
        for search in self.searches:
            schedule.add(search.steps(), partial(getattr, search, "share"))

    def reached(self, claim: Claim) -> int:
        """The bound on a claim, counting certificates that are not yet checked."""
        return max([claim.units] + [search.units for search in self._on[claim]])

    @property
    def lower(self) -> int:
        """The bound on the conclusion, likewise."""
        proved = self.ledger.proved
        return max(
            proved.units, min(min(map(self.reached, proved.claims), default=1), proved.horizon)
        )

    @property
    def foreseen(self) -> float:
        """How far one condition is worth taking while the others hold the bound back."""
        return 1.2 * self.lower + 1

    def weight_reached(self, claim: Claim) -> float:
        """The most weight that a search has ruled out and not yet had checked."""
        return max((search.weight for search in self._on[claim]), default=0.0)

    @property
    def closing_weight(self) -> bool:
        return any(search.closes_weight for search in self.searches)

    def has_stalled(self, claim: Claim) -> bool:
        """Whether the climb has ended, or has only retuning left."""
        return claim not in self.climbing or self.climbing[claim].stalled

    def patience(self, claim: Claim | None = None, factor: float = 1.0) -> Patience:
        """For work on a claim or the conclusion. A claim gains nothing far beyond the others."""

        def bound() -> float:
            lower = self.lower
            if claim is None or len(self._on) == 1:
                return lower
            return min(max(self.reached(claim), lower), self.foreseen)

        return Patience(self.problem, bound, lambda: self.ledger.goal, factor)

    def first_look(self) -> After:
        """For a slow method, which gives the quick ones a start."""
        return After(costs.SLOW_METHODS_WAIT if self.closing_weight else costs.FIRST_CLIMB)

    def next_look(self) -> After:
        return After(self.schedule.work + costs.POLL)

    def after_climb(self, claim: Claim, at_most: float) -> Iterator[After]:
        """Wait for the climb to end, or on small data for that much work."""
        has_dear_steps = len(self.problem.y) > 20_000
        while claim in self.climbing and (
            self.schedule.work < at_most
            or costs.is_large(self.problem)
            or (has_dear_steps and not self.has_stalled(claim))
        ):
            yield self.next_look()

    def finished(self) -> bool:
        """Whether the bounds are close enough, once the running searches are checked."""
        ledger = self.ledger
        if ledger.is_pointless:
            return True
        if self.lower < ledger.goal:
            return False
        wanted = self.closing_weight or any(search.unfinished for search in self.searches)
        return not (wanted and self.schedule.work < budgets.fractional_budget(self.problem))

    def finish(self) -> None:
        """Check the certificates of searches that the budget cut short, the best first."""
        for search in sorted(self.searches, key=lambda search: -search.units):
            search.finish()
