"""Residuals on the controls, kept up to date as rows are dropped and put back.

Updates accumulate rounding, so a sweep only guides a search. A fresh refit confirms its result.
"""

import numpy as np

from ..arrays import Floats, Ints, ratio
from ..problem import Problem

# Stands in for the zero variance of an emptied control: its rows get a huge leverage, no effect.
_EMPTY = 1e-11


class Sweep:
    """The problem's variables regressed on its controls under the unit weights `kept`.

    Attributes
    ----------
    residuals
        One row a variable. Dropped observations have their prediction errors.
    moments
        Weighted cross-products of the residuals.
    count, rank
        The number of units dropped, and the rank of the controls on the rest.
    values
        Where objectives keep their values for this sweep.
    """

    def __init__(self, problem: Problem, kept: Floats) -> None:
        self.problem = problem
        self.kept = kept
        self.count = int(np.count_nonzero(kept == 0))
        self.values: dict[object, float] = {}
        self.kept_rows = weights = problem.per_row(kept)
        basis = problem.controls.basis
        vectors, self.leverage = basis.vectors, np.zeros(len(weights))
        if basis.block:
            self._mass = basis.block.total(weights * basis.root**2)
            self._means = self._group_means(vectors)
            vectors = vectors - basis.root[:, None] * basis.block.spread(self._means)
            floored = np.maximum(self._mass, _EMPTY * basis.mass)
            self.leverage = basis.root**2 * basis.block.spread(1 / floored)
        variances, axes = np.linalg.eigh((vectors.T * weights) @ vectors)
        self._inverse = (axes / np.maximum(variances, _EMPTY)) @ axes.T
        self.rank = int(np.count_nonzero(variances > 10 * _EMPTY))
        self.rank += int(np.count_nonzero(self._mass)) if basis.block else 0
        self.leverage += np.einsum("ij,ij->i", vectors @ self._inverse, vectors)
        self.residuals = np.ascontiguousarray(self.off_controls(problem.variables).T)
        self.moments = (self.residuals * weights) @ self.residuals.T
        self.work = build_work(problem)

    @classmethod
    def without(cls, problem: Problem, dropped: Ints) -> "Sweep":
        return cls(problem, problem.kept(dropped))

    @property
    def dropped(self) -> Ints:
        return np.flatnonzero(self.kept == 0)

    def off_controls(self, columns: Floats) -> Floats:
        """Residuals of further weighted columns."""
        basis = self.problem.controls.basis
        if basis.block:
            columns = columns - basis.root[:, None] * basis.block.spread(self._group_means(columns))
        moments = basis.vectors.T @ (columns * self.kept_rows[:, None])
        return columns - self._fitted(self._inverse @ moments)

    def toggle_factors(self) -> Floats:
        """Toggling row i subtracts this times the outer product of its residuals from `moments`."""
        side = 2 * self.kept_rows - 1
        room = side - self.leverage
        room[np.abs(room) < 1e-9] = np.inf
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
        if any(moments[a, a] < 1e-6 * self.moments[a, a] for a in range(len(own))):
            return Sweep(self.problem, kept)

        new = object.__new__(Sweep)
        vars(new).update(vars(self), values={}, count=self.count + int(side))
        basis = self.problem.controls.basis
        group = basis.block.codes[unit] if basis.block else -1
        root, row, stretch = basis.root[unit], basis.vectors[unit], 1.0
        if group >= 0:
            row = row - root * self._means[group]
        direction = self._inverse @ row
        hat = self._fitted(direction[:, None])[:, 0]
        if basis.block and group >= 0:
            members = basis.block.rows(group)
            hat[members] += root * basis.root[members] / self._mass[group]
            new._mass, new._means = self._mass.copy(), self._means.copy()
            new._mass[group] -= side * root**2
            new._means[group] -= side * root * row / new._mass[group]
            stretch = self._mass[group] / new._mass[group]
        gain = side * stretch / (1 - side * stretch * (row @ direction))
        new._inverse = self._inverse + gain * direction[:, None] * direction
        new.residuals = self.residuals + pull * hat
        new.leverage = self.leverage + side / room * hat * hat
        new.kept = new.kept_rows = kept
        new.moments, new.work = moments, toggle_work(self.problem)
        return new

    def after_greedy(self, direction: float, most: int) -> "Sweep":
        """Drop up to `most` rows, each the one that most lowers `direction` times the slope.

        This is `toggled` in a tight loop, for least squares on rows without absorbed effects. It
        stops once the slope has crossed zero, and before any step that needs care.
        """
        vectors, inverse = self.problem.controls.basis.vectors, self._inverse.copy()
        y, x = self.residuals * np.array([[direction], [1.0]])
        kept, barred, room = self.kept.copy(), np.where(self.kept > 0, 0, np.inf), 1 - self.leverage
        product, variance = direction * self.moments[0, 1], self.moments[1, 1]
        least = 1e-6 * variance
        for _ in range(most):
            pull = kept * x / np.maximum(room, 1e-9)
            products, variances = product - pull * y, variance - pull * x
            row = (products / variances + barred).argmin()
            if product <= 0 or not (kept[row] and room[row] > 1e-6 and variances.min() > least):
                break
            towards = inverse @ vectors[row]
            hat, inverse = vectors @ towards, inverse + towards[:, None] * towards / room[row]
            step = hat / room[row]
            y, x, room = y + y[row] * step, x + x[row] * step, room - hat * step
            product, variance, kept[row], barred[row] = products[row], variances[row], 0, np.inf
        return self if kept.sum() == self.kept.sum() else Sweep(self.problem, kept)

    def _group_means(self, columns: Floats) -> Floats:
        basis = self.problem.controls.basis
        assert basis.block
        totals = basis.block.total((self.kept_rows * basis.root)[:, None] * columns)
        return ratio(totals, self._mass[:, None])

    def _fitted(self, coefficients: Floats) -> Floats:
        basis = self.problem.controls.basis
        fitted = basis.vectors @ coefficients
        if basis.block:
            fitted -= basis.root[:, None] * basis.block.spread(self._means @ coefficients)
        return fitted


def build_work(problem: Problem) -> float:
    width = problem.controls.basis.vectors.shape[1]
    return 1.5e5 + len(problem.y) * (60 + 7 * width + width**2 / 6) + width**3


def toggle_work(problem: Problem) -> float:
    if problem.units:
        return build_work(problem)
    return 6e4 + len(problem.y) * (20 + problem.controls.basis.vectors.shape[1] / 2)
