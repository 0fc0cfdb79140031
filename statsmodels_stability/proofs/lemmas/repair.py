"""Price what a removal can take from a residual sum of squares, under any fixed effects.

For a vector `z` off the controls, let `L(z) = |z|² - R(z)`, where `R` is the kept rows' residual
sum of squares. `L` is a semidefinite form. With no controls it is `Σ_T z²`, over dropped rows `T`.

Now add orthonormal columns `C`, off the earlier controls, whose loss was `A`. If `φ >= Σ_j A(C_j)`,

    L(z) = max over θ of A(z - Cθ) - |θ|² <= max over t of (√A(z) + √φ t)² - t²,

so `L <= A + φL`. Given a ceiling on `L` or on `φ`, a price for each row that covers `A` and `φ`
gives one that covers `L`. The step holds apart in each block of rows that has columns of its own.
It is taken three times: for the cells, for the further effects by component, and for the dense
columns. Prices are linear in the squares, so they also cover a sum of such losses.

Dropping more rows only lowers `R`. So the `spared` rows may be dropped beforehand, at a fixed cost.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...design.arrays import Floats, Ints, Partition, ratio, row_squares, top_sum
from ...design.controls.crossed import CrossedBasis
from ...design.controls.span import NOISE
from ...design.problem import SAFETY, Problem
from ..certificate import InvalidCertificate, require
from .blocks import Atoms

_MOST_SHARE = 0.99


@dataclass(frozen=True, eq=False)
class Priced:
    """An upper bound: `constant` plus the `prices` of the dropped units."""

    constant: float
    prices: Floats | float = 0.0

    def __add__(self, other: "Priced") -> "Priced":
        return Priced(self.constant + other.constant, self.prices + other.prices)

    def __mul__(self, factor: float) -> "Priced":
        """For a factor that is not negative."""
        return Priced(self.constant * factor, self.prices * factor)


class Stages:
    """The controls without some rows, and the leverages of each step. None of it depends on `k`."""

    def __init__(self, problem: Problem, spared: Ints) -> None:
        require(
            (spared < len(problem.y)).all(), "a spared row does not fit the size of the problem"
        )
        self.problem, self.spared = problem, spared
        self.live = np.ones(len(problem.y))
        self.live[spared] = 0.0
        span = problem.controls
        self.basis = basis = span.reweighted(self.live) if len(spared) else span.basis
        self.rounding = problem.rounding + SAFETY * NOISE * basis.condition
        self.cells = basis.block and Atoms(problem, basis.block)
        self.further: Floats | None = None
        if isinstance(basis, CrossedBasis):
            if basis.fitting is None:
                raise InvalidCertificate("the effects cannot be factorised without those rows")
            self.further, self.network = basis.fitting.leverage, basis.network
            self.components = Atoms(problem, self.network.components)

    def paired(self, columns: Floats) -> Floats:
        """Columns that are off the controls, stacked on their residuals without the spared rows."""
        if not len(self.spared):
            return np.broadcast_to(columns, (2, *columns.shape))
        return np.array([columns, self.basis.residual(columns * self.live[:, None])])

    @cached_property
    def shares(self) -> Floats:
        """Each row's, of the weight of its cell."""
        assert self.basis.block
        return ratio(self.basis.root**2, self.basis.block.spread(self.basis.mass))

    @cached_property
    def largest_part(self) -> Floats:
        """The largest share that a removal can take of each cell, short of all of it."""
        assert self.cells
        parts = np.where(self.cells.codes < 0, self.shares, self.cells.totals_by_row(self.shares))
        return 1 + self.cells.groups.largest(np.where(parts > 0, -parts, -1.0))

    @cached_property
    def further_if_dropped(self) -> Floats:
        """The leverage that counts on a dropped row.

        A level that leaves whole has no say in the fit, so `θ` may be taken to give its rows a
        weighted sum of zero. Then `C` may be demeaned within it.
        """
        assert self.further is not None
        units, weights = self.problem.units, self.basis.root**2
        nested = [levels for levels in self.network.others if units and levels.is_nested_in(units)]
        if not nested:
            return self.further
        levels, cells = nested[0], self.network.block
        pairs = Partition.from_labels(levels.codes.astype(np.int64) * cells.count + cells.codes)
        own = ratio(weights, levels.spread(levels.total(weights)))
        # The level's dummy is in the span, so its projection on C is that dummy demeaned in cells.
        left = 1 - pairs.spread(pairs.total(self.shares))
        return np.maximum(
            self.further - own * (2 * left - levels.spread(levels.total(own * left))), 0
        )


