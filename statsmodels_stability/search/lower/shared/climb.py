"""Raise the count that a family of certificates rules out, by attempts at well-chosen counts."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import Any

import numpy as np

from ....design.arrays import Floats, Ints
from ....design.problem import Problem
from ....methods import search_classes
from ....proofs.certificate import Certificate
from ....proofs.claim import Claim
from ....proofs.conditions import Condition, RobustTest
from ....proofs.lemmas.screen import Screen
from ... import costs
from ...schedule import After, Steps
from .board import Board, Search
from .patience import Patience

CLIMBS_WAIT_FOR_WEIGHT = 1e8


class Climb(Search):
    """An anytime search. `units` and `certificate` hold the best so far, not yet checked.

    Parameters
    ----------
    goal
        Returns the lower bound at which to stop.
    known
        Returns the lower bound that other methods have reached.
    """

    # Whether the other conditions need get no further than where this one ends.
    caps_others = False
    # How long it may retune in vain; see `Patience`.
    patience = 0.4
    # The loss is taken to grow like this power of the count, until two attempts estimate it.
    first_power = 1.0

    def __init__(
        self, condition: Condition, goal: Callable[[], int], known: Callable[[], int]
    ) -> None:
        self._problem, self._goal, self._known = condition.problem, goal, known
        self.units = 1
        self.certificate: Certificate | None = None
        # The latest attempt's certificate, whether or not it holds, and its screen.
        self.last: Certificate | None = None
        self.screen: Screen | None = None
        # For each of those two, what its checker need not compute again.
        self.done: Any = None
        self.last_done: Any = None
        # Whether plain climbing has ended short of the goal, so that only retuning is left.
        self.stalled = False
        # Has a certificate checked at once, so that `known` counts it.
        self.submit: Callable[[Certificate], None] = lambda certificate: None

    @classmethod
    @abstractmethod
    def leads(cls, condition: Condition) -> float:
        """Its claim to go first on a condition: the highest does, and 0 where it does not apply."""

    @classmethod
    @abstractmethod
    def follows(cls, condition: Condition, reached: int) -> bool:
        """Whether it may beat another that has ended at `reached`."""

    @classmethod
    def scouts(cls, condition: Condition) -> bool:
        """Whether it is so much quicker than the leader that it should run before it."""
        return False

    @classmethod
    def for_claim(cls, board: Board, claim: Claim) -> Search | None:
        return Relay(board, claim, cls) if leading_climb(claim.condition) is cls else None

    def offer_to(self, claim: Claim) -> None:
        if self.certificate and self.units > min(claim.units, claim.weight + 1):
            claim.offer(self.certificate, self.done)

    def hint(self) -> Floats | None:
        """How much of each unit its worst removal takes, if that helps to find a witness."""
        return None

    def retune(self, k: int) -> Generator[float, None, float]:
        """As `attempt`, with more trouble over the free choices."""
        return self.attempt(k)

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
            power = self.first_power
            if last and last[0] != k:
                power = math.log(used / last[1]) / math.log(k / last[0])
            last, k = (k, used), round(k * used ** (-1 / min(max(power, 1), 6)))
        return min(self._certified + 1 + self._certified // 50, self._highest)


def _climbs() -> list[type[Climb]]:
    return [kind for kind in search_classes() if issubclass(kind, Climb)]


def leading_climb(condition: Condition, like: Climb | None = None) -> type[Climb] | None:
    """The kind to begin with, or that which did best on a larger problem."""
    kinds = [kind for kind in _climbs() if kind.reads(condition) and kind.leads(condition)]
    return max(kinds, key=lambda kind: (type(like) is kind, kind.leads(condition)), default=None)


class Relay(Search):
    """The leading climb on a claim, and then any other that may beat it."""

    def __init__(self, board: Board, claim: Claim, kind: type[Climb]) -> None:
        self._board, self._claim = board, claim
        self._first = board.climbed[claim] = kind(claim.condition, self._goal, self._known)
        self._resting: list[tuple[Climb, Steps, Patience]] = []
        self._resumed: Climb | None = None
        self._offered: Certificate | None = None

    def _goal(self) -> int:
        board, claim = self._board, self._claim
        stopped = [] if board.ledger.is_numerator(claim) else board.stopped
        return min([board.ledger.whole_goal(claim), *(board.reached(c) + 1 for c in stopped)])

    def _known(self) -> int:
        """For the numerator, without the bounds that hold for whole units alone."""
        board, claim = self._board, self._claim
        if not board.ledger.is_numerator(claim):
            return board.reached(claim)
        return max(math.floor(claim.weight) + 1, math.ceil(board.weight_reached(claim)))

    def steps(self) -> Steps:
        board, claim, first = self._board, self._claim, self._first
        if board.closing_weight:  # That search will most likely have finished by then.
            yield After(CLIMBS_WAIT_FOR_WEIGHT)
        first.submit = claim.offer
        board.schedule.reserve(final_check_seconds(board.problem))
        ends = partial(board.ledger.whole_goal, claim), partial(board.reached, claim)
        others = [k for k in _climbs() if k is not type(first) and k.reads(claim.condition)]
        scouts = [kind for kind in others if kind.scouts(claim.condition)]
        for kind in scouts:
            board.climbed[claim] = kind(claim.condition, *ends)
            yield from self._run(board.climbed[claim])
        yield from self._run(first)
        for kind in others:
            if kind not in scouts and kind.follows(claim.condition, board.reached(claim)):
                yield from self._run(kind(claim.condition, *ends))
        del board.climbing[claim]
        self.units, self.unfinished = 1, False
        board.stopped += [claim] * first.caps_others
        if (hint := first.hint()) is not None:
            yield from board.finder.start_from(hint)
        yield from self._resume()

    def _run(self, climb: Climb) -> Steps:
        """Until it ends, or its retuning no longer pays."""
        board, claim = self._board, self._claim
        board.climbing[claim], steps = climb, self._followed(climb)
        patience = board.patience(claim, climb.patience)
        patience.aim = partial(self._aim, climb)
        if not (yield from patience.while_it_pays(steps, lambda: climb.stalled)):
            self._resting.append((climb, steps, patience))
            self._offer(climb)

    def _aim(self, climb: Climb) -> float:
        """While the bound rests on it and the gap is wide, small steps in tuning can add up."""
        board = self._board
        binds = board.reached(self._claim) == climb.units <= board.foreseen
        return binds * min(math.sqrt(climb.units * board.ledger.goal), 1.4 * climb.units)

    def _resume(self) -> Steps:
        while self._resting:
            climb, steps, patience = self._resting.pop(0)
            yield patience.renewed()
            self._resumed = climb
            if not (yield from patience.while_it_pays(steps)):
                self._resting.append((climb, steps, patience))
                self._offer(climb)
            self._resumed, self.units, self.unfinished = None, 1, False

    def _followed(self, climb: Climb) -> Steps:
        board, claim, ledger = self._board, self._claim, self._board.ledger
        for step in itertools.chain(climb.steps(), [None]):
            # Cases may start meanwhile, and build on whichever is ahead.
            if climb.units > board.climbed[claim].units:
                board.climbed[claim] = climb
            self.units = climb.units
            # A reduced form that outlasts the first stage has a goal of its own.
            self.unfinished = climb.units < ledger.whole_goal(claim) > ledger.goal
            self.share = 0.75 if any(search.finishing for search in board.searches) else 3.0
            if step is not None:
                yield step
            # There is no use in running far ahead of the other conditions.
            while climb.stalled and climb.units > board.foreseen and self._is_ahead():
                yield board.next_look()
        self._offer(climb)

    def _is_ahead(self) -> bool:
        board = self._board
        return any(board.reached(claim) == board.lower for claim in board.climbing)

    def _offer(self, climb: Climb) -> None:
        if climb.certificate and climb.certificate is not self._offered:
            self._offered = climb.certificate
            self._claim.offer(climb.certificate, climb.done)

    def finish(self) -> None:
        if climb := self._board.climbing.get(self._claim, self._resumed):
            climb.offer_to(self._claim)


def final_check_seconds(problem: Problem) -> float:
    return 5e-9 * problem.refit_work


def full_margin(test: RobustTest, k: int) -> float:
    """About what a test has to spare before anything is dropped."""
    scores, estimate = test.influence * test.errors, float(test.influence @ test.outcome)
    lengths = np.array([np.linalg.norm(c.total(scores) if c else scores) for c in test.clusters])
    squares, supporting = (
        (np.array(test.factors(k, False)) * lengths) ** 2,
        np.array(test.supporting),
    )
    ours = squares[supporting].sum() + (test.role == "supports") * estimate**2
    theirs = squares[~supporting].sum() + (test.role == "opposes") * estimate**2
    return math.sqrt(ours) - math.sqrt(theirs) + (test.role == "adds") * estimate
