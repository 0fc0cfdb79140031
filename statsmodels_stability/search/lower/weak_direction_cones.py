"""Search for cones over the few directions in which a Gram floor collapses."""

import itertools
import math
from collections.abc import Callable, Generator, Iterator
from functools import partial

import numpy as np

from ...design.arrays import Floats, Ints, largest, row_squares
from ...design.problem import Problem
from ...proofs.claim import Claim
from ...proofs.conditions import Determinant
from ...proofs.lemmas.cover import Cover
from ...proofs.lemmas.floor import Floor, GramFloor, safe_floor
from ...proofs.lemmas.layout import can_lay_out, enlarged, rare_directions
from ...proofs.methods.quadratic import Quadratic
from ...proofs.methods.weak_direction_cones import (
    MOST_WEAK_DIRECTIONS,
    SHORTEST,
    Split,
    WeakDirectionCones,
    canonical,
)
from ..schedule import Steps
from .shared.board import Board, ProductSearch
from .shared.floors import MOST_UNITS_FOR_FRESH_FLOORS, FloorLadder, cell_layout, floor_terms
from .shared.majorants import majorant_round, threshold
from .shared.shifts import importance

_MOST_GENERATORS = 150
# Cones multiply as the margin runs out, so the first cover aims to use only this share of it.
_FIRST_AIM = 0.95
_PROBED, _ROOMY_NORM = 4, 0.999


MOST_COLUMNS_FOR_WEAK = 60


class WeakDirectionConesSearch(ProductSearch):
    share = 12.0
    _held: tuple[WeakDirectionCones, Floor | None] | None = None

    @staticmethod
    def applies(board: Board, condition: Determinant) -> bool:
        return can_cover_weak(condition.problem)

    def steps(self) -> Steps:
        board, claim = self._board, self._claim
        yield board.first_look()
        yield from itertools.takewhile(
            lambda _: board.problem.units or not board.has_stalled(claim),
            board.after_climb(claim, weak_wait(self._condition.problem)),
        )
        ends = partial(board.reached, claim), partial(board.ledger.whole_goal, claim)
        steps = weak_steps(claim, self._condition, *ends, self._hold)
        yield from board.patience(claim, 5).throughout(steps)
        self.finish()

    def _hold(self, certificate: WeakDirectionCones, floor: Floor | None) -> None:
        """Only the last cover is checked, as that takes a third as long as finding one."""
        self._held, self.units = (certificate, floor), certificate.units + 1

    def finish(self) -> None:
        if self._held and self.units > self._claim.units:
            self._claim.offer(*self._held)
        self._held, self.units = None, 1


def can_cover_weak(problem: Problem) -> bool:
    """Recipes take no account of cell means, so they do poorly where every row moves one."""
    width = problem.width
    moving = problem.controls.block and not problem.nests_block
    return not moving and can_lay_out(problem) and 3 < width <= MOST_COLUMNS_FOR_WEAK


