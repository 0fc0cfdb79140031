"""Rule out every set of at most `k` units by cases on the most influential ones.

Splitting on a unit gives the case in which it is dropped and the case in which it is kept. A case
is closed when certificates for the smaller problem leave few enough sets to try one by one.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from .. import costs
from ..design.arrays import Ints, Mask
from ..design.case import Case
from .allowance import Allowance
from .certificates import InvalidCertificate, Leaf, Tree, require
from .checkers.screen import Screen, TooManySets
from .claim import check
from .conclusions.base import Conclusion

MOST_SETS_LISTED = 2_000_000


def unscreened(
    screens: Sequence[Screen], free: Mask, most_sets: float, most_work: float
) -> tuple[list[Ints], float]:
    """The sets of free units that some screen lets through, and the work of listing them."""
    found: list[Ints] = []
    work = 0.0
    for screen in screens:
        sets, spent = screen.sets(free, most_sets - sum(map(len, found)), most_work - work)
        found, work = found + sets, work + spent
    return found, work


class Branching:
    """The cases that are still open, and the steps that closed the others."""

    def __init__(self, conclusion: Conclusion, k: int, allowance: Allowance) -> None:
        self.conclusion, self.k, self._allowance = conclusion, k, allowance
        self._open = [Case(conclusion.problem)]
        self._steps: list[int | Leaf] = []

    @property
    def case(self) -> Case | None:
        """The next open case; None once the proof is complete."""
        return self._open[-1] if self._open else None

    @property
    def tree(self) -> Tree:
        return Tree(self.k, tuple(self._steps))

    def split(self, unit: int) -> None:
        case = self.case
        require(case and unit < case.whole.n_units and case.free[unit], "a split is out of place")
        assert case
        require(len(case.dropped) < self.k, "a split drops too many units")
        self._allowance.spend(costs.refit(case.whole))
        self._open[-1:] = [case.keeping(unit), case.dropping(unit)]
        self._steps.append(unit)

    def close(self, leaf: Leaf) -> Iterator[float | Ints]:
        """Close the next case, unless it yields a set on which the conclusion may not stand."""
        case, conclusion = self.case, self.conclusion
        require(case, "a leaf is out of place")
        assert case
        left, screens = self.k - len(case.dropped), None
        if leaf.conditions:
            self._allowance.spend(costs.case_check(case.whole))
            screens = self._screens(case, leaf, left)
        units, free = case.units, case.free[case.units]
        if screens is None:
            screens = [Screen.passing_all(left, len(units))]
        try:
            remaining, work = unscreened(screens, free, MOST_SETS_LISTED, costs.MOST_LISTING)
        except TooManySets:
            raise InvalidCertificate("a case leaves too many sets to try") from None
        self._allowance.spend(work)
        yield work
        proved = True
        for sets in remaining:
            sets = np.hstack([np.tile(case.dropped, (len(sets), 1)), units[sets]])
            if not sets.size:
                continue
            each = conclusion.clearing_work(sets.shape[1])
            self._allowance.spend(len(sets) * each)
            batches = np.array_split(sets, math.ceil(len(sets) / costs.sets_in_a_batch(each)))
            for step in try_sets(conclusion, batches, self._allowance):
                proved &= not isinstance(step, np.ndarray)
                yield step
        if proved:
            self._open.pop()
            self._steps.append(leaf)

    def _screens(self, case: Case, leaf: Leaf, left: int) -> list[Screen] | None:
        """Those of the conditions that are not proved outright; None if one has neither."""
        conditions = self.conclusion.conditions(self.k + 1, leaf.guide, case)
        require(len(conditions) == len(leaf.conditions) and left, "a leaf has other conditions")
        screens = []
        for condition, certificate in zip(conditions, leaf.conditions, strict=True):
            units, _, screen = check(condition, certificate, self._allowance)
            if units <= left:
                if screen is None or screen.k != left or len(screen.prices) != case.problem.n_units:
                    return None
                screens.append(screen)
        return screens


def try_sets(
    conclusion: Conclusion, batches: Iterable[Ints], allowance: Allowance
) -> Iterator[float | Ints]:
    """Yields the work as it goes, and each set on which the conclusion may not stand."""
    for sets in batches:
        undecided = sets[~conclusion.clears(sets)]
        yield len(sets) * conclusion.clearing_work(sets.shape[1])
        for dropped in undecided:
            yield conclusion.verdict_work
            allowance.spend(costs.refit(conclusion.problem))
            if not conclusion.stands(dropped):
                yield dropped
