"""Factorise a tall least-squares model once, and stand a few rows in for most of its sample."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from .arrays import Floats, Ints, largest, row_squares
from .controls.span import NOISE, Span
from .problem import SAFETY, Problem
from .tall import blocks

# Of the Gram matrix of columns with length 1. Below it, the first Cholesky factor is too rough.
_LEAST_VARIANCE = 1e-10
# The rows left out must keep this share of every direction, as they are found by subtraction.
_LEAST_REST = 0.05


@dataclass(frozen=True, eq=False)
class Sample:
    """The columns of a model, its outcome, and the root of each row's weight."""

    exog: Floats
    y: Floats
    root: Floats

    def weighted(self, rows: Ints | slice) -> Floats:
        """Some rows, with the outcome last."""
        joined = np.column_stack([self.exog[rows], self.y[rows]])
        return joined if self._unweighted else joined * self.root[rows, None]

    def combined(self, coefficients: Floats) -> Floats:
        """A combination of the weighted columns, with the outcome last."""
        values = self.exog @ coefficients[:-1]
        if coefficients[-1]:
            values += coefficients[-1] * self.y
        return values if self._unweighted else values * self.root

    @cached_property
    def _unweighted(self) -> bool:
        return bool((self.root == 1).all())


@dataclass(frozen=True, eq=False)
class Factorisation:
    """A QR factorisation of a sample's weighted columns, without the memory for Q.

    Attributes
    ----------
    triangle, inverse
        R and its inverse.
    leverage
        Each row's leverage, without the outcome. Rounding apart, it errs upwards.
    """

    sample: Sample
    triangle: Floats
    inverse: Floats
    leverage: Floats

    @classmethod
    def of(cls, sample: Sample) -> "Factorisation | None":
        """From two Gram matrices. None unless the columns and the outcome are well conditioned."""
        parts = list(blocks(sample.exog))
        with np.errstate(all="ignore"):
            gram = np.sum([rows.T @ rows for rows in map(sample.weighted, parts)], axis=0)
        lengths = np.sqrt(np.diag(gram))
        if not ((lengths > 1e-100) & (lengths < 1e100)).all():
            return None
        gram /= lengths * lengths[:, None]
        if not np.linalg.eigvalsh(gram)[0] > _LEAST_VARIANCE:
            return None
        first = np.linalg.cholesky(gram).T
        mapping = _inverted(first) / lengths[:, None]
        gram, leverage = np.zeros_like(gram), np.empty(len(sample.y))
        for part in parts:
            vectors = sample.weighted(part) @ mapping
            gram += vectors.T @ vectors
            leverage[part] = row_squares(vectors[:, :-1])
        variances = np.linalg.eigvalsh(gram)
        if not 0.9 < variances[0] <= variances[-1] < 1.1:
            return None
        second = np.linalg.cholesky(gram).T
        leverage /= variances[0]
        return cls(sample, second @ first * lengths, mapping @ _inverted(second), leverage)

    @cached_property
    def rounding(self) -> float:
        """A bound on the error in the length of any unit combination of Q's columns."""
        lengths = np.linalg.norm(self.triangle, axis=0)
        condition = float(np.linalg.norm(lengths[:, None] * self.inverse))
        return SAFETY * NOISE * condition + 1e-15 * len(self.leverage)

    @cached_property
    def residual(self) -> Floats:
        """The outcome off all of the columns, with length 1."""
        return self.sample.combined(self.inverse[:, -1])

    @cached_property
    def row_sizes(self) -> Floats:
        """The squared length of each row of Q, to which that row's rounding is relative."""
        return self.leverage + self.residual**2

    @cached_property
    def safe_leverage(self) -> Floats:
        """With room for the rounding of `leverage` and of any square that is taken from it."""
        return self.leverage + 10 * self.rounding * self.row_sizes

    @cached_property
    def by_leverage(self) -> Ints:
        """The rows of highest leverage, highest first."""
        return largest(self.safe_leverage, max(len(self.leverage) // 32, 5000))

    def vectors(self, rows: Ints) -> Floats:
        """Some rows of Q."""
        return self.sample.weighted(rows) @ self.inverse

    def condensed(self, column: int, value: float, rows: Ints) -> Problem | None:
        """These rows, then protected ones with the cross-products of all the others.

        Any removal among these rows gives the same fit as it does on the whole sample.
        """
        sample, vectors, width = self.sample, self.vectors(rows), len(self.triangle)
        rest = np.eye(width) - vectors.T @ vectors
        if not np.linalg.eigvalsh(rest)[0] > _LEAST_REST:
            return None
        summary = np.linalg.cholesky(rest).T @ self.triangle
        exog = np.vstack([sample.exog[rows], summary[:, :-1]])
        root = np.append(sample.root[rows], np.ones(width))
        return Problem(
            np.append(sample.y[rows], summary[:, -1]),
            exog[:, [column]],
            None,
            Span(np.delete(exog, column, axis=1), None, root),
            value,
            protected=np.arange(len(exog)) >= len(rows),
            summarised=len(sample.y) - len(rows),
        )


def _inverted(triangle: Floats) -> Floats:
    return linalg.solve_triangular(triangle, np.eye(len(triangle)))
