"""Which lower-bound methods an audit runs and when, as tasks for its schedule."""

import math
import time
from collections.abc import Generator

import numpy as np

from ..arrays import Floats, Ints, top_sum
from ..bounds import Ledger
from ..schedule import BASE_WORK, After, Schedule, Steps
from ..upper.plan import Finder
from .boxes import Boxes, can_box, pass_work
from .cells import can_lay_out
from .certificates import Boxed, Solved
from .claims import Claim
from .conditions import Determinant
from .cones import ConeSearch
from .cones_check import can_cover
from .enumeration import enumeration_work, undecided_sets
from .quadratic import QuadraticSearch
from .whole_rows import whole_row_search

# The work at which cones join in, by the number of columns. Their cost grows tenfold a column.
_CONE_LEVELS = {6: 3e8, 7: 2e9, 8: 3e9, 9: 4e10}


class Prover:
    """Raises the lower bounds in a ledger. Creating one adds its tasks to the schedule."""

    def __init__(self, ledger: Ledger, schedule: Schedule, finder: Finder) -> None:
        self._ledger, self._schedule, self._finder = ledger, schedule, finder
        self._problem = problem = ledger.target.problem
        self._cones: dict[Claim, ConeSearch] = {}
        self._quadratics: dict[Claim, QuadraticSearch] = {}
        self._closing_fraction = False
        for claim in ledger.claims:
            condition = claim.condition
            if isinstance(condition, Determinant):
                self._plan_cones(claim, condition)
                if not condition.is_product:
                    continue
                if can_box(condition):
                    schedule.add(self._run_boxes(claim, condition), share=2)
            if can_lay_out(problem):
                schedule.add(self._run_quadratic(claim), share=3)
        schedule.add(self._enumerate())

    def finished(self) -> bool:
        """Whether the bounds are close enough, once the running searches are checked."""
        ledger = self._ledger
        reached = min(map(self._reached, ledger.claims), default=1)
        return (
            ledger.closed or min(reached, ledger.horizon) >= ledger.goal
        ) and not self._wants_more

    @property
    def _wants_more(self) -> bool:
        """Whether the fractional bounds deserve more work once the whole ones are close."""
        ledger = self._ledger
        # A reduced form that outlasts the first stage has a goal of its own.
        unfinished = self._closing_fraction or any(
            search.units < ledger.whole_goal(claim) > ledger.goal
            for claim, search in self._quadratics.items()
        )
        return unfinished and self._schedule.work < min(1e6 * len(self._problem.y) + 3e7, BASE_WORK)

    def check_unfinished(self) -> None:
        """Check the certificates of searches that the budget cut short."""
        for claim, cones in self._cones.items():
            if cones.bound > claim.weight:
                claim.offer(cones.certificate())
        for claim, search in self._quadratics.items():
            if search.certificate and search.units > min(claim.units, claim.weight + 1):
                claim.offer(search.certificate)

    def _reached(self, claim: Claim) -> int:
        """The bound on a claim, counting certificates that are not yet checked."""
        cones, quadratic = self._cones.get(claim), self._quadratics.get(claim)
        return max(
            claim.units, math.ceil(cones.bound) if cones else 1, quadratic.units if quadratic else 1
        )

    def _plan_cones(self, claim: Claim, condition: Determinant) -> None:
        dimension = condition.left.shape[1] + condition.n_controls
        if can_cover(condition):
            self._closing_fraction |= dimension <= 5 and self._ledger.is_numerator(claim)
            # With no quadratic certificate to fall back on, cones are worth a column more.
            level = _CONE_LEVELS.get(dimension - (not condition.is_product), 0)
            self._schedule.add(self._run_cones(claim, condition, level), share=3)

    def _run_cones(self, claim: Claim, condition: Determinant, level: float) -> Steps:
        yield After(level)
        ledger = self._ledger
        removals: list[Floats] = []

        def offer(removed: Floats) -> None:
            if condition.problem is not self._problem:
                return  # Its units are not the ones that a witness drops.
            removals.append(removed)
            if ledger.fractional and ledger.is_numerator(claim):
                ledger.fractional.offer(removed)

        try:
            search = ConeSearch(
                condition, lambda ceiling: ledger.weight_goal(claim, ceiling), offer
            )
        except np.linalg.LinAlgError:
            self._closing_fraction = False
            return
        self._cones[claim], charged = search, 0.0
        while True:
            yield search.work - charged + len(removals) * self._problem.refit_work
            charged = search.work
            if removals:
                yield from self._finder.round(min(removals, key=np.sum))
                removals.clear()
            if search.finished:
                break
            started = time.time()
            search.step()
            self._schedule.reserve(time.time() - started)  # The final check takes about as long.
        claim.offer(self._cones.pop(claim).certificate())
        self._closing_fraction &= not ledger.is_numerator(claim)

    def _run_quadratic(self, claim: Claim) -> Steps:
        if self._closing_fraction:
            yield After(1e8)  # Cones will most likely have finished by then.
        search = QuadraticSearch(
            claim.condition, lambda: self._ledger.whole_goal(claim), lambda: self._reached(claim)
        )
        self._quadratics[claim] = search
        self._schedule.reserve(5e-9 * self._problem.refit_work)  # For the final check.
        yield from search.steps()
        if search.certificate:
            claim.offer(search.certificate)
        del self._quadratics[claim]

    def _run_boxes(self, claim: Claim, condition: Determinant) -> Steps:
        """Push past the other certificates, and hand SCIP what is left of the last step."""
        ledger, cost = self._ledger, 8 * pass_work(len(self._problem.y))
        yield After(2e8)
        while not (near := ledger.goal <= self._reached(claim) + 3) and claim in self._quadratics:
            yield After(self._schedule.work + 2e7)
        yield After(cost if near or cost < BASE_WORK / 12 else max(cost, 2 * BASE_WORK))
        failed: Boxes | None = None
        while (reached := self._reached(claim)) < (
            goal := min(ledger.goal, ledger.horizon, self._problem.n_units)
        ):
            highest = min(goal, failed.k if failed else goal) - 1
            if highest < reached:
                assert failed
                if failed.k < reached or not (yield from self._solve(claim, failed)):
                    return
                failed = None
                continue
            stride = (highest - reached) // 2 if failed else max(3, reached // 8)
            boxes = Boxes(condition, min(highest, reached + stride))
            yield from boxes.steps()
            if boxes.state == "empty":
                claim.record(Boxed(int(boxes.k)))
            else:
                failed = boxes

    def _solve(self, claim: Claim, boxes: Boxes) -> Generator[float | After, None, bool]:
        """Run SCIP on the boxed problem. Returns whether it settled `boxes.k`."""
        if boxes.state != "open" or len(boxes.rows) > 5000:
            return False
        looseness = top_sum(boxes.gains(), boxes.k) / boxes.margin - 1
        yield After(1e6 * len(boxes.rows) * (1 + 10 * looseness))
        excluded: list[Ints] = []
        while len(excluded) < 20:
            search = whole_row_search(boxes, excluded)
            yield 3e5 * len(boxes.rows)
            while search.status == "open" and self._reached(claim) <= boxes.k < self._ledger.goal:
                yield search.step(1 + 20_000 // len(boxes.rows), self._schedule.seconds_left)
            if search.status == "infeasible":
                claim.record(Solved(int(boxes.k)))
            if search.status != "found":
                return search.status != "failed"
            dropped = boxes.rows[search.solution()[: len(boxes.rows)] > 0.5]
            if not self._ledger.target.stands(dropped):
                yield from self._finder.offer(dropped, "scip")
                return self._ledger.witness.size <= boxes.k
            excluded.append(dropped)
        return False

    def _enumerate(self) -> Steps:
        ledger, target, n_units = self._ledger, self._ledger.target, self._problem.n_units
        while (size := ledger.lower) < min(ledger.witness.size, n_units + 1):
            each = target.clearing_work(size)
            work = enumeration_work(n_units, size, each)
            if self._schedule.work < work:
                # A certificate may get there first, so look again before committing the work.
                yield After(min(work, 2 * self._schedule.work + 1e7))
                continue
            doubtful = False
            for spent, undecided in undecided_sets(target.clears, n_units, size, each):
                yield spent
                for dropped in undecided:
                    yield target.verdict_work
                    if not target.stands(dropped):
                        doubtful = True
                        yield from self._finder.offer(dropped, "enumeration")
                        if ledger.witness.size <= size:
                            return
                if ledger.lower > size:
                    break
            else:
                if doubtful:  # A set too close to call can be neither ruled out nor reported.
                    return
                ledger.enumerated = size + 1
