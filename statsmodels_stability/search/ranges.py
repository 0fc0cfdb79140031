"""How far dropping some units can move an estimate: sets that do, and values out of reach."""

import math
import time
from dataclasses import replace

import numpy as np

from .. import budgets
from ..design.arrays import Ints, ratio
from ..design.problem import Problem
from ..models.questions import Question
from ..proofs.conclusions.building import sign_of
from ..proofs.conclusions.sign import Sign
from ..proofs.lower_bound import LowerBound
from ..proofs.methods.enumeration import enumeration_work
from ..proofs.proof import Proof
from ..proofs.range_end import End
from . import costs
from .ledger import Wanted
from .lower.shared.climb import Climb, leading_climb
from .protected import audit_column
from .schedule import Meter
from .strategy import guide_for, objectives
from .upper.local import LocalSearch
from .upper.sweep import Sweep
from .upper.witness import Witness

_CLOSE = 1.01
# No audit proves a value that is nearer than the proved end by more than this factor.
_TOLERANCE = 1.03
_FARTHEST = 30
_MOST_AUDITS = 14


class RangeSearch:
    """One side of one estimate: `side` is -1 for the low end and +1 for the high one."""

    def __init__(self, question: Question, problem: Problem, side: int) -> None:
        self._question, self._problem, self._side = question, problem, side
        self._effort = question.prepared.settings.effort
        self._estimate = problem.full_fit.estimate
        self._searches: list[Climb] = []
        self._excess = 1.06
        # A standard error's worth, which sets the scale before any set is known.
        lengths = np.nan_to_num(problem.lengths[:2], posinf=0.0)
        self._unit = float(ratio(lengths[0], lengths[1])) / math.sqrt(len(problem.y))

        self._least = 1e-6 * self._unit + 1e-8 * abs(self._estimate) + 1e-100

    def ends(self, counts: list[int], deadline: float) -> list[End]:
        """For increasing counts. An end that is proved for one holds for all below it."""
        ends, end = [], End(np.zeros(0, dtype=np.intp), self._estimate, self._side * math.inf)
        if not self._problem.full_fit.identified:
            return [end] * len(counts)
        for done, k in enumerate(counts):
            now = time.time()
            share = now + (deadline - now) / (len(counts) - done)
            end = self._found(k, end) if now < deadline else end
            end = self._proved(k, replace(end, proved=self._side * math.inf, proof=None), share)
            end = self._audited(k, end, share)
            ends.append(end)
        for index in range(len(ends) - 2, -1, -1):
            later = ends[index + 1]
            if self._side * later.proved < self._side * ends[index].proved:
                ends[index] = replace(ends[index], proved=later.proved, proof=later.proof)
        return ends

    def _beyond(self, distance: float) -> Sign:
        """That the estimate does not move that far."""
        return sign_of(replace(self._problem, value=self._estimate + self._side * distance))

    def _distance(self, end: End) -> float:
        return self._side * (end.found - self._estimate)

    def _found(self, k: int, best: End) -> End:
        scale = self._distance(best) + self._unit * math.sqrt(k) + 1e-9 * abs(self._estimate)
        # The objective ends at zero, so its null value is put out of reach.
        conclusion = self._beyond(100 * scale or 1.0)
        problem, objective = conclusion.problem, objectives(conclusion)[0]
        search = LocalSearch(problem, objective, Witness(lambda _: None, problem.droppable, 0.0))
        sets: list[Ints] = []
        start = Sweep.without(problem, best.dropped)
        meter = Meter(budgets.first_witness_budget(problem))
        ranked = meter.run(search.rerank(start, k), start)
        sets.append(ranked.dropped)
        if not costs.is_large(problem):
            greedy = meter.run(search.greedy(start, "", k), start)
            sets.append(greedy.dropped)
            for sweep in (greedy, ranked):
                if sweep.count == k:
                    sets.append(meter.run(search.swap(sweep, 2), sweep).dropped)
        for dropped in {dropped.tobytes(): dropped for dropped in sets}.values():
            best = self._better(best, dropped, k)
            if not problem.refit(problem.kept(dropped)).identified:
                for spared in range(min(len(dropped), 20)):
                    best = self._better(best, np.delete(dropped, spared), k)
        return best

    def _better(self, best: End, dropped: Ints, k: int) -> End:
        problem = self._problem
        if len(dropped) > k or not problem.droppable[dropped].all():
            return best
        found = problem.refit(problem.kept(dropped)).estimate
        further = self._side * (found - best.found) > 0
        return replace(best, dropped=np.sort(dropped), found=found) if further else best

    def _proved(self, k: int, end: End, deadline: float) -> End:
        """By the leading climb alone, which carries its tuning from one count to the next."""
        least = self._least
        if self._can_enumerate(k):
            end = self._enumerated(k, end, least, deadline)
        if end.proof:
            return end
        low = reached = max(self._distance(end), least)
        high, distance, retuned = math.inf, self._excess * reached, False
        limit = budgets.range_budget(self._problem, self._effort)
        meter = Meter(limit + budgets.budget(self._problem, 1, 1))  # An attempt may overrun.
        for _ in range(math.ceil(12 * max(self._effort, 0.25))):
            if time.time() > deadline or meter.work > limit:
                break
            retune = not retuned and distance > 1.1 * reached
            used, proof = self._attempt(k, distance, retune, meter)
            retuned |= retune
            if proof:
                high = distance
                end = replace(end, proved=self._estimate + self._side * distance, proof=proof)
            else:
                low = distance
            if (
                high <= _CLOSE * low
                or (proof and used > 1 / _CLOSE)
                or (used == math.inf and retuned)
            ):
                break
            # The margin grows with the distance, and the loss hardly does.
            distance *= min(used, 4.0) * (1.004 if used < 1.1 else 1.05)
            distance = distance if low < distance < high else math.sqrt(low * min(high, 4 * low))
        self._excess = min(high / reached, 3.0) if end.proof else self._excess
        return end

    def _audited(self, k: int, end: End, deadline: float) -> End:
        """Move the proved end in until an audit of a value just inside it fails."""
        low = max(self._distance(end), self._least)
        # Farther off than this a bound says nothing, unless it still keeps the sign.
        farthest = max(_FARTHEST * low, -self._side * self._estimate)
        step = _TOLERANCE
        for _ in range(_MOST_AUDITS):
            high = self._side * (end.proved - self._estimate)
            if high <= _TOLERANCE * low or time.time() > deadline:
                break
            distance = farthest if high == math.inf else max(high / step, math.sqrt(low * high))
            # Each success lengthens the stride, and a failure leaves only bisection.
            before, end = end, self._audit(k, end, distance, deadline)
            if end.proved != before.proved:
                step = step**3 if high < math.inf else math.inf
            elif high == math.inf or step == _TOLERANCE:
                break
            else:
                low, step = max(distance, self._distance(end)), math.inf
        # The sign is what a reader will compare, so no tolerance may lose it.
        if self._side * end.found < 0 < self._side * end.proved and time.time() < deadline:
            end = (
                self._audit(k, end, abs(self._estimate), deadline)
                if low < abs(self._estimate)
                else end
            )
        return end

    def _audit(self, k: int, end: End, distance: float, deadline: float) -> End:
        (prepared, column), value = self._question, self._estimate + self._side * distance
        bounds = audit_column(prepared.against(value), column, deadline, None, Wanted(k + 1, k + 1))
        if bounds.checked > k:
            return replace(end, proved=value, proof=bounds.proof)
        return end if bounds.dropped is None else self._better(end, bounds.dropped, k)

    def _attempt(
        self, k: int, distance: float, retune: bool, meter: Meter
    ) -> tuple[float, Proof | None]:
        """The largest share of a margin that is used, and the checked proof if there is one."""
        conclusion = self._beyond(distance)
        proved = LowerBound(conclusion)
        if conclusion.settled() or conclusion.problem.direction != -self._side:
            return 4.0, None
        proved.open_claims(k + 1, guide_for(conclusion, k + 1, None))
        conditions = [claim.condition for claim in proved.claims]
        searches = [
            kind(c, lambda: k + 1, lambda: 1) for c in conditions if (kind := leading_climb(c))
        ]
        if not 0 < len(searches) == len(conditions):
            return math.inf, None
        worst = 0.0
        for search, earlier in zip(searches, self._searches, strict=False):
            search.take_over(earlier)
        self._searches = searches
        for claim, search in zip(proved.claims, searches, strict=True):
            used = meter.run(search.attempt(k), math.inf)
            if used >= 1 and retune:
                used = meter.run(search.retune(k), used)
            worst = max(worst, used)
            if search.certificate:
                claim.offer(search.certificate, search.done)
        return float(worst), proved.proof if proved.checked > k else None

    def _can_enumerate(self, k: int) -> bool:
        proved = LowerBound(sign_of(self._problem))
        work = (enumeration_work(proved.conclusion, size) for size in range(1, min(k, 40) + 1))
        return k <= 40 and sum(work) < budgets.range_budget(self._problem, self._effort) / 4

    def _enumerated(self, k: int, end: End, least: float, deadline: float) -> End:
        """Try every set against a value just past the found end, which any exception moves on."""
        for _ in range(20):
            distance = 1.0001 * self._distance(end) + least
            proved, before = LowerBound(self._beyond(distance)), end
            while (size := proved.units) <= k and time.time() < deadline:
                for step in proved.try_every_set():
                    end = self._better(end, step, k) if isinstance(step, np.ndarray) else end
                    if end is not before and isinstance(step, float):
                        break
                if proved.units == size:
                    break
            if proved.units > k:
                return replace(
                    end, proved=self._estimate + self._side * distance, proof=proved.proof
                )
            if end is before:
                break
        return end
