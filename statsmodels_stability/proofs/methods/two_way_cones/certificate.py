"""Check a two-way certificate: two crossed blocks are cells, and cones cover the other controls.

The numerator is `R(p) - R(q)`, as in `polarisation`; scale both so that `|p| = 1`. For `z = (t, c)`
let `p_z = t p + others·c`, so that `|p_z| = |z|`, and let `R₂` partial out the two blocks alone.
The numerator stays positive if, for every `z` but zero,

    loss(z) = |z|² - R₂(p_z) + t² R(q) < |z|².

Under any one removal the loss is a positive semidefinite form, so `cover` extends bounds at the
generators to their cones. The other controls need no Gram floor.

At a generator, `floor` bounds `|z|² - R₂` by a score a row and a term `S² / W` a cell.
That is at most `(low + high) S - low high W` for the range `low..high` that holds `S / W`, so it is
at most the largest of these chords, each of which is linear in the removal. `R(q)` is at most the
kept `Σ (q - r μ)²`, after any shift along the controls and for any `μ` a panel and chord. Rows that
a lost period really keeps are charged their largest such square.

Every row costs `price`, and each panel takes its best chord and rows. A row's `spare` is a rise in
its score that, given to all rows at once, lifts no chord above the best. So the periods may charge
it. A knapsack shares the rows among them, where a lost period takes one row more than its cap.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ....design.arrays import Floats, Ints, Mask
from ....design.problem import Problem
from ...allowance import Allowance
from ...certificate import (
    Certificate,
    Checked,
    InvalidCertificate,
    require,
    require_count,
    require_reals,
    require_splits,
)
from ...conditions import Condition, Determinant
from ...lemmas.blocks import worst_split
from ...lemmas.cover import Cover
from ...lemmas.polarisation import halves
from .floor import Crossed, Crossing, Shares, crossing_of, shares

MOST_GENERATORS = 2000


def _chords(ratio: float, count: int) -> tuple[Floats, Floats]:
    """`low + high` and `low high` for ranges that cover -1..1, finer towards zero."""
    half = (1 + 1e-9) * ratio ** np.arange(count)
    knots = np.concatenate([-half, [0.0], half[::-1]])[:, None]
    return knots[:-1] + knots[1:], knots[:-1] * knots[1:]


_PANEL_CHORDS, _PERIOD_CHORDS = _chords(0.6, 8), _chords(0.5, 6)


class Worst(NamedTuple):
    """The loss at a generator is at most `base + price k`.

    The rest guides a search: about how many rows would go at this price, and the `q` left kept.
    """

    base: float
    wanted: float
    left: Floats


class Losses:
    """Bounds on the loss at any generator, against at most `floor.horizon` rows."""

    def __init__(
        self, condition: Determinant, crossing: Crossing, floor: Shares, scale: float
    ) -> None:
        self.crossing, self.floor = crossing, floor
        p, q = halves(np.hstack([condition.left, condition.right]), scale)
        length = float(np.linalg.norm(p))
        self.axes, self.q = np.column_stack([p / length, crossing.others]), q / length
        gain = 2 + floor.stretch.max() + floor.growth.max() + 1 / floor.room.min()
        self._rounding = condition.rounding + crossing.rounding
        self._gain, self._size = 8 * float(gain), (scale + 1 / scale) / length

    def at(self, generator: Floats, price: float, shift: Floats) -> Worst:
        p = self.axes @ generator
        q = generator[0] * (self.q - self.crossing.shifts @ shift)
        by_panel, spare, squares, dropped, left = self._panels(p, q, price)
        by_period = self._periods(p, spare, squares, price)
        size = self._gain * (1 + self._size + np.abs(shift).sum()) ** 2 + price * len(p)
        base = by_panel + by_period + self._rounding * float(size)
        wanted = dropped.sum() + by_period / max(price, 1e-60)
        return Worst(base if np.isfinite(base) else np.inf, wanted, left)

    def _panels(
        self, p: Floats, q: Floats, price: float
    ) -> tuple[float, Floats, Floats, Mask, Floats]:
        crossing, (slopes, products) = self.crossing, _PANEL_CHORDS
        panels, root, weight, mass = (
            crossing.panels,
            crossing.root,
            crossing.weight,
            crossing.panel_mass,
        )
        codes = panels.codes
        grown = p * np.sqrt(1 + self.floor.stretch)[codes]
        # A panel's sum is zero, so S / W is minus a mean of its kept rows.
        reach = panels.largest(np.abs(grown / root))
        scores = p * p * (1 + self.floor.growth) - price
        parts = np.column_stack([reach[codes] * root * grown, reach[codes] ** 2 * weight, scores])
        gone = parts @ np.hstack([slopes, products, np.ones_like(slopes)]).T
        start = -np.outer(reach**2 * mass, products)

        # Any μ will do. This one is a step towards the mean of the rows kept.
        stays = 1.0 * (gone < (q * q)[:, None])
        means = panels.total(stays * (root * q)[:, None]) / mass[:, None]
        misses = q[:, None] - root[:, None] * means[codes]
        squares = misses * misses
        rows = np.maximum(gone, squares)
        values = panels.total(rows) + start
        best = values.max(axis=1)
        gaps = (best[:, None] - values) / panels.sizes[:, None]
        spare = (rows - gone + gaps[codes]).min(axis=1)
        chosen = np.arange(len(p)), values.argmax(axis=1)[codes]
        dropped = gone[chosen] > squares[chosen]
        # A steep chord is a difference of large terms.
        error = self._rounding * float(np.abs(start).sum())
        return float(best.sum()) + error, spare, squares, dropped, misses[chosen] * ~dropped

    def _periods(self, p: Floats, spare: Floats, squares: Floats, price: float) -> float:
        crossing, floor, (slopes, products) = self.crossing, self.floor, _PERIOD_CHORDS
        periods, caps, mass = crossing.periods, floor.caps, crossing.period_mass
        each, sums = np.arange(periods.count), crossing.root * p
        most = np.maximum(*(crossing.running_top(sign * sums)[each, caps] for sign in (1, -1)))
        reach = most / (floor.room * mass)
        own = reach[periods.codes]
        parts = np.vstack([own * sums, own**2 * crossing.weight, -spare])
        parts = np.hstack([parts, np.zeros((3, 1))])[:, crossing.rows_by_period]
        gains = np.tensordot(np.hstack([slopes, products, np.ones_like(slopes)]), parts, 1)
        gains = np.sort(np.maximum(gains, 0), axis=2)[:, :, ::-1][:, :, : caps.max()]
        start = -products * reach**2 * floor.period_share * mass
        # Column j bounds the loss of j rows, and the column after the cap that of a lost period.
        table = np.zeros((periods.count, caps.max() + 2))
        table[:, 1:-1] = (np.cumsum(gains, axis=2) + start[:, :, None]).max(axis=0)
        table[np.arange(table.shape[1]) > caps[:, None]] = 0.0
        if (caps < floor.horizon).any():
            extra = periods.sizes - caps - 1
            kept = crossing.running_top(squares.max(axis=1))[each, extra]
            table[each, caps + 1] = kept + price * extra - periods.total(spare)
        return worst_split([table], floor.horizon) + self._rounding * float(np.abs(start).sum())


def generator_work(problem: Problem, n_periods: int) -> float:
    return 4e5 + 1.5e4 * n_periods + 400 * len(problem.y)


def split_work(n_cones: int) -> float:
    return 5e4 + 60 * n_cones


@dataclass(frozen=True, eq=False)
class TwoWayCones(Certificate):
    """Rules out at most `units` whole rows: the edges split, and a price and shift a generator."""

    method = "two-way cones"
    units: int
    crossed: Crossed
    scale: float
    splits: Ints
    prices: Floats
    shifts: Floats

    def __post_init__(self) -> None:
        require_count("units", self.units, 1)
        require(self.units <= self.crossed.horizon, "`units` lies beyond the horizon")
        require_reals("scale", self.scale, 0, 1e-3, 1e3)
        require_splits(self.splits)
        require_reals("prices", self.prices, 1, 0, 1e3)
        require_reals("shifts", self.shifts, 2, -1e3, 1e3)

    def _check(self, condition: Condition, allowance: Allowance, done: Any) -> Checked:
        condition, k = self.as_product(condition), self.units
        problem, crossing = condition.problem, crossing_of(condition.problem)
        if crossing is None:
            raise InvalidCertificate("a two-way certificate does not apply here")
        cover = Cover(1 + crossing.others.shape[1])
        count = len(cover.generators) + len(self.splits)
        require(
            self.crossed.horizon < problem.n_units
            and count <= MOST_GENERATORS
            and self.prices.shape == (count,)
            and self.shifts.shape == (count, crossing.shifts.shape[1]),
            "a two-way certificate does not fit the size of the problem",
        )
        allowance.spend(count * generator_work(problem, crossing.periods.count))
        for first, second in self.splits:
            allowance.spend(split_work(len(cover.cones)))
            cover.split(first, second)
        if (floor := shares(crossing, self.crossed)) is None:
            return Checked()
        losses = Losses(condition, crossing, floor, self.scale)
        prices, shifts = self.prices.astype(np.float64), self.shifts.astype(np.float64)
        bases = [
            losses.at(*each).base for each in zip(cover.generators, prices, shifts, strict=True)
        ]
        norms = np.sqrt(np.maximum(np.array(bases) + prices * k, 0))
        return Checked(k + 1 if cover.holds(norms).all() else 1)
