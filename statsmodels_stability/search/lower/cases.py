"""Search for a proof by cases: certify each, or split it on its most influential unit."""

import math
from collections.abc import Callable, Collection, Generator
from typing import NamedTuple

import numpy as np

from ... import budgets
from ...design.arrays import Floats, Ints, row_squares, top_sum
from ...design.case import Case
from ...design.problem import Problem
from ...proofs.lemmas.screen import TooManySets
from ...proofs.methods.cases import MOST_LISTING_WORK, Leaf, case_work
from .. import costs
from ..ledger import Ledger
from ..schedule import After, Steps
from ..strategy import guide_for
from .shared.board import Board, Search
from .shared.climb import Climb, leading_climb
from .shared.floors import rough_group_leverage
from .shared.tree_size import TreeSize

_FIRST_TRY_CASES = 44
_SMALL_TREE = 15
_HIGH_LEVERAGE = 0.2


MOST_UNITS_FOR_CASES = 20_000

DEEPEST_CASE = 9

MOST_OUTLIERS = 20

LONGEST_SCREEN = 12


class CasesSearch(Search):
    """Builds on the climbs once they have stalled."""

    def __init__(self, board: Board) -> None:
        self._board, problem = board, board.problem
        # On large data a case is too dear to split, but its screen may leave few sets to try.
        small = problem.n_units <= MOST_UNITS_FOR_CASES and not costs.is_large(problem)
        self.tries_sets = small and not problem.crosses

    @classmethod
    def for_conclusion(cls, board: Board) -> Search | None:
        climbed = len(board.climbed) == len(board.ledger.proved.claims) > 0
        return cls(board) if climbed and not board.problem.summarised else None

    def steps(self) -> Steps:
        board = self._board
        yield After(costs.POLL)
        while not (
            self._is_due() if self.tries_sets else all(c.stalled for c in board.climbed.values())
        ):
            yield board.next_look()
        if not self.tries_sets and max(map(board.reached, board.climbed)) > LONGEST_SCREEN / 2:
            return
        for claim, climb in board.climbing.items():
            climb.offer_to(claim)
        growth = TreeGrowth(board.ledger, board.climbed.values(), board.finder.offer)
        self.finishing = True
        steps = growth.steps() if self.tries_sets else growth.roots()
        # With several conditions, each case takes several certificates.
        patience = board.patience(factor=1.5 if len(board.climbed) > 1 else 1.0)
        patience.aim, patience.ahead = lambda: growth.aim, growth.work_ahead
        ended = yield from patience.while_it_pays(steps)
        self.tries_sets = self.finishing = False
        if not ended:
            yield patience.renewed()
            yield from patience.throughout(steps)

    def _is_due(self) -> bool:
        """Close to the goal cases are quicker than retuning, and otherwise they build on it."""
        board = self._board
        if any(board.weight_reached(claim) > claim.units for claim in board.climbed):
            return False
        return all(
            climb.stalled and cases_can_finish(board.reached(claim), board.ledger.goal)
            for claim, climb in board.climbing.items()
        )


class Attempt(NamedTuple):
    """What a search left at one case, for the cases below it to start from."""

    units: Ints
    searches: Collection[Climb]


