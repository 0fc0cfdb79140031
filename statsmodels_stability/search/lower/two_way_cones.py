"""Search for a two-way certificate: tune its floor at the fit itself, then split cones."""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...design.arrays import Floats, largest, top_sum
from ...proofs.conditions import Determinant
from ...proofs.lemmas.cover import MOST_CONES, Cover
from ...proofs.methods.two_way_cones.certificate import (
    MOST_GENERATORS,
    Losses,
    TwoWayCones,
    generator_work,
    split_work,
)
from ...proofs.methods.two_way_cones.floor import Crossed, Crossing, crossing_of, shares
from .. import costs
from ..schedule import After, Steps
from .shared.board import Board, ProductSearch
from .shared.floors import cell_layout

_SPLITS_A_ROUND = 6


# They wait for the quadratic certificate, which also bounds fractional removals, but no longer.
TWO_WAY_WAITS_AT_MOST = 3e8


class TwoWayConesSearch(ProductSearch):
    share = 6.0
    _refinement: "TwoWayRefinement | None" = None

    @staticmethod
    def applies(board: Board, condition: Determinant) -> bool:
        return bool(board.problem.controls.block and not board.problem.units)

    def steps(self) -> Steps:
        board, claim = self._board, self._claim
        yield After(costs.POLL)
        yield from board.after_climb(claim, TWO_WAY_WAITS_AT_MOST)
        if not (crossing := crossing_of(self._condition.problem)):
            return
        yield cell_layout(board.problem)
        ends = partial(board.ledger.whole_goal, claim), partial(board.reached, claim)
        self._refinement = TwoWayRefinement(self._condition, crossing, *ends)
        for work in self._refinement.steps():
            yield work
            board.schedule.reserve(two_way_check_seconds(work))
        self.finish()

    def finish(self) -> None:
        certificate, self._refinement = self._refinement and self._refinement.certificate, None
        if certificate and certificate.units >= self._claim.units:
            self._claim.offer(certificate)


@dataclass(frozen=True)
class TwoWayTuning:
    """The floor's choices. A period's cap is what `moved`, `uneven` and `room` leave."""

    moved: float = 0.15
    uneven: float = 0.04
    room: float = 0.15
    scale: float = 1.0


class Priced(NamedTuple):
    """A bound at one generator. `relative` is its price over the going score there."""

    base: float
    price: float
    shift: Floats
    relative: float

    def loss(self, k: int) -> float:
        return self.base + self.price * k


