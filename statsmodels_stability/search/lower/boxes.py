"""Push past the other certificates with boxes, and hand SCIP what is left of the last step."""

from ... import budgets
from ...proofs.conditions import Determinant
from ...proofs.lemmas.layout import Layout
from ...proofs.methods.boxes import ENTRY_WORK, Boxes, Narrowing, can_box, plain_layout
from .. import costs
from ..schedule import After, Steps
from .scip import settle_by_scip
from .shared.board import Board, ProductSearch
from .shared.floors import FloorLadder, floor_terms


class BoxesSearch(ProductSearch):
    share = 2.0

    @staticmethod
    def applies(board: Board, condition: Determinant) -> bool:
        return can_box(condition)

    def steps(self) -> Steps:
        board, claim, problem = self._board, self._claim, self._board.problem
        yield After(costs.SLOW_METHODS_WAIT)
        while (
            not (near := board.ledger.goal <= board.reached(claim) + 3) and claim in board.climbing
        ):
            yield board.next_look()
        yield After(boxes_wait(len(problem.y), near))
        block = problem.controls.block
        # No floor holds once a fixed effect can be emptied.
        if not (block and problem.protected is None and block.sizes.min() <= board.reached(claim)):
            yield from self._bisect()

    def _bisect(self) -> Steps:
        board, claim, condition = self._board, self._claim, self._condition
        ledger, problem = board.ledger, board.problem
        failed: Narrowing | None = None
        layout: Layout | None = None
        while (reached := board.reached(claim)) < (
            goal := min(ledger.goal, ledger.proved.horizon, problem.n_units)
        ):
            highest = min(goal, failed.k if failed else goal) - 1
            if highest < reached:
                assert failed
                if failed.k < reached or not (yield from settle_by_scip(board, claim, failed)):
                    return
                failed = None
                continue
            stride = (highest - reached) // 2 if failed else max(3, reached // 8)
            k, layout = int(min(highest, reached + stride)), layout or plain_layout(condition)
            ladder = FloorLadder(layout, condition.right[:, 0] ** 2)
            floor, bound = ladder.best(k, len(problem.y) <= 5000, 0)
            boxes = Narrowing(condition, layout, Boxes(k, floor_terms(floor, bound, k, 0, 1)))
            yield ladder.work
            yield from boxes.steps(done=floor)
            claim.offer(boxes.certificate, boxes)
            failed = failed if boxes.state == "empty" else boxes


def boxes_wait(n_rows: int, nearly_closed: bool) -> float:
    cost = 8 * (2e6 + 4 * ENTRY_WORK * n_rows * min(n_rows, 600))
    return (
        cost
        if nearly_closed or cost < budgets.BASE_BUDGET / 24
        else max(cost, 1.2 * budgets.BASE_BUDGET)
    )
