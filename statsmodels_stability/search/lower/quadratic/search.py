"""Search for a quadratic certificate: raise `k` until it fails, retune, and go on."""

import math
from collections.abc import Callable, Generator
from dataclasses import replace
from functools import cached_property

import numpy as np

from .... import budgets
from ....design.arrays import Floats, Ints, Partition, ratio, row_squares
from ....design.problem import Problem
from ....proofs.certificate import InvalidCertificate
from ....proofs.conditions import (
    Condition,
    Determinant,
    Explained,
    Penalised,
    Projection,
    RobustTest,
)
from ....proofs.lemmas.floor import group_leverage, safe_floor
from ....proofs.lemmas.layout import Layout, can_lay_out, can_write_out, enlarged, rare_directions
from ....proofs.lemmas.majorant import Rest
from ....proofs.lemmas.pairs import MOST_UNITS_FOR_PAIRS
from ....proofs.lemmas.polarisation import Loss, Polarisation, Relaxation
from ....proofs.methods.quadratic import Quadratic, QuadraticBound, relaxation
from ... import costs
from ...schedule import After, Steps
from ..shared.climb import Climb
from ..shared.floors import (
    MOST_UNITS_FOR_FRESH_FLOORS,
    FloorLadder,
    cell_layout,
    floor_pass,
    floor_terms,
    rough_group_leverage,
)
from ..shared.majorants import Majorant, majorant_round
from ..shared.shifts import better_shift, importance
from .lifts import LiftSearch, lift_round
from .shortlist import Shortlist, shortlist_length
from .tuning import SPARING, Move, Moves, Tuning, for_cells

_ROUNDS = 15
_MOST_EFFECTS_AS_COLUMNS = 30


MOST_EFFECTS_FOR_RIVAL = 100


