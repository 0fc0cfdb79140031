"""Array types and the few array operations that several modules need."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

_SHORT, _LONG = 100, 50_000


class Partition:
    """Rows sorted into numbered groups. A row with code -1 belongs to none."""

    def __init__(self, codes: Ints) -> None:
        self.codes = codes
        self.covered = np.flatnonzero(codes >= 0)
        self.count = int(codes.max(initial=-1)) + 1
        entries = np.ones(len(self.covered)), codes[self.covered], np.r_[0, np.cumsum(codes >= 0)]
        # Sums read the rows in order, which is several times faster than by group on long data.
        self._by_row = sparse.csc_matrix(entries, shape=(self.count, len(codes)))
        self.sizes: Ints = np.bincount(self._by_row.indices, minlength=self.count)

    @cached_property
    def _members(self) -> Any:
        return self._by_row.tocsr()

    @classmethod
    def from_labels(cls, labels: Ints) -> "Partition":
        """Number the non-negative labels by first appearance, so that coding does not matter."""
        codes = np.full(len(labels), -1)
        covered = labels >= 0
        codes[covered] = pd.factorize(labels[covered])[0]
        return cls(codes)

    def rows(self, group: int) -> Ints:
        start, stop = self._members.indptr[group : group + 2]
        return self._members.indices[start:stop]

    @property
    def firsts(self) -> Ints:
        """The first row of each group, none of which may be empty."""
        return self._members.indices[self._members.indptr[:-1]]

    def total(self, values: Floats) -> Floats:
        """Sum rows within each group."""
        if values.ndim == 1 and len(self.covered) == len(values) < 3000:  # It has less overhead.
            return np.asarray(np.bincount(self.codes, values, self.count), dtype=float)
        return _product(self._by_row, values)

    def weighted_total(self, rows: Floats, weights: Floats) -> Floats:
        """`total` of the rows times their weights, without forming them."""
        by_row = self._by_row
        own = weights if len(self.covered) == len(weights) else weights[self.covered]
        entries = np.ascontiguousarray(own), by_row.indices, by_row.indptr
        return _product(sparse.csc_matrix(entries, shape=by_row.shape), rows)

    def largest(self, values: Floats) -> Floats:
        """The largest row within each group, none of which may be empty."""
        return np.maximum.reduceat(values[self._members.indices], self._members.indptr[:-1])

    def spread(self, per_group: Floats) -> Floats:
        """Give each row its group's value, and zero to rows outside every group."""
        if len(self.covered) == len(self.codes) and per_group.dtype == np.float64:
            return per_group.T.take(self.codes, axis=-1).T
        padded = np.concatenate([per_group, np.zeros((1, *per_group.shape[1:]))])
        return padded.take(self.codes, axis=0)

    def is_nested_in(self, other: "Partition") -> bool:
        """Whether each group lies within one group of `other`."""
        outer = other.codes[self.covered]
        return bool((outer == other.codes[self.firsts][self.codes[self.covered]]).all())

    def padded(self, groups: Ints) -> Ints:
        """A matrix with the rows of each of these groups, filled out with -1."""
        steps = np.arange(self.sizes[groups].max())
        places = np.minimum(self._members.indptr[groups][:, None] + steps, len(self.covered) - 1)
        return np.where(steps < self.sizes[groups][:, None], self._members.indices[places], -1)

    def by_size(self) -> list[tuple[Ints, Ints]]:
        """For each group size: those groups, and a matrix with the rows of each."""
        buckets: list[tuple[Ints, Ints]] = []
        for size in np.unique(self.sizes[self.sizes > 0]):
            groups = np.flatnonzero(self.sizes == size)
            offsets = self._members.indptr[groups][:, None] + np.arange(size)
            buckets.append((groups, self._members.indices[offsets]))
        return buckets


def _product(matrix: Any, columns: Floats) -> Floats:
    """SciPy would first copy a matrix that is stored by columns."""
    if (
        columns.ndim == 2
        and len(columns) > _LONG
        and columns.shape[1]
        and columns.flags.f_contiguous
    ):
        return np.column_stack([matrix @ column for column in columns.T])
    return matrix @ columns


def identical_rows(columns: list[Any]) -> Partition | None:
    """The classes of rows that agree in every column; None unless they average four rows."""
    codes = np.zeros(len(columns[0]), dtype=np.intp)
    if len(np.unique(columns[0][:20_000])) > 5000:
        return None
    for column in columns:
        levels, values = pd.factorize(column)
        codes, classes = pd.factorize(codes * len(values) + levels)
        if 4 * len(classes) > len(codes):
            return None
    return Partition(codes)


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Divide, with zero where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def column_norms(matrix: Floats) -> Floats:
    norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    for column in [place for place, norm in enumerate(norms.tolist()) if not 1e-140 < norm < 1e140]:
        # The squares may have left the range of a double.
        if 0 < (peak := np.abs(matrix[:, column]).max(initial=0.0)) < np.inf:
            norms[column] = peak * np.linalg.norm(matrix[:, column] / peak)
    return norms


