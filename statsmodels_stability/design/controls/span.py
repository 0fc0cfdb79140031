"""The column space of the controls, with one block of dummies absorbed as group means."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from ..arrays import Floats, Ints, Mask, Partition, column_norms, ratio, row_squares
from ..tall import cholesky_qr, is_tall
from .conditioning import reconditioned

# A vector shorter than this, relative to the terms that were subtracted to form it, is zero.
NOISE = 1e-13
_POOR_CONDITION = 1e5


class Basis:
    """An orthonormal basis of weighted columns, orthogonal to the weighted block of dummies.

    Attributes
    ----------
    vectors
        The basis, one column for each independent direction outside the block.
    chosen
        The columns that it was made from.
    condition
        How much the columns, scaled to length 1, magnify rounding.
    further_rank
        What any further sets of effects add to the rank.
    """

    further_rank = 0

    def __init__(self, dense: Floats, block: Partition | None, root: Floats) -> None:
        self.block = block
        self.root = root
        self.mass = block.total(root**2) if block else np.zeros(0)
        weighted = dense if (root == 1).all() else dense * root[:, None]
        self.vectors, self._triangle, self.chosen = pivoted_qr(
            self.demean(weighted), column_norms(weighted)
        )
        self.condition = 1 / float(np.abs(self._triangle.diagonal()).min(initial=1.0))

    @property
    def rank(self) -> int:
        return self.vectors.shape[1] + int(np.count_nonzero(self.mass)) + self.further_rank

    def with_vectors(self, vectors: Floats) -> "Basis":
        """The same weights and block, with other orthonormal columns."""
        other = copy.copy(self)
        other.vectors, other.dense_leverage = vectors, row_squares(vectors)
        return other

    def demean(self, weighted: Floats) -> Floats:
        """Project weighted columns off the block."""
        if self.block is None:
            return weighted
        root = self.root[:, None]
        for _ in range(2):  # The second pass removes the rounding of long sums.
            means = ratio(self.block.weighted_total(weighted, self.root), self.mass[:, None])
            fitted = self.block.spread(means)
            weighted = np.subtract(weighted, np.multiply(root, fitted, out=fitted), out=fitted)
        return weighted

    def residual(self, weighted: Floats) -> Floats:
        """Project weighted columns off the whole span."""
        for _ in range(2):
            fitted = self.vectors @ (self.vectors.T @ weighted)
            weighted = self.demean(np.subtract(weighted, fitted, out=fitted))
        return weighted

    def magnitude(self, weighted: Floats) -> Floats:
        """Total length of the terms that cancel in `residual`; rounding is relative to this."""
        lengths = column_norms(weighted)
        if not self._triangle.size:
            return lengths
        coefficients = blas.dtrsm(1.0, self._triangle, self.vectors.T @ weighted)
        return lengths + np.abs(coefficients).sum(axis=0)

    def contains(self, columns: Floats) -> Mask:
        """Which unweighted columns lie in the span."""
        weighted = columns * self.root[:, None]
        return column_norms(self.residual(weighted)) <= NOISE * self.magnitude(weighted)

    @cached_property
    def dense_leverage(self) -> Floats:
        return row_squares(self.vectors)

    def leverage(self) -> Floats:
        """Each row's entry on the diagonal of the projection."""
        own = self.dense_leverage
        if self.block is None:
            return own
        return own + ratio(self.root**2, self.block.spread(self.mass))

    def dense_vectors(self) -> Floats:
        """The basis with the block's dummies written out as columns."""
        if self.block is None:
            return self.vectors
        dummies = self.block.codes[:, None] == np.arange(self.block.count)
        return np.hstack([ratio(dummies * self.root[:, None], np.sqrt(self.mass)), self.vectors])


def pivoted_qr(columns: Floats, magnitudes: Floats) -> tuple[Floats, Floats, Ints]:
    """Rank-revealing QR of columns measured against their magnitudes, and the columns it took."""
    if not columns.size:
        return np.zeros((len(columns), 0)), np.zeros((0, 0)), np.zeros(0, dtype=np.intp)
    if is_tall(columns) and (quick := cholesky_qr(columns, ratio(np.ones(1), magnitudes))):
        return quick
    # LAPACK is called directly, as on small data SciPy's wrapper takes longer than the work.
    room = 64 * (columns.shape[1] + 1)
    packed, order, factors = lapack.dgeqp3(ratio(columns, magnitudes), room, overwrite_a=True)[:3]
    rank = int(np.count_nonzero(np.abs(packed.diagonal()) > NOISE))
    triangle = np.triu(packed[:rank, :rank])
    vectors = lapack.dorgqr(packed[:, : len(factors)], factors, room, overwrite_a=True)[0]
    return vectors[:, :rank], triangle, order[:rank] - 1