class QuadraticSearch(Climb):
    """Tunes one choice at a time, wherever the climb stops."""

    def __init__(
        self, condition: Condition, goal: Callable[[], int], known: Callable[[], int]
    ) -> None:
        super().__init__(condition, goal, known)
        self._columns: bool | None = None
        self._start_on(condition)
        if condition.problem.units:  # With groups it goes on gaining for longer.
            self.patience = 0.7

    def _start_on(self, condition: Condition) -> None:
        self._condition, self._problem = condition, condition.problem
        vars(self).pop("_rare_sizes", None)
        self._width = max(1, self._problem.width)
        self._layouts: dict[tuple[int, ...], tuple[Relaxation, FloorLadder]] = {}
        self._tuning = Tuning(pairs=self._problem.n_units <= max(4000, 300 * self._width))
        # Without a floor by pairs, or with no time to try many, small categories had better go.
        costly = self._problem.units and floor_pass(self._problem, self._width) > 1e8
        self._spares_first = bool(costly) or self._problem.n_units > MOST_UNITS_FOR_PAIRS
        if self._spares_first:
            self._tuning = replace(self._tuning, rarity=4.0, pairs=False)
        if block := self._problem.controls.block:
            self._tuning = for_cells(self._tuning, len(block.covered) / block.count)
        if self._problem.units and isinstance(condition, Determinant | Penalised):
            self._tuning = replace(self._tuning, scale=_balanced_scale(condition))
        self._majorant: Majorant | None = None
        self._lifts: LiftSearch | None = None
        self._moves = Moves()
        self._partial = False
        self._bound: QuadraticBound | None = None

    @classmethod
    def leads(cls, condition: Condition) -> float:
        applies = not isinstance(condition, RobustTest) and can_lay_out(condition.problem)
        return 2 * (applies and (not isinstance(condition, Determinant) or condition.is_product))

    @classmethod
    def follows(cls, condition: Condition, reached: int) -> bool:
        block = condition.problem.controls.block
        return bool(cls.leads(condition) and block and block.count <= MOST_EFFECTS_FOR_RIVAL)

    @cached_property
    def _rare_sizes(self) -> Ints:
        return rare_directions(self._problem)[1]

    @property
    def _most_rare(self) -> int:
        """How many directions can become cells before these take much of the margin."""
        condition, block = self._condition, self._problem.controls.block
        if not isinstance(condition, Determinant | Penalised):
            return 0
        cells = np.minimum(self._rare_sizes, block.count if block else 1)
        room = 0.5 * len(condition.left) * float(condition.left[:, 0] @ condition.right[:, 0])
        return int(np.searchsorted(np.cumsum(cells), room))

    def start_from(self, other: Climb, positions: Ints) -> None:
        if isinstance(other, QuadraticSearch) and not other._columns:
            self._tuning = other._tuning
            if other._problem is self._problem and isinstance(self._condition, Determinant):
                self.take_over(other)

    def take_over(self, other: Climb) -> None:
        if isinstance(other, QuadraticSearch) and not isinstance(
            self._condition, Projection | Explained
        ):
            self._tuning, self._majorant = other._tuning, other._majorant
            self._layouts = {
                key: (relaxation(self._condition, polarised.layout), ladder)
                for key, (polarised, ladder) in other._layouts.items()
            }

    def attempt(self, k: int, quick: bool = False) -> Generator[float, None, float]:
        self.last = self.screen = self._bound = None
        if k >= self._problem.n_units:
            return np.inf
        used = yield from self._attempt(self._tuning, k)
        self.screen = self._bound.screen() if quick and self._bound else None
        return used

    def steps(self) -> Steps:
        yield from self._rise()
        problem, block = self._problem, self._problem.controls.block
        few = block and block.count <= _MOST_EFFECTS_AS_COLUMNS and can_write_out(problem)
        # Under uneven weights a few rows move a cell's mean so far that no floor is left.
        if few and not problem.units and self.units == 1 and self._certified < self._highest:
            condition = replace(self._condition, problem=problem.with_dense_controls())
            self._start_on(condition)
            self._columns, self.stalled = True, False
            yield from self._rise()
            self.stalled = True

    def _rise(self) -> Steps:
        if self._highest > 0 and self._problem.summarised:
            yield from self._attempt(replace(self._tuning, sparing=0, pairs=False), self._highest)
        elif self._highest > 0 and costs.is_plainly_linear(self._problem, self._highest):
            yield from self._attempt(replace(self._tuning, sparing=0, rough=True), self._highest)
            self._layouts.clear()  # The check needs as much memory again.
            if self.last:
                self.submit(self.last)
        # A row holds one direction, but a group spreads over several.
        spread = min(self._width, 3 if self._problem.units else 60)
        k = math.ceil(min(0.8 * self._highest, 0.25 * self._problem.n_units / spread))
        if not self._tuning.pairs and self._problem.n_units <= MOST_UNITS_FOR_PAIRS:
            k = yield from self._aim(k)
            self._tuning = replace(self._tuning, pairs=True)
        while self._certified < self._highest:
            k = yield from self._climb(k, 100)
            if self._certified >= self._highest:
                return
            self.stalled = True
            yield After(retuning_wait(self._problem, self._certified / self._highest))
            used = yield from self.retune(k)
            if self._certified < k:
                return
            k = math.ceil(k / math.sqrt(min(max(used, 0.5), 1.0)))

    def _aim(self, k: int) -> Generator[float, None, int]:
        """From a cheaper floor, about where the one by pairs will give way."""
        if (
            self._certified < k <= self._highest
            and 0.7 < (used := (yield from self.attempt(k))) < 1.3
        ):
            return math.ceil(1.35 * k / used)
        return math.ceil(1.35 * (yield from self._climb(k, 3)))

    def retune(self, k: int) -> Generator[float, None, float]:
        """Change one choice at a time until `k` is certified. Returns the best share used."""
        tried = {self._tuning: (yield from self._attempt(self._tuning, k))}
        improved = True
        while improved and tried[self._tuning] >= 1 and self._certified < k:
            improved = False
            for move in self._next_moves(far=tried[self._tuning] > 1.5):
                if self._known() > 1.05 * self.units + 1 and tried[self._tuning] > 1.05:
                    break  # Another method has gone past.
                if self._is_idle(move, k):
                    continue
                while (trial := move(self._tuning)) not in tried and tried[self._tuning] >= 1:
                    tried[trial] = yield from self._attempt(trial, k)
                    paid = tried[trial] < 0.998 * tried[self._tuning]
                    self._moves.record(move, paid)
                    if not paid:
                        break
                    self._tuning, improved = trial, True
        return tried[self._tuning]

    def _next_moves(self, far: bool) -> list[Move]:
        # Each damping needs a floor of its own, which can cost more than all the rest.
        cheap = far and len(self._problem.y) <= MOST_UNITS_FOR_FRESH_FLOORS
        small = self._spares_first and self._rare_sizes.min(initial=10**9) < 20 * self._highest
        return self._moves.in_order(self._partial, cheap, bool(small))

    def _attempt(self, tuning: Tuning, k: int) -> Generator[float, None, float]:
        """Try to certify `k`. Returns the share of the margin that the worst loss uses."""
        polarised, ladder = yield from self._lay_out(tuning, k)
        layout, condition = polarised.layout, self._condition
        self._partial = layout.partial
        floor, method = (
            ladder.rough(k) if tuning.rough else ladder.best(k, tuning.pairs, tuning.rung_offset)
        )
        terms = floor_terms(floor, method, k, tuning.allowance, tuning.stretch)
        matrix, least = safe_floor(floor, terms, k, condition.rounding + layout.rounding)
        yield ladder.work
        ladder.work = 0.0
        if least <= 0:
            return np.inf

        lifts = None
        passes = shortlist_passes(self._problem, k, tuning.rough)
        if layout.damping is not None and isinstance(polarised, Polarisation) and not passes:
            lifts = LiftSearch(polarised, matrix, tuning.scale, terms.stretch, self._lifts)
            self._lifts = lifts
        losses = lifts.losses() if lifts else polarised.losses(matrix, tuning.scale)
        loss = losses(np.zeros(polarised.shift_length))
        round_work = majorant_round(self._problem, loss.vectors.shape[1], layout.partial)
        if loss.margin <= 0 and not lifts:
            return np.inf
        shift, centre, weights, rest = yield from self._settle(
            polarised, losses, loss, tuning, terms.stretch, k, lifts
        )
        if not np.isfinite(weights).all():
            return np.inf
        shift, centre, weights = (values.astype(np.float32) for values in (shift, centre, weights))
        chosen = bool(layout.cells), layout.rare, layout.spared
        try:
            certificate = Quadratic(
                int(k),
                *chosen,
                terms,
                tuning.scale,
                shift,
                centre,
                weights,
                layout.damping,
                rest,
                self._columns,
                lifts.lift if lifts else None,
            )
        except InvalidCertificate:
            return np.inf
        if tuning.rough:
            self.last, self.last_done = certificate, floor
            yield round_work
            return np.nan
        bound = QuadraticBound(condition, polarised, floor, certificate)
        self.last, self.last_done, self._bound = certificate, floor, bound
        slack = bound.slack()
        yield round_work + (
            cell_tables_work(layout.cells) if layout.cells and layout.partial else 0
        )
        if slack > 0 and k >= self.units:
            self.units, self.certificate, self.done = k + 1, certificate, floor
        # A lift trades margin for loss, so its own margin is no yardstick.
        margin = _true_margin(condition) if lifts else bound.full_margin
        used = 1 - slack / margin if margin > 0 else np.inf
        return used if np.isfinite(used) else np.inf

    def _settle(
        self,
        polarised: Relaxation,
        losses: Callable[[Floats], Loss],
        loss: Loss,
        tuning: Tuning,
        stretch: Floats,
        k: int,
        lifts: LiftSearch | None,
    ) -> Generator[float, None, tuple[Floats, Floats, Floats, Rest | None]]:
        """Alternate between the shift and the majorant's centre and weights."""
        layout, free = polarised.layout, self._problem.droppable
        shift: Floats = np.zeros(polarised.shift_length)
        share = tuning.slack_share if layout.partial else 1.0
        work = majorant_round(self._problem, loss.vectors.shape[1], layout.partial)
        # A protected unit is given no say in the centre.
        barred = 0.0 if free.all() else np.where(free, 0, 1e3 * np.abs(loss.linear).max())

        def terms(centre: Floats) -> tuple[Floats, Floats, Floats | float]:
            field = _mean_field(layout, loss, stretch, centre) if layout.partial else 0.0
            vectors = loss.vectors if free.all() else loss.vectors * free[:, None]
            return vectors, loss.linear - barred, field

        if passes := shortlist_passes(self._problem, k, tuning.rough):
            listed = Shortlist(loss.linear - barred, k)
            for _ in range(passes):
                if tuning.shifted:
                    shift = better_shift(polarised, tuning.scale, shift, listed.centre, 1.0)
                    loss = losses(shift)
                listed.settle(*terms(listed.centre), share)
                yield work + shortlist_steps(len(free), k, loss.vectors.shape[1])
            return shift, listed.centre, listed.weights, listed.rest

        majorant = Majorant(loss.vectors * free[:, None], loss.linear - barred, k, self._majorant)
        for remaining in range(_ROUNDS, 0, -1):
            if lifts and _ROUNDS > remaining > _ROUNDS // 3:
                lifts.step(majorant)
                losses = lifts.losses()
                loss = losses(shift)
                yield lift_round(self._problem, loss.vectors.shape[1])
            if tuning.shifted and remaining > _ROUNDS // 3:
                shift = better_shift(polarised, tuning.scale, shift, majorant.centre, 0.5)
                loss = losses(shift)
            vectors, linear, field = terms(majorant.centre)
            majorant.step(vectors, linear + field, share)
            yield work
        self._majorant = majorant if np.isfinite(majorant.weights).all() else self._majorant
        weights = np.maximum(majorant.weights / majorant.weights.max(), 1e-30)
        return shift, majorant.centre, weights, None

    def _rare_count(self, rarity: float, k: int) -> int:
        """How many directions become cells."""
        # Where most units may go, a direction that nearly all of them touch is still not rare.
        most = k + (self._problem.n_units - k) * (1 - 1 / max(rarity, 1))
        rare = int(np.searchsorted(self._rare_sizes, min(rarity * k, most), side="right"))
        if not self._spares_first:
            return rare
        needed = int(np.searchsorted(self._rare_sizes, 1.5 * k, side="right"))
        # Only where some are surely too small is there a tail of others that are nearly so.
        return min(rare, max(needed, self._most_rare)) if needed else 0

    def _is_idle(self, move: Move, k: int) -> bool:
        """Whether it is a change of rarity that makes no other cells."""
        before, after = self._tuning.rarity, move(self._tuning).rarity
        return before != after and self._rare_count(before, k) == self._rare_count(after, k)

    def _lay_out(
        self, tuning: Tuning, k: int
    ) -> Generator[float, None, tuple[Relaxation, FloorLadder]]:
        if isinstance(self._condition, Projection | Explained):
            tuning = replace(tuning, rarity=0, sparing=0, damping=0)
        rare = self._rare_count(tuning.rarity, k)
        key = (
            rare,
            tuning.sparing,
            round(math.log2(k)) if tuning.sparing or tuning.damping else 0,
            tuning.damping,
        )
        if key not in self._layouts:
            layout = enlarged(self._problem, rare)
            for _ in range(5 if tuning.sparing else 0):
                yield cell_layout(self._problem)
                rows = _high_leverage(layout, 2 ** key[2], *SPARING[tuning.sparing])
                if not len(rows):
                    break
                layout = enlarged(self._problem, rare, np.union1d(layout.spared, rows))
            for _ in range(3 if tuning.damping else 0):
                yield cell_layout(self._problem)
                damping = _damped(layout, 2 ** key[2], tuning.damping)
                layout = enlarged(self._problem, rare, layout.spared, damping)
            same = [
                chosen
                for chosen in self._layouts.values()
                if chosen[0].layout.rare == rare
                and chosen[0].layout.damping is layout.damping
                and np.array_equal(chosen[0].layout.spared, layout.spared)
            ]
            if not same:
                if len(self._layouts) * len(self._problem.y) > 2e5:
                    self._layouts.clear()
                polarised = relaxation(self._condition, layout)
                same = [(polarised, FloorLadder(layout, importance(polarised)))]
            self._layouts[key] = same[0]
            yield cell_layout(self._problem)
        return self._layouts[key]


