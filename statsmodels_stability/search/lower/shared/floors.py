"""Choose a Gram floor: how far to shrink high-leverage units, and which bound to use."""

import math
from functools import cached_property

import numpy as np

from ....design.arrays import Floats, Partition, largest, ratio, top_sum
from ....design.problem import Problem
from ....design.tall import weighted_gram
from ....proofs.lemmas.floor import (
    MOST_COLUMNS_FOR_QUARTIC,
    Floor,
    GramFloor,
    cell_rates,
    pair_radius,
    small_grams,
)
from ....proofs.lemmas.layout import Layout
from ....proofs.lemmas.pairs import MOST_UNITS_FOR_PAIRS, rows_with_products
from ....proofs.lemmas.priced_floor import Trial, can_price

_SAMPLED_UNITS = 96
_ROUGH_SHARE = 0.2
_SKEWS = (0.25, 0.5)


MOST_UNITS_FOR_FRESH_FLOORS = 2000


def rough_group_leverage(rows: Floats, groups: Partition) -> Floats:
    """Close to `group_leverage` and quicker, but no bound."""
    guesses = np.zeros(groups.count)
    for members, grams in small_grams(rows, groups):
        guesses[members] = (
            _by_powers(grams) if len(members) > 20 else np.linalg.eigvalsh(grams)[:, -1]
        )
    return guesses


def _by_powers(grams: Floats) -> Floats:
    """The mean of the eigenvalues, weighted by their 16th powers."""
    power = grams / (np.einsum("gii->g", grams)[:, None, None] + 1e-300)
    for _ in range(4):
        power = power @ power
    return ratio(np.einsum("gij,gij->g", power, grams), np.einsum("gii->g", power))


class RatedFloor(Floor):
    """A floor with the rough leverages by which it is chosen."""

    @cached_property
    def rough_leverage(self) -> Floats:
        problem = self.layout.problem
        if not problem.units:
            return self.unshrunk_leverage
        whitened = self.vectors @ self.inverse_root
        return rough_group_leverage(whitened, problem.units) * problem.droppable


def floor_terms(
    floor: Floor, method: str, k: int, allowance: float, most_stretch: float
) -> GramFloor:
    """The part of a certificate that describes its floor.

    A cell may raise its rows' price to a little, `allowance / k`, above the going one. It takes
    the least stretch that this pays for, up to `most_stretch`; the rest is charged outright.
    """
    radius = pair_radius(floor, k) if method == "pairs" else 1.0
    stretch, priced = np.zeros((2, 0), dtype=np.float32)
    basis, rates = floor.layout.basis, None
    if basis.block and floor.layout.partial:
        prices = floor.prices(method, k, radius)[1]
        room = prices[largest(prices, k)[-1]] - prices
        # Half the average room: only some of a cell's rows are among the dearest.
        room = 0.5 * basis.block.total(np.maximum(room, 0)) + basis.block.sizes * allowance / k
        affordable = room / np.maximum(floor.cell_leverage * basis.mass, 1e-30)
        stretch = np.clip(1 / np.maximum(affordable - 1, 1e-9), 1e-3, most_stretch).astype(
            np.float32
        )
        priced = np.minimum(1, affordable / (1 + 1 / stretch)).astype(np.float32)
        rates = cell_rates(stretch) * priced
    # A little extra leaves room for the checker's own rounding.
    share = floor.share(method, k, radius, rates) * (1 + 1e-4) + 1e-12
    if not share < 1e30:  # A floor so degenerate that it is no floor.
        radius, share, stretch, priced = 1.0, 1e30, np.ones_like(stretch), np.ones_like(priced)
    price = best_price(floor, k).factor if method == "priced" else None
    return GramFloor(
        floor.shrink, method, min(radius, 1e30), share, stretch, priced, price, floor.skew
    )


def best_price(floor: Floor, k: int) -> Trial:
    """From each axis's `k`th largest group, for as long as steps pay."""
    if k not in floor.trials:
        groups = floor.group_grams()
        mean, along = groups.grams.mean(axis=0), np.sort(np.einsum("gii->ig", groups.grams))
        stretch = np.sqrt(ratio(along[:, -min(k, along.shape[1])], np.diag(mean))).clip(0.3)
        trials: list[Trial] = []
        price = mean * stretch * stretch[:, None]
        while len(trials) < 2 or (len(trials) < 8 and trials[-1].taken < 0.99 * trials[-2].taken):
            factor = np.nan_to_num(groups.factor(price)).clip(-1e3, 1e3).astype(np.float32)
            trials.append(groups.trial(factor, k))
            price = trials[-1].next_price
        floor.trials[k] = min(trials, key=lambda trial: trial.taken)
    return floor.trials[k]


