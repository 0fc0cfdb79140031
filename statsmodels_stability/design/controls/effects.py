"""Fixed effects that a library absorbed, given as one column of codes for each set."""

from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Partition, column_norms, ratio
from .dummies import constant_columns
from .span import Basis, Span, independent_columns

# The sets after the largest are written as dummies if they have few levels, or few entries.
_FEW_LEVELS, _MOST_LEVELS, _MOST_ENTRIES = 32, 1000, 2e7
_MOST_STEPS = 2000


class Effects:
    """The sets of effects, the largest first. Every level must have a row."""

    def __init__(self, codes: Ints) -> None:
        sets = (Partition.from_labels(column) for column in codes.T)
        self.block, *self.others = sorted(sets, key=lambda levels: -levels.count)
        width = sum(levels.count - 1 for levels in self.others)
        small = width <= _MOST_LEVELS and width * len(codes) <= _MOST_ENTRIES
        self.are_crossed = not (width <= _FEW_LEVELS or small)

    def span(self, columns: Floats, root: Floats) -> Span:
        """The span of the effects and some columns."""
        columns = columns[:, ~constant_columns(columns)]
        if self.are_crossed:
            return CrossedSpan(columns, self.block, root, self.others)
        dummies = [levels.codes[:, None] == np.arange(1, levels.count) for levels in self.others]
        return Span(np.hstack([columns, *dummies]), self.block, root)

    def rank(self, kept: Floats) -> int:
        """Of the effects alone, on the rows that are kept."""
        if not self.others:
            return int(np.count_nonzero(self.block.total(kept)))
        return self.span(np.zeros((len(kept), 0)), kept).basis.rank


def redundant_columns(matrix: Floats, codes: Ints | None, rows: Ints) -> Ints:
    """The columns that add nothing, on these rows, to any effects and to the later columns.

    So of a full set of dummies it names the first, which a formula would make the reference.
    An intercept of the whole sample is never named.
    """
    constant = constant_columns(matrix)
    order = np.r_[np.flatnonzero(constant), np.flatnonzero(~constant)[::-1]]
    columns = matrix[np.ix_(rows, order)]
    magnitudes = column_norms(columns)
    if codes is not None:
        span = Effects(codes[rows]).span(columns[:, :0], np.ones(len(rows)))
        columns, magnitudes = span.basis.residual(columns), 100 * magnitudes
    redundant = np.delete(order, independent_columns(columns, magnitudes))
    return np.sort(redundant[~constant[redundant]])


def without_singletons(codes: Ints, rows: Ints) -> Ints:
    """The rows that are left once those alone in a level have gone, repeatedly."""
    while True:
        shared = np.all([np.bincount(own)[own] > 1 for own in codes[rows].T], axis=0)
        if shared.all():
            return rows
        rows = rows[shared]


class AbsorbedDesign:
    """As `Design`, for exogenous columns beside absorbed effects."""

    def __init__(self, matrix: Floats, root: Floats, codes: Ints) -> None:
        self._matrix, self._root, self._effects = matrix, root, Effects(codes)

    def controls(self, without: int | None = None) -> Span:
        """The span of the effects and every column but one."""
        others = np.arange(self._matrix.shape[1]) != without
        return self._effects.span(self._matrix[:, others], self._root)


class CrossedBasis(Basis):
    """Also projects off further sets of effects, by conjugate gradients.

    Its rank and leverage leave those sets out, so no proof may rest on it.
    """

    def __init__(
        self, dense: Floats, block: Partition | None, root: Floats, others: list[Partition]
    ) -> None:
        self._others = [(levels, levels.total(root**2)[:, None]) for levels in others]
        super().__init__(dense, block, root)

    def _means(self, weighted: Floats) -> Floats:
        root = self.root[:, None]
        means = sum(s.spread(ratio(s.total(root * weighted), mass)) for s, mass in self._others)
        return super().demean(root * means)

    def demean(self, weighted: Floats) -> Floats:
        left = super().demean(weighted)
        enough = 1e-27 * (left**2).sum(axis=0)
        # With P the sum of the projections, solve P f = P left for the part f that they fit.
        step = gap = self._means(left)
        size = (gap**2).sum(axis=0)
        for _ in range(_MOST_STEPS):
            if not (active := size > enough).any():
                break
            image = self._means(step)
            length = active * ratio(size, (step * image).sum(axis=0))
            left, gap = left - length * step, gap - length * image
            size, before = (gap**2).sum(axis=0), size
            step = gap + active * ratio(size, before) * step
        return left


class CrossedSpan(Span):
    """Controls with more than one large set of effects. Only `basis` and `reweighted` see all."""

    def __init__(
        self, dense: Floats, block: Partition, root: Floats, others: list[Partition]
    ) -> None:
        super().__init__(dense, block, root)
        self._others = others

    @cached_property
    def _factorised(self) -> tuple[Floats, Basis]:
        return self.dense, self.reweighted(np.ones(len(self.root)))

    def reweighted(self, kept: Floats) -> Basis:
        return CrossedBasis(self.dense, self.block, self.root * np.sqrt(kept), self._others)
