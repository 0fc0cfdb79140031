"""Price what a removal can take from a residual sum of squares, under any fixed effects.

For a vector `z` off the controls, let `L(z) = |z|² - R(z)`, where `R` is the kept rows' residual
sum of squares. `L` is a semidefinite form. It is `Σ_T z²`, over the dropped rows `T`, plus one
semidefinite *gain* for each step that adds controls: the cells, the further effects, and the dense
columns. The first two are sums over blocks of rows: the cells, and the connected components.
Prices that are computed from `Σ_j z_j²` cover the sum of the losses of the `z_j`.

Dropping more rows only lowers `R`. So the `spared` rows may be dropped beforehand, at a fixed cost.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...design.arrays import Floats, Partition, ratio, row_squares, top_sum
from .stages import Stages

_MOST_SHARE = 0.99
_MOST_STRETCH = 10.0
_ROUNDS = 4
_FEWEST_TO_SPLIT = 16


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


class _Loss(NamedTuple):
    """Prices for a loss so far: for its dropped squares, and for the gains of the earlier steps."""

    own: Floats
    gains: Floats


class _Step:
    """Add orthonormal columns `C`, off the earlier controls, whose loss was `A`.

    Let `φ >= A(Cθ)` whenever `|θ| = 1`, and `b = A(z, C)`. It is enough that `φ` covers a subspace
    that holds the best `θ`; see `Stages`. The gain `L(z) - A(z)` is

        max over θ of A(z - Cθ) - A(z) - |θ|² <= max over t of 2|b|t - (1 - φ)t².

    Call it `G`. If `φ < 1`, that gives `G <= |b|² + φG`, and otherwise this holds anyway. Also
    `|b|² <= φA`, so `G <= φL`. Ceilings on `|b|` and `G`, or on `L`, make these linear, and each
    block takes the better of the two.

    Parameters
    ----------
    columns
        Each part bounds its form at every such `Cθ`.
    most, spread
        From prices, each block's worst total; and from a value for each block, one for each price.
    """

    def __init__(
        self, columns: _Loss, most: Callable[[Floats], Any], spread: Callable[[Any], Any]
    ) -> None:
        self._columns, self._most, self._spread = columns, most, spread
        self._prices = columns.own + columns.gains
        self.share, self._most_gains = most(self._prices), most(columns.gains)

    def gain(self, z: _Loss, whole: Any, pulls: Floats | float) -> Floats:
        """Its prices. `whole` bounds each block's `L`, and `pulls` each unit's own part in `b`."""
        most, spread, shares = self._most, self._spread, self._prices
        pull = self._pull(z, pulls)
        most_pull = most(pull)
        square = pull * spread(most_pull)
        room = np.where(self.share < _MOST_SHARE, 1 - self.share, 0.0)
        most_gain = np.where(room > 0, np.minimum(whole, ratio(most_pull**2, room)), whole)
        for _ in range(_ROUNDS):
            before = most_gain
            most_gain = np.minimum(before, most(square + shares * spread(before)))
            if np.all(most_gain >= 0.95 * before):
                break
        most_loss = np.minimum(whole, most(z.own + z.gains) + most_gain)
        by_pull = most_gain < np.minimum(self.share, 1) * most_loss
        return square * spread(by_pull) + shares * spread(np.where(by_pull, most_gain, most_loss))

    def _pull(self, z: _Loss, pulls: Floats | float) -> Floats:
        """Prices for `|b|`, by Cauchy-Schwarz in each unit's own rows, and in the earlier gains."""
        balance = self._spread(np.sqrt((self._most(z.gains) + 1e-30) / (self._most_gains + 1e-30)))
        gains = (z.gains / balance + self._columns.gains * balance) / 2
        return np.minimum(np.sqrt(z.own * self._columns.own), pulls) + gains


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
        self._further = None if stages.further is None else self._further_step(k)
        self._dense = None
        if stages.basis.vectors.size:
            squares = stages.basis.dense_leverage + blur
            in_cells = self._cell_gain(squares)
            further = self._further_gain(self._further, squares, in_cells, None)
            columns = self._by_unit(squares, in_cells, further)
            self._dense = _Step(columns, self._worst, lambda value: value)

    def _further_step(self, count: int) -> _Step:
        """For the components that lose at most `count` atoms."""
        stages, atoms, blur = self.stages, self.stages.components, 3 * self.stages.rounding
        ceilings = stages.fitting.cell_ceilings + blur * stages.network.block.sizes
        gains = atoms.total(self._cell_gain(stages.further_if_dropped + blur, ceilings))
        own = stages.further_by_atom + atoms.total(np.full(len(stages.live), blur))
        if atoms.groups.count == 1:
            return _Step(_Loss(own, gains), lambda v: top_sum(v, count), lambda v: v)
        return _Step(_Loss(own, gains), lambda v: atoms.most(v, count), lambda v: v[atoms.group])

    def loss(self, pair: Floats) -> Priced:
        """`L`, summed over some `paired` columns."""
        squares = row_squares(pair[1])
        spared = Priced(float(row_squares(pair[0]).sum() - squares.sum()))
        return spared + self.dropped(squares) + self._gains(pair, 0)

    def shift(self, pair: Floats, skipped: int = 0) -> Priced:
        """`L - Σ_T z²`, which is the squared length by which the kept residuals move.

        Each step adds a move at right angles to the earlier ones, whose square is its gain. If no
        row is spared, the first steps may be `skipped`.
        """
        if skipped:
            return self._gains(pair, skipped)
        return self.loss(pair) + self.dropped(-row_squares(pair[0]))

    def first_products(self, a: Floats, r: Floats, steps: int) -> Priced:
        """Over the blocks of the first `steps`, the products of the lengths of two columns' moves.

        With any `s` for each block, such a product is at most `(s G(a) + G(r) / s) / 2`.
        """

        def squares(blocks: Partition) -> Floats:
            stretch = blocks.spread(_balance(blocks, (a * a, r * r)) ** 2).clip(1e-6, 1e6)
            return (stretch * a * a + r * r / stretch) / 2

        total = Priced(100 * self.stages.rounding * float(a @ a + r @ r) * bool(steps))
        if steps and self.stages.cells:
            total += self.dropped(self._cell_gain(squares(self.stages.cells.groups)))
        if steps > 1:
            own = squares(self.stages.components.groups)
            total += Priced(0.0, self._further_gain(self._further, own, self._cell_gain(own), None))
        return total

    def _gains(self, pair: Floats, skipped: int) -> Priced:
        squares = row_squares(pair[1])
        column = pair[1, :, 0] if pair.shape[2] == 1 else None
        in_cells = self._cell_gain(squares)
        further = self._further_gain(self._further, squares, in_cells, column)
        effects = self._by_unit(squares, in_cells, further)
        earlier: Any = (effects.gains, further, 0.0)[skipped]
        prices = earlier + self._dense_gain(effects, squares, column)
        return Priced(100 * self.stages.rounding * float(row_squares(pair[0]).sum()), prices)

    def difference(self, pair: Floats, q: Floats) -> Priced:
        """`R(q) - R(p)`, for one `paired` column `p`, and `q` off the controls.

        In a block with no spared row, both have the same gain `G`. Then `G(p) - G(q)` is
        `G(p + q, p - q)`, which is at most `G` at the `_stretched` vector, whatever the stretch.
        """
        stages, p = self.stages, pair[1]
        squares = p * p
        sides = (p + q) ** 2, (p - q) ** 2
        ceilings = None
        if stages.cells:
            cells = stages.cells.groups
            ceilings = cells.total(self._stretched(p, q, cells, _balance(cells, sides)) ** 2)
        prices = self._problem.per_unit(squares - q * q + self._cell_gain(squares, ceilings))
        apart = self._further and stages.components.groups.count > 1
        if self._dense or not apart:
            in_cells = self._cell_gain(squares)
            further = self._further_gain(self._further, squares, in_cells, p)
            prices += self._dense_gain(self._by_unit(squares, in_cells, further), squares, p)
        if apart:
            parts = stages.components.groups
            whole = ((sides[1].sum() + 1e-30) / (sides[0].sum() + 1e-30)) ** 0.25
            stretched = self._stretched(p, q, parts, _balance(parts, sides) / whole)
            terms = stretched**2, self._cell_gain(stretched**2), stretched
            prices = self._with_gains_by_count(
                prices, lambda step: self._further_gain(step, *terms)
            )
        else:
            prices += further
        size = float(np.sum(pair[0] ** 2) + q @ q)
        rounding = 10 * _MOST_STRETCH**2 * stages.rounding * size
        return Priced(float(q @ q - p @ p) + rounding, prices)

    def dropped(self, per_row: Floats) -> Priced:
        """The sum over the dropped rows."""
        return Priced(0.0, self._problem.per_unit(per_row))

    def most(self, priced: Priced) -> float:
        return priced.constant + self._worst(priced.prices)

    def _worst(self, prices: Floats | float) -> float:
        return top_sum(prices * self._problem.droppable, self.k)

    def _stretched(self, p: Floats, q: Floats, blocks: Partition, stretch: Floats) -> Floats:
        """`(s (p + q) + (p - q) / s) / 2`, for a stretch `s` in each block with no spared row."""
        stretch = stretch.clip(1 / _MOST_STRETCH, _MOST_STRETCH)
        touched = blocks.codes[self.stages.spared]
        stretch[touched[touched >= 0]] = 1.0
        return (
            p * blocks.spread(stretch + 1 / stretch) + q * blocks.spread(stretch - 1 / stretch)
        ) / 2

    def _cell_gain(self, squares: Floats, ceilings: Floats | None = None) -> Floats:
        """By row. If a share `s` of a cell's weight goes, its gain is `(Σ_T √w z)² / Σ_kept w`.

        That is at most `s / (1 - s)` times the dropped squares, and `s` times all of the cell's.
        `ceilings` may stand for the latter.
        """
        if not self.stages.cells:
            return np.zeros(len(squares))
        cells, shares = self.stages.cells.groups, self.stages.shares
        ceilings = cells.total(squares) if ceilings is None else ceilings
        # Take the one that charges a row less, or with groups all rows together.
        typical, typical_share = self.stages.typical, self.stages.typical_share
        grows = np.minimum(self._growth, 1e9) * typical(squares) < typical_share * ceilings
        grows &= self._growth < np.inf
        grown = squares * cells.spread(np.where(grows, self._growth, 0.0))
        return grown + shares * cells.spread(np.where(grows, 0.0, ceilings))

    def _with_gains_by_count(self, prices: Floats, gains: Callable[[Any], Any]) -> Floats:
        """Add the `gains` of the further effects, which are small in a component that loses few.

        One that loses more than `few` units pays for each at most the mean of its `few` highest
        full prices. So price each unit for a loss of `few`, but at no less than that mean.
        """
        atoms, few, full = self.stages.components, self.k // 4, prices + gains(self._further)
        if few < _FEWEST_TO_SPLIT or not atoms.nested:
            return full
        means = atoms.most(full[atoms.unit], few) / few
        light = prices + gains(self._further_step(few))
        light[atoms.unit] = np.maximum(light[atoms.unit], means[atoms.group])
        return min(full, light, key=self._worst)

    def _further_gain(
        self, step: _Step | None, squares: Floats, in_cells: Floats, column: Floats | None
    ) -> Floats | float:
        """By unit. Where the `squares` are those of one `column`, its signs help."""
        if not step:
            return 0.0
        atoms = self.stages.components
        z = _Loss(atoms.total(squares), atoms.total(in_cells))
        pulls = np.inf if column is None else self.stages.further_pulls(column)
        return atoms.per_unit(step.gain(z, atoms.groups.total(squares), pulls))

    def _dense_gain(self, effects: _Loss, squares: Floats, column: Floats | None) -> Floats | float:
        if not self._dense:
            return 0.0
        pulls = np.inf if column is None else self.stages.dense_pulls(column)
        return self._dense.gain(effects, squares.sum(), pulls)

    def _by_unit(self, squares: Floats, in_cells: Floats, further: Floats | float) -> _Loss:
        return _Loss(self._problem.per_unit(squares), self._problem.per_unit(in_cells) + further)


def _balance(blocks: Partition, sides: tuple[Floats, Floats]) -> Floats:
    """From the squares of two vectors, the stretch that evens their lengths in each block."""
    return ((blocks.total(sides[1]) + 1e-30) / (blocks.total(sides[0]) + 1e-30)) ** 0.25
