"""Check a two-way certificate: two crossed blocks are cells, and cones cover the other controls.

The numerator is `R(p) - R(q)`, as in `polarise`; scale both so that `|p| = 1`. For `z = (t, c)`
let `p_z = t p + others·c`, so that `|p_z| = |z|`, and let `R₂` partial out the two blocks alone.
The numerator stays positive if, for every `z` but zero,

    loss(z) = |z|² - R₂(p_z) + t² R(q) < |z|².

Under any one removal the loss is a positive semidefinite form, so its root is convex. Given bounds
`ρ_j` on that root at unit generators `z_j`, it is below `|z|` on their whole cone if every
`z_i·z_j > ρ_i ρ_j`, or if some unit `u` has every `u·z_j > ρ_j`. The cones start as the orthants
with `t >= 0`, and splitting an edge keeps them a cover. The other controls need no Gram floor.

At a generator, `two_way_floor` bounds `|z|² - R₂` by a score a row and a term `S² / W` a cell.
That is at most `(low + high) S - low high W` for the range `low..high` that holds `S / W`, so it is
at most the largest of these chords, each of which is linear in the removal. `R(q)` is at most the
kept `Σ (q - r μ)²`, after any shift along the controls and for any `μ` a panel and chord. Rows that
a lost period really keeps are charged their largest such square.

Every row costs `price`, and each panel takes its best chord and rows. A row's `spare` is a rise in
its score that, given to all rows at once, lifts no chord above the best. So the periods may charge
it. A knapsack shares the rows among them, where a lost period takes one row more than its cap.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ... import costs
from ...design.arrays import Floats, Ints, Mask
from ..allowance import Allowance
from ..certificates import TwoWay, require
from ..conditions import Determinant
from .cell_loss import worst_split
from .polarise import halves
from .two_way_floor import Crossing, Shares, crossing_of, shares

MOST_GENERATORS = 2000
MOST_CONES = 50_000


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


class Cover:
    """Cones that cover every `z` with `t >= 0`, as rows of positions among `generators`."""

    def __init__(self, n_others: int) -> None:
        axes = np.eye(1 + n_others)
        self.generators: Floats = np.vstack([axes, -axes[1:]])
        sides = [(1 + j, 1 + n_others + j) for j in range(n_others)]
        self.cones: Ints = np.array(list(itertools.product([0], *sides)))

    def split(self, first: int, second: int) -> None:
        """Halve every cone that has this edge, at a new generator."""
        cut = (self.cones == first).any(axis=1) & (self.cones == second).any(axis=1)
        require(first != second and cut.any(), "a split names no edge")
        middle, new = self.generators[first] + self.generators[second], len(self.generators)
        self.generators = np.vstack([self.generators, middle / np.linalg.norm(middle)])
        parts = [np.where(self.cones[cut] == end, new, self.cones[cut]) for end in (first, second)]
        self.cones = np.vstack([self.cones[~cut], *parts])
        require(len(self.cones) <= MOST_CONES, "there are too many cones")

    def holds(self, losses: Floats) -> Mask:
        """On which cones these bounds at the generators keep the loss below `|z|²`."""
        corners = self.generators[self.cones]
        roots = np.sqrt(np.clip(losses, 0, 4))[self.cones][:, :, None] + 1e-9
        cosines = corners @ corners.transpose(0, 2, 1)
        pairs = (cosines > roots * roots.transpose(0, 2, 1)).all(axis=(1, 2))
        mix = np.linalg.solve(cosines + 1e-12 * np.eye(corners.shape[1]), roots)
        normal = corners.transpose(0, 2, 1) @ mix
        length = np.linalg.norm(normal, axis=1, keepdims=True)
        return pairs | (corners @ normal > roots * length).all(axis=(1, 2))


def check_two_way(
    condition: Determinant, certificate: TwoWay, allowance: Allowance | None = None
) -> int:
    """The least whole rows that the certificate does not rule out."""
    problem, k = condition.problem, certificate.units
    crossing = crossing_of(problem) if condition.is_product else None
    require(crossing, "a two-way certificate does not apply here")
    assert crossing
    cover = Cover(crossing.others.shape[1])
    count = len(cover.generators) + len(certificate.splits)
    require(
        certificate.crossed.horizon < problem.n_units
        and count <= MOST_GENERATORS
        and certificate.prices.shape == (count,)
        and certificate.shifts.shape == (count, crossing.shifts.shape[1]),
        "a two-way certificate does not fit the size of the problem",
    )
    allowance = allowance or Allowance()
    allowance.spend(count * costs.two_way_generator(problem, crossing.periods.count))
    for first, second in certificate.splits:
        allowance.spend(costs.two_way_split(len(cover.cones)))
        cover.split(first, second)
    floor = shares(crossing, certificate.crossed)
    if floor is None:
        return 1
    losses = Losses(condition, crossing, floor, certificate.scale)
    prices, shifts = certificate.prices.astype(np.float64), certificate.shifts.astype(np.float64)
    bases = [losses.at(*each).base for each in zip(cover.generators, prices, shifts, strict=True)]
    return k + 1 if cover.holds(np.array(bases) + prices * k).all() else 1
