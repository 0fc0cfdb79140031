"""Recognise categorical structure in a design matrix from its values.

Working from values means that a formula, `pd.get_dummies` and a plain array give the same bounds.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Partition
from .span import Span

# A smaller block costs less as dense columns than as group means.
LEAST_BLOCK = 8
_PROBE_ROWS = 64


class SparseDirection(NamedTuple):
    """A vector in the span of the controls that is exactly zero outside `rows`."""

    rows: Ints
    values: Floats


def dummy_supports(matrix: Floats) -> dict[int, Ints]:
    """The non-zero rows of each non-constant column that takes one value besides zero."""
    probe = matrix[:_PROBE_ROWS]
    peak = np.abs(probe).max(axis=0, initial=0)
    supports: dict[int, Ints] = {}
    for column in np.flatnonzero(((probe == 0) | (np.abs(probe) == peak)).all(axis=0)):
        rows = np.flatnonzero(matrix[:, column] != 0)
        if 0 < len(rows) < len(matrix) and (matrix[rows, column] == matrix[rows[0], column]).all():
            supports[int(column)] = rows
    return supports


def dummy_families(supports: dict[int, Ints], n_rows: int) -> list[list[int]]:
    """Sort dummies into families with disjoint rows, the largest family first."""
    by_size = sorted(supports, key=lambda column: len(supports[column]))
    # Adjacent columns usually share a factor; the other orders catch shuffled columns.
    orders = [list(supports), list(supports)[::-1], by_size, by_size[::-1]]
    attempts = [_first_fit(order, supports, n_rows) for order in orders]
    return max(attempts, key=lambda families: [len(family) for family in families])


def _first_fit(order: Iterable[int], supports: dict[int, Ints], n_rows: int) -> list[list[int]]:
    families: list[list[int]] = []
    taken: list[np.ndarray] = []
    for column in order:
        rows = supports[column]
        recent_first = range(len(families) - 1, -1, -1)
        home = next((i for i in recent_first if not taken[i][rows].any()), len(families))
        if home == len(families):
            families.append([])
            taken.append(np.zeros(n_rows, dtype=bool))
        families[home].append(column)
        taken[home][rows] = True
    return sorted(families, key=len, reverse=True)


class Design:
    """The exogenous columns of a model, analysed once for all of its coefficients.

    Parameters
    ----------
    matrix, root
        The columns, and the root of each row's weight.
    factors
        The columns of each categorical term of the formula. They reveal blocks whose contrasts,
        such as sum or Helmert coding, are not dummies.
    """

    def __init__(self, matrix: Floats, root: Floats, factors: Sequence[Sequence[int]] = ()) -> None:
        self.width = matrix.shape[1]
        self._root = root
        supports = dummy_supports(matrix)
        families = dummy_families(supports, len(matrix))
        family = families[0] if families and len(families[0]) >= LEAST_BLOCK else []
        self._labels = np.full(len(matrix), -1)
        for column in family:
            self._labels[supports[column]] = column
        self._contrasts: Sequence[int] = ()
        for factor in factors:
            if len(factor) >= max(len(family) + 1, LEAST_BLOCK):
                labels = contrast_levels(matrix, factor)
                if labels is not None:
                    family, self._contrasts, self._labels = list(factor), factor, labels
        self._others = np.setdiff1d(np.arange(self.width), family)
        self._dense = matrix[:, self._others] if family else matrix
        self._matrix = matrix if self._contrasts else None

    def controls(self, without: int | None = None) -> Span:
        """The span of every column but one."""
        # Contrasts span one dummy a level only together, and only with the intercept.
        if (
            self._matrix is not None
            and without is not None
            and (without in self._contrasts or constant_columns(self._matrix[:, [without]]).all())
        ):
            return Span(np.delete(self._matrix, without, axis=1), None, self._root)
        dense = np.compress(self._others != without, self._dense, axis=1)
        labels = self._labels
        if not self._contrasts and without is not None:
            labels = np.where(labels == without, -1, labels)
        if (labels < 0).all():
            return Span(dense, None, self._root)
        if (labels < 0).any():
            span = Span(dense, Partition.from_labels(labels), self._root)
            if not (constant_columns(dense).any() or span.has_constant):
                return span
            labels = np.where(labels < 0, self.width, labels)  # The omitted level.
        return Span(dense[:, ~constant_columns(dense)], Partition.from_labels(labels), self._root)


def constant_columns(matrix: Floats) -> np.ndarray:
    """Which columns could be an intercept."""
    constant = (matrix[:_PROBE_ROWS] == matrix[0]).all(axis=0) & (matrix[0] != 0)
    constant[constant] = (matrix[:, constant] == matrix[0, constant]).all(axis=0)
    return constant


def row_patterns(columns: Floats) -> tuple[Ints, Ints]:
    """The first row with each pattern of values, and each row's pattern, but for coincidences."""
    signature = (columns * np.sin(1.0 + np.arange(columns.shape[1]) ** 2)).sum(axis=1)
    return np.unique(signature, return_index=True, return_inverse=True)[1:]


def contrast_levels(matrix: Floats, factor: Sequence[int]) -> Ints | None:
    """Each row's level, if the factor's columns and an intercept span one dummy a level."""
    columns = matrix[:, factor]
    first, levels = row_patterns(columns)
    coding = np.column_stack([np.ones(len(first)), columns[first]])
    saturated = (
        constant_columns(matrix).any()
        and len(first) <= len(factor) + 1
        and (columns == columns[first][levels]).all()
        and np.linalg.matrix_rank(coding) == len(first)
    )
    return levels if saturated else None


def _is_real(span: Span, column: Floats, centre: float) -> bool:
    """Whether a column's departures from its common value are in the span, and not rounding."""
    departures = (column - centre)[:, None]
    if np.abs(departures).max() > 1e-3 * abs(centre):
        return True
    return bool(span.basis.contains(departures)[0])


def sparse_directions(span: Span) -> list[SparseDirection]:
    """Directions outside the absorbed block along which many rows are zero, sparsest first."""
    n_rows = len(span.root)
    found = []
    for column in span.dense.T:
        probe = column[:: 1 + n_rows // 2000]
        if n_rows > 30_000 and len(np.unique(probe)) > 0.95 * len(probe):
            continue  # A quarter of the rows would have to share one value.
        column = np.ascontiguousarray(column)
        mostly_zero = 2 * np.count_nonzero(column != 0) < n_rows  # Ties make a partition slow.
        common = 0.0 if mostly_zero else float(np.partition(column, n_rows // 2)[n_rows // 2])
        for centre in sorted({0.0, common} if span.has_constant else {0.0}):
            if 0 < np.count_nonzero(column != centre) <= 0.75 * n_rows:
                rows = np.flatnonzero(column != centre)
                if not centre or _is_real(span, column, centre):
                    found.append(SparseDirection(rows, column[rows] - centre))
    if span.has_constant:
        supports = dummy_supports(span.dense)
        for family in dummy_families(supports, n_rows):
            omitted = np.ones(n_rows, dtype=bool)
            for member in family:
                omitted[supports[member]] = False
            if 0 < omitted.sum() <= 0.75 * n_rows:
                found.append(SparseDirection(np.flatnonzero(omitted), np.ones(omitted.sum())))
    scaled = (SparseDirection(rows, values / values[0]) for rows, values in found)
    distinct = {(d.rows.tobytes(), d.values.tobytes()): d for d in scaled}
    return sorted(distinct.values(), key=lambda d: (len(d.rows), int(d.rows[0])))
