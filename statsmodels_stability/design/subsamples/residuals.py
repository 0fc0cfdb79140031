"""A problem's variables regressed on its controls, with some units left out."""

from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, ratio
from ..controls.touched import Touched
from ..problem import Problem
from ..tall import is_tall, mapped_squares, times, weighted_gram

# Stands in for the zero variance of an emptied control: its rows get a huge leverage, no effect.
_EMPTY = 1e-11


def can_downdate(problem: Problem) -> bool:
    return len(problem.y) > 5000 and not problem.crosses


def residuals_work(problem: Problem) -> float:
    if problem.crosses:
        return problem.refit_work / 2
    width = problem.width
    return 1.5e5 + len(problem.y) * (60 + 7 * width + width**2 / 6) + width**3


class Residuals:
    """The problem's variables regressed on its controls under the unit weights `kept`.

    Attributes
    ----------
    residuals
        One row a variable. Dropped observations have their prediction errors.
    moments
        Weighted cross-products of the residuals.
    inverse
        Of the Gram matrix of the basis of the controls, on the kept rows.
    count, rank
        The number of units dropped, and the rank of the controls on the rest.
    """

    _touched: Touched | None = None

    def __init__(self, problem: Problem, kept: Floats) -> None:
        self.problem = problem
        self.kept = kept
        self.count = int(np.count_nonzero(kept == 0))
        self.kept_rows = weights = problem.per_row(kept)
        basis = problem.controls.basis
        # The means of cells that leave whole stay at zero.
        self._moving = None if problem.nests_block else basis.block
        if basis.block:
            self._mass = basis.block.total(weights * basis.root**2)
            self._means: Floats = np.zeros((basis.block.count, problem.width))
        self._touched = Touched.if_few(basis, weights) if can_downdate(problem) else None
        self.residuals = self._downdated(self._touched) if self._touched else self._afresh()
        self.moments = (self.residuals * weights) @ self.residuals.T

    def _afresh(self) -> Floats:
        basis = self.problem.controls.basis
        self._demeaned = vectors = basis.vectors
        if self._moving:
            self._means = self._group_means(vectors)
            self._demeaned = vectors - basis.root[:, None] * self._moving.spread(self._means)
        self._invert(weighted_gram(self._demeaned, self.kept_rows))
        if self._moving and is_tall(vectors):
            self.leverage  # noqa: B018  # So as not to keep a demeaned copy of the basis.
        return np.ascontiguousarray(self.off_controls(self.problem.variables).T)

    def _downdated(self, touched: Touched) -> Floats:
        """The basis is orthonormal and the variables are off it, so only what changes is summed."""
        problem, rows, width = self.problem, touched.rows, self.problem.width
        vectors = self._demeaned = problem.controls.basis.vectors
        lost = touched.lost(np.hstack([vectors[rows], problem.variables[rows]]))
        self._invert(np.eye(width) - lost[:width, :width])
        residuals = (self.inverse @ lost[:width, width:]).T @ vectors.T
        residuals += problem.variables.T
        if self._moving:
            codes = self._moving.codes[rows]
            self._means[codes[codes >= 0]] = touched.means(vectors[rows])[codes >= 0]
            residuals[:, rows] = touched.demeaned(residuals[:, rows].T).T
        return residuals

    def _invert(self, gram: Floats) -> None:
        problem = self.problem
        variances, axes = np.linalg.eigh(gram)
        self.inverse = (axes / np.maximum(variances, _EMPTY)) @ axes.T
        self._whitening = axes / np.sqrt(np.maximum(variances, _EMPTY))
        self.rank = int(np.count_nonzero(variances > 10 * _EMPTY))
        if problem.controls.is_crossed:
            self.rank += int(problem.effects_in_units @ (self.kept > 0))
        elif problem.controls.basis.block:
            self.rank += int(np.count_nonzero(self._mass))

    @property
    def work(self) -> float:
        """What it took to compute."""
        if self._touched and self._moving:
            return len(self.problem.y) * (30.0 + 2 * self.problem.width)
        return residuals_work(self.problem)

    @cached_property
    def leverage(self) -> Floats:
        """In the controls. For a dropped row, what it would be against the kept ones."""
        basis, touched = self.problem.controls.basis, self._touched
        dense = self._dense_leverage(vars(self).pop("_demeaned"), self._whitening, bool(touched))
        if not basis.block:
            return dense
        if touched and self._moving:
            moved = touched.demeaned(basis.vectors[touched.rows])
            dense[touched.rows] = mapped_squares(moved, self._whitening)
        return (
            basis.root**2 * basis.block.spread(1 / np.maximum(self._mass, _EMPTY * basis.mass))
            + dense
        )

    def _dense_leverage(self, vectors: Floats, whitening: Floats, little_gone: bool) -> Floats:
        return mapped_squares(vectors, whitening)

    @property
    def dropped(self) -> Ints:
        return (self.kept == 0).nonzero()[0]

    def off_controls(self, columns: Floats) -> Floats:
        """Residuals of further weighted columns."""
        basis = self.problem.controls.basis
        if basis.block:
            columns = columns - basis.root[:, None] * basis.block.spread(self._group_means(columns))
        moments = ((columns.T * self.kept_rows) @ basis.vectors).T
        return columns - self._fitted(self.inverse @ moments)

    def _group_means(self, columns: Floats) -> Floats:
        basis = self.problem.controls.basis
        assert basis.block
        totals = basis.block.total((self.kept_rows * basis.root)[:, None] * columns)
        return ratio(totals, self._mass[:, None])

    def _fitted(self, coefficients: Floats) -> Floats:
        basis = self.problem.controls.basis
        fitted = times(basis.vectors, coefficients)
        if self._moving:
            fitted -= basis.root[:, None] * self._moving.spread(self._means @ coefficients)
        return fitted