class Repair:
    """The prices that hold against every removal of at most `k` units."""

    def __init__(self, stages: Stages, k: int) -> None:
        self.stages, self.k, self._problem = stages, k, stages.problem
        blur = 3 * stages.rounding
        if cells := stages.cells:
            share = np.minimum(cells.most(cells.total(stages.shares), k), stages.largest_part)
            self._growth = np.where(
                share < _MOST_SHARE, (share + blur) / (1 - share.clip(0, _MOST_SHARE)), np.inf
            )
        if stages.further is not None:
            self._further = self._in_cells(stages.further + blur, stages.further_if_dropped + blur)
            self._most_further = self._by_component(self._further)
        dense = stages.basis.dense_leverage + blur
        self._dense = self._in_effects(dense) if stages.basis.vectors.size else 0 * dense
        self._most_dense = self._worst(self._dense)

    def _worst(self, per_row: Floats) -> float:
        return self.most(self.dropped(per_row))

    def loss(self, pair: Floats) -> Priced:
        """`L`, summed over some `paired` columns."""
        squares = row_squares(pair[1])
        prices, whole = self._in_effects(squares), float(squares.sum())
        if self._most_dense > 0:
            prices = _stepped(
                prices, self._dense, self._most_dense, whole, self._worst, lambda v: v
            )
        total = float(row_squares(pair[0]).sum())
        return Priced(total - whole + 100 * self.stages.rounding * total) + self.dropped(prices)

    def shift(self, pair: Floats) -> Priced:
        """`L - Σ_T z²`, which is the squared length by which the kept residuals move."""
        return self.loss(pair) + self.dropped(-row_squares(pair[0]))

    def dropped(self, per_row: Floats) -> Priced:
        """The sum over the dropped rows."""
        return Priced(0.0, self._problem.per_unit(per_row))

    def most(self, priced: Priced) -> float:
        return priced.constant + top_sum(priced.prices * self._problem.droppable, self.k)

    def _in_cells(self, squares: Floats, if_dropped: Floats) -> Floats:
        """Here `φ` is the share of a cell's weight that goes, and `L` at most its squares."""
        if not self.stages.cells:
            return if_dropped
        cells, shares = self.stages.cells.groups, self.stages.shares
        totals = cells.total(squares)
        # Either holds. Take the one that charges a row less, or with groups all rows together.
        typical = cells.total if self._problem.units else cells.largest
        by_share = np.minimum(self._growth, 1e9) * typical(if_dropped) < typical(shares) * totals
        by_share &= self._growth < np.inf
        grown = if_dropped * cells.spread(np.where(by_share, self._growth, 0.0))
        return if_dropped + grown + shares * cells.spread(np.where(by_share, 0.0, totals))

    def _in_effects(self, squares: Floats) -> Floats:
        prices = self._in_cells(squares, squares)
        if self.stages.further is None:
            return prices
        groups = self.stages.components.groups
        ceiling = groups.total(squares)
        return _stepped(
            prices, self._further, self._most_further, ceiling, self._by_component, groups.spread
        )

    def _by_component(self, prices: Floats) -> Floats:
        atoms = self.stages.components
        if atoms.groups.count == 1:
            return np.array([self._worst(prices)])
        return atoms.most(atoms.total(prices), self.k)


def _stepped(
    prices: Floats,
    leverage: Floats,
    share: Any,
    ceiling: Any,
    worst: Callable[[Floats], Any],
    spread: Callable[[Any], Any],
) -> Floats:
    """Prices for `A + φL`, from those for `A` and `φ`, and each block's most `φ` and `L`."""
    room = np.where(share < _MOST_SHARE, 1 - share, 0.0)
    ceiling = np.where(room > 0, np.minimum(ceiling, ratio(worst(prices), room)), ceiling)
    for _ in range(2):
        ceiling = np.minimum(ceiling, worst(prices + leverage * spread(ceiling)))
    return prices + leverage * spread(ceiling)