def _true_margin(condition: Condition) -> float:
    assert isinstance(condition, Determinant | Penalised)
    penalty = condition.penalty @ condition.penalty if isinstance(condition, Penalised) else 0.0
    return float(condition.left[:, 0] @ condition.right[:, 0] - penalty)


def _balanced_scale(condition: Determinant | Penalised) -> float:
    """A regressor that is constant within groups adds up there, while an outcome cancels."""
    problem = condition.problem
    x, y = (
        np.linalg.norm(problem.per_unit(problem.controls.basis.vectors * side)) + 1e-12
        for side in (condition.left, condition.right)
    )
    return float(np.clip(np.sqrt(y / x), 0.3, 3))


def _high_leverage(layout: Layout, k: int, row_limit: float, cell_limit: float) -> Ints:
    basis = layout.basis
    high = row_squares(basis.vectors) > min(row_limit / k, 0.5)
    if basis.block and layout.partial:
        exposed = group_leverage(basis.vectors, basis.block) * np.minimum(1, k / basis.block.sizes)
        high |= basis.block.spread(exposed * (basis.block.sizes <= k)) > cell_limit
    return np.flatnonzero(high & layout.problem.per_row(layout.problem.droppable))


def _damped(layout: Layout, k: int, level: int) -> Floats:
    """One more step towards weights under which no unit's leverage is far above `1 / k`."""
    problem, vectors = layout.problem, layout.basis.vectors
    leverage = (
        rough_group_leverage(vectors, problem.units) if problem.units else row_squares(vectors)
    )
    # Groups soon reach the mean, and gain from being made more even still.
    least = 1.3 * 0.8 ** max(level - 3, 0) if problem.units else 1.3
    cap = max(4 * 0.7**level / k, least * float(leverage.mean()))
    step = problem.per_row(cap / np.maximum(leverage * problem.droppable, 1e-30))
    return np.clip(layout.factors**2 * step, 1e-4, 1).astype(np.float32)


