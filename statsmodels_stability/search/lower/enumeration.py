"""Try every set of the next size, when that is affordable and no certificate will be quicker."""

import math

import numpy as np

from ...proofs.methods.enumeration import enumeration_work
from .. import costs
from ..schedule import After, Steps
from .shared.board import Board, Search


class EnumerationSearch(Search):
    share = 1.0

    def __init__(self, board: Board) -> None:
        self._board = board

    @classmethod
    def for_conclusion(cls, board: Board) -> Search | None:
        return cls(board)

    def steps(self) -> Steps:
        board, ledger, schedule = self._board, self._board.ledger, self._board.schedule
        # The certificates go first where they are quick, as they also bound fractional removals.
        closing = board.closing_weight and ledger.witness.size > costs.SMALL_ANSWER
        yield After(costs.POLL * bool(closing or board.problem.summarised))
        setup = board.problem.refit_work * bool(board.problem.units)
        while (size := ledger.lower) < min(ledger.witness.size, board.problem.n_units + 1):
            work = enumeration_work(ledger.proved.conclusion, size)
            if work == math.inf:
                return
            rivals = board.climbing or any(search.tries_sets for search in board.searches)
            if schedule.work < work or (rivals and work > costs.POLL):
                yield After(enumeration_wait(work, schedule.work))
                continue
            yield setup  # The first sets also pay for the cross-products that they all use.
            setup = 0.0
            for step in ledger.proved.try_every_set():
                if not isinstance(step, np.ndarray):
                    yield step
                    continue
                yield from board.finder.offer(step, "enumeration")
                if ledger.witness.size <= size:
                    return
            if ledger.lower == size:  # A set too close to call is neither ruled out nor reported.
                return


def enumeration_wait(work: float, done: float) -> float:
    """A certificate may get there first, so look again before committing the work."""
    return min(max(work, done + costs.POLL * (done >= work)), 2 * done + 1e7)
