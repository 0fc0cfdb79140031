"""Search for cones over the few directions in which a Gram floor collapses."""

import math
from collections.abc import Callable, Generator, Iterator

import numpy as np

from ... import costs
from ...design.arrays import Floats, Ints, largest, row_squares
from ...design.problem import Problem
from ...proofs.certificates import MOST_WEAK_DIRECTIONS, GramFloor, Quadratic, WeakCones
from ...proofs.checkers.cells import Cells, can_lay_out, rare_directions
from ...proofs.checkers.floor import Floor, safe_floor
from ...proofs.checkers.weak_cones import SHORTEST, Frame, Simplices, canonical
from ...proofs.claim import Claim
from ...proofs.conditions import Determinant
from .floor_search import FloorLadder, floor_terms
from .majorant_search import threshold

_MOST_GENERATORS = 150
# Cones multiply as the margin runs out, so the first cover aims to use only this share of it.
_FIRST_AIM = 0.95


def can_cover_weak(problem: Problem) -> bool:
    """Recipes take no account of cell means, so they do poorly where every row moves one."""
    width = problem.controls.basis.vectors.shape[1]
    moving = problem.controls.block and not problem.nests_block
    return not moving and can_lay_out(problem) and 3 < width <= costs.MOST_COLUMNS_FOR_WEAK


def weak_steps(
    claim: Claim, condition: Determinant, known: Callable[[], int], goal: Callable[[], int]
) -> Iterator[float]:
    """Offer `claim` a cover for each `k` that holds, if a few directions stand out as weak."""
    problem = condition.problem

    def highest() -> int:
        return min(goal(), problem.n_units) - 1

    k = min(max(math.ceil(1.2 * known()), min(goal() // 2, 2 * known())), highest())
    if k < known():
        return
    rare = int(np.searchsorted(rare_directions(problem)[1], 1.5 * k, side="right"))
    cells = Cells(problem, rare, np.zeros(0, dtype=np.intp))
    if cells.basis.vectors.shape[1] <= MOST_WEAK_DIRECTIONS:
        return
    directions, shares = weakest(problem, canonical(cells.basis.vectors), k)
    yield costs.weak_directions(problem, directions.shape[1])
    gaps = np.flatnonzero(shares[:-1] > 1.2 * shares[1:])
    if shares[0] < 0.5 or not len(gaps):
        return
    weak = np.clip(directions[: gaps[-1] + 1], -1, 1).astype(np.float32)
    scale = next((c.scale for c in claim.certificates if isinstance(c, Quadratic)), 1.0)
    frame = Frame(condition, cells, weak, scale)
    if not frame.length > SHORTEST:
        return
    cover = Cover(frame, weak)

    # The untilted generator is cheap, and nearly always the one that fails first.
    for _ in range(4):
        used = min(max((yield from cover.probe(k)), 0.3), 2.0)
        k, last = min(max(round(k * (_FIRST_AIM / used) ** 0.8), known()), highest()), k
        if abs(k - last) <= k // 200 or k < known():
            break
    failing = problem.n_units
    while known() <= (k := min(max(k, known()), highest(), failing - 1)):
        if certificate := (yield from cover.attempt(k)):
            yield cover.check_work
            claim.offer(certificate)
            if claim.units <= k:
                return
            k += 1 + k // 50
        else:
            k, failing = (known() + k) // 2, k - k // 200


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


class Cover:
    """Generators and their recipes in one frame. Both carry over from one `k` to the next."""

    def __init__(self, frame: Frame, weak: Floats) -> None:
        self._frame, self._weak, self._problem = frame, weak, frame.cells.problem
        self._ladder = FloorLadder(frame.cells, frame.whole.importance)
        self._chosen: tuple[int, Floor, str] | None = None
        self._fan = Simplices(len(weak))
        self._splits: list[tuple[int, int]] = []
        self._recipes: dict[int, Floats] = {}
        self._norms: dict[int, float] = {}

    @property
    def check_work(self) -> float:
        return len(self._norms) * costs.weak_norm(self._problem, self._frame.width)

    def probe(self, k: int) -> Generator[float, None, float]:
        """The share of the margin that is used where the weak directions play no part."""
        if not (floor := (yield from self._floor(k))):
            return np.inf
        yield from self._bound(0, k, *floor)
        frame = self._frame
        start = 1 - float(np.sum(frame.terms(self._fan.generators[0])[2] ** 2)) / frame.length**2
        return 1 - (1 - self._norms[0] ** 2) / start if start > 0 else np.inf

    def attempt(self, k: int) -> Generator[float, None, WeakCones | None]:
        """A certificate against `k` units, if one is found."""
        frame, fan = self._frame, self._fan
        if not (floor := (yield from self._floor(k))):
            return None
        # The generator that came closest last time is the likeliest to fail.
        waiting = sorted(range(len(fan.generators)), key=lambda g: -self._norms.get(g, 0.0))
        while True:
            for index in waiting:
                yield from self._bound(index, k, *floor)
                if not self._norms[index] < 0.9995:
                    return None
            norms = np.array([self._norms[g] for g in range(len(fan.generators))])
            reach = fan.reach(norms)
            yield costs.weak_split(len(fan.cones))
            if reach.max() < 1:
                break
            if len(norms) >= _MOST_GENERATORS:
                return None
            self._split(fan.cones[reach.argmax()], norms)
            waiting = [len(norms)]
        splits = np.array(self._splits, dtype=np.intp).reshape(-1, 2)
        recipes = np.array([self._recipes[g] for g in range(len(norms))])
        layout = frame.cells.rare, frame.cells.spared, self._weak
        return WeakCones(int(k), *layout, floor[1], frame.scale, splits, recipes)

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
        frame, costly = self._frame, self._problem.n_units > costs.MOST_UNITS_FOR_FRESH_FLOORS
        if not (self._chosen and costly and 0.7 < k / self._chosen[0] < 1.4):
            self._chosen = k, *self._ladder.best(k, True, 0)
        _, floor, method = self._chosen
        terms = floor_terms(floor, method, k, 0.15, 3.0)
        matrix, least = safe_floor(floor, terms, k, frame.condition.rounding + frame.cells.rounding)
        yield self._ladder.work
        self._ladder.work = 0.0
        return (floor, terms, np.linalg.inv(matrix)) if least > 1e-3 else None

    def _bound(
        self, index: int, k: int, floor: Floor, terms: GramFloor, inverse: Floats
    ) -> Iterator[float]:
        """Tune one generator's recipe by the iteration of `majorant_search`."""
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
            yield costs.weak_tuning(problem, frame.width, rounds)
            if not enough <= self._norms[index] < 1.1:
                return