def _mean_field(layout: Layout, loss: Loss, stretch: Floats, centre: Floats) -> Floats:
    """What dropping each row adds by moving its cell's means, if the others go as in `centre`."""
    basis = layout.basis
    assert basis.block
    rows, field = basis.block.covered, np.zeros(len(centre))
    codes, root, centre = basis.block.codes[rows], basis.root[rows], centre[rows]

    def in_cell(values: Floats) -> Floats:
        return np.bincount(codes, values).astype(float)[codes]

    weight = root**2
    left = basis.mass[codes] - in_cell(centre * weight) - (1 - centre) * weight
    for factor, values in ((1.0 + stretch[codes], loss.p), (-1.0, loss.q)):
        own = root * values[rows]
        others = in_cell(centre * own) - centre * own
        field[rows] += factor * ratio(own * (own + 2 * others), np.maximum(left, weight))
    return field


def retuning_wait(problem: Problem, share_reached: float) -> float:
    """On large data, the last few percent cost more than all the rest."""
    return (
        1.2 * budgets.budget(problem, 1, 1)
        if share_reached > 0.95 and len(problem.y) > 200_000
        else 0
    )


def shortlist_passes(problem: Problem, k: int, rough: bool) -> int:
    """Passes over all units, with steps on a shortlist between; 0 to iterate on all."""
    least = max(30_000, 3 * shortlist_length(problem.n_units, k))
    if problem.summarised or problem.n_units < least:
        return 0
    return 1 if rough else 3


def shortlist_steps(n_units: int, k: int, width: int) -> float:
    return 12 * (1e5 + shortlist_length(n_units, k) * (30 + 3 * width + width**2 / 8))


def cell_tables_work(cells: Partition) -> float:
    """Cells of one size are tabled together."""
    rows, sizes = len(cells.covered), len(np.unique(cells.sizes))
    return 2e6 + 8e5 * sizes + min(2500 * rows, 5e7 + 300 * rows)