def row_squares(matrix: Floats) -> Floats:
    return np.einsum("ij,ij->i", matrix, matrix)


def largest(values: Floats, count: int) -> Ints:
    """Positions of the `count` largest values, largest first, ties by position, NaN as -inf."""
    count = min(count, len(values))
    if count <= 0:
        return np.zeros(0, dtype=np.intp)
    if (places := _likely_top(values, count)) is not None and not np.isnan(values[places]).any():
        return places[largest(values[places], count)]
    if np.isnan(values[values.argmax()]):  # If there is a NaN, `argmax` finds it.
        values = np.where(np.isnan(values), -np.inf, values)
    if len(values) <= _SHORT:
        return (-values).argsort(kind="stable")[:count]
    # A partition's order depends on the processor, so only its threshold is used.
    (candidates,) = (values >= kth_largest(values, count)).nonzero()
    return candidates[(-values[candidates]).argsort(kind="stable")[:count]]


def kth_largest(values: Floats, count: int) -> float:
    return _top(values, count)[0]


def top_sum(values: Floats, count: int) -> float:
    """The largest sum of at most `count` of the values."""
    if count <= 0:
        return 0.0
    return float(np.maximum(_top(values, count) if count < len(values) else values, 0).sum())


def running_top(values: Floats, k: int | None = None, real: Mask | None = None) -> Floats:
    """Along the last axis, the sums of the 0, 1, ..., k largest values. Padding adds nothing."""
    ordered = np.sort(-values if real is None else np.where(real, -values, np.inf))[..., :k]
    sums = np.zeros((*ordered.shape[:-1], ordered.shape[-1] + 1))
    np.cumsum(
        -ordered if real is None else np.where(ordered == np.inf, 0, -ordered),
        -1,
        out=sums[..., 1:],
    )
    return sums


def sample_of(length: int) -> slice:
    return slice(None, None, 1 + length // 4001)


def passed_by(count: int, length: int, sample: Floats) -> float:
    """From a sample of `length` values, a level that few pass, but normally `count` or more."""
    return np.sort(sample)[-min(12 + 3 * len(sample) * count // (2 * length), len(sample))]


def _likely_top(values: Floats, count: int) -> Ints | None:
    """Among very many values, a few places that hold the `count` largest and every NaN."""
    if not (len(values) > _LONG and 20 * count < len(values)):
        return None
    level = passed_by(count, len(values), values[sample_of(len(values))])
    places = np.flatnonzero(~(values < level))
    return places if count <= len(places) < len(values) / 2 else None


def _top(values: Floats, count: int) -> Any:
    """The `count` largest values, the least of them first. NaN counts as large."""
    places = _likely_top(values, count)
    values = values if places is None else values[places]
    return np.partition(values, len(values) - count)[len(values) - count :]


def eliminate(matrices: Floats, count: int) -> tuple[Floats, Floats]:
    """Schur complements of the leading `count` rows, and the determinants of those blocks.

    The last axis runs over symmetric matrices. A determinant of zero marks an unusable result.
    """
    determinants = np.ones(matrices.shape[-1])
    for _ in range(count):
        pivots = np.where(matrices[0, 0] > 1e-12, matrices[0, 0], np.inf)
        determinants *= np.where(pivots < np.inf, np.minimum(pivots, 1), 0)
        matrices = matrices[1:, 1:] - matrices[1:, :1] * (matrices[:1, 1:] / pivots)
    return matrices, determinants


def reciprocal_condition(factor: Floats, norm: float, uplo: str = "U") -> float:
    """About that of a matrix, from its Cholesky factor and its 1-norm. It is no bound.

    LAPACK's estimate alone can miss a null vector of dummies, which its probes do not meet.
    """
    by_pivots = float(factor.diagonal().min()) ** 2 / norm
    return min(lapack.dpocon(factor, norm, uplo=uplo)[0], by_pivots)


def signed_qr(columns: Floats) -> tuple[Floats, Floats]:
    """The QR factors that Gram-Schmidt gives, whichever signs a library would choose."""
    vectors, triangle = np.linalg.qr(columns)
    signs = np.where(np.diag(triangle) < 0, -1, 1)
    return vectors * signs, triangle * signs[:, None]
