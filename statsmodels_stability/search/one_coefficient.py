"""Audit one coefficient: find a witness, then let the methods take turns on a budget."""

import math
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .. import budgets
from ..design.arrays import Ints
from ..proofs.conclusions.base import Conclusion
from ..proofs.conclusions.refitted import Refitted
from .interruption import keeping
from .ledger import ANY, Bounds, Ledger, Wanted
from .lower.shared.board import Board
from .schedule import Schedule
from .strategy import plan
from .upper.by_refits import RefitFinder
from .upper.finder import Finder


def audit(
    conclusion: Conclusion,
    effort: float,
    gap: float,
    deadline: float = math.inf,
    report: Callable[[int, int | None], None] | None = None,
    start: Ints | None = None,
    wanted: Wanted = ANY,
) -> Bounds:
    """Bound the number of units that must be dropped to overturn the target, which `start` does."""
    problem = conclusion.problem
    if verdict := conclusion.settled():
        nothing = np.zeros(0, dtype=np.intp)
        weights = (0.0, np.ones(problem.n_units)) if conclusion.numerator else (None, None)
        how = "full sample"
        return Bounds(verdict.estimate, 0, how, nothing, verdict, how, "exact", *weights)

    ledger, stopped = _tighten(conclusion, effort, gap, deadline, report, start, wanted)
    with np.errstate(all="ignore"):
        return ledger.bounds(stopped)


def _tighten(
    conclusion: Conclusion,
    effort: float,
    gap: float,
    deadline: float,
    report: Callable[[int, int | None], None] | None = None,
    start: Ints | None = None,
    wanted: Wanted = ANY,
) -> tuple[Ledger, str]:
    limit = budgets.budget(conclusion.problem, effort, gap)
    ledger, schedule = Ledger(conclusion, gap, wanted), Schedule(deadline)
    proved = ledger.proved
    board: Board | None = None

    def show() -> None:
        if report:
            lower = board.lower if board else ledger.lower
            report(lower, ledger.witness.size if ledger.witness.verdict else None)

    def salvage(_: Bounds | None) -> Bounds:
        if board:
            with suppress(Exception):  # A search may have been stopped in any state.
                board.finish()
        return ledger.bounds("interrupted")

    # Searches meet infinities by design; every figure that is reported passes a checker.
    with np.errstate(all="ignore"), keeping(salvage):
        if conclusion.prerequisite:
            # At a fixed effort, because the steps that follow must not depend on the budget.
            halfway = (time.time() + deadline) / 2
            proved.inherited = _tighten(conclusion.prerequisite, 1.0, gap, halfway)[0].consistent()
        finder = (
            RefitFinder(ledger, conclusion)
            if isinstance(conclusion, Refitted)
            else Finder(ledger, start)
        )
        schedule.add(finder.first_witness())
        schedule.run(budgets.first_witness_budget(conclusion.problem), lambda: False, show)
        schedule.restart()
        if schedule.out_of_time:
            return ledger, "time_limit"
        if ledger.is_pointless:
            return ledger, "exhausted"
        upper = ledger.goal if wanted.enough else ledger.witness.size
        proved.open_claims(*plan(conclusion, upper, ledger.witness.dropped))
        board = Board(ledger, schedule, finder)
        schedule.add(finder.better_witness())
        stopped = schedule.run(limit, board.finished, show)
        small = ledger.witness.size <= budgets.EXHAUSTED_UNITS
        if conclusion.is_exhaustive and small and stopped == "effort":
            stopped = schedule.run(limit * budgets.EXHAUSTIVE_EFFORT, board.finished, show)
        board.finish()
        if conclusion.prerequisite and proved.inherited and effort > 1 and not ledger.closed:
            again = _tighten(conclusion.prerequisite, effort, gap, deadline)[0].consistent()
            proved.inherited = max(proved.inherited, again, key=lambda bound: bound.units)
        return ledger, stopped
