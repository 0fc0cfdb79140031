"""The witness searches that an audit runs, as tasks for its schedule."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...design.arrays import Floats, Ints, largest
from ...proofs.conclusions.significance import Significance
from ...proofs.lemmas.layout import NO_ROWS
from .. import costs
from ..ledger import Ledger
from ..schedule import After, Steps
from ..strategy import objectives
from .local import LocalSearch
from .objectives import Slope
from .starts import carrying_sets, crowded_set, degenerate_sets, tilted_sets
from .sweep import Sweep


class Finder:
    """Lowers the upper bounds in a ledger."""

    def __init__(self, ledger: Ledger, start: Ints | None = None) -> None:
        self._ledger, self._witness = ledger, ledger.witness
        self._problem = problem = ledger.conclusion.problem
        self._searches = [
            LocalSearch(problem, o, ledger.witness) for o in objectives(ledger.conclusion)
        ]
        self._is_large = costs.is_large(problem)
        if start is None or not ledger.witness.offer(start, "influence"):
            ledger.witness.offer(np.arange(problem.n_units), "all rows")

    @cached_property
    def _full(self) -> Sweep:
        return Sweep.without(self._problem, NO_ROWS)

    def first_witness(self) -> Steps:
        """Run whatever the effort, so that the upper bound is never worse than greedy's."""
        witness, first = self._witness, self._searches[0]
        # For least squares, greedy removal on the slope covers what the numerator would find.
        searches = [first] if isinstance(first.objective, Slope) else self._searches
        for search in searches if self._is_large else []:
            yield from self._settle(search, self._full)
        for start in self._crowded_sets() if self._is_large else []:
            yield from self._settle(first, Sweep.without(self._problem, start))
        n_units = self._problem.n_units + self._problem.summarised
        if not (self._is_large and witness.size <= n_units / 4):
            if self._problem.refit_work > costs.SLOW_REFIT:
                yield from first.leap(self._full)  # So that a time limit finds something.
            for search in searches:
                sweep = yield from search.greedy(self._full, "greedy", witness.size)
                if search.objective.value(sweep) <= 0:
                    yield from search.exchange(sweep, "exchange")
        if not self._problem.summarised:  # Its list was proved with every direction intact.
            yield from self._end_identification()
        if self._is_large:
            del self._full  # It is seldom needed again, and the certificates need the memory.
        yield self._cross()
        if self._ledger.fractional and witness.verdict and witness.verdict.route == "first stage":
            yield from self._ledger.fractional.search()

    def _settle(self, search: LocalSearch, start: Sweep) -> Steps:
        sweep = yield from search.settle(start)
        if search.objective.value(sweep) <= 0:
            self._witness.offer(sweep.dropped, "influence")

    def _crowded_sets(self) -> Iterator[Ints]:
        """Those that promise to beat the witness of a significant least-squares cluster test."""
        test, problem = self._ledger.conclusion, self._problem
        if not isinstance(test, Significance) or test.sides or problem.instruments is not None:
            return
        critical = float(test.inference.critical(test.inference.most_df(problem.rank)))
        for clustering in test.inference.clusterings[:2]:
            found = crowded_set(problem, self._full, clustering.live, critical)
            if found is not None and len(found) < 1.2 * self._witness.size:
                yield found

    def _end_identification(self) -> Steps:
        witness, first = self._witness, self._searches[0]
        for units in degenerate_sets(self._problem):
            if witness.offer(units, "degenerate set"):
                yield from first.improve(units, "exchange")
            yield 0.0
        if witness.size <= self._problem.n_units / 2:
            yield from self._drop_carriers()

    def _drop_carriers(self) -> Steps:
        witness, problem = self._witness, self._problem
        if self._ledger.conclusion.falls_unidentified and 2 < witness.size <= problem.n_droppable:
            for work, found in carrying_sets(problem, self._full, witness.size - 1):
                if found is not None and witness.offer(found, "degenerate set"):
                    yield from self._searches[0].improve(found, "degenerate set")
                yield work

    def better_witness(self) -> Steps:
        """Restarts, which pause at any step once they have long been fruitless."""
        size, in_vain = self._witness.size, 0.0
        for step in self._restarts():
            yield step
            if self._witness.size < size:
                size, in_vain = self._witness.size, 0.0
            elif not isinstance(step, After):
                in_vain += step
                if wait := costs.slow_moves_wait(self._problem, in_vain):
                    yield After(wait)

    def _restarts(self) -> Steps:
        witness, searches = self._witness, self._searches
        is_test = searches[0].objective.is_test
        yield After(costs.restart_wait(self._problem, 0, is_test))
        size = min(witness.size, self._problem.n_droppable // 2 + 1)
        starts = tilted_sets(self._problem, self._full, size)
        last_gain, tried = 0, set()
        for attempt in itertools.count():
            fruitless = costs.fruitless_wait(self._problem, attempt - last_gain, witness.size)
            yield After(costs.restart_wait(self._problem, attempt, is_test) + is_test * fruitless)
            before = witness.size
            if self._ledger.lower >= witness.size:
                return
            if attempt == 3 and witness.size > self._problem.n_units / 2:
                yield from self._drop_carriers()
            search = searches[-1 - attempt % len(searches)]
            if attempt < len(searches) and witness.dropped is not None:
                sweep, depth = Sweep.without(self._problem, witness.dropped), 3
            else:
                sweep, depth = Sweep.without(self._problem, next(starts)), 1
            yield sweep.work
            if min(witness.size - 1, size) > 4:
                sweep = yield from search.rerank(sweep, min(witness.size - 1, size))
            if (start := (search, sweep.dropped.tobytes())) in tried:
                continue
            tried.add(start)
            yield from search.improve(sweep.dropped, "exchange", depth)
            last_gain = attempt if witness.size < before else last_gain
            yield self._cross()

    def round(self, removed: Floats) -> Steps:
        """Start a search for whole units from the solution of an LP."""
        size = math.ceil(removed.sum() - 1e-6)
        if 0 < size < self._witness.size:
            self._witness.offer(np.flatnonzero(removed > 1e-9), "rounded LP")
            yield from self._searches[-1].improve(largest(removed, size), "rounded LP", depth=2)
            yield self._cross()

    def start_from(self, centre: Floats) -> Steps:
        """Start searches from the removal that a certificate found hardest to rule out."""
        if self._ledger.lower < self._witness.size and centre.any():
            start = largest(centre, math.ceil(centre.sum()))
            yield from min(self._searches, key=lambda s: s.objective.value(self._full)).improve(
                start, "exchange"
            )

    def offer(self, dropped: Ints, method: str) -> Steps:
        """Offer a set that another method came across."""
        self._witness.offer(dropped, method)
        yield self._cross()

    def _cross(self) -> float:
        """Turn the witness into fractional weights, and return the work."""
        fractional, dropped = self._ledger.fractional, self._witness.dropped
        work = fractional.offer_crossing(dropped) if fractional and dropped is not None else 0.0
        return work + self._witness.take_work()
