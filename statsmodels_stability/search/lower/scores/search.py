"""Search for a certificate that a robust or cluster test keeps its verdict."""

import contextlib
import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ....design.arrays import Floats, Ints, row_squares, top_sum
from ....design.controls.local_columns import split_local
from ....design.problem import Problem
from ....proofs.certificate import InvalidCertificate
from ....proofs.conditions import Condition, Determinant, RobustTest
from ....proofs.lemmas.blocks import Atoms
from ....proofs.lemmas.layout import can_write_out, rare_directions
from ....proofs.methods.scores.certificate import Scores, expand, score_slack
from ....proofs.methods.scores.design import KeptGram, ScoreDesign
from ....proofs.methods.scores.expansion import Expansion, Multipliers, NoFloor, ScoreLoss
from ....proofs.methods.scores.patterns import PatternExpansion, Patterns, count_entries
from ....proofs.methods.scores.pieces import MOST_PIECES, supports
from ..shared.climb import Climb, full_margin
from ..shared.floors import FloorLadder, floor_terms
from ..shared.majorants import Majorant
from .multipliers import MultiplierTuning

_ROUNDS = 5
# Rounds that cost more than this are fewer, and each tunes the multipliers.
_DEAR_ROUND = 5e7
_MAJORANT_STEPS = 5
# The shares of its way to the majorant's centre that the centre may go in a round.
_LEAST_STRIDE, _MOST_STRIDE = 0.3, 0.8
_FAR_OFF = 20


MOST_ROWS_FOR_RIVAL = 6

MOST_PATTERN_ENTRIES = 4e6


# The arguments of `ScoreDesign` after the condition.
_Kind = tuple[bool, bool, int]


