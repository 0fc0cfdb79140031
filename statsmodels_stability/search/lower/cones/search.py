"""When cones join an audit, and the goals that they take in turn."""

import math
import time

import numpy as np

from .... import budgets
from ....design.arrays import Floats
from ....design.problem import Problem
from ....proofs.claim import Claim
from ....proofs.conditions import Determinant
from ....proofs.methods.cones import can_cover
from ... import costs
from ...schedule import After, Steps
from ..shared.board import Board, Search
from .refinement import ConeRefinement

# They gain nothing until they are nearly done.
_PATIENCE = 3.2


class ConesSearch(Search):
    def __init__(self, board: Board, claim: Claim, condition: Determinant) -> None:
        self._board, self._claim, self._condition = board, claim, condition
        self._columns = condition.left.shape[1] + condition.n_controls
        self._refinement: ConeRefinement | None = None
        ledger, few = board.ledger, self._columns <= 5
        large = condition.is_product and costs.is_plainly_linear(board.problem, ledger.goal)
        self._large = large and not (few and condition.problem.repeats)
        self.closes_weight = few and ledger.is_numerator(claim) and not self._large

    @classmethod
    def for_claim(cls, board: Board, claim: Claim) -> Search | None:
        condition = claim.condition
        if isinstance(condition, Determinant) and can_cover(condition):
            return cls(board, claim, condition)
        return None

    def steps(self) -> Steps:
        board, claim, ledger = self._board, self._claim, self._board.ledger
        # With no quadratic certificate to fall back on, cones are worth a column more.
        level = cones_wait(self._columns - (not self._condition.is_product), board.problem.n_units)
        yield After(level + self._large * quadratic_head_start(board.problem))
        yield After(cones_wait_given(self._columns, board.reached(claim) / ledger.goal))
        if not ledger.is_numerator(claim) and board.reached(claim) >= ledger.whole_goal(claim):
            return
        # With many columns the full goal is far off, and a nearer one is reached with less work.
        stages = list(cone_stages(self._columns))
        while len(stages) > 1 and stages[0] * ledger.goal <= board.reached(claim) + 1:
            stages.pop(0)
        steps = self._refine(stages)
        if self._columns > 5 and self._condition.is_product:
            patience = board.patience(claim, _PATIENCE)
            patience.aim = lambda: ledger.goal
            steps = patience.throughout(steps)
        yield from steps
        self._refinement, self.closes_weight = None, False
        self.units, self.weight = 1, 0.0

    def _refine(self, stages: list[float]) -> Steps:
        board, claim, ledger = self._board, self._claim, self._board.ledger
        crossing = ledger.fractional if ledger.is_numerator(claim) else None
        removals: list[Floats] = []

        def offer(removed: Floats) -> None:
            if self._condition.problem is not board.problem:
                return  # Its units are not the ones that a witness drops.
            removals.append(removed)
            if crossing:
                crossing.offer(removed)

        def goal(ceiling: float) -> float:
            staged = math.floor(stages[0] * ledger.goal) + 0.01 if len(stages) > 1 else math.inf
            return min(ledger.weight_goal(claim, ceiling), staged)

        try:
            cones = ConeRefinement(
                self._condition, goal, offer, crossing.kept if crossing else None
            )
        except np.linalg.LinAlgError:
            return
        self._refinement, charged = cones, 0.0
        while True:
            self.units, self.weight = math.ceil(cones.bound), cones.bound
            yield cones.work - charged + len(removals) * board.problem.refit_work
            charged = cones.work
            if removals:
                yield from board.finder.round(min(removals, key=np.sum))
                removals.clear()
            if (ahead := board.reached(claim)) > self.units:
                yield After(cones_wait_given(self._columns, ahead / ledger.goal))
            if not cones.finished:
                started = time.time()
                cones.step()
                board.schedule.reserve(time.time() - started)  # The check takes about as long.
            elif len(stages) > 1:
                stages.pop(0)
                yield After(next_stage_wait(board.schedule.work, cones.work))
                cones.reopen()
            else:
                claim.offer(cones.certificate(), cones.system)
                return

    def finish(self) -> None:
        if self._refinement and self.weight > self._claim.weight:
            self._claim.offer(self._refinement.certificate(), self._refinement.system)


def cones_wait(columns: int, n_units: int) -> float:
    """Their cost grows tenfold a column."""
    return {6: 3e8, 7: 5e8, 8: max(6e8, 5e6 * n_units * (n_units > 1000)), 9: 1e10}.get(columns, 0)


def quadratic_head_start(problem: Problem) -> float:
    return 60 * problem.refit_work


def cones_wait_given(columns: int, share_reached: float) -> float:
    """With many columns they seldom improve on a bound that is nearly closed."""
    return 1.2 * budgets.BASE_BUDGET if columns >= 7 and share_reached > 0.9 else 0


def next_stage_wait(done: float, spent: float) -> float:
    """A stage takes several times the one before, and is of little use unfinished."""
    return done + 4 * spent


def cone_stages(columns: int) -> tuple[float, ...]:
    """Shares of the goal to reach in turn."""
    return (1.0,) if columns < 7 else (0.85, 1.0) if columns == 7 else (0.72, 0.85, 1.0)