class TwoWayRefinement:
    """An anytime search. `certificate` holds the best so far, not yet checked.

    Parameters
    ----------
    goal, known
        Return the lower bound at which to stop, and the one that other methods have reached.
    """

    def __init__(
        self,
        condition: Determinant,
        crossing: Crossing,
        goal: Callable[[], int],
        known: Callable[[], int],
    ) -> None:
        self._condition, self._crossing, self._goal, self._known = condition, crossing, goal, known
        self._n_others = crossing.others.shape[1]
        self._work = generator_work(condition.problem, crossing.periods.count)
        self._tuning = TwoWayTuning(uneven=0.04 if crossing.leverage.max() > 1e-9 else 1e-4)
        self._pole = Priced(np.inf, 0.0, np.zeros(crossing.shifts.shape[1]), 0.7)
        self.certificate: TwoWayCones | None = None

    @property
    def _highest(self) -> int:
        return min(self._goal(), self._condition.problem.n_units) - 1

    def steps(self) -> Iterator[float]:
        horizon = yield from self._reach()
        # The nearer the loss is to its limit, the more cones it takes, and more so with each axis.
        horizon = min(math.ceil(horizon * (1 - 0.02 * max(0, self._n_others - 1))), self._highest)
        if horizon >= self._known():
            yield from self._cover(horizon)

    def _reach(self) -> Generator[float, None, int]:
        """About the most rows that can be ruled out with the other controls held still."""
        k, best, retunes = self._known(), 0, 0
        while best < k <= self._highest:
            used = yield from self._used(self._tuning, k)
            if used >= 1 and retunes < 3 and (best or used < 3):
                used, retunes = (yield from self._retune(k, used)), retunes + 1
            if used < 1:
                best, k = k, min(max(k + 1, int(k / max(used, 0.5))), self._highest)
            else:
                k = (best + k) // 2 if best else 0
                if k - best < best // 50:
                    break
        return best

    def _retune(self, k: int, used: float) -> Generator[float, None, float]:
        """Change one choice at a time, once each, while that helps."""
        steps = {"room": 1.5, "moved": 1.35, "scale": 1.1}
        if self._tuning.uneven > 1e-4:
            steps["uneven"] = 1.8
        for name, step in steps.items():
            for factor in (step, 1 / step):
                start = self._tuning
                for _ in range(4):
                    value = getattr(self._tuning, name) * factor
                    trial = replace(self._tuning, **{name: value})
                    if not (tried := (yield from self._used(trial, k))) < used - 0.002:
                        break
                    self._tuning, used = trial, tried
                if self._tuning is not start:
                    break
        return used

    def _losses(self, tuning: TwoWayTuning, k: int) -> tuple[Crossed, Losses] | None:
        if not 1e-4 <= min(tuning.moved, tuning.uneven) <= max(tuning.moved, tuning.uneven) < 1:
            return None
        uneven = top_sum(self._crossing.leverage, k)
        share = 1 - tuning.moved - tuning.uneven - uneven - math.sqrt(uneven)
        for fallback in (1.0, 0.75, 0.5):
            # Off a round figure, where rounding would decide how many rows the cap allows.
            cap = fallback * max(share - tuning.room, 0.05) + 1e-6 * math.pi
            crossed = Crossed(int(k), tuning.moved, tuning.uneven, cap)
            if floor := shares(self._crossing, crossed):
                return crossed, Losses(self._condition, self._crossing, floor, tuning.scale)
        return None

    def _used(self, tuning: TwoWayTuning, k: int) -> Generator[float, None, float]:
        """The share of the margin that the worst loss uses at the fit itself."""
        yield self._work
        if not (found := self._losses(tuning, k)):
            return np.inf
        losses, first = found[1], self._pole.base == np.inf
        margin = 1 - float(losses.q @ losses.q)
        pole = np.eye(1 + self._n_others)[0]
        priced = yield from self._price(losses, pole, k, self._pole, 5 if first else 3)
        used = 1 - (1 - priced.loss(k)) / margin if margin > 0 else np.inf
        if used < 1.1 or (first and used < np.inf):
            self._pole = priced
        return used

    def _price(
        self, losses: Losses, generator: Floats, k: int, start: Priced, rounds: int
    ) -> Generator[float, None, Priced]:
        """Move the price until about `k` rows go, and the shift towards the rows kept."""
        scores = (losses.axes @ generator) ** 2
        going = float(scores[largest(scores, 2 * k)[k // 2 :]].mean()) + 1e-30
        relative, shift, tried = start.relative, start.shift, []
        for _ in range(rounds):
            # A saved proof holds single precision.
            price, shift = float(np.float32(min(relative * going, 1.0))), shift.astype(np.float32)
            worst = losses.at(generator, price, shift.astype(np.float64))
            yield self._work
            tried.append(Priced(worst.base, price, shift, relative))
            relative *= float(np.clip((worst.wanted + 1) / (k + 1), 0.5, 2)) ** 0.4
            if generator[0] > 0.3 and worst.base < np.inf:
                step = 0.7 / generator[0] * (worst.left @ self._crossing.shifts)
                shift = (shift + step).clip(-1e3, 1e3)
        return min(tried, key=lambda priced: priced.loss(k))

    def _cover(self, horizon: int) -> Iterator[float]:
        """Raise `k` towards the horizon, splitting the cones that fail at each."""
        if not (found := self._losses(self._tuning, horizon)):
            return
        (crossed, losses), cover = found, Cover(1 + self._n_others)
        bounds: list[Priced] = []
        for generator in cover.generators:
            bounds.append((yield from self._price(losses, generator, horizon, self._pole, 3)))
        splits: list[tuple[int, int]] = []
        retuned: set[tuple[int, int]] = set()
        k = self._known()
        while (k := max(k, self._known())) <= min(horizon, self._highest):
            values = np.array([bound.loss(k) for bound in bounds])
            if not values[worst := int(values.argmax())] < 1 - 1e-6:
                if (worst, k) in retuned:
                    return
                retuned.add((worst, k))
                generator = cover.generators[worst]
                bounds[worst] = yield from self._price(losses, generator, k, bounds[worst], 6)
                continue
            edges = _weakest_edges(cover, values)
            yield two_way_cones(len(cover.cones))
            if not edges:
                prices = np.array([bound.price for bound in bounds], dtype=np.float32)
                shifts = np.array([bound.shift for bound in bounds])
                made = np.array(splits, dtype=np.intp).reshape(-1, 2)
                self.certificate = TwoWayCones(
                    int(k), crossed, self._tuning.scale, made, prices, shifts
                )
                k += 1 + max(0, horizon - k) // 6
            for first, second in edges:
                if len(bounds) >= MOST_GENERATORS or 2 * len(cover.cones) > MOST_CONES:
                    return
                cover.split(first, second)
                splits.append((first, second))
                ends = bounds[first], bounds[second]
                start = ends[0]._replace(
                    shift=(ends[0].shift + ends[1].shift) / 2,
                    relative=math.sqrt(ends[0].relative * ends[1].relative),
                )
                # Only where the loss is near its limit is a second round worth its cost.
                rounds = 1 + int(min(values[first], values[second]) > 0.9)
                generator = cover.generators[-1]
                bounds.append((yield from self._price(losses, generator, horizon, start, rounds)))
                # The check repeats both.
                yield self._work + 2 * split_work(len(cover.cones))


def _weakest_edges(cover: Cover, losses: Floats) -> list[tuple[int, int]]:
    """Of the edges that are weakest in some failing cone, the few weakest."""
    cones = cover.cones[~cover.holds(np.sqrt(np.maximum(losses, 0)))]
    if not len(cones):
        return []
    corners, roots = cover.generators[cones], np.sqrt(np.maximum(losses, 0))[cones]
    spare = corners @ corners.transpose(0, 2, 1) - roots[:, :, None] * roots[:, None, :]
    first, second = np.triu_indices(cones.shape[1], 1)
    spare = spare[:, first, second]
    edges: list[tuple[int, int]] = []
    for cone in np.argsort(spare.min(axis=1), kind="stable")[: 10 * _SPLITS_A_ROUND]:
        # A cone that an earlier split will cut may then hold.
        if len(edges) < _SPLITS_A_ROUND and not any(set(e) <= set(cones[cone]) for e in edges):
            edge = spare[cone].argmin()
            edges.append((int(cones[cone, first[edge]]), int(cones[cone, second[edge]])))
    return edges


def two_way_check_seconds(work: float) -> float:
    """The final check repeats about a third of the search."""
    return 4e-10 * work


def two_way_cones(n_cones: int) -> float:
    return 3e5 + 1500 * n_cones
