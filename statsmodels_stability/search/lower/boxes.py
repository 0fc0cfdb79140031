"""Push past the other certificates with boxes, and hand SCIP what is left of the last step."""

import math
from collections.abc import Generator
from functools import cached_property

from ... import budgets
from ...design.problem import Problem
from ...proofs.conditions import Determinant
from ...proofs.lemmas.layout import Layout
from ...proofs.methods.boxes import ENTRY_WORK, Boxes, Narrowing, can_box, plain_layout
from ..schedule import After, Steps
from .scip import settle_by_scip
from .shared.board import Board, ProductSearch
from .shared.floors import FloorLadder, floor_terms

# The shares by which passes must narrow the ranges: to stay at a count, and to go on at all.
_BRISK_GAIN, _LEAST_GAIN = 0.04, 0.02
_FIRST_STRIDE = 1.35
# At larger counts the last few units are too small a share for boxes to win.
_MOST_TO_CLOSE = 150


class BoxesSearch(ProductSearch):
    share = 2.0

    @staticmethod
    def applies(board: Board, condition: Determinant) -> bool:
        return can_box(condition)

    @property
    def _reached(self) -> int:
        return self._board.reached(self._claim)

    @property
    def _goal(self) -> int:
        ledger = self._board.ledger
        return min(ledger.goal, ledger.proved.horizon, self._board.problem.n_units)

    def steps(self) -> Steps:
        board, problem = self._board, self._board.problem
        yield board.first_look()
        while not ((near := self._goal <= self._reached + 3) or board.has_stalled(self._claim)):
            yield board.next_look()
        yield After(boxes_wait(problem, near and self._goal <= _MOST_TO_CLOSE))
        block = problem.controls.block
        # No floor holds once a fixed effect can be emptied.
        if block and problem.protected is None and block.sizes.min() <= self._first_count:
            return
        failed = yield from self._descend()
        yield from board.patience(self._claim, 0.35).throughout(self._bisect(failed))

    @property
    def _first_count(self) -> int:
        return min(self._goal - 1, math.ceil(_FIRST_STRIDE * self._reached))

    @cached_property
    def _floors(self) -> tuple[Layout, FloorLadder]:
        layout = plain_layout(self._condition)
        return layout, FloorLadder(layout, self._condition.right[:, 0] ** 2)

    def _opened(self, k: int) -> Generator[float, None, Narrowing]:
        layout, ladder = self._floors
        floor, bound = ladder.best(k, len(self._board.problem.y) <= 5000, 0)
        boxes = Narrowing(self._condition, layout, Boxes(k, floor_terms(floor, bound, k, 0, 1)))
        boxes.start(floor)
        yield ladder.work
        ladder.work = 0.0
        return boxes

    def _descend(self) -> Generator[float, None, Narrowing | None]:
        """Start high, and lower the count whenever the passes slow. Returns any open boxes."""
        if (k := self._first_count) < self._reached:
            return None
        while (boxes := (yield from self._opened(k))).state == "unbounded" and k > self._reached:
            k = (k + self._reached) // 2
        while boxes.state == "open" and boxes.k > self._reached:
            gain = yield from boxes.settle(_BRISK_GAIN)
            step = math.ceil(boxes.k * max(0.01, 0.1 * (1 - gain / _BRISK_GAIN)))
            if boxes.state == "open" and boxes.k > self._reached:
                boxes.lower_to(max(boxes.k - step, self._reached))
        boxes.lower_to(boxes.k)
        self._claim.offer(boxes.certificate, boxes)
        return boxes if boxes.state != "empty" and boxes.k == self._reached else None

    def _bisect(self, failed: Narrowing | None) -> Steps:
        if failed:
            yield from failed.settle(_LEAST_GAIN)
            failed.lower_to(failed.k)
            self._claim.offer(failed.certificate, failed)
            failed = None if failed.state == "empty" else failed
        while (reached := self._reached) < self._goal:
            highest = min(self._goal, failed.k if failed else self._goal) - 1
            if highest < reached:
                assert failed
                if failed.k < reached:
                    return
                if not (yield from settle_by_scip(self._board, self._claim, failed)):
                    return
                failed = None
                continue
            stride = (highest - reached) // 2 if failed else max(1, reached // 16)
            boxes = yield from self._opened(min(highest, reached + stride))
            yield from boxes.settle(_LEAST_GAIN)
            self._claim.offer(boxes.certificate, boxes)
            failed = failed if boxes.state == "empty" else boxes


def boxes_wait(problem: Problem, nearly_closed: bool) -> float:
    n_rows = len(problem.y)
    cost = 8 * (2e6 + 3 * ENTRY_WORK * n_rows * min(n_rows, 600))
    if nearly_closed or cost < budgets.BASE_BUDGET / 24:
        return cost
    return max(cost, 1.2 * budgets.budget(problem, 1, 1))
