"""Split the kept Gram matrix of two crossed blocks of fixed effects between their cells.

Call the absorbed block's cells *panels* and the second block's *periods*. With `r` the root of a
row's weight, a vector in their span is `f = r a + g`, where `a` is constant on panels and `g` has
mean zero in each. In turn `g = r b + e`, where `b` holds the period means of `g`. So
`Σ M b² <= |g|²`, with `M` a cell's weight, and `e` is zero in a balanced panel. A row's `e²` is at
most its `leverage` times `|g|²`, and a panel's `Σ g²` is at most its `λ` times `|g|²`.

A period that loses more than its cap is taken to lose every row, which only lowers a residual sum
of squares. Its dummy is then free, and is chosen to make its `b` zero. Let `v` mark all the rows
gone, `m` their weight in a cell, and `S` the sum of `r` times a vector over them. For a vector `p`
orthogonal to both blocks, the kept `Σ (p - f)²` is the kept `Σ p²` plus

    2 Σ a S(p) + 2 Σ b S(p) + 2 Σ v p e
      + Σ (M - m) a² - 2 Σ a S(g) + |g|² - Σ m b² - 2 Σ b S(e) - Σ v e².

Three products are split into squares, and each square in `g` or `e` is priced by the row:

    2 |p e|    <= growth p² + e² / growth
    2 |b S(e)| <= link M b² + cap Σ v e² / link
    2 |a S(g)| <= (M - m) a² / rate + rate S(g)² / (M - m),      rate = 1 + 1 / stretch.

For the last, let a panel lose the weight `d` from other periods and `l` from lost ones, where
`g = e`. Cauchy-Schwarz over the rows gone and over those kept gives, for any `0 < x <= 1`,

    S(g)² / (M - m) <= (d + x l) / (M - (1 - x) l) · Σ g² + Σ_lost e² / x.

If the prices add up to at most `φ` and `β = 1 - link - φ`, minimising over `a` and `b` shows that
the kept residual sum of squares is at least the kept `Σ p²` less

    Σ v growth p² + Σ_panels (1 + stretch) S(p)² / (M - m) + Σ_other periods S(p)² / (β M - m).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....design.arrays import Floats, Ints, Partition, row_squares, running_top, signed_qr, top_sum
from ....design.controls.dummies import dummy_families, dummy_supports
from ....design.controls.span import NOISE, Basis
from ....design.problem import SAFETY, Problem
from ...certificate import require_count, require_reals
from ...lemmas.blocks import worst_split
from ...lemmas.floor import group_leverage

MOST_OTHERS = 4
_LEAST_PERIODS = 3
_MOST_ROWS = 100_000
_MOST_ENTRIES = 2e6


@dataclass(frozen=True)
class Crossed:
    """How two crossed blocks share a Gram matrix against `horizon` rows; see `shares`."""

    horizon: int
    moved: float
    uneven: float
    cap: float

    def __post_init__(self) -> None:
        require_count("horizon", self.horizon, 1)
        for name in ("moved", "uneven", "cap"):
            require_reals(name, getattr(self, name), 0, 1e-4, 1)


class Crossing:
    """A problem's controls as panels, periods and orthonormal `others` orthogonal to both."""

    def __init__(self, problem: Problem, periods: Partition) -> None:
        whole = problem.controls.basis
        assert whole.block
        self.panels, self.periods, self.root = whole.block, periods, whole.root
        self.weight = self.root**2
        self.panel_mass, self.period_mass = whole.mass, periods.total(self.weight)
        self.rows_by_period = periods.padded(np.arange(periods.count))
        dummies = 1.0 * (periods.codes[:, None] == np.arange(periods.count))
        # The panels span the constant, so one period is left out: the heaviest, for accuracy.
        both = Basis(np.delete(dummies, self.period_mass.argmax(), axis=1), self.panels, self.root)
        self.rounding = SAFETY * NOISE * both.condition

        means = periods.total(self.root[:, None] * both.vectors) / self.period_mass[:, None]
        self.leverage = row_squares(both.vectors - self.root[:, None] * periods.spread(means))
        self.leverage = (np.sqrt(self.leverage) + self.rounding + problem.rounding) ** 2
        self.panel_leverage = group_leverage(both.vectors, self.panels)

        off = both.residual(whole.vectors)
        variances, axes = np.linalg.eigh(off.T @ off)
        self.rounding += float(np.abs(variances - variances.round()).max(initial=0.0))
        others = off @ axes[:, variances > 0.5]
        # Weights far apart can leave the two bases at odds over the rank.
        self.consistent = both.vectors.shape[1] + others.shape[1] == len(variances)
        # Fix the rotation, which `eigh` leaves open, so that a saved proof means the same anywhere.
        probes = np.cos(np.outer(np.arange(len(others)) ** 1.5, 1 + np.arange(others.shape[1])))
        self.others = others @ signed_qr(others.T @ probes)[0]
        indicators = dummies * self.root[:, None] / np.sqrt(self.period_mass)
        # Directions among the controls, each of length at most 1.
        self.shifts = np.hstack([whole.demean(indicators), self.others])

    def running_top(self, values: Floats) -> Floats:
        """For each period, the largest sums of at most 0, 1, 2, ... of its values."""
        return running_top(np.append(np.maximum(values, 0), 0.0)[self.rows_by_period])