def orthonormalise(columns: Floats, magnitudes: Floats) -> tuple[Floats, Floats]:
    return pivoted_qr(columns, magnitudes)[:2]


def independent_columns(matrix: Floats, magnitudes: Floats | None = None) -> Ints:
    """The columns that are not combinations of earlier ones, to the rounding of `magnitudes`."""
    basis, chosen = np.zeros((len(matrix), 0)), []
    magnitudes = column_norms(matrix) if magnitudes is None else magnitudes
    for index, column in enumerate(ratio(matrix, magnitudes).T):
        for _ in range(2):
            column = column - basis @ (column @ basis)
        if (length := np.linalg.norm(column)) > 100 * NOISE:
            basis = np.column_stack([basis, column / length])
            chosen.append(index)
    return np.array(chosen, dtype=np.intp)


class Span:
    """Unweighted control columns, a block of dummies and the root of each row's weight."""

    # Whether it has further sets of effects, which `dense` and `block` leave out.
    is_crossed = False

    def __init__(self, dense: Floats, block: Partition | None, root: Floats) -> None:
        self.dense = dense
        self.block = block
        self.root = root

    @cached_property
    def _factorised(self) -> tuple[Floats, Basis]:
        basis = Basis(self.dense, self.block, self.root)
        # A direction that rests on one row's last digits is for `precision` to refuse.
        hangs_on_a_row = basis.condition > 1e11 and basis.dense_leverage.max() > 1 - 1e-12
        if basis.condition < _POOR_CONDITION or hangs_on_a_row:
            return self.dense, basis
        chosen = np.sort(basis.chosen)
        demeaned = basis.demean(self.dense[:, chosen] * self.root[:, None])
        recoded = reconditioned(self.dense, chosen, demeaned, self.block, self.root)
        # A dependent column is so only against the magnitudes that the others had.
        recoded = recoded[:, chosen]
        return recoded, Basis(recoded, self.block, self.root)

    @property
    def recoded(self) -> Floats:
        """Columns with the span of `dense`, and less rounding if those are nearly collinear."""
        return self._factorised[0]

    @property
    def basis(self) -> Basis:
        return self._factorised[1]

    @cached_property
    def has_constant(self) -> bool:
        if any((c == c[0]).all() and c[0] for c in self.dense.T if c[0] == c[-1]):
            return True
        return bool(self.basis.contains(np.ones((len(self.root), 1)))[0])

    def columns(self, independent: bool = False) -> Floats:
        """Every column, with the effects written out as dummies.

        If `independent`, without those that the basis took for rounding. Another factorisation
        might find a direction in them.
        """
        dense, basis = self.dense, self.basis
        if independent and basis.vectors.shape[1] < dense.shape[1]:
            dense = self.recoded[:, np.sort(basis.chosen)]
        return np.hstack([self._dummies(), dense]) if self.block else dense

    def _dummies(self) -> Any:
        assert self.block
        return self.block.codes[:, None] == np.arange(self.block.count)

    @property
    def is_factorised(self) -> bool:
        """Whether its fits are exact, as proofs need."""
        return True

    @property
    def components(self) -> Partition | None:
        """The least groups of rows that hold whole levels of every set of effects."""
        return self.block

    @property
    def effects_work(self) -> float:
        """What a refit spends on effects beyond the block."""
        return 0.0

    def on_rows(self, rows: Ints) -> "Span":
        block = self.block and Partition.from_labels(self.block.codes[rows])
        return Span(self.dense[rows], block if block and block.count else None, self.root[rows])

    def with_columns(self, columns: Floats) -> "Span":
        return Span(np.hstack([self.dense, columns]), self.block, self.root)

    def with_root(self, root: Floats) -> "Span":
        return Span(self.dense, self.block, root)

    def reweighted(self, kept: Floats) -> Basis:
        """A basis computed afresh after multiplying each row's weight by `kept`."""
        return Basis(self.recoded, self.block, self.root * np.sqrt(kept))
