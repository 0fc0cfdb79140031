"""Rule out every set of at most `k` units by cases on the most influential ones.

Splitting on a unit gives the case in which it is dropped and the case in which it is kept. A case
is closed when certificates for the smaller problem leave few enough sets to try one by one.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...design.arrays import Ints, Mask
from ...design.case import Case
from ...design.problem import Problem
from ..allowance import Allowance
from ..certificate import (
    Certificate,
    Guide,
    InvalidCertificate,
    require,
    require_count,
    require_guide,
)
from ..conclusions.base import Conclusion
from ..lemmas.screen import Screen, TooManySets
from .enumeration import batch_size, try_sets

MOST_SETS_LISTED, MOST_LISTING_WORK = 2_000_000, 5e9


@dataclass(frozen=True)
class Leaf:
    """A certificate for each condition of a case. With none, all of its sets are tried.

    `narrowed` is for `Screen.sets`. Either way is valid, and the search's is known to be quick.
    """

    guide: Guide
    conditions: tuple[Certificate, ...]
    narrowed: bool = False

    def __post_init__(self) -> None:
        require(type(self.narrowed) is bool, "`narrowed` is not a switch")
        require_guide(self.guide)


@dataclass(frozen=True)
class Cases:
    """A proof by cases against `units`. Depth first, each step splits a case or closes it."""

    units: int
    steps: tuple[int | Leaf, ...]

    def __post_init__(self) -> None:
        require_count("units", self.units, 1)
        for step in self.steps:
            if not isinstance(step, Leaf):
                require_count("steps", step)


def case_work(problem: Problem) -> float:
    """Of checking one case's certificates."""
    cells_move = bool(problem.controls.block and not problem.nests_block)
    return 4e6 + 10 * problem.refit_work + 2e7 * cells_move


def unscreened(screens: Sequence[Screen], free: Mask, narrowed: bool) -> tuple[list[Ints], float]:
    """The sets of free units that some screen lets through, and the work of listing them."""
    found: list[Ints] = []
    work = 0.0
    for screen in screens:
        sets_left = MOST_SETS_LISTED - sum(map(len, found))
        sets, spent = screen.sets(free, sets_left, MOST_LISTING_WORK - work, narrowed)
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
    def certificate(self) -> Cases:
        return Cases(self.k, tuple(self._steps))

    def split(self, unit: int) -> None:
        case = self.case
        require(case and unit < case.whole.n_units and case.free[unit], "a split is out of place")
        assert case
        require(len(case.dropped) < self.k, "a split drops too many units")
        self._allowance.spend(case.whole.refit_work)
        self._open[-1:] = [case.keeping(unit), case.dropping(unit)]
        self._steps.append(unit)

    def close(self, leaf: Leaf, done: Sequence[Any] = ()) -> Iterator[float | Ints]:
        """Close the next case, unless it yields a set on which the conclusion may not stand.

        `done` has what `Certificate.check` may reuse for each condition.
        """
        case, conclusion = self.case, self.conclusion
        require(case, "a leaf is out of place")
        assert case
        left, screens = self.k - len(case.dropped), None
        if leaf.conditions:
            self._allowance.spend(case_work(case.whole))
            screens = self._screens(case, leaf, left, done)
        units, free = case.units, case.free[case.units]
        if screens is None:
            screens = [Screen.passing_all(left, len(units))]
        try:
            remaining, work = unscreened(screens, free, leaf.narrowed)
        except TooManySets:
            raise InvalidCertificate("a case leaves too many sets to try") from None
        self._allowance.spend(work)
        yield work
        proved = True
        for sets in remaining:
            sets = np.hstack([np.tile(case.dropped, (len(sets), 1)), units[sets]])
            if not sets.size:
                continue
            size = sets.shape[1]
            self._allowance.spend(len(sets) * conclusion.clearing_work(size))
            batches = np.array_split(sets, math.ceil(len(sets) / batch_size(conclusion, size)))
            for step in try_sets(conclusion, batches, self._allowance):
                proved &= not isinstance(step, np.ndarray)
                yield step
        if proved:
            self._open.pop()
            self._steps.append(leaf)

    def _screens(
        self, case: Case, leaf: Leaf, left: int, done: Sequence[Any]
    ) -> list[Screen] | None:
        """Those of the conditions that are not proved outright; None if one has neither."""
        conditions = self.conclusion.conditions(self.k + 1, leaf.guide, case)
        require(len(conditions) == len(leaf.conditions) and left, "a leaf has other conditions")
        screens = []
        for condition, certificate, own in itertools.zip_longest(conditions, leaf.conditions, done):
            units, _, screen, _ = certificate.check(condition, self._allowance, own)
            if units <= left:
                if screen is None or screen.k != left or len(screen.prices) != case.problem.n_units:
                    return None
                screens.append(screen)
        return screens
