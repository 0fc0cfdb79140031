"""Products with tall matrices, a block of rows at a time so that no temporary leaves the cache."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg

from .arrays import Floats, Ints, row_squares

_BLOCK = 2**15
_TALL = 2**18
# Past this condition number a Gram matrix loses digits that a Householder QR keeps.
_MOST_CONDITION = 300.0


def is_tall(matrix: Floats) -> bool:
    return matrix.size > _TALL and len(matrix) > 50 * matrix.shape[1]


def blocks(matrix: Floats) -> Iterator[slice]:
    step = max(256, _BLOCK // max(matrix.shape[1], 1)) if is_tall(matrix) else max(len(matrix), 1)
    return (slice(start, start + step) for start in range(0, max(len(matrix), 1), step))


def weighted_gram(matrix: Floats, weights: Floats) -> Floats:
    """`Σ weights_i row_i row_i'`."""
    total = np.zeros((matrix.shape[1],) * 2)
    for rows in blocks(matrix):
        total += (matrix[rows].T * weights[rows]) @ matrix[rows]
    return total


def times(matrix: Floats, mapping: Floats) -> Floats:
    """`matrix @ mapping`, stored by columns. NumPy's loops along a short row are slow."""
    return (mapping.T @ matrix.T).T


def mapped_squares(matrix: Floats, mapping: Floats) -> Floats:
    """The squared length of each row of `matrix @ mapping`."""
    return np.concatenate([row_squares(times(matrix[rows], mapping)) for rows in blocks(matrix)])


def scaled_product(matrix: Floats, mapping: Floats, factors: Floats) -> Floats:
    """`matrix @ mapping`, with each row times its factor."""
    product = np.empty((len(matrix), mapping.shape[1]), order="F")
    for rows in blocks(matrix):
        np.multiply(times(matrix[rows], mapping), factors[rows, None], out=product[rows])
    return product


def rows_by_columns(matrix: Floats, rows: Ints) -> Floats:
    """`matrix[rows]`, stored by columns."""
    chosen = np.empty((len(rows), matrix.shape[1]), matrix.dtype, order="F")
    for part in blocks(chosen):
        chosen[part] = matrix[rows[part]]
    return chosen


def side_by_side(matrix: Floats, factors: Floats | Sequence[Floats]) -> Floats:
    """For each vector of factors, the matrix with each row times its factor."""
    width = matrix.shape[1]
    product = np.empty((len(matrix), width * len(factors)), order="F")
    for place, own in enumerate(factors):
        np.multiply(matrix, own[:, None], out=product[:, place * width : (place + 1) * width])
    return product


def cholesky_qr(columns: Floats, scales: Floats) -> tuple[Floats, Floats, Ints] | None:
    """Pivoted QR of `columns * scales` from two Gram matrices. None unless well conditioned."""
    with np.errstate(all="ignore"):
        gram = columns.T @ columns * scales * scales[:, None]
    if not (np.isfinite(gram).all() and ((scales > 1e-100) & (scales < 1e100)).all()):
        return None
    variances = np.linalg.eigvalsh(gram)
    if not variances[0] > max(variances[-1], 1.0) / _MOST_CONDITION**2:
        return None
    _, first, order = linalg.qr(np.linalg.cholesky(gram).T, pivoting=True)
    mapping = np.empty_like(first)
    mapping[order] = np.linalg.inv(first)
    vectors = times(columns, scales[:, None] * mapping)
    second = np.linalg.cholesky(vectors.T @ vectors).T
    correction = np.linalg.inv(second)
    for rows in blocks(vectors):
        vectors[rows] = times(vectors[rows], correction)
    return vectors, second @ first, order
