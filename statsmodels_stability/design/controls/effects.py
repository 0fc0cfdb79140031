"""Fixed effects as one column of codes for each set, and when to keep them sparse."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Partition, column_norms
from .coded import CodedSet, coded_sets, completed, spans_constant
from .crossed import CrossedSpan
from .dummies import Design, constant_columns
from .network import Network
from .span import Span, independent_columns

# The sets after the largest are dummies while that is quick, since more methods then apply.
_FEW_LEVELS, _SOME_LEVELS, _LITTLE_WORK = 32, 100, 1e9
# Proofs from before format version 4 had them as dummies up to these limits.
_MOST_LEVELS, _MOST_ENTRIES = 1000, 2e7
_FIRST_ROWS = 20_000


def _are_crossed(counts: list[int], n_rows: int, sparse: bool = True) -> bool:
    """Whether sets with this many levels are too large for dummies."""
    width = sum(count - 1 for count in sorted(counts)[:-1])
    small = width <= _MOST_LEVELS and width * n_rows <= _MOST_ENTRIES
    small &= not sparse or width <= _SOME_LEVELS or width**2 * n_rows <= _LITTLE_WORK
    return len(counts) > 1 and not (width <= _FEW_LEVELS or small)


class Effects:
    """The sets of effects, the largest first. Every level must have a row."""

    def __init__(self, codes: Ints, sparse: bool = True) -> None:
        sets = [Partition.from_labels(column) for column in codes.T]
        self.block, *self.others = sorted(sets, key=lambda levels: -levels.count)
        self.are_crossed = _are_crossed([levels.count for levels in sets], len(codes), sparse)

    @cached_property
    def network(self) -> Network:
        return Network(self.block, self.others)

    def span(self, columns: Floats, root: Floats) -> Span:
        """The span of the effects and some columns."""
        columns = columns[:, ~constant_columns(columns)]
        if self.are_crossed:
            return CrossedSpan(columns, self.network, root)
        dummies = [levels.codes == np.arange(1, levels.count)[:, None] for levels in self.others]
        # Stored by columns, as NumPy's loops along a short row are slow.
        return Span(np.ascontiguousarray(np.vstack([columns.T, *dummies])).T, self.block, root)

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

    def independent(count: int) -> Ints:
        if codes is None:
            return independent_columns(columns[:count], magnitudes)
        span = Effects(codes[rows[:count]]).span(columns[:count, :0], np.ones(count))
        return independent_columns(span.basis.residual(columns[:count]), 100 * magnitudes)

    # More rows can only lengthen a residual, so the first few normally settle it.
    if len(rows) > 10 * _FIRST_ROWS and len(independent(_FIRST_ROWS)) == len(order):
        return order[:0]
    redundant = np.delete(order, independent(len(rows)))
    return np.sort(redundant[~constant[redundant]])


def without_singletons(codes: Ints, rows: Ints) -> Ints:
    """The rows that are left once those alone in a level have gone, repeatedly."""
    while True:
        shared = np.all([np.bincount(own)[own] > 1 for own in codes[rows].T], axis=0)
        if shared.all():
            return rows
        rows = rows[shared]


class EffectsDesign:
    """A model's exogenous columns and effects, analysed once for all of its coefficients.

    One rule keeps further sets of effects sparse, whether they were absorbed or are columns.

    Parameters
    ----------
    matrix, root, factors
        As for `Design`.
    codes
        The effects that were absorbed, if any.
    sparse
        If false, columns stay columns, and absorbed effects join them as far as they can.
    """

    def __init__(
        self,
        matrix: Floats,
        root: Floats,
        codes: Ints | None,
        factors: Sequence[Sequence[int]] = (),
        sparse: bool = True,
    ) -> None:
        self._matrix, self._root, self._factors = matrix, root, factors
        self._absorbed = absorbed = None if codes is None else Effects(codes, sparse)
        self._given = [absorbed.block, *absorbed.others] if absorbed else []
        counts = [levels.count for levels in self._given]
        # No sets among the columns could be larger than two that have them all.
        could_cross = _are_crossed([*counts, *[matrix.shape[1] + 1] * 2], len(matrix))
        self._coded = coded_sets(matrix, factors) if sparse and could_cross else []
        counts += [len(np.unique(coded.labels)) for coded in self._coded]
        if not _are_crossed(counts, len(matrix)):
            self._coded = []
        if not (self._coded or absorbed):
            self._as_columns  # noqa: B018 - so that copies and workers share it

    @property
    def has_sparse_sets(self) -> bool:
        return bool(self._coded or (self._absorbed and self._absorbed.are_crossed))

    def controls(self, without: int | None = None) -> Span:
        """The span of the effects and every column but one."""
        if span := self._all_sparse(without):
            return span
        if self._absorbed is None:
            return self._as_columns.controls(without)
        others = np.arange(self._matrix.shape[1]) != without
        return self._absorbed.span(self._matrix[:, others], self._root)

    @cached_property
    def _as_columns(self) -> Design:
        return Design(self._matrix, self._root, self._factors)

    def _all_sparse(self, without: int | None) -> Span | None:
        """With the coded sets sparse too. None where they had better stay columns."""
        sets = [left for coded in self._coded if (left := coded.without(without))]
        if not sets:
            return None
        taken = [without, *(column for coded in sets for column in coded.columns)]
        columns = self._matrix[:, sorted(set(range(self._matrix.shape[1])) - set(taken))]
        if not (self._given or spans_constant(sets, columns)):
            return None
        is_whole = not any(without in coded.columns for coded in self._coded)
        effects = self._all_effects if is_whole else self._effects_with(sets)
        if not effects.are_crossed:
            return None
        columns = columns[:, columns.any(axis=0) & ~constant_columns(columns)]
        span = CrossedSpan(columns, effects.network, self._root, exact=True)
        return span if span.is_factorised else None

    @cached_property
    def _all_effects(self) -> Effects:
        return self._effects_with(self._coded)

    def _effects_with(self, sets: list[CodedSet]) -> Effects:
        given = [levels.codes for levels in self._given]
        return Effects(completed([*given, *(coded.labels for coded in sets)]))
