"""Which lower-bound methods an audit runs and when, as tasks for its schedule."""

import itertools
import math
import time
from collections.abc import Generator
from functools import partial

import numpy as np

from ... import costs
from ...design.arrays import Floats, Ints, top_sum
from ...design.local_columns import split_local
from ...proofs.certificates import Boxed, Solved
from ...proofs.checkers.boxes import Boxes, can_box, plain_cells
from ...proofs.checkers.cells import Cells, can_lay_out
from ...proofs.checkers.cones import can_cover
from ...proofs.checkers.trap import can_trap
from ...proofs.checkers.two_way_floor import crossing_of
from ...proofs.claim import Claim
from ...proofs.conclusions.sign import Sign
from ...proofs.conditions import Determinant, RobustTest
from ..ledger import Ledger
from ..schedule import After, Schedule, Steps
from ..strategy import climb_for
from ..upper.finder import Finder
from .branch_search import BranchSearch
from .climb import Climb
from .cone_search import ConeSearch
from .floor_search import FloorLadder, floor_terms
from .quadratic_search import QuadraticSearch
from .score_search import ScoreSearch
from .trap_search import outlying_rows, trap_cases, trap_steps
from .two_way_search import TwoWaySearch
from .weak_search import can_cover_weak, weak_steps
from .whole_rows import whole_row_search


