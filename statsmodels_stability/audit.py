"""Which methods run on one coefficient, in what order and on what budget."""

import itertools
import math
import time
from collections.abc import Callable

import numpy as np

from .arrays import Floats, largest
from .bounds import Bounds, Ledger
from .lower.cells import can_lay_out
from .lower.claims import Claim
from .lower.conditions import Determinant
from .lower.cones import ConeSearch
from .lower.enumeration import subsets
from .lower.quadratic import QuadraticSearch
from .schedule import After, Schedule, Steps
from .targets.base import Target
from .targets.sign import Sign
from .upper.local import LocalSearch
from .upper.starts import degenerate_sets, tilted_sets
from .upper.sweep import Sweep
from .upper.weights import FractionalWitness

# The work allowed at `effort=1`: a fixed part, and some refits so that it grows with the data.
_BASE_WORK = 1.5e9
_REFITS = 40
_EXACT_EFFORT = 30
# The work at which cones join in, by the number of columns. Their cost grows tenfold a column.
_CONE_LEVELS = {6: 3e8, 7: 2e9, 8: 3e9, 9: 4e10}
_LARGEST_CONE_SYSTEM = 2e7


def audit(
    target: Target,
    effort: float,
    gap: float,
    deadline: float = math.inf,
    report: Callable[[int, int | None], None] | None = None,
) -> Bounds:
    """Bound the number of units that must be dropped to overturn the target."""
    problem = target.problem
    nothing = np.zeros(0, dtype=np.intp)
    if verdict := target.settled():
        fractional = isinstance(target, Sign) and target.numerator is not None
        weights = (0.0, np.ones(problem.n_units)) if fractional else (None, None)
        return Bounds(
            verdict.estimate, 0, "full sample", nothing, verdict, "full sample", "exact", *weights
        )
    limit = effort * (_BASE_WORK + _REFITS * problem.refit_work) * (1 if gap else _EXACT_EFFORT)
    # Searches meet infinities by design; every figure that is reported passes a checker.
    with np.errstate(all="ignore"):
        return _Audit(target, gap, deadline, report).run(limit)


