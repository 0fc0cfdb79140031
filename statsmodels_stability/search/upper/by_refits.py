"""A witness from refits alone: drop the most influential units in rounds, bisect, and polish."""

import math

import numpy as np

from ...design.arrays import Floats, Ints, largest
from ...design.problem import Problem
from ...proofs.conclusions.library_test import LibraryTest
from ...proofs.conclusions.refitted import Refitted
from ...proofs.lemmas.layout import NO_ROWS
from ..ledger import Ledger
from ..schedule import Steps
from .finder import Finder
from .starts import degenerate_sets

_MOST_ROUNDS = 40
_MOST_POLISHED, _TRIED = 60, 6


def _influence(problem: Problem, kept: Floats) -> tuple[Floats, float]:
    """How far dropping each unit lowers the estimate, to first order; and its distance to go."""
    residuals = problem.kept_residuals(kept)[0]
    split = 1 + problem.regressors.shape[1]
    y, fitted = residuals[:, 0], residuals[:, 1:split]
    if problem.instruments is not None:
        fitted = residuals[:, split:] @ np.linalg.lstsq(residuals[:, split:], fitted, rcond=None)[0]
    weights = np.linalg.pinv(fitted)
    slopes = weights @ y
    return problem.per_unit(weights[0] * (y - residuals[:, 1:split] @ slopes)), float(slopes[0])


class RefitFinder(Finder):
    """For a conclusion that only the library can judge."""

    def __init__(self, ledger: Ledger, conclusion: Refitted) -> None:
        self._ledger, self._witness, self._problem = ledger, ledger.witness, conclusion.problem
        self._conclusion, direction = conclusion, conclusion.problem.direction
        # The side of the null value on which the goal lies, and the way to move the estimate.
        self._side, self._way = -direction, -direction
        if conclusion.target == "significance":
            self._side, self._way = direction, direction * (-1 if conclusion.significant else 1)

    def _ranked(self, dropped: Ints) -> tuple[Ints, Floats, float]:
        """The units that help, the best first; their gains; and the estimate's distance."""
        kept = self._problem.kept(dropped)
        lowering, distance = _influence(self._problem, kept)
        gains = -self._way * lowering * kept * self._problem.droppable
        order = largest(gains, int(np.count_nonzero(gains > 0)))
        return order, gains[order], distance

    def first_witness(self) -> Steps:
        witness, conclusion = self._witness, self._conclusion
        goal, shown = 0.0, conclusion.shown
        if shown:
            goal = self._side * shown.error * float(conclusion.cutoff.critical(np.array(shown.df)))
        dropped, failed = NO_ROWS, 0
        for _ in range(_MOST_ROUNDS):
            (order, gains, distance), failed = self._ranked(dropped), len(dropped)
            needed = int(np.searchsorted(np.cumsum(gains), self._way * (goal - distance)))
            step = min(max(math.ceil(0.7 * needed), 1 + failed // 10), 1 + len(order) // 4)
            dropped = np.r_[dropped, order[:step]]
            if not len(order) or witness.offer(dropped, "refits"):
                break
            yield witness.take_work() + self._problem.refit_work
        while witness.verdict and witness.size - failed > 1 + failed // 200:
            middle = (failed + witness.size) // 2
            failed = failed if witness.offer(dropped[:middle], "refits") else middle
            yield witness.take_work()
        if isinstance(conclusion, LibraryTest) and conclusion.falls_unidentified:
            for units in degenerate_sets(self._problem):
                witness.offer(units, "degenerate set")
                yield witness.take_work()

    def better_witness(self) -> Steps:
        """A unit also moves the standard error, which only a refit shows."""
        witness, conclusion = self._witness, self._conclusion
        if not isinstance(conclusion, LibraryTest) or witness.size > _MOST_POLISHED:
            return
        dropped = NO_ROWS
        while conclusion.prerequisite is None and len(dropped) + 1 < witness.size:
            order = self._ranked(dropped)[0][:_TRIED]
            trials, reaches = [np.append(dropped, unit) for unit in order], []
            for trial in trials:
                reaches.append(
                    conclusion.cutoff.reach(conclusion.rerun(trial), self._problem.value)
                )
                yield conclusion.verdict_work
            if not trials:
                break
            best = largest(np.array(reaches) * (-1 if conclusion.significant else 1), 1)[0]
            dropped = trials[best]
            if (reaches[best] > 1) != conclusion.significant:
                yield from self.offer(dropped, "refits")
        for unit in [] if witness.dropped is None else witness.dropped.tolist():
            assert witness.dropped is not None
            if witness.size > 1:
                yield from self.offer(witness.dropped[witness.dropped != unit], "refits")