class ScoresSearch(Climb):
    """Alternates between the centre, the multipliers and the majorant's weights."""

    caps_others = True
    patience = 1.2

    def __init__(
        self, condition: Condition, goal: Callable[[], int], known: Callable[[], int]
    ) -> None:
        super().__init__(condition, goal, known)
        if isinstance(condition, Determinant):
            condition = RobustTest.of_product(condition)
        assert isinstance(condition, RobustTest)
        self._condition = condition
        self._designs: dict[_Kind, tuple[ScoreDesign, FloorLadder]] = {}
        # Those of a search on the same problem, whose floors can serve again.
        self._earlier: dict[_Kind, tuple[ScoreDesign, FloorLadder]] = {}
        self.centre: Floats = np.zeros(condition.problem.n_units)
        self.multipliers: Multipliers | None = None
        self._majorant: Majorant | None = None
        self._tuned_for = 0
        # The share of the margin that the best certificate uses.
        self._last_used = 1.0
        self._latest: tuple[KeptGram, Patterns | None, float] | None = None
        self.split, self.slack_share, self.rung_offset = 0.5, 0.8, 0
        self.boldness, self._stride = 0.5, _MOST_STRIDE
        # The fewest directions that could not be set aside.
        self._too_rare = math.inf
        # The least count at which an attempt was too far off for any tuning.
        self._hopeless = math.inf

    @classmethod
    def leads(cls, condition: Condition) -> float:
        if isinstance(condition, Determinant) and condition.is_product:
            return 3 if crosses_effects(condition.problem) else 1
        return int(isinstance(condition, RobustTest))

    @classmethod
    def follows(cls, condition: Condition, reached: int) -> bool:
        """Where cell means move."""
        problem = condition.problem
        if not (cls.leads(condition) and problem.controls.block) or problem.units:
            return False
        return reached <= MOST_ROWS_FOR_RIVAL or bool(split_local(problem.controls))

    def hint(self) -> Floats | None:
        return self.centre

    def start_from(self, other: Climb, positions: Ints) -> None:
        if isinstance(other, ScoresSearch):
            self.centre, self.multipliers = other.centre[positions], other.multipliers
            self.split, self.slack_share = other.split, other.slack_share
            self.boldness, self._stride = other.boldness, other._stride
            self._earlier = other._designs if other._problem is self._problem else {}

    def steps(self) -> Iterator[float]:
        k = math.ceil(0.6 * self._highest)
        if len(self._problem.y) > 10_000:  # Too dear to creep up, or to start far too high.
            beyond = min(1.8 * self._certified, math.sqrt(self._certified * self._highest))
            k = max(min(k, self._floored(k) // 2), math.ceil(beyond), 1)
            self.first_power = 1.5 if self._certified > 10 else 1.0
        else:
            k = self._certified + 1 if self._certified else min(k, max(2, 3 * self._floored(1)))
        while self._certified < self._highest:
            k = yield from self._climb(k, 150)
            if self._certified >= self._highest:
                return
            self.stalled = True
            if k >= self._hopeless:
                return
            used = yield from self.retune(k)
            if self._certified < k:
                # The next count may have failed only because its iteration was young.
                for _ in range(3):
                    if (lower := self._certified + 1) < k and used < 1.05:
                        used = yield from self.attempt(lower)
                return
            k = math.ceil(k / math.sqrt(min(max(used, 0.5), 1.0)))

    def _floored(self, k: int) -> int:
        """How many units' leverages leave a floor, in the design for `k`."""
        leverage = np.sort(self._problem.per_unit(row_squares(self._design(k)[0].main)))[::-1]
        return int(np.searchsorted(np.cumsum(leverage), 1.0))

    def retune(self, k: int) -> Generator[float, None, float]:
        best = yield from self.attempt(k)
        moves: list[tuple[str, Callable[[Any], Any]]] = []
        if self._design(k)[0].cells:
            moves += [("split", lambda x: min(2.5 * x, 7)), ("split", lambda x: max(x / 2.5, 0.02))]
        if self._has_local_terms(k):
            moves += [
                ("slack_share", lambda x: max(0.6 * x, 0.15)),
                ("slack_share", lambda x: min(x / 0.8, 1)),
            ]
        if self._widening(k) > 1.2:
            moves += [("boldness", lambda x: min(2.5 * x, 4)), ("boldness", lambda x: x / 4)]
        rungs = [("rung_offset", lambda x: x + 2), ("rung_offset", lambda x: x - 2)]
        # Where one more unit takes most of the margin, it is the floor that gave way.
        moves = [*rungs[::-1], *moves] if k > 3 and self._last_used < 0.5 else [*moves, *rungs]
        # Tuning seldom gains more than this, and a step that gains little is not repeated.
        for name, move in moves:
            while 1 <= best < 1.6:
                before = getattr(self, name), self.centre, self.multipliers
                setattr(self, name, move(before[0]))
                used = yield from self.attempt(k, quick=True)
                if not used < best:
                    setattr(self, name, before[0])
                    self.centre, self.multipliers = before[1:]
                best, gained = min(best, used), used < 0.97 * best
                if not gained:
                    break
        for _ in range(3):  # A near miss may only need the iteration to go on.
            if 1 <= best < 1.02:
                best = min(best, (yield from self.attempt(k)))
        return best

    def _has_local_terms(self, k: int) -> bool:
        return not all(clusters.whole for clusters in self._design(k)[0].clusters)

    def _design(self, k: int) -> tuple[ScoreDesign, FloorLadder]:
        condition, problem = self._condition, self._problem
        block, absorbed = problem.controls.block, True
        if block and not problem.nests_block and can_write_out(problem):
            # As columns they are exact, where absorbed they would be bounded loosely or not at all.
            nested = all(groups and block.is_nested_in(groups) for groups in condition.clusters)
            ample = block.count <= 60 and Atoms(problem, block).sizes.min() > 3 * k
            divides = condition.leverage_power and not condition.supporting[0]
            absorbed = not (divides or (ample and not nested))
        if rare := self._rare(k, absorbed):
            with contextlib.suppress(InvalidCertificate):
                return self._built(absorbed, False, rare)
            self._too_rare = rare
        listed = self._built(absorbed, True, 0)
        if not listed[0].local.size or count_entries(listed[0], k) <= MOST_PATTERN_ENTRIES:
            return listed
        return self._built(absorbed, False, 0)

    @cached_property
    def _holders(self) -> Ints:
        """For each rare direction, the units that it touches, or all if one is protected."""
        problem = self._problem
        directions, sizes = rare_directions(problem)
        exposed = [problem.droppable[problem.unit_of_row[d.rows]].all() for d in directions]
        return np.where(exposed, sizes, problem.n_units)

    def _rare(self, k: int, absorbed: bool) -> int:
        """How many directions to set aside: those that `k` units can empty, or nearly so."""
        problem, holders = self._problem, self._holders
        needed = int(np.flatnonzero(holders <= k + 1).max(initial=-1)) + 1
        if not needed or self._condition.leverage_power:
            return 0
        moving = absorbed and bool(problem.controls.block) and not problem.nests_block
        if moving and (problem.units or self._built(absorbed, True, 0)[0].local.size):
            return 0
        wanted = int(np.flatnonzero(holders <= 2 * k + 3).max()) + 1
        # A piece costs about as much of the margin as a typical row.
        room = min(MOST_PIECES, 0.5 * len(problem.y) * full_margin(self._condition, k))
        for rare in (wanted, needed):
            if rare < self._too_rare and holders[rare - 1] <= room:
                if len(supports(problem, rare, moving)) <= room:
                    return rare
                self._too_rare = rare
        return 0

    def _built(self, *kind: Any) -> tuple[ScoreDesign, FloorLadder]:
        if kind not in self._designs:
            design = ScoreDesign(self._condition, *kind)
            earlier, ladder = self._earlier.get(kind, (None, None))
            if not (earlier and ladder and np.array_equal(earlier.columns, design.columns)):
                importance = self._condition.influence**2 + self._condition.errors**2
                ladder = FloorLadder(design.layout, importance)
            self._designs[kind] = design, ladder
        return self._designs[kind]

    def _widening(self, k: int) -> float:
        """Where the certificate barely holds, all that the first order leaves of the margin goes to
        further terms. About the share `boldness` of those shrinks as `σ` widens."""
        test, full = self._condition, full_margin(self._condition, k)
        estimate = float(test.influence @ test.outcome)
        if test.role != "supports" or not 0 < full < 0.999 * estimate:
            return 1.0
        first_order = top_sum(self._problem.per_unit(test.influence * test.outcome), k)
        sigma, widening = estimate - full, 1.0
        for _ in range(8):
            left = full - first_order - sigma * (widening + 1 / widening - 2) / 2
            best = math.sqrt(1 + 2 * self.boldness * max(left, 0) * widening / sigma)
            widening = min((widening + best) / 2, 100.0)
        return widening

    def attempt(self, k: int, quick: bool = False) -> Generator[float, None, float]:
        self.last = self.screen = None
        if not np.isfinite(self._condition.factors(k, False)).all():
            return np.inf
        if not quick and not 0.7 * self._tuned_for <= k <= 1.4 * self._tuned_for + 1:
            # A start that was tuned for a distant count is worse than none.
            self.centre, self.multipliers, self._majorant = 0 * self.centre, None, None
        rounds, self._tuned_for = 2 if quick else 3 if self.multipliers else _ROUNDS, k
        try:
            used = yield from self._attempt(int(k), rounds)
        except (NoFloor, InvalidCertificate, np.linalg.LinAlgError):
            return np.inf
        if _FAR_OFF < used < np.inf:
            self._hopeless = min(self._hopeless, k)
        return used

    def sharpen_screen(self) -> Iterator[float]:
        """Retune the latest certificate for the bulk of the sets, and not for the worst."""
        if not (isinstance(self.last, Scores) and self._latest):
            return
        (gram, patterns, work), centre, split = self._latest, self.last.centre / 2, 0.15
        split = split if patterns else self.split
        expansion = expand(gram, patterns, centre.astype(np.float64), split, 1.0)
        tuning = MultiplierTuning(expansion, self.centre, np.ones(len(centre)))
        found = tuning.improved(
            tuning.feasible(self.last.multipliers, split, 1.0), 12, typical=True
        )
        self.last = replace(self.last, centre=centre, multipliers=found)
        self.screen = score_slack(expansion, self.last)[1]
        yield work + multiplier_tuning(self._problem, len(gram.gram))

    def _attempt(self, k: int, rounds: int) -> Generator[float, None, float]:
        problem, (design, ladder) = self._problem, self._design(k)
        free, width = problem.droppable, design.columns.shape[1]
        pairs = problem.n_units <= max(6000, 300 * width) or not problem.units
        floor, method = ladder.best(k, pairs, self.rung_offset, skewed=True)
        terms = floor_terms(floor, method, k, 0, 1)
        entries = count_entries(design, k)
        patterns = Patterns(design, k) if entries <= MOST_PATTERN_ENTRIES else None
        gram = KeptGram(design, floor, terms, k, patterns.refitted if patterns else 0.0)
        yield ladder.work
        ladder.work = 0.0
        if not (gram.least > 1e-6 and np.isfinite(design.factors(k)).all()) or free.sum() <= 1:
            return np.inf

        centre = self.centre * min(1, k / max(self.centre.sum(), 1e-9)) * free
        multipliers, majorant, weights = self.multipliers, None, np.ones(problem.n_units)
        share = min(1.0, self.slack_share * (1 if design.cells else 1.25))
        round_work = score_round(problem, width, self._has_local_terms(k), bool(design.cells))
        round_work += pattern_round(entries, len(patterns.buckets)) if patterns else 0
        self._latest, widening = (gram, patterns, round_work), self._widening(k)
        tuned = {(rounds + 1) // 2, 1 if self.multipliers is None else -1}
        if round_work > _DEAR_ROUND:
            rounds = 2 if self.multipliers else 3
            tuned = set(range(1, rounds + 1))
        last_move = None
        for done in range(rounds + 1):
            centre = centre.astype(np.float32).astype(np.float64)
            expansion = expand(gram, patterns, centre, self.split, widening)
            yield round_work
            if not np.isfinite(expansion.terms.curvature).all():
                return np.inf
            tuning = MultiplierTuning(expansion, centre, weights)
            multipliers = tuning.feasible(multipliers, self.split, widening)
            if done in tuned:
                multipliers = tuning.improved(multipliers, 12)
                yield multiplier_tuning(problem, width)
            loss = expansion.loss(multipliers)
            if loss is None:
                return np.inf
            vectors = loss.vectors if free.all() else np.asfortranarray(loss.vectors[free])
            linear = loss.linear + _mean_field(expansion, loss, multipliers, centre)
            linear = linear[free] + vectors @ (2 * loss.offset)
            if majorant is None or done in tuned:  # Tuning changes the vectors' axes.
                count, start = min(k, len(linear) - 1), centre[free] if centre.any() else None
                majorant = Majorant(vectors, linear, count, majorant or self._majorant, start)
            for _ in range(_MAJORANT_STEPS):
                majorant.centre = centre[free] if centre.any() else majorant.centre
                majorant.step(vectors, linear, share)
            weights[free] = majorant.weights
            if not np.isfinite(weights).all():
                return np.inf
            if done < rounds:
                move = majorant.centre - centre[free]
                if last_move is not None:
                    self._stride = _next_stride(self._stride, last_move, move)
                last_move = move if centre.any() else None
                centre[free] += (self._stride if centre.any() else 1.0) * move

        assert multipliers
        self.centre, self.multipliers, self._majorant = centre, multipliers, majorant
        scaled = np.maximum(weights / weights[free].max(), 1e-30).astype(np.float32)
        self.last = Scores(
            k,
            design.absorbed,
            bool(patterns),
            terms,
            multipliers,
            centre.astype(np.float32),
            scaled,
            design.rare or None,
        )
        self.last_done = floor
        slack, self.screen = score_slack(expansion, self.last)
        yield score_tables(problem, self._has_local_terms(k))
        if slack > 0 and k >= self.units:
            self.units, self.certificate, self.done = k + 1, self.last, floor
        full = full_margin(self._condition, k)
        used = 1 - slack / full if full > 0 and np.isfinite(slack) else np.inf
        self._last_used = used if self.certificate is self.last else self._last_used
        return used


def _next_stride(stride: float, before: Floats, after: Floats) -> float:
    """Aitken's relaxation, from two moves. It is short where the centre swings between sets."""
    change = after - before
    best = -stride * float(before @ change) / (float(change @ change) + 1e-30)
    return min(max(best, _LEAST_STRIDE), _MOST_STRIDE)


def _mean_field(
    expansion: Expansion, loss: ScoreLoss, multipliers: Multipliers, centre: Floats
) -> Floats:
    """What dropping each unit adds to the local terms, if the others go as in `centre`."""
    field, atoms = np.zeros(len(centre)), expansion.design.cells
    if isinstance(expansion, PatternExpansion):
        for bucket, (values, _) in zip(expansion.patterns.buckets, expansion.residues, strict=True):
            pairs = bucket.dropped.sum(axis=1) == 2
            members, own, shared = bucket.dropped[pairs], centre[bucket.units], values[:, pairs]
            field[bucket.units] = (shared * (own @ members.T)) @ members - own * (shared @ members)
        return field
    for term in expansion.terms.cluster_squares:
        field += term.price * term.atoms.per_unit(term.values**2) * (1 - 2 * centre)
    if atoms:
        vectors, coefficients = expansion.moving_vectors(loss.mixing, multipliers)
        root, cells = expansion.design.root, atoms.groups
        removed = expansion.design.problem.per_row(centre)[:, None] * root[:, None]
        own, mass, part = (
            atoms.total(vectors * root[:, None]),
            atoms.total(root**2),
            centre[atoms.unit],
        )
        others = cells.total(removed * vectors)[atoms.group] - part[:, None] * own
        left = cells.total(root**2 - removed[:, 0] * root)[atoms.group] - (1 - part) * mass
        moved = (coefficients.T[atoms.group] * own * (own + 2 * others)).sum(axis=1)
        field += atoms.per_unit(moved / np.maximum(left, mass))
    return field


def score_round(problem: Problem, width: int, local: bool, cells: bool) -> float:
    each = 100 + (35 + 20 * local + 20 * cells) * width + width**2 / 2 + 150 * local + 1000 * cells
    return 1e6 + 5e5 * local + 3e6 * cells + len(problem.y) * each + 40 * width**3


def pattern_round(entries: float, n_buckets: int) -> float:
    return 1e6 * n_buckets + 15 * entries


def multiplier_tuning(problem: Problem, width: int) -> float:
    return 15 * (2e5 + 8 * width**3) + len(problem.y) * width * (12 + width / 2)


def score_tables(problem: Problem, local: bool) -> float:
    return 3e5 + local * (3e6 + 1500 * len(problem.y))


def crosses_effects(problem: Problem) -> bool:
    """Whether fixed effects cut across the groups, so that they are slow as columns."""
    return bool(problem.controls.block and problem.units and not problem.nests_block)