class _Audit:
    def __init__(
        self,
        target: Target,
        gap: float,
        deadline: float,
        report: Callable[[int, int | None], None] | None,
    ) -> None:
        self.target, self.problem = target, target.problem
        self.ledger = Ledger(target, gap)
        self.witness = self.ledger.witness
        self.schedule = Schedule(deadline)
        self.report = report
        self.searches = [
            LocalSearch(self.problem, goal, self.witness) for goal in target.objectives()
        ]
        self.full = Sweep(self.problem, np.ones(self.problem.n_units))
        self.cones: dict[Claim, ConeSearch] = {}
        self.quadratics: dict[Claim, QuadraticSearch] = {}
        self.awaited: set[Claim] = set()
        if isinstance(target, Sign) and target.numerator:
            self.ledger.fractional = FractionalWitness(self.problem, *target.numerator)

    def run(self, limit: float) -> Bounds:
        schedule, ledger = self.schedule, self.ledger
        self.witness.offer(np.arange(self.problem.n_units), "all rows")
        schedule.add(self._first_witness())
        schedule.run(math.inf, self._report)
        schedule.work = 0.0
        if not schedule.out_of_time:
            ledger.open_claims()
        for claim in ledger.claims:
            self._plan_cones(claim)
            schedule.add(self._quadratic(claim), share=3)
        schedule.add(self._better_witness())
        schedule.add(self._enumeration())
        stopped = schedule.run(limit, self._done)
        for claim, search in self.cones.items():
            if search.bound > claim.weight:
                claim.offer(search.certificate())
        for claim, quadratic in self.quadratics.items():
            if quadratic.certificate and quadratic.units > claim.units:
                claim.offer(quadratic.certificate)
        if not schedule.out_of_time:
            self._cross()
        return ledger.bounds(stopped)

    def _report(self) -> bool:
        """Show progress. Returns False, to serve as a test for stopping that never passes."""
        if self.report:
            self.report(self.ledger.lower, self.witness.size if self.witness.verdict else None)
        return False

    def _done(self) -> bool:
        self._report()
        patience = min(1e6 * len(self.problem.y) + 3e7, _BASE_WORK)
        # A numerator that outlasts the first stage has fractional bounds of its own to close.
        unfinished = any(
            search.units < self.ledger.whole_goal(claim) > self.ledger.goal
            for claim, search in self.quadratics.items()
        )
        waiting = (self.awaited or unfinished) and self.schedule.work < patience
        return self.ledger.closed and not waiting

    def _cross(self) -> float:
        """Turn the witness into fractional weights, and return the work."""
        fractional, dropped = self.ledger.fractional, self.witness.dropped
        return fractional.offer_crossing(dropped) if fractional and dropped is not None else 0.0

    def _first_witness(self) -> Steps:
        """Run whatever the effort, so that the upper bound is never worse than greedy's."""
        if self.problem.refit_work > 2e6:  # So that a time limit finds something to return.
            yield from self.searches[0].leap(self.full)
        for search in self.searches:
            sweep = yield from search.greedy(self.full, "greedy", self.witness.size)
            if search.objective.value(sweep) <= 0:
                yield from search.exchange(sweep, "exchange")
            if self.witness.size <= 1 or self.target.one_greedy_suffices:
                break
        for units in degenerate_sets(self.problem):
            if self.witness.offer(units, "degenerate set"):
                yield from self.searches[0].improve(units, "exchange")
            yield 0.0
        yield self._cross()
        fractional, verdict = self.ledger.fractional, self.witness.verdict
        if fractional and verdict and verdict.route == "first stage":
            yield from fractional.search()

    def _better_witness(self) -> Steps:
        yield After(2e7)
        size = min(self.witness.size, self.problem.n_units // 2 + 1)
        starts = tilted_sets(self.problem, self.full, size)
        for attempt in itertools.count():
            if self.ledger.lower >= self.witness.size:
                return
            # Restarts pay less and less, so later ones wait for larger efforts.
            yield After(2e7 * attempt**2)
            search = self.searches[-1 - attempt % len(self.searches)]
            if attempt < len(self.searches) and self.witness.dropped is not None:
                sweep, depth = Sweep.without(self.problem, self.witness.dropped), 3
            else:
                sweep, depth = Sweep.without(self.problem, next(starts)), 1
            yield sweep.work
            if min(self.witness.size - 1, size) > 4:
                sweep = yield from search.rerank(sweep, min(self.witness.size - 1, size))
            yield from search.improve(sweep.dropped, "exchange", depth)
            yield self._cross()

    def _plan_cones(self, claim: Claim) -> None:
        condition = claim.condition
        if not isinstance(condition, Determinant):
            return
        dimension = condition.left.shape[1] + self.problem.controls.basis.rank
        if (
            dimension > max(_CONE_LEVELS)
            or dimension**2 * len(self.problem.y) > _LARGEST_CONE_SYSTEM
        ):
            return
        if dimension <= 4 and self.ledger.fractional and claim is self.ledger.claims[0]:
            self.awaited.add(claim)  # Cheap enough to close the fractional bounds as well.
        # With no quadratic certificate to fall back on, cones are worth trying a column further.
        level = _CONE_LEVELS.get(dimension - (not condition.is_product), 0)
        self.schedule.add(self._cones(claim, condition, level), share=3)

    def _cones(self, claim: Claim, condition: Determinant, level: float) -> Steps:
        yield After(level)
        removals: list[Floats] = []
        is_numerator = claim is self.ledger.claims[0] and self.ledger.fractional

        def offer(removed: Floats) -> None:
            removals.append(removed)
            if is_numerator and self.ledger.fractional:
                self.ledger.fractional.offer(removed)

        try:
            search = ConeSearch(condition, lambda top: self.ledger.weight_goal(claim, top), offer)
        except np.linalg.LinAlgError:
            self.awaited.discard(claim)
            return
        self.cones[claim], charged = search, 0.0
        while True:
            yield search.work - charged
            charged = search.work
            if removals:
                yield from self._round(min(removals, key=np.sum))
                removals.clear()
            if search.finished:
                break
            started = time.time()
            search.step()
            self.schedule.reserve(time.time() - started)  # The final check takes about as long.
        claim.offer(self.cones.pop(claim).certificate())
        self.awaited.discard(claim)

    def _quadratic(self, claim: Claim) -> Steps:
        condition = claim.condition
        if (isinstance(condition, Determinant) and not condition.is_product) or not can_lay_out(
            self.problem
        ):
            return
        if claim in self.awaited:
            yield After(1e8)  # Cones will most likely have finished by then.

        def known() -> int:
            return max(
                claim.units, math.ceil(self.cones[claim].bound) if claim in self.cones else 1
            )

        search = QuadraticSearch(condition, lambda: self.ledger.whole_goal(claim), known)
        self.quadratics[claim] = search
        self.schedule.reserve(5e-9 * self.problem.refit_work)  # For the final check.
        yield from search.steps()
        if search.certificate:
            claim.offer(search.certificate)
        del self.quadratics[claim]

    def _round(self, removed: Floats) -> Steps:
        """Start a search for whole units from the solution of an LP."""
        size = math.ceil(removed.sum() - 1e-6)
        if 0 < size < self.witness.size:
            self.witness.offer(np.flatnonzero(removed > 1e-9), "rounded LP")
            yield from self.searches[-1].improve(largest(removed, size), "rounded LP", depth=2)
            yield self._cross()

    def _enumeration(self) -> Steps:
        ledger, target, n_units = self.ledger, self.target, self.problem.n_units
        while (size := ledger.lower) < min(self.witness.size, n_units + 1):
            each = target.clearing_work(size)
            work = min(math.comb(n_units, min(size, 40, n_units - size)), 10**30) * each
            if self.schedule.work < work:
                # A certificate may get there first, so look again before committing the work.
                yield After(min(work, 2 * self.schedule.work + 1e7))
                continue
            for sets in subsets(n_units, size, max(1, min(4096, int(2e7 / each)))):
                yield len(sets) * each
                for dropped in sets[~target.clears(sets)]:
                    yield target.verdict_work
                    if not target.stands(dropped):
                        self.witness.offer(dropped, "enumeration")
                        yield self._cross()
                        return
                if ledger.lower > size:
                    break
            else:
                ledger.searched["enumeration"] = size + 1
