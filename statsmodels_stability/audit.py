"""Audit one coefficient: find a witness, then let the methods take turns on a budget."""

import math
import time
from collections.abc import Callable

import numpy as np

from .bounds import Bounds, Ledger
from .lower.plan import Prover
from .schedule import Schedule, work_limit
from .targets.base import Target
from .upper.plan import Finder


def audit(
    target: Target,
    effort: float,
    gap: float,
    deadline: float = math.inf,
    report: Callable[[int, int | None], None] | None = None,
) -> Bounds:
    """Bound the number of units that must be dropped to overturn the target."""
    problem = target.problem
    if verdict := target.settled():
        nothing = np.zeros(0, dtype=np.intp)
        weights = (0.0, np.ones(problem.n_units)) if target.numerator else (None, None)
        how = "full sample"
        return Bounds(verdict.estimate, 0, how, nothing, verdict, how, "exact", *weights)

    limit = work_limit(problem.refit_work, effort, gap)
    ledger, schedule = Ledger(target, gap), Schedule(deadline)

    def show() -> None:
        if report:
            report(ledger.lower, ledger.witness.size if ledger.witness.verdict else None)

    # Searches meet infinities by design; every figure that is reported passes a checker.
    with np.errstate(all="ignore"):
        if target.prerequisite:
            # At a fixed effort, because the steps that follow must not depend on the budget.
            ledger.inherited = audit(target.prerequisite, 1.0, gap, (time.time() + deadline) / 2)
        finder = Finder(ledger)
        schedule.add(finder.first_witness())
        schedule.run(math.inf, lambda: False, show)
        schedule.work = 0.0
        if schedule.out_of_time:
            return ledger.bounds("time_limit")
        ledger.open_claims()
        prover = Prover(ledger, schedule, finder)
        schedule.add(finder.better_witness())
        stopped = schedule.run(limit, prover.finished, show)
        prover.check_unfinished()
        if target.prerequisite and ledger.inherited and effort > 1 and not ledger.closed:
            again = audit(target.prerequisite, effort, gap, deadline)
            ledger.inherited = max(ledger.inherited, again, key=lambda bounds: bounds.lower)
        return ledger.bounds(stopped)