def weak_steps(
    claim: Claim,
    condition: Determinant,
    known: Callable[[], int],
    goal: Callable[[], int],
    offer: Callable[[WeakDirectionCones, Floor | None], None],
) -> Iterator[float]:
    """Offer a cover for each `k` that holds, if a few directions stand out as weak."""
    problem = condition.problem

    def highest() -> int:
        return min(goal(), problem.n_units) - 1

    k = min(max(math.ceil(1.2 * known()), min(goal() // 2, 2 * known())), highest())
    if k < known():
        return
    rare = int(np.searchsorted(rare_directions(problem)[1], 1.5 * k, side="right"))
    layout = enlarged(problem, rare)
    if layout.basis.vectors.shape[1] <= MOST_WEAK_DIRECTIONS:
        return
    directions, shares = weakest(problem, canonical(layout.basis.vectors), k)
    yield weak_directions(problem, directions.shape[1])
    gaps = np.flatnonzero(shares[:-1] > 1.2 * shares[1:])
    if shares[0] < 0.5 or not len(gaps):
        return
    weak = np.clip(directions[: gaps[-1] + 1], -1, 1).astype(np.float32)
    scale = next((c.scale for c in claim.certificates if isinstance(c, Quadratic)), 1.0)
    frame = Split(condition, layout, weak, scale)
    if not frame.length > SHORTEST:
        return
    cover = Recipes(frame, weak)

    # The untilted generator is cheap, and nearly always the one that fails first.
    for _ in range(2):
        used = min(max((yield from cover.probe(k)), 0.3), 2.0)
        k, last = min(max(round(k * (_FIRST_AIM / used) ** 0.8), known()), highest()), k
        if abs(k - last) <= k // 200 or k < known():
            break
    failing = highest() + 1
    # A cover costs much the same at any count, so first ask its worst generators how far to go.
    while known() <= (k := (yield from cover.furthest(k, known(), min(failing - 1, highest())))):
        if certificate := (yield from cover.attempt(k)):
            offer(certificate, cover.floor)
            yield 0.0
            if known() <= k:
                return
            k += 1 + k // 50
        elif cover.is_full:
            return
        else:
            k, failing = k - 1 - k // 50, k - k // 200


def weakest(problem: Problem, vectors: Floats, k: int) -> tuple[Floats, Floats]:
    """Orthogonal directions that `k` units hold the most of, and the share that they hold."""
    directions, shares = [], []
    for _ in range(min(MOST_WEAK_DIRECTIONS + 1, vectors.shape[1])):
        lengths = row_squares(vectors)
        starts = np.linalg.eigh((vectors.T * lengths) @ vectors)[1][:, -3:].T
        found = []
        for direction in starts:
            for _ in range(4):
                held = np.zeros(problem.n_units, dtype=bool)
                held[largest(problem.per_unit((vectors @ direction) ** 2), k)] = True
                rows = vectors[problem.per_row(held & problem.droppable)]
                values, axes = np.linalg.eigh(rows.T @ rows)
                direction = axes[:, -1]
            found.append((values[-1], direction))
        share, direction = max(found, key=lambda pair: pair[0])
        directions.append(direction)
        shares.append(share)
        vectors = vectors - np.outer(vectors @ direction, direction)
    return np.array(directions), np.array(shares)


class Recipes:
    """Generators and their recipes in one frame. Both carry over from one `k` to the next."""

    def __init__(self, frame: Split, weak: Floats) -> None:
        self._frame, self._weak, self._problem = frame, weak, frame.layout.problem
        self._ladder = FloorLadder(frame.layout, importance(frame.whole))
        self._chosen: tuple[int, Floor, str] | None = None
        self._fan = Cover(1 + len(weak))
        self._splits: list[tuple[int, int]] = []
        self._recipes: dict[int, Floats] = {}
        self._norms: dict[int, float] = {}
        self._most_generators = _MOST_GENERATORS

    @property
    def floor(self) -> Floor | None:
        return self._chosen[1] if self._chosen else None

    @property
    def is_full(self) -> bool:
        return len(self._fan.generators) >= self._most_generators

    def probe(self, k: int) -> Generator[float, None, float]:
        """The share of the margin that is used where the weak directions play no part."""
        if not (floor := (yield from self._floor(k))):
            return np.inf
        yield from self._bound(0, k, *floor)
        frame = self._frame
        start = 1 - float(np.sum(frame.terms(self._fan.generators[0])[2] ** 2)) / frame.length**2
        return 1 - (1 - self._norms[0] ** 2) / start if start > 0 else np.inf

    def furthest(self, k: int, least: int, most: int) -> Generator[float, None, int]:
        """From the guess `k`, about the last count in that range at which the generators that are
        likeliest to fail still leave room. Less than `least` if there is none."""
        holds, fails, step = least - 1, most + 1, 1 + k // 25
        while holds + 1 + holds // 100 < fails:
            k = min(max(k, holds + 1), fails - 1)
            if (yield from self._leaves_room(k)):
                holds, k = k, min(k + step, (k + fails + 1) // 2 if fails <= most else most)
            else:
                fails, k = k, max(k - step, (holds + k) // 2)
            step *= 2
        return holds

    def _leaves_room(self, k: int) -> Generator[float, None, bool]:
        if not (floor := (yield from self._floor(k))):
            return False
        for index in self._by_risk()[:_PROBED]:
            yield from self._bound(index, k, *floor)
            if not self._norms[index] < _ROOMY_NORM:
                return False
        return True

    def _by_risk(self) -> list[int]:
        return sorted(range(len(self._fan.generators)), key=lambda g: -self._norms.get(g, 0.99))

    def attempt(self, k: int) -> Generator[float, None, WeakDirectionCones | None]:
        """A certificate against `k` units, if one is found."""
        frame, fan = self._frame, self._fan
        if not (floor := (yield from self._floor(k))):
            return None
        waiting = self._by_risk()
        while True:
            for index in waiting:
                yield from self._bound(index, k, *floor)
                if not self._norms[index] < 0.9995:
                    return None
            norms = np.array([self._norms[g] for g in range(len(fan.generators))])
            reach = fan.reach(norms)
            yield weak_split(len(fan.cones))
            if reach.max() < 1:
                break
            if self.is_full:
                return None
            self._split(fan.cones[reach.argmax()], norms)
            waiting = [len(norms)]
        # A few more rows are not worth a cover of twice the size.
        self._most_generators = min(_MOST_GENERATORS, 2 * len(norms) + 5)
        splits = np.array(self._splits, dtype=np.intp).reshape(-1, 2)
        recipes = np.array([self._recipes[g] for g in range(len(norms))])
        chosen = frame.layout.rare, frame.layout.spared, self._weak
        return WeakDirectionCones(int(k), *chosen, floor[1], frame.scale, splits, recipes)

    def _split(self, cone: Ints, norms: Floats) -> None:
        """Halve the edge that is longest for the room that its ends leave."""
        corners = np.array(self._fan.generators)[cone]
        room = np.arccos(norms[cone])
        excess = np.arccos(np.clip(corners @ corners.T, -1, 1)) - 0.5 * (room + room[:, None])
        np.fill_diagonal(excess, -np.inf)
        first, second = cone[list(np.unravel_index(excess.argmax(), excess.shape))]
        self._splits.append((first, second))
        self._fan.split(first, second)
        self._recipes[len(norms)] = self._recipes[first if norms[first] > norms[second] else second]

    def _floor(self, k: int) -> Generator[float, None, tuple[Floor, GramFloor, Floats] | None]:
        """The floor, its terms and its inverse. A costly floor also serves nearby counts."""
        frame, costly = self._frame, self._problem.n_units > MOST_UNITS_FOR_FRESH_FLOORS
        if not (self._chosen and costly and 0.7 < k / self._chosen[0] < 1.4):
            self._chosen = k, *self._ladder.best(k, True, 0)
        _, floor, method = self._chosen
        terms = floor_terms(floor, method, k, 0.15, 3.0)
        matrix, least = safe_floor(
            floor, terms, k, frame.condition.rounding + frame.layout.rounding
        )
        yield self._ladder.work
        self._ladder.work = 0.0
        return (floor, terms, np.linalg.inv(matrix)) if least > 1e-3 else None

    def _bound(
        self, index: int, k: int, floor: Floor, terms: GramFloor, inverse: Floats
    ) -> Iterator[float]:
        """Tune one generator's recipe by the iteration of `majorants`."""
        frame, problem, z = self._frame, self._problem, self._fan.generators[index]
        own = frame.terms(z)
        vectors, q = own[1] * problem.droppable[:, None], own[2]
        spread = 0.3 * k / problem.n_units * inverse @ (vectors.T @ vectors) @ inverse
        price, shift, moments = frame.unpack(
            self._recipes.get(index, np.zeros(frame.recipe_length))
        )
        if index in self._recipes:
            # The factor only ever loses directions, so a little of the cold start is mixed in.
            spread = 0.1 * spread + moments[1:].T @ moments[1:]
        variances, axes = np.linalg.eigh(spread)
        moments[1:] = (axes * np.sqrt(np.abs(variances))).T
        # More rounds pay only where the norm is near 1, and so forces small cones.
        for rounds, enough in ((5, 0.992), (8, 0.0)):
            for remaining in range(rounds, 0, -1):
                scores, variance = frame.scores(own, shift, moments)
                price = threshold(scores, variance, k, price or None)
                if remaining == 1:
                    break
                weights = np.sqrt((scores - price) ** 2 + variance)
                centre = (1 + (scores - price) / weights) / 2
                gram = (vectors.T / weights) @ vectors
                moments = np.vstack([centre @ vectors, moments[1:] @ gram]) @ inverse
                kept = problem.per_row(1 - centre) * (q - frame.controls @ shift)
                shift = shift + 0.7 * kept @ frame.controls
            recipe = np.nan_to_num(np.r_[price, shift, moments.ravel()])
            self._recipes[index] = np.clip(recipe, -1e6, 1e6).astype(np.float32)
            self._norms[index] = frame.norm(floor, terms, k, z, self._recipes[index])
            yield frame.norm_work + 0.8 * rounds * majorant_round(problem, frame.width, False)
            if not enough <= self._norms[index] < 1.1:
                return


def weak_wait(problem: Problem) -> float:
    """They start from the count that the quadratic certificate has reached by then."""
    if problem.units:  # With groups it goes on gaining for longer.
        return 2.5e9
    return 5e8 + 12 * min(problem.n_units, 12_000) ** 2


def weak_directions(problem: Problem, width: int) -> float:
    return 2 * cell_layout(problem) + 36 * (1e5 + len(problem.y) * (10 + width) + 100 * width**2)


def weak_split(cones: int) -> float:
    return 2e5 + 5e3 * cones