class TreeGrowth:
    """Raises a ledger's lower bound by one tree after another.

    Parameters
    ----------
    start
        The searches of the whole problem's conditions.
    offer
        Receives each set on which the conclusion may not stand.
    """

    def __init__(
        self, ledger: Ledger, start: Collection[Climb], offer: Callable[[Ints, str], Steps]
    ) -> None:
        self._ledger, self._offer = ledger, offer
        self._conclusion, self._problem = ledger.conclusion, ledger.conclusion.problem
        self._root = Attempt(np.arange(self._problem.n_units), start)
        # The bound that the tree in hand would prove.
        self.aim, self._tree = 0, TreeSize()
        self._jumps = self._jumps_sides()

    def steps(self) -> Steps:
        """Stride up while trees stay small, and give a try that fails a shorter stride."""
        ledger = self._ledger
        most: float = _FIRST_TRY_CASES
        trees: list[tuple[int, float]] = []
        spare = 1
        stride = max(math.ceil(0.85 * ledger.goal) - ledger.lower, 0) if self._jumps else 0
        if self._small:
            stride, most = ledger.goal, math.inf
        while (lower := ledger.lower) < min(ledger.goal, self._problem.n_units):
            if not stride or ledger.proved.method == "cases":
                yield After(cases_wait(lower))
            while (room := self._affordable(trees, spare) - lower) < 0:
                spare *= 2
                yield After(0.6 * spare * budgets.budget(self._problem, 1, 1))
            k = min(lower + min(stride, room), ledger.goal - 1)
            for step in self._prove(k, most if k > lower else math.inf):
                self._tree.work += 0 if isinstance(step, After) else step
                yield step
            tree, self._tree = self._tree, TreeSize()
            if ledger.lower > k:
                trees.append((k, tree.work + 1))
                stride = stride if tree.cases > _SMALL_TREE else 1 + 2 * stride
                stride, most = min(stride, lower // 3), max(_FIRST_TRY_CASES, 4 * tree.cases)
            elif k == lower and k < ledger.goal:
                return
            else:
                stride, most = (k - lower) // 2, _FIRST_TRY_CASES

    def work_ahead(self) -> float:
        """A low guess. Outliers make a chain of cases, whose depth says nothing of its size."""
        ahead = 0.0 if self._jumps else min(self._tree.work_ahead, 3 * self._tree.work)
        return ahead * (0.3 if self.aim >= self._ledger.goal else 1.0)

    def _affordable(self, trees: list[tuple[int, float]], spare: int) -> int:
        """The largest count whose tree should be worth its work, by how the earlier ones grew."""
        if not trees:
            return self._problem.n_units
        (k, work), growth = trees[-1], 2.0
        if len(trees) > 1:
            growth = min(max((work / trees[-2][1]) ** (1 / (k - trees[-2][0])), 1.3), 2.2)
        most = spare * budgets.worth(self._problem) / 4
        reach = k + math.floor(math.log(most / work, growth))
        return reach + (reach + 2 == self._ledger.goal)  # An exact answer is worth more.

    def roots(self) -> Steps:
        """Go on for as long as no split is needed."""
        most = 3 if self._problem.units else LONGEST_SCREEN
        while (k := self._ledger.lower) < min(self._ledger.goal, self._problem.n_units, most):
            yield from self._prove(k, 1)
            if self._ledger.lower <= k:
                return

    @property
    def _small(self) -> bool:
        return self._ledger.goal <= costs.SMALL_ANSWER

    def _jumps_sides(self) -> bool:
        """Whether a few units hold so much of the regressor that cases may close at once."""
        problem = self._problem
        shares = problem.per_unit(problem.variables[:, 1] ** 2)
        return top_sum(shares, min(MOST_OUTLIERS, self._ledger.goal - 2, len(shares) // 20)) > 0.7

    def _prove(self, k: int, most_cases: float) -> Steps:
        ledger, self._tree, self.aim = self._ledger, TreeSize(), k + 1
        branching = ledger.proved.branch(int(k))
        parents = [self._root]
        while (case := branching.case) is not None:
            self._tree.opens(len(case.dropped), len(case.protected))
            # A first case that needs many more splits is a sign of a tree beyond any budget.
            if len(case.protected) > 40 or len(case.dropped) > (
                MOST_OUTLIERS if self._jumps else DEEPEST_CASE
            ):
                return
            if self._tree.cases > most_cases or not ledger.lower <= k < ledger.witness.size:
                return
            parent, left = parents.pop(), k - len(case.dropped)
            each = self._conclusion.clearing_work(k)
            affordable = sets_worth_a_case(self._problem, each, left) * (
                1 + 3 * (self._small or k == 1)
            )
            leaf: Leaf | None = Leaf((), ())
            if (
                left
                and sum(math.comb(int(case.free.sum()), j) for j in range(min(left, 9) + 1))
                > affordable / 4
            ):
                leaf, unit, parent = yield from self._certify(case, left, parent, affordable)
                if leaf is None:
                    branching.split(unit)
                    parents += [parent, parent]
                    continue
            assert leaf
            yield case_work(self._problem) if leaf.conditions else 0.0
            for step in branching.close(
                leaf, [s.last_done for s in parent.searches][: len(leaf.conditions)]
            ):
                if isinstance(step, np.ndarray):
                    yield from self._offer(step, "enumeration")
                    return
                yield step
            self._tree.closes()
        ledger.proved.offer_cases(branching)

    def _certify(
        self, case: Case, left: int, parent: Attempt, affordable: float
    ) -> Generator[float, None, tuple[Leaf | None, int, Attempt]]:
        """A leaf that closes the case, or else the unit to split on."""
        conclusion, k = self._conclusion, left + len(case.dropped)
        guide = guide_for(conclusion, k + 1, self._ledger.witness.dropped, case)
        conditions = conclusion.conditions(k + 1, guide, case)
        yield case_setup(self._problem)
        roots = [*self._root.searches, *[None] * len(conditions)]
        kinds = list(map(leading_climb, conditions, roots))
        searches = [
            kind(condition, lambda: k + 1, lambda: 1)
            for kind, condition in zip(kinds, conditions, strict=True)
            if kind and all(kinds)
        ]
        for search, earlier in zip(searches, parent.searches, strict=False):
            search.start_from(earlier, np.searchsorted(parent.units, case.units))
        attempt = Attempt(case.units, [*searches, *list(parent.searches)[len(searches) :]])
        certificates, prices = [], None
        most_work = min(
            affordable * conclusion.clearing_work(k) / 3, MOST_LISTING_WORK / max(len(searches), 1)
        )
        for search in searches:
            used = yield from search.attempt(left, quick=True)
            if used > 2.5 and left <= costs.SMALL_ANSWER:
                yield from search.sharpen_screen()
            screen = search.screen
            if search.units <= left:
                if screen is None or left > LONGEST_SCREEN or len(screen.prices) != len(case.units):
                    prices = (
                        screen.harm if screen and len(screen.prices) == len(case.units) else None
                    )
                    break
                try:
                    sets, work = screen.sets(case.problem.droppable, affordable, most_work)
                except TooManySets:
                    prices = screen.harm
                    yield most_work / 4
                    break
                affordable -= sum(map(len, sets))
                yield work
            assert search.last
            certificates.append(search.last)
        if searches and len(certificates) == len(searches):
            return Leaf(guide, tuple(certificates), narrowed=True), 0, attempt
        return None, self._most_influential(case, prices), attempt

    def _most_influential(self, case: Case, prices: Floats | None) -> int:
        if not case.is_regular:
            return int(np.argmax(case.free))
        problem = case.problem
        rows = row_squares(problem.controls.basis.vectors) + problem.variables[:, 1] ** 2
        leverage = problem.per_unit(rows)
        if problem.units:
            columns = np.hstack([problem.controls.basis.vectors, problem.variables[:, 1:2]])
            leverage = rough_group_leverage(columns, problem.units)
        leverage = np.where(problem.droppable, leverage, -1)
        if prices is None or leverage.max() > max(_HIGH_LEVERAGE, 5 * np.median(leverage)):
            return int(case.units[leverage.argmax()])
        return int(case.units[np.where(problem.droppable, prices, -np.inf).argmax()])


def cases_can_finish(lower: int, goal: int) -> bool:
    return goal <= max(costs.SMALL_ANSWER, lower + 3) and not cases_wait(lower)


def cases_wait(lower: int) -> float:
    """One more unit matters less, and takes more cases, the larger the bound."""
    return 0 if lower <= 22 else 2 * budgets.BASE_BUDGET


def case_setup(problem: Problem) -> float:
    return case_work(problem) / 2


def sets_worth_a_case(problem: Problem, each: float, left: int) -> float:
    """How many sets are better tried than split further."""
    return min(6 * case_work(problem) * min(left, 3) / each, 5e5)
