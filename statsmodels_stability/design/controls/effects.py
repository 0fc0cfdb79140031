"""Fixed effects that a library absorbed, given as one column of codes for each set."""

from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Partition, column_norms
from .crossed import CrossedSpan
from .dummies import constant_columns
from .network import Network
from .span import Span, independent_columns

# The sets after the largest are dummies while that is quick, since more methods then apply.
_FEW_LEVELS, _SOME_LEVELS, _LITTLE_WORK = 32, 100, 1e9
# Proofs from before format version 4 had them as dummies up to these limits.
_MOST_LEVELS, _MOST_ENTRIES = 1000, 2e7


class Effects:
    """The sets of effects, the largest first. Every level must have a row."""

    def __init__(self, codes: Ints, sparse: bool = True) -> None:
        sets = (Partition.from_labels(column) for column in codes.T)
        self.block, *self.others = sorted(sets, key=lambda levels: -levels.count)
        width = sum(levels.count - 1 for levels in self.others)
        small = width <= _MOST_LEVELS and width * len(codes) <= _MOST_ENTRIES
        small &= not sparse or width <= _SOME_LEVELS or width**2 * len(codes) <= _LITTLE_WORK
        self.are_crossed = bool(self.others) and not (width <= _FEW_LEVELS or small)

    @cached_property
    def _network(self) -> Network:
        return Network(self.block, self.others)

    def span(self, columns: Floats, root: Floats) -> Span:
        """The span of the effects and some columns."""
        columns = columns[:, ~constant_columns(columns)]
        if self.are_crossed:
            return CrossedSpan(columns, self._network, root)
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

    def __init__(self, matrix: Floats, root: Floats, codes: Ints, sparse: bool = True) -> None:
        self._matrix, self._root, self.effects = matrix, root, Effects(codes, sparse)

    def controls(self, without: int | None = None) -> Span:
        """The span of the effects and every column but one."""
        others = np.arange(self._matrix.shape[1]) != without
        return self.effects.span(self._matrix[:, others], self._root)
