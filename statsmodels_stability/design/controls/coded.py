"""Sets of fixed effects that a design matrix holds as columns, whether dummies or contrasts."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..arrays import Floats, Ints
from .dummies import (
    LEAST_BLOCK,
    constant_columns,
    contrast_levels,
    dummy_families,
    dummy_supports,
)


class CodedSet(NamedTuple):
    """Columns that span one dummy a level, given a constant.

    Attributes
    ----------
    labels
        For dummies, the column in which each row is not zero, or -1. Otherwise the row's level.
    """

    columns: list[int]
    labels: Ints
    are_dummies: bool

    def without(self, column: int | None) -> "CodedSet | None":
        """Without its dummy, a level joins the omitted one. Contrasts hold only together."""
        if column not in self.columns:
            return self
        if not self.are_dummies:
            return None
        others = [own for own in self.columns if own != column]
        return CodedSet(others, np.where(self.labels == column, -1, self.labels), True)


def coded_sets(matrix: Floats, factors: Sequence[Sequence[int]] = ()) -> list[CodedSet]:
    """All but the smallest, which cost less as columns. `factors` is as for `Design`."""
    supports, found = dummy_supports(matrix), []
    for factor in factors:
        has_contrasts = len(factor) >= LEAST_BLOCK and not supports.keys() >= set(factor)
        if has_contrasts and (levels := contrast_levels(matrix, factor)) is not None:
            found.append(CodedSet(list(factor), levels, False))
    taken = {column for coded in found for column in coded.columns}
    supports = {column: rows for column, rows in supports.items() if column not in taken}
    for family in dummy_families(supports, len(matrix)):
        if len(family) >= LEAST_BLOCK:
            labels = np.full(len(matrix), -1)
            for column in family:
                labels[supports[column]] = column
            found.append(CodedSet(family, labels, True))
    return found


def spans_constant(sets: list[CodedSet], columns: Floats) -> bool:
    """Whether some columns and sets plainly do: by an intercept, or a dummy for every row."""
    if any(coded.are_dummies and (coded.labels >= 0).all() for coded in sets):
        return True
    supports = dummy_supports(columns)
    families = dummy_families(supports, len(columns))
    covered = (sum(len(supports[column]) for column in family) for family in families)
    return bool(constant_columns(columns).any()) or len(columns) in covered


def completed(labels: list[Ints]) -> Ints:
    """One column of codes a set, with levels for the omitted rows. It needs a constant in the span.

    A formula codes `state:year` with some levels omitted, and with columns for the years. Taken as
    they are, both would join all the states in one component. The steps here keep the span.
    """
    sets: list[Ints] = [own.astype(np.int64) + 1 for own in labels]  # Level 0 is the omitted one.
    sets.sort(key=lambda own: -len(np.unique(own)))
    for coarse in range(len(sets) - 1, 0, -1):
        is_covered = False
        for fine in range(coarse):
            if (joined := _joined(sets[fine], sets[coarse])) is not None:
                sets[fine], is_covered = joined, True
        if is_covered:
            del sets[coarse]
    for own, other in itertools.permutations(range(len(sets)), 2):
        sets[own] = _split(sets[own], sets[other])
    return np.column_stack(sets)


def _joined(fine: Ints, coarse: Ints) -> Ints | None:
    """One set with the span of both, if all the fine levels but one lie within coarse levels.

    What that one shares with a coarse level is the coarse level less its other fine levels.
    """
    pairs, joined = np.unique(fine * (coarse.max() + 1) + coarse, return_inverse=True)
    straddling = np.count_nonzero(np.bincount(pairs // (coarse.max() + 1)) > 1)
    return joined + 1 if straddling <= 1 else None


def _split(own: Ints, other: Ints) -> Ints:
    """With level 0 split by the components that the rest form with another set.

    Each part is its component, which is a sum of the other set's levels, less this set's levels.
    """
    rows, start = np.flatnonzero(own), int(other.max()) + 1
    size = start + int(own.max()) + 1
    links = np.ones(len(rows), dtype=bool), (other[rows], start + own[rows])
    graph = sparse.csr_matrix(links, shape=(size, size))
    parts = csgraph.connected_components(graph, directed=False)[1][other]
    is_split = len(np.unique(parts[own == 0])) > 1
    return np.where(own == 0, own.max() + 1 + parts, own) if is_split else own
