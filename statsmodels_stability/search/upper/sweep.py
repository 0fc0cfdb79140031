"""Residuals on the controls, kept up to date as rows are dropped and put back.

Updates accumulate rounding, so a sweep only guides a search. A fresh refit confirms its result.
"""

import copy

import numpy as np

from ...design.arrays import Floats, Ints, row_squares
from ...design.controls.crossed import CrossedBasis
from ...design.controls.network import Fitting
from ...design.inference.shape import Shape
from ...design.problem import Problem
from ...design.subsamples.residuals import Residuals
from ...design.tall import is_tall, mapped_squares


class Sweep(Residuals):
    """Residuals that can be updated. Objectives keep figures for it in `values` and `shape`."""

    def __init__(self, problem: Problem, kept: Floats) -> None:
        super().__init__(problem, kept)
        self.values: dict[object, float] = {}
        self.shape: Shape | None = None

    @classmethod
    def without(cls, problem: Problem, dropped: Ints) -> "Sweep":
        kind = CrossedSweep if problem.crosses and problem.controls.is_factorised else Sweep
        return kind(problem, np.where(problem.droppable, problem.kept(dropped), 1.0))

    def _dense_leverage(self, vectors: Floats, whitening: Floats, little_gone: bool) -> Floats:
        if not (little_gone and is_tall(vectors)):
            return mapped_squares(vectors, whitening)
        # A leverage that stays tiny may as well be the full sample's.
        leverage = self.problem.controls.basis.dense_leverage.copy()
        rows = np.flatnonzero(leverage * np.linalg.norm(whitening, 2) ** 2 > 2e-4)
        leverage[rows] = mapped_squares(vectors[rows], whitening)
        return leverage

    def hat_column(self, row: int) -> Floats:
        """How much each row's fit on the controls would move with this row's outcome."""
        basis = self.problem.controls.basis
        group = basis.block.codes[row] if basis.block else -1
        own = basis.vectors[row] - (basis.root[row] * self._means[group] if group >= 0 else 0)
        hat = self._fitted((self.inverse @ own)[:, None])[:, 0]
        if basis.block and group >= 0:
            members = basis.block.rows(group)
            mass = max(self._mass[group], basis.root[row] ** 2)
            hat[members] += basis.root[row] * basis.root[members] / mass
        return hat

    def toggle_factors(self) -> Floats:
        """Toggling row i subtracts this times the outer product of its residuals from `moments`."""
        room = 2 * self.kept_rows - 1 - self.leverage
        if not (sizes := np.abs(room))[sizes.argmin()] >= 1e-9:
            room[sizes < 1e-9] = np.inf
        return 1 / room

    def toggled(self, unit: int) -> "Sweep":
        """The sweep after dropping a kept unit, or putting back a dropped one."""
        kept = self.kept.copy()
        kept[unit] = 1 - kept[unit]
        side = 1 - 2 * float(kept[unit])
        if self.problem.units or not 1e-6 < (room := 1 - side * float(self.leverage[unit])) < 1e6:
            return Sweep(self.problem, kept)
        own = self.residuals[:, unit]
        pull = (side / room * own)[:, None]
        moments = self.moments - pull * own
        squares = zip(moments.diagonal().tolist(), self.moments.diagonal().tolist(), strict=True)
        if any(after < 1e-6 * before for after, before in squares):
            return Sweep(self.problem, kept)

        new = object.__new__(Sweep)
        vars(new).update(vars(self), values={}, shape=None, count=self.count + int(side))
        basis = self.problem.controls.basis
        group = basis.block.codes[unit] if basis.block else -1
        root, row, stretch = basis.root[unit], basis.vectors[unit], 1.0
        if group >= 0:
            row = row - root * self._means[group]
        direction = self.inverse @ row
        hat = (
            self._fitted(direction[:, None])[:, 0] if basis.block else basis.vectors.dot(direction)
        )
        if basis.block and group >= 0:
            members = basis.block.rows(group)
            hat[members] += root * basis.root[members] / self._mass[group]
            new._mass, new._means = self._mass.copy(), self._means.copy()
            new._mass[group] -= side * root**2
            new._means[group] -= side * root * row / new._mass[group]
            stretch = self._mass[group] / new._mass[group]
        gain = side * stretch / (1 - side * stretch * (row @ direction))
        new.inverse = self.inverse + gain * direction[:, None] * direction
        new.residuals = self.residuals + pull * hat
        new.leverage = self.leverage + side / room * hat * hat
        new.kept = new.kept_rows = kept
        new.moments = moments
        return new


