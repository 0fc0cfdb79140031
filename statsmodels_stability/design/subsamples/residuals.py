"""A problem's variables regressed on its controls, with some units left out."""

from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, ratio
from ..problem import Problem
from ..tall import is_tall, mapped_squares, times, weighted_gram

# Stands in for the zero variance of an emptied control: its rows get a huge leverage, no effect.
_EMPTY = 1e-11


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

    def __init__(self, problem: Problem, kept: Floats) -> None:
        self.problem = problem
        self.kept = kept
        self.count = int(np.count_nonzero(kept == 0))
        self.kept_rows = weights = problem.per_row(kept)
        basis = problem.controls.basis
        vectors = basis.vectors
        rows = np.flatnonzero(weights != 1)
        # The means of cells that leave whole stay at zero.
        self._moving = None if problem.nests_block else basis.block
        if basis.block:
            self._mass = basis.block.total(weights * basis.root**2)
            self._means: Floats = np.zeros((basis.block.count, vectors.shape[1]))
        if self._moving:
            self._means = self._group_means(vectors)
            vectors = vectors - basis.root[:, None] * self._moving.spread(self._means)
        # The basis is orthonormal and the variables are off it, so only what goes need be summed.
        downdate = len(weights) > 5000 and not self._moving and 8 * len(rows) < len(weights)
        gone = vectors[rows].T * (1 - weights[rows]) if downdate else None
        variances, axes = np.linalg.eigh(
            weighted_gram(vectors, weights)
            if gone is None
            else np.eye(len(gone)) - gone @ vectors[rows]
        )
        self.inverse = (axes / np.maximum(variances, _EMPTY)) @ axes.T
        self.rank = int(np.count_nonzero(variances > 10 * _EMPTY))
        if problem.controls.is_crossed:
            self.rank += int(problem.effects_in_units @ (kept > 0))
        elif basis.block:
            self.rank += int(np.count_nonzero(self._mass))
        self._demeaned, self._downdated = vectors, downdate
        self._whitening = axes / np.sqrt(np.maximum(variances, _EMPTY))
        if self._moving and is_tall(vectors):
            self.leverage  # noqa: B018  # So as not to keep a demeaned copy of the basis.
        if gone is None:
            self.residuals = np.ascontiguousarray(self.off_controls(problem.variables).T)
        else:
            self.residuals = (self.inverse @ gone @ problem.variables[rows]).T @ vectors.T
            self.residuals += problem.variables.T
        self.moments = (self.residuals * weights) @ self.residuals.T

    @cached_property
    def leverage(self) -> Floats:
        """In the controls. For a dropped row, what it would be against the kept ones."""
        basis = self.problem.controls.basis
        dense = self._dense_leverage(vars(self).pop("_demeaned"), self._whitening, self._downdated)
        if not basis.block:
            return dense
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