def _rough_share(floor: RatedFloor, k: int) -> float:
    return top_sum(floor.rough_leverage * floor.shrink, k)


class FloorLadder:
    """Floors whose leverages are capped at `2 ** (-rung / 3)`, built as they are needed."""

    def __init__(self, layout: Layout, importance: Floats) -> None:
        self._layout = layout
        vectors = layout.basis.vectors
        self._count, self._width = layout.problem.n_units, vectors.shape[1]
        self._pass_work = floor_pass(layout.problem, self._width)
        self._row_importance = importance
        self._plain = RatedFloor(layout, np.ones(self._count, dtype=np.float32))
        self._rungs: dict[int, RatedFloor] = {}
        self._skews: dict[tuple[RatedFloor, float], RatedFloor] = {}
        # It pays only where a typical group spreads over several directions.
        spread = self._width / max(float(self._plain.rough_leverage.sum()), 1e-30)
        self._pricing = bool(spread > 1.3)
        self._paid: set[tuple[RatedFloor, str]] = set()
        self._estimates: dict[RatedFloor, float] = {}
        self.work = 2 * self._pass_work

    @cached_property
    def _importance(self) -> Floats:
        return weighted_gram(self._layout.basis.vectors, self._row_importance)

    def rough(self, k: int) -> tuple[RatedFloor, str]:
        """A floor in one pass, which is enough where the controls hardly matter."""
        if self._plain.share("leverage", k, 0) <= _ROUGH_SHARE:
            return self._plain, "leverage"
        cap = max(0.7 * _ROUGH_SHARE / k, 2 * self._width / self._count)
        self.work += self._pass_work
        shrink = cap / np.maximum(self._plain.rough_leverage, cap)
        return RatedFloor(self._layout, np.fmax(shrink, 1e-30).astype(np.float32)), "leverage"

    def best(
        self, k: int, pairs: bool, offset: int, skewed: bool = False
    ) -> tuple[RatedFloor, str]:
        """A good floor against `k` units, and the method for it.

        Rungs are rated by a rough measure; `offset` moves that many from the best rated.
        """
        floor, method = self._plain, "leverage"
        if _rough_share(floor, k) > 0.08:
            methods = self._methods(pairs, k)
            rung = round(3 * math.log2(k / 0.6))
            cost = {rung: self._rate(self._rung(rung), methods, k)}
            for step in (2, -2):
                while 0.1 < k * 2 ** (-(rung + step) / 3) < 6 and rung + step not in cost:
                    cost[rung + step] = self._rate(self._rung(rung + step), methods, k)
                    if cost[rung + step][0] >= 0.995 * cost[rung][0] and cost[rung][0] < np.inf:
                        break
                    rung += step
            floor, method = self._rung(rung + offset), cost[rung][1]
            if self._prices_better(floor, k, cost[rung][0]):
                method = "priced"
            elif skewed and not offset:
                floor, method = self._skewed(floor, method, methods, k, cost[rung][0])
        if method == "pairs" and (floor, method) not in self._paid:
            self._paid.add((floor, method))
            self.work += self._pairs_work(rows_with_products(self._count))
        return floor, method

    def _skewed(
        self, start: RatedFloor, method: str, methods: list[str], k: int, rating: float
    ) -> tuple[RatedFloor, str]:
        """The floor with the best skew, where it gives up enough for that to matter."""
        floor, methods = start, [name for name in methods if name != "quartic"]
        if self._width < 2 or self._estimate(start, method, k) < 0.25:
            return floor, method
        for skew in _SKEWS:
            if (start, skew) not in self._skews:
                self._skews[start, skew] = RatedFloor(self._layout, start.shrink, skew)
                self.work += 2 * self._pass_work
            trial, name = self._rate(self._skews[start, skew], methods, k)
            if not trial < 0.97 * rating:
                break
            floor, method, rating = self._skews[start, skew], name, trial
        return floor, method

    def _prices_better(self, floor: RatedFloor, k: int, rival: float) -> bool:
        """Whether the priced floor beats that rating. It is dropped once it has lost."""
        problem = self._layout.problem
        if not (self._pricing and can_price(problem, self._width) and floor.least_variance > 1e-6):
            return False
        if (floor, f"priced {k}") not in self._paid:
            self._paid.add((floor, f"priced {k}"))
            self.work += floor_priced(problem, self._width)
        variances, axes = np.linalg.eigh(best_price(floor, k).floor)
        if variances[0] <= 1e-6:
            return False
        self._pricing = bool(np.trace(axes.T @ self._importance @ axes / variances) < rival)
        return self._pricing

    def _methods(self, pairs: bool, k: int) -> list[str]:
        narrow = self._width <= MOST_COLUMNS_FOR_QUARTIC
        if self._layout.problem.units and self._count * self._width**2 > 2e7:
            return ["leverage"]
        if pairs and self._count <= MOST_UNITS_FOR_PAIRS:
            return ["leverage", "pairs"]
        worthwhile = narrow and (self._count > MOST_UNITS_FOR_PAIRS or self._width <= 10)
        methods = ["leverage", "quartic"] if worthwhile else ["leverage"]
        # On many rows, pairs pay where the trace is large and comes from a few of them.
        few = not self._layout.problem.units and rows_with_products(self._count) > 2 * k
        return methods + ["pairs"] * (pairs and few and _rough_share(self._plain, k) > _ROUGH_SHARE)

    def _pairs_work(self, units: int) -> float:
        return floor_pairs(self._layout.problem, self._width, units)

    def _rate(self, floor: RatedFloor, methods: list[str], k: int) -> tuple[float, str]:
        """How much the floor would magnify the loss, and its best method."""
        share, method = min((self._estimate(floor, method, k), method) for method in methods)
        root = floor.inverse_root
        room = np.einsum("ij,ij->j", root, floor.matrix @ root) - share  # It is diagonal here.
        if not room.min(initial=1.0) > 0 or floor.least_variance < 1e-6:
            return np.inf, method
        return float(np.einsum("ij,ij->j", root, self._importance @ root) @ (1 / room)), method

    def _estimate(self, floor: RatedFloor, method: str, k: int) -> float:
        self.work += floor_share(self._layout.problem)
        if method == "quartic" and (floor, method) not in self._paid:
            self._paid.add((floor, method))
            self.work += floor_quartic(self._layout.problem, self._width)
        if method != "pairs":
            return _rough_share(floor, k) if method == "leverage" else floor.share(method, k, 0)
        if self._count <= 5 * _SAMPLED_UNITS or (floor, method) in self._paid:
            return pair_radius(floor, k)
        # The full bound takes quadratic time, so rungs are compared on a sample.
        if floor not in self._estimates:
            top = largest(floor.rough_leverage, 2 * k + _SAMPLED_UNITS)
            sample = top[np.linspace(0, len(top) - 1, _SAMPLED_UNITS).astype(int)]
            sums = np.sort(floor.pairs.sums(sample, k)[0])
            bound = np.sqrt(k * sums[-max(1, _SAMPLED_UNITS * k // len(top)) :].mean())
            if (taken := rows_with_products(self._count)) < self._count:
                bound = max(bound, _rough_share(floor, taken + k) - _rough_share(floor, taken))
            self._estimates[floor] = float(bound) / max(_rough_share(floor, k), 1e-300)
            self.work += self._pairs_work(_SAMPLED_UNITS)
        return self._estimates[floor] * _rough_share(floor, k)

    def _rung(self, rung: int) -> RatedFloor:
        if rung not in self._rungs:
            cap, floor = 2 ** (-rung / 3), self._plain
            nearest = min(self._rungs, key=lambda other: abs(other - rung), default=None)
            floor = floor if nearest is None else self._rungs[nearest]
            for _ in range(6 if nearest is None else 3):
                # Below the mean leverage, a cap would shrink every unit without end.
                mean = self._width / self._count
                if self._layout.problem.units:
                    mean = float(np.mean(floor.rough_leverage * floor.shrink))
                level = max(cap, 1.1 * mean)
                shrink = level / np.maximum(floor.rough_leverage, level)
                if np.abs(np.log(shrink / floor.shrink)).max() < 0.03:
                    break
                floor = RatedFloor(self._layout, np.fmax(shrink, 1e-30).astype(np.float32))
                self.work += self._pass_work
            self._rungs[rung] = floor
        return self._rungs[rung]


def floor_pass(problem: Problem, width: int) -> float:
    work = 1e5 + len(problem.y) * (20 + 4 * width + width**2 / 5) + (100 * width**2 + width**3)
    if problem.units:
        small = np.minimum(problem.units.sizes, width)
        work += 1e5 * len(set(problem.units.sizes)) + 60.0 * width * float(small.sum())
    return work


def floor_pairs(problem: Problem, width: int, n_units: int) -> float:
    features = width**2 / 2 if problem.units else width
    if n_units >= 1000 and not (problem.units or problem.controls.block):
        n_units //= 3  # The others' sums are plainly small.
    return floor_pass(problem, width) + n_units * problem.n_units * (1.5 + features / 30)


def floor_quartic(problem: Problem, width: int) -> float:
    return floor_pass(problem, width) * width + width**6 / 4


def floor_priced(problem: Problem, width: int) -> float:
    return 4 * (1e5 + problem.n_units * (2e3 + 80 * width**2))


def floor_share(problem: Problem) -> float:
    return 2e4 + 5 * problem.n_units


def cell_layout(problem: Problem) -> float:
    return 2 * problem.refit_work