class CrossedSweep(Sweep):
    """Under several large sets of effects. Residuals are exact, and leverages are roughly so."""

    def __init__(self, problem: Problem, kept: Floats) -> None:
        basis = problem.controls.basis
        assert isinstance(basis, CrossedBasis) and basis.fitting and basis.block
        self.problem, self.kept, self.count = problem, kept, int(np.count_nonzero(kept == 0))
        self.values, self.shape = {}, None
        self.kept_rows = self._base = rows = problem.per_row(kept)
        weights, self._root = rows * basis.root**2, basis.root[:, None]
        whole = basis.fitting
        self._fitting = Fitting(basis.network, weights, whole) if self.count else whole
        if self._fitting.condition == np.inf:
            self._fitting = basis.fitting
        # Each row toggled since, with its column of the hat matrix and the weight of its update.
        self._updates: list[tuple[int, Floats, float]] = []
        self._vectors = basis.vectors - self._by_effects(rows[:, None] * basis.vectors)
        variances, axes = np.linalg.eigh((self._vectors.T * rows) @ self._vectors)
        self._whitened = self._vectors @ (axes / np.sqrt(np.maximum(variances, 1e-11)))
        mass = basis.block.total(weights)
        self.rank = basis.rank - int(np.count_nonzero(mass == 0))
        further = basis.fitting.leverage
        self.leverage = basis.root**2 / basis.block.spread(np.maximum(mass, 1e-11 * basis.mass))
        self.leverage += further / np.where(rows, 1, np.maximum(1 - further, 1e-3)) + row_squares(
            self._whitened
        )
        lost = self._fitting.rank < basis.fitting.rank
        self._may_restore = (rows == 0) & ((self.leverage > 1e3) | (lost & (further > 0.02)))
        self.leverage = np.where(rows, np.minimum(self.leverage, 1.0), self.leverage)
        self.residuals = np.ascontiguousarray(self.off_controls(problem.variables).T)
        self.moments = (self.residuals * rows) @ self.residuals.T

    def _by_effects(self, columns: Floats) -> Floats:
        return self._root * self._fitting.fitted(self._root * columns)

    def _hat(self, columns: Floats) -> Floats:
        return self._by_effects(columns) + self._whitened @ (self._whitened.T @ columns)

    def off_controls(self, columns: Floats) -> Floats:
        left = columns - self._hat(self._base[:, None] * columns)
        for row, hat, weight in self._updates:
            left += hat[:, None] * (weight * left[row])
        return left

    def hat_column(self, row: int) -> Floats:
        column = self._hat(1.0 * (np.arange(len(self._base)) == row)[:, None])[:, 0]
        for _, hat, weight in self._updates:
            column += weight * hat[row] * hat
        return column

    def toggled(self, unit: int) -> "Sweep":
        kept = self.kept.copy()
        kept[unit] = 1 - kept[unit]
        side = 1 - 2 * float(kept[unit])
        # A row that comes back may bring a direction that the factors lack.
        if self.problem.units or len(self._updates) >= 16 or self._may_restore[unit]:
            return CrossedSweep(self.problem, kept)
        hat, own = self.hat_column(unit), self.residuals[:, unit]
        if not 1e-6 < (room := 1 - side * float(hat[unit])) < 1e6:
            return CrossedSweep(self.problem, kept)
        new, pull = copy.copy(self), (side / room * own)[:, None]
        new.values, new.shape, new.count = {}, None, self.count + int(side)
        new._updates = [*self._updates, (unit, hat, side / room)]
        new.residuals, new.moments = self.residuals + pull * hat, self.moments - pull * own
        new.leverage = self.leverage + side / room * hat * hat
        new.kept = new.kept_rows = kept
        return new
