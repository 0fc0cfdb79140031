"""Local search for a witness: greedy removal, putting rows back, swaps and re-ranking."""

from collections.abc import Generator

import numpy as np

from ...design.arrays import Floats, Ints, largest, top_sum
from ...design.problem import Problem
from .. import costs
from .objectives import Objective
from .sweep import Sweep
from .witness import Witness

_TRIED_MOVES = 4
_MOST_SETTLING = 12

Search = Generator[float, None, Sweep]


def _needed(value: float, changes: Floats) -> int:
    """How many of the changes can be added, in order, before the value reaches zero."""
    return int(np.argmax(np.r_[value + np.cumsum(changes) <= 0, True]))


def _enough(value: float, harm: Floats) -> int:
    """A count of the most harmful units that is more than enough to take `value` away."""
    count = 4096
    while count < len(harm) and top_sum(harm, count // 2) < value:
        count *= 8
    return count


def most_harmful(value: float, harm: Floats) -> tuple[Ints, int]:
    """Ample units in order of harm, and how many of them it takes to add up to `value`."""
    order = largest(harm, _enough(value, harm))
    return order, _needed(value, -harm[order]) + 1


class LocalSearch:
    """Drives one objective to zero with as few units as it can, and offers them as witnesses."""

    def __init__(self, problem: Problem, objective: Objective, witness: Witness) -> None:
        self.problem = problem
        self.objective = objective
        self.witness = witness
        self._tries = 1 if objective.exact and not problem.units else _TRIED_MOVES
        # How far the objective may be from what `changes` predicts.
        self._doubt = 1.0
        self._ranking_work = objective.ranking_work + costs.cell_overhead(problem)
        self._move_work = self._tries * costs.toggle(problem) + self._ranking_work

    def leap(self, sweep: Sweep) -> Search:
        """A rough witness in a few refits: drop somewhat more than first order asks for."""
        for _ in range(6):
            changes = self._changes(sweep, among=1)
            order = largest(-changes, int(np.count_nonzero(changes < 0)))
            batch = int(1.05 * _needed(self.objective.value(sweep), changes[order])) + 1
            sweep = Sweep.without(self.problem, np.r_[sweep.dropped, order[:batch]])
            yield sweep.work + self._ranking_work
            if self.objective.value(sweep) <= 0:
                self.witness.offer(sweep.dropped, "influence")
                break
        return sweep

    def settle(self, sweep: Sweep) -> Search:
        """Newton's method on sets: take the fewest units that suffice to first order, and repeat.

        Returns the smallest set met that overturns, or else the last.
        """
        best, ranked, problem = None, None, self.problem
        for turn in range(_MOST_SETTLING):
            value, kept = self.objective.value(sweep), sweep.kept
            if is_ranked := ranked is None or not self._can_keep_ranking(ranked, sweep):
                ranked, harm = sweep.dropped, self._harm(sweep)
            start = value + float(harm[sweep.dropped].sum())
            order, size = most_harmful(start, harm)
            if turn and len(waiting := self._waiting(sweep, harm, order[:size])):
                staying = waiting[kept[waiting] == 0]
                free = harm.copy()
                free[waiting] = 0.0
                order, size = most_harmful(start - float(harm[staying].sum()), free)
                order, size = np.r_[staying, order], size + len(staying)
            # Once the set has stopped moving, go a little further until it is past zero.
            size = min(size, 3 * sweep.count + 1000 if turn else size) + max(turn - 3, 0) ** 2
            if best and size >= best.count - best.count // 2000:
                break
            sweep = Sweep.without(problem, order[:size])
            yield sweep.work + is_ranked * self._ranking_work
            if self.objective.value(sweep) <= 0:
                best = sweep
        return best or sweep

    def _harm(self, sweep: Sweep) -> Floats:
        """How much lower the objective is without each unit than with it."""
        changes = self.problem.per_unit(self.objective.changes(sweep))
        return np.where(self.problem.droppable, np.nan_to_num(changes * (1 - 2 * sweep.kept)), 0.0)

    def _can_keep_ranking(self, ranked: Ints, sweep: Sweep) -> bool:
        """Whether ranking is slow, and the set so near the ranked one that little would move."""
        slow = self._ranking_work > costs.SLOW_RANKING and not self.problem.controls.block
        return slow and 20 * len(np.setxor1d(ranked, sweep.dropped)) < sweep.count

    def _waiting(self, sweep: Sweep, harm: Floats, chosen: Ints) -> Ints:
        """The moves to put off, so that each small cell makes only its clearest.

        Two rows of a cell change each other's harm, and would go out and in together for ever.
        """
        cells = self.problem.controls.block
        if self.problem.units or not cells or not 0 < len(chosen) < cells.count:
            return chosen[:0]
        moves = np.setxor1d(sweep.dropped, chosen)
        moves = moves[cells.codes[moves] >= 0]
        moves = moves[largest(np.abs(harm[moves] - harm[chosen[-1]]), len(moves))]
        return np.delete(moves, np.unique(cells.codes[moves], return_index=True)[1])

    def greedy(self, sweep: Sweep, method: str, limit: int) -> Search:
        """Drop the most harmful unit until the conclusion falls, or `limit` units have gone."""
        spent, refusals = 0.0, 0
        while (count := sweep.count) < min(limit, self.problem.n_droppable):
            value = self.objective.value(sweep)
            if value <= 0:
                if count >= self.witness.size or self.witness.offer(sweep.dropped, method):
                    break
                refusals += 1
            changes = self._changes(sweep, among=1)
            steepest = -float(changes.min())
            remaining = min(value / steepest if steepest > 0 else np.inf, limit - count)
            # Past a refusal the sweep's precision is gone, so single steps would be wasted.
            if spent + remaining * self._move_work < costs.SINGLE_STEPS and refusals < 3:
                most = (
                    min(limit - count, int(costs.GREEDY_RUN / self._move_work))
                    if remaining > 3
                    else 0
                )
                ahead = self.objective.run_ahead(sweep, most)
                sweep = self._best_move(sweep, changes) if ahead is sweep else ahead
                work = (sweep.count - count) * self._move_work
                spent += work
                yield work + self.witness.take_work()
            else:
                order = largest(-changes, min(limit, self.problem.n_droppable) - count)
                needed = _needed(value, changes[order])
                batch = max(1, min(needed // 3, count + 32), refusals * count // 8)
                sweep = Sweep.without(self.problem, np.r_[sweep.dropped, order[:batch]])
                yield sweep.work + self._ranking_work + self.witness.take_work()
        if self.objective.value(sweep) <= 0:
            self.witness.offer(sweep.dropped, method)
        return sweep

    def exchange(self, sweep: Sweep, method: str, depth: int = 1) -> Search:
        """Put units back while the conclusion stays overturned, swapping to make room."""
        while True:
            sweep = yield from self._put_back(sweep, method)
            if sweep.count <= 1 or sweep.count > self.witness.size + 2 * depth:
                return sweep
            trial = self._move(sweep, among=0)
            yield self._move_work
            trial = yield from self.swap(trial, depth)
            if self.objective.value(trial) > 0:
                return sweep
            sweep = trial

    def rerank(self, sweep: Sweep, size: int) -> Search:
        """Replace the dropped set by the `size` units that now look most harmful, repeatedly."""
        value = np.inf
        for _ in range(12):
            harm = self.problem.per_unit(self.objective.changes(sweep)) * (1 - 2 * sweep.kept)
            harm[~self.problem.droppable] = -np.inf
            trial = Sweep.without(self.problem, largest(harm, size))
            yield trial.work + self._ranking_work
            if not self.objective.value(trial) < value:
                break
            sweep, value = trial, self.objective.value(trial)
        return sweep

    def improve(self, start: Ints, method: str, depth: int = 1) -> Search:
        """Grow or shrink a promising set into a witness, and polish it."""
        sweep = Sweep.without(self.problem, start)
        yield sweep.work
        if self.objective.value(sweep) > 0:
            sweep = yield from self.greedy(sweep, method, self.witness.size + 2 * depth)
        if self.objective.value(sweep) <= 0:
            sweep = yield from self.exchange(sweep, method, depth)
        return sweep

    def _changes(self, sweep: Sweep, among: int) -> Floats:
        """The change on toggling each unit whose weight is `among`, and infinity elsewhere."""
        changes = self.problem.per_unit(self.objective.changes(sweep))
        movable = sweep.kept == among
        if self.problem.protected is not None:
            movable &= self.problem.droppable
        # `fmin` turns NaN into a large number.
        return np.where(movable, np.fmin(changes, 1e300), np.inf)

    def _move(self, sweep: Sweep, among: int) -> Sweep:
        return self._best_move(sweep, self._changes(sweep, among))

    def _best_move(self, sweep: Sweep, changes: Floats) -> Sweep:
        if self._tries == 1:
            return sweep.toggled(int(changes.argmin()))
        # A later move is tried only if recent errors of prediction could make it the best.
        start, best, least = self.objective.value(sweep), None, np.inf
        for unit in largest(-changes, self._tries).tolist():
            expected = start + float(changes[unit])
            if best and not expected - self._doubt < least:
                break
            trial = sweep.toggled(unit)
            value = self.objective.value(trial)
            self._doubt = min(max(0.9 * self._doubt, 2 * abs(value - expected)), 10.0)
            if best is None or value < least:
                best, least = trial, value
        assert best
        return best

    def _put_back(self, sweep: Sweep, method: str) -> Search:
        # Only the last few sets are refitted, smallest first, since one normally holds.
        recent = [sweep.dropped]
        while sweep.count > 1:
            changes = self._changes(sweep, among=0)
            if self._tries == 1 and self.objective.value(sweep) + changes[changes.argmin()] > 1e-9:
                yield self._move_work
                break
            order, room = sweep.dropped, 0
            if self.objective.value(sweep) + 18 * changes[changes.argmin()] <= 0:
                order = largest(-changes, sweep.count)
                room = int(np.sum(self.objective.value(sweep) + changes[order].cumsum() <= 0))
            trial = None
            while trial is None and (room := room // 2) > 8:
                trial = Sweep.without(self.problem, order[room:])
                yield trial.work
                trial = trial if self.objective.value(trial) <= 0 else None
            trial = trial or self._best_move(sweep, changes)
            yield self._move_work
            if self.objective.value(trial) > 0:
                break
            sweep = trial
            recent = [sweep.dropped, *recent[:2]]
        any(self.witness.offer(dropped, method) for dropped in recent)
        yield self.witness.take_work()
        return sweep

    def swap(self, sweep: Sweep, depth: int) -> Search:
        """Drop a few more units and put as many back, while that lowers the objective."""
        reach, value = 1, self.objective.value(sweep)
        while value > 0 and reach <= min(depth, self.problem.n_droppable - sweep.count):
            trial = sweep
            for among in [1] * reach + [0] * reach:
                trial = self._move(trial, among)
                yield self._move_work
            if self.objective.value(trial) < value - 1e-9 * abs(value):
                sweep, reach, value = trial, 1, self.objective.value(trial)
            else:
                reach += 1
        return sweep