class Prover:
    """Raises the lower bounds in a ledger. Creating one adds its tasks to the schedule."""

    def __init__(self, ledger: Ledger, schedule: Schedule, finder: Finder) -> None:
        self._ledger, self._schedule, self._finder = ledger, schedule, finder
        self._problem = problem = ledger.conclusion.problem
        self._cones: dict[Claim, ConeSearch] = {}
        self._climbing: dict[Claim, Climb] = {}
        self._climbs: list[Climb] = []
        self._two_way: dict[Claim, TwoWaySearch] = {}
        self._stalled: list[Claim] = []
        self._closing_fraction = self._in_cases = False
        for claim in ledger.proved.claims:
            condition = claim.condition
            if isinstance(condition, Determinant):
                self._plan_cones(claim, condition)
                if not condition.is_product:
                    continue
                if problem.controls.block and not problem.units:
                    schedule.add(self._run_two_way(claim, condition), share=6)
                if can_cover_weak(condition.problem):
                    schedule.add(self._run_weak(claim, condition), share=12)
                if can_box(condition):
                    schedule.add(self._run_boxes(claim, condition), share=2)
                if isinstance(ledger.conclusion, Sign) and can_trap(condition):
                    schedule.add(self._run_traps(claim, condition), share=12)
            if isinstance(condition, RobustTest | Determinant) or can_lay_out(problem):
                self._climbs.append(self._climb_for(claim))
                schedule.add(self._run_climb(claim, self._climbs[-1]), share=self._climb_share)
        schedule.add(self._enumerate())
        # Cases include enumeration, which waits while they run.
        self._branching = len(self._climbs) == len(ledger.proved.claims) > 0
        self._branching &= problem.n_units <= costs.MOST_UNITS_FOR_CASES and not costs.is_large(
            problem
        )
        if self._branching:
            schedule.add(self._run_cases(), share=3)

    def _climb_for(self, claim: Claim) -> Climb:
        def goal() -> int:
            # No condition need get further than one that has stopped.
            stalled = [c for c in self._stalled if not self._ledger.is_numerator(claim)]
            return min([self._ledger.whole_goal(claim), *(self._reached(c) + 1 for c in stalled)])

        def known() -> int:
            in_part = self._ledger.is_numerator(claim)
            return self._reached_in_part(claim) if in_part else self._reached(claim)

        return climb_for(claim.condition, goal, known)

    def _rival(self, claim: Claim, search: Climb) -> Climb | None:
        """Where cell means move, either of two certificates may beat the other."""
        condition, problem = claim.condition, claim.condition.problem
        if not (isinstance(condition, Determinant) and problem.controls.block):
            return None
        goal, known = partial(self._ledger.whole_goal, claim), partial(self._reached, claim)
        if isinstance(search, ScoreSearch):
            few = problem.controls.block.count <= costs.MOST_EFFECTS_FOR_RIVAL
            return QuadraticSearch(condition, goal, known) if few and can_lay_out(problem) else None
        small = self._reached(claim) <= costs.MOST_ROWS_FOR_RIVAL
        if problem.units or not (small or split_local(problem.controls)):
            return None
        return ScoreSearch(RobustTest.of_product(condition), goal, known)

    def _run_cases(self) -> Steps:
        yield After(costs.POLL)
        while not self._ready_for_cases():
            yield After(self._schedule.work + costs.POLL)
        self._check_climbs()
        self._in_cases = True
        yield from BranchSearch(self._ledger, self._climbs, self._finder.offer).steps()
        self._branching = self._in_cases = False

    def _climb_share(self) -> float:
        """Retuning gives way to cases, which may finish the audit."""
        return 0.75 if self._in_cases else 3.0

    def _ready_for_cases(self) -> bool:
        """Close to the goal they are quicker than retuning, and otherwise they build on it."""
        if any(cones.bound > claim.units for claim, cones in self._cones.items()):
            return False
        return all(
            search.stalled and costs.cases_can_finish(self._reached(claim), self._ledger.goal)
            for claim, search in self._climbing.items()
        )

    def finished(self) -> bool:
        """Whether the bounds are close enough, once the running searches are checked."""
        ledger = self._ledger
        reached = min(map(self._reached, ledger.proved.claims), default=1)
        return (
            ledger.closed or min(reached, ledger.proved.horizon) >= ledger.goal
        ) and not self._wants_more

    @property
    def _wants_more(self) -> bool:
        """Whether the fractional bounds deserve more work once the whole ones are close."""
        ledger = self._ledger
        # A reduced form that outlasts the first stage has a goal of its own.
        unfinished = self._closing_fraction or any(
            search.units < ledger.whole_goal(claim) > ledger.goal
            for claim, search in self._climbing.items()
        )
        return unfinished and self._schedule.work < costs.fractional_budget(self._problem)

    def check_unfinished(self) -> None:
        """Check the certificates of searches that the budget cut short."""
        for claim, cones in self._cones.items():
            if cones.bound > claim.weight:
                claim.offer(cones.certificate())
        self._check_climbs()
        for claim in list(self._two_way):
            self._end_two_way(claim)

    def _end_two_way(self, claim: Claim) -> None:
        certificate = self._two_way.pop(claim).certificate
        if certificate and certificate.units >= claim.units:
            claim.offer(certificate)

    def _check_climbs(self) -> None:
        for claim, search in self._climbing.items():
            if search.certificate and search.units > min(claim.units, claim.weight + 1):
                claim.offer(search.certificate)

    def _reached(self, claim: Claim) -> int:
        """The bound on a claim, counting certificates that are not yet checked."""
        cones, climb = self._cones.get(claim), self._climbing.get(claim)
        return max(claim.units, math.ceil(cones.bound) if cones else 1, climb.units if climb else 1)

    def _reached_in_part(self, claim: Claim) -> int:
        """As `_reached`, without the bounds that hold for whole units alone."""
        cones = self._cones.get(claim)
        return max(math.floor(claim.weight) + 1, math.ceil(cones.bound) if cones else 1)

    def _plan_cones(self, claim: Claim, condition: Determinant) -> None:
        dimension = condition.left.shape[1] + condition.n_controls
        if can_cover(condition):
            large = condition.is_product and costs.is_plainly_linear(
                self._problem, self._ledger.goal
            )
            large = large and not (dimension <= 5 and condition.problem.repeats)
            self._closing_fraction |= (
                dimension <= 5 and self._ledger.is_numerator(claim) and not large
            )
            # With no quadratic certificate to fall back on, cones are worth a column more.
            level = costs.cones_wait(dimension - (not condition.is_product))
            level += large * costs.quadratic_head_start(self._problem)
            self._schedule.add(self._run_cones(claim, condition, level), share=3)

    def _run_cones(self, claim: Claim, condition: Determinant, level: float) -> Steps:
        yield After(level)
        ledger = self._ledger
        columns = condition.left.shape[1] + condition.n_controls
        yield After(costs.cones_wait_given(columns, self._reached(claim) / ledger.goal))
        removals: list[Floats] = []

        def offer(removed: Floats) -> None:
            if condition.problem is not self._problem:
                return  # Its units are not the ones that a witness drops.
            removals.append(removed)
            if ledger.fractional and ledger.is_numerator(claim):
                ledger.fractional.offer(removed)

        # With many columns the full goal is far off, and a nearer one is reached with less work.
        stages = list(costs.cone_stages(columns))
        while len(stages) > 1 and stages[0] * ledger.goal <= self._reached(claim) + 1:
            stages.pop(0)

        def goal(ceiling: float) -> float:
            staged = math.floor(stages[0] * ledger.goal) + 0.01 if len(stages) > 1 else math.inf
            return min(ledger.weight_goal(claim, ceiling), staged)

        try:
            crossing = ledger.fractional if ledger.is_numerator(claim) else None
            search = ConeSearch(condition, goal, offer, crossing.kept if crossing else None)
        except np.linalg.LinAlgError:
            self._closing_fraction = False
            return
        self._cones[claim], charged = search, 0.0
        while True:
            yield search.work - charged + len(removals) * costs.refit(self._problem)
            charged = search.work
            if removals:
                yield from self._finder.round(min(removals, key=np.sum))
                removals.clear()
            if search.finished and len(stages) == 1:
                break
            if search.finished:
                stages.pop(0)
                yield After(costs.next_stage_wait(self._schedule.work, search.work))
                search.reopen()
                continue
            started = time.time()
            search.step()
            self._schedule.reserve(time.time() - started)  # The final check takes about as long.
        claim.offer(self._cones.pop(claim).certificate())
        self._closing_fraction &= not ledger.is_numerator(claim)

    def _run_climb(self, claim: Claim, search: Climb) -> Steps:
        if self._closing_fraction:  # Cones will most likely have finished by then.
            yield After(costs.QUADRATIC_WAITS_FOR_CONES)
        self._climbing[claim], search.submit = search, claim.offer
        self._schedule.reserve(costs.final_check_seconds(self._problem))
        yield from search.steps()
        if search.certificate:
            claim.offer(search.certificate)
        if rival := self._rival(claim, search):
            self._climbing[claim] = rival
            place = self._climbs.index(search)
            # Cases may start meanwhile, and build on whichever is ahead.
            for step in itertools.chain(rival.steps(), [0.0]):
                self._climbs[place] = rival if rival.units > search.units else search
                yield step
            if rival.certificate:
                claim.offer(rival.certificate)
        del self._climbing[claim]
        if isinstance(search, ScoreSearch):
            self._stalled.append(claim)
            yield from self._finder.start_from(search.centre)

    def _run_two_way(self, claim: Claim, condition: Determinant) -> Steps:
        yield After(costs.POLL)
        yield from self._after_climb(claim, costs.TWO_WAY_WAITS_AT_MOST)
        if not (crossing := crossing_of(condition.problem)):
            return
        yield costs.cell_layout(self._problem)
        self._two_way[claim] = search = TwoWaySearch(
            condition,
            crossing,
            lambda: self._ledger.whole_goal(claim),
            lambda: self._reached(claim),
        )
        for work in search.steps():
            yield work
            self._schedule.reserve(costs.two_way_check_seconds(work))
        self._end_two_way(claim)

    def _after_climb(self, claim: Claim, at_most: float) -> Steps:
        """Wait for the climb to end, or on small data for that much work."""
        while claim in self._climbing and (
            self._schedule.work < at_most or costs.is_large(self._problem)
        ):
            yield After(self._schedule.work + costs.POLL)

    def _run_weak(self, claim: Claim, condition: Determinant) -> Steps:
        yield After(costs.BOXES_WAIT)
        yield from self._after_climb(claim, costs.weak_wait(condition.problem))
        ends = partial(self._reached, claim), partial(self._ledger.whole_goal, claim)
        yield from weak_steps(claim, condition, *ends)

    def _run_boxes(self, claim: Claim, condition: Determinant) -> Steps:
        """Push past the other certificates, and hand SCIP what is left of the last step."""
        ledger = self._ledger
        yield After(costs.BOXES_WAIT)
        while not (near := ledger.goal <= self._reached(claim) + 3) and claim in self._climbing:
            yield After(self._schedule.work + costs.POLL)
        yield After(costs.boxes_wait(len(self._problem.y), near))
        block = self._problem.controls.block
        if block and self._problem.protected is None and block.sizes.min() <= self._reached(claim):
            return  # No floor holds once a fixed effect can be emptied.
        failed: Boxes | None = None
        cells: Cells | None = None
        while (reached := self._reached(claim)) < (
            goal := min(ledger.goal, ledger.proved.horizon, self._problem.n_units)
        ):
            highest = min(goal, failed.k if failed else goal) - 1
            if highest < reached:
                assert failed
                if failed.k < reached or not (yield from self._solve(claim, failed)):
                    return
                failed = None
                continue
            stride = (highest - reached) // 2 if failed else max(3, reached // 8)
            k, cells = int(min(highest, reached + stride)), cells or plain_cells(condition)
            ladder = FloorLadder(cells, condition.right[:, 0] ** 2)
            floor = floor_terms(*ladder.best(k, len(self._problem.y) <= 5000, 0), k, 0, 1)
            yield ladder.work
            boxes = Boxes(condition, cells, Boxed(k, floor))
            yield from boxes.steps()
            claim.offer_boxes(boxes)
            failed = failed if boxes.state == "empty" else boxes

    def _run_traps(self, claim: Claim, condition: Determinant) -> Steps:
        """Carry on from where the quadratic certificate stops."""
        ledger = self._ledger
        yield After(costs.POLL)

        def can_finish() -> bool:
            search = self._climbing.get(claim)
            stalled = search is None or search.stalled
            return stalled and costs.traps_can_finish(self._reached(claim), ledger.goal)

        while not can_finish() and self._schedule.work < costs.BOXES_WAIT:
            yield After(self._schedule.work + costs.POLL)
        wait = costs.traps_wait(condition.problem, self._reached(claim))
        yield from itertools.takewhile(lambda _: not can_finish(), self._after_climb(claim, wait))
        ends = lambda: self._reached(claim), lambda: min(ledger.goal, ledger.proved.horizon)
        if type(ledger.conclusion) is Sign and (rows := outlying_rows(self._problem)):
            yield from trap_cases(ledger.proved, rows, *ends)
        else:
            yield from trap_steps(claim, condition, *ends)

    def _solve(self, claim: Claim, boxes: Boxes) -> Generator[float | After, None, bool]:
        """Run SCIP on the boxed problem. Returns whether it settled `boxes.k`."""
        if boxes.state != "open" or len(boxes.rows) > 5000:
            return False
        looseness = top_sum(boxes.gains(), boxes.k) / boxes.margin - 1
        yield After(costs.scip_wait(len(boxes.rows), looseness))
        excluded: list[Ints] = []
        while len(excluded) < 20:
            search = whole_row_search(boxes, excluded)
            yield costs.scip_setup(len(boxes.rows))
            while search.status == "open" and self._reached(claim) <= boxes.k < self._ledger.goal:
                yield search.step(1 + 20_000 // len(boxes.rows), self._schedule.seconds_left)
            if search.status == "infeasible":
                claim.offer(Solved(boxes.k))
            if search.status != "found":
                return search.status != "failed"
            dropped = boxes.rows[search.solution()[: len(boxes.rows)] > 0.5]
            if not self._ledger.conclusion.stands(dropped):
                yield from self._finder.offer(dropped, "scip")
                return self._ledger.witness.size <= boxes.k
            excluded.append(dropped)
        return False

    def _enumerate(self) -> Steps:
        ledger = self._ledger
        # The certificates go first where they are quick, as they also bound fractional removals.
        closing = self._closing_fraction and ledger.witness.size > costs.SMALL_ANSWER
        yield After(costs.POLL * bool(closing or self._problem.summarised))
        while (size := ledger.lower) < min(ledger.witness.size, self._problem.n_units + 1):
            work = ledger.proved.enumeration_work(size)
            overtaken = (self._branching or self._climbing) and work > costs.POLL
            if self._schedule.work < work or overtaken:
                yield After(costs.enumeration_wait(work, self._schedule.work))
                continue
            for step in ledger.proved.try_every_set():
                if not isinstance(step, np.ndarray):
                    yield step
                    continue
                yield from self._finder.offer(step, "enumeration")
                if ledger.witness.size <= size:
                    return
            if ledger.lower == size:  # A set too close to call is neither ruled out nor reported.
                return