def crossing_of(problem: Problem) -> Crossing | None:
    """Periods are the largest family of dummies among the dense controls, and its omitted level."""
    span, n_rows = problem.controls, len(problem.y)
    # A block that covers every row spans the constant, and so the omitted level.
    if problem.units or not span.block or not len(span.block.covered) == n_rows <= _MOST_ROWS:
        return None
    supports = dummy_supports(span.dense)
    family = max(dummy_families(supports, n_rows), key=len, default=[])
    labels = np.zeros(n_rows, dtype=np.intp)
    for column in family:
        labels[supports[column]] = 1 + column
    periods = Partition.from_labels(labels)
    if (
        periods.count < _LEAST_PERIODS
        or periods.count * n_rows > _MOST_ENTRIES
        or periods.count * periods.sizes.max() > 6 * n_rows
        or span.basis.vectors.shape[1] >= periods.count + MOST_OTHERS
        or not 1e-60 < span.root.min() <= span.root.max() < 1e60
    ):
        return None
    crossing = Crossing(problem, periods)
    return crossing if crossing.consistent and crossing.others.shape[1] <= MOST_OTHERS else None


class Shares(NamedTuple):
    """The floor in the symbols above. `room` is each period's least `β - m / M` within its cap."""

    horizon: int
    growth: Floats
    stretch: Floats
    period_share: float
    caps: Ints
    room: Floats


def shares(crossing: Crossing, terms: Crossed) -> Shares | None:
    """The floor that `terms` describe, or None if it leaves some period nothing."""
    panels, periods, k = crossing.panels, crossing.periods, terms.horizon
    weight, leverage, mass = crossing.weight, crossing.leverage, crossing.panel_mass
    heaviest = crossing.running_top(weight / periods.spread(crossing.period_mass))
    caps = np.minimum((heaviest <= min(terms.cap, 0.99)).sum(axis=1) - 1, k)
    exposed = heaviest[np.arange(periods.count), caps]

    # The most weight that lost periods can take from each panel.
    most_lost = int((np.cumsum(np.sort(caps + 1)) <= k).sum())
    pairs = panels.codes.astype(np.int64) * periods.count + periods.codes
    in_pair = np.bincount(pairs, weight, panels.count * periods.count).reshape(panels.count, -1)
    taken = np.sort(in_pair, axis=1)[:, periods.count - most_lost :].sum(axis=1)
    own = crossing.panel_leverage + crossing.rounding
    x = np.where(taken < mass / 2, np.clip(np.sqrt(panels.total(leverage) / own), 1e-3, 1), 1.0)
    per_weight = own / (mass - (1 - x) * taken)

    # Rates are set so that k rows cost about `moved` through panels, and `uneven` through e.
    rate = np.clip(terms.moved / k * panels.sizes / (per_weight * mass), 1.25, 1e3)
    growth = leverage * k / terms.uneven
    link = math.sqrt(exposed.max() * top_sum(leverage, k)) + 1e-9
    moved = weight * panels.spread(rate * per_weight)
    alone = leverage + terms.uneven / k
    tops = crossing.running_top(moved + alone + leverage * periods.spread(exposed) / link)
    # With x = 1 the lost rows' e is already part of Σ g².
    lost = periods.total(
        moved * panels.spread(x) + alone + leverage * panels.spread(rate * (x < 1) / x)
    )
    tables = [
        np.append(top[: cap + 1], all_)[None]
        for top, cap, all_ in zip(tops, caps, lost, strict=True)
    ]
    share = 1 - link - worst_split(tables, k) * (1 + 1e-9) - 8 * crossing.rounding * rate.max()
    room = share - exposed
    return Shares(k, growth, 1 / (rate - 1), share, caps, room) if room.min() > 1e-3 else None
