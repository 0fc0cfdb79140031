"""Recode nearly collinear controls, so that no bound depends on how they were coded.

Powers of a calendar year span a cubic exactly, but a QR factorisation of them loses nine digits.
Subtracting earlier columns from a later one keeps the span whatever the multiples, so it is enough
to do that one subtraction in twice the precision.
"""

from typing import Any

import numpy as np
from scipy import linalg

from ..arrays import Floats, Ints, Partition, column_norms, ratio

_NEARLY_COLLINEAR = 1e-3
_MOST_PRODUCTS = 5e7


def _halves(values: Any) -> tuple[Any, Any]:
    """Two parts of 26 bits each, whose products are exact (Veltkamp)."""
    scaled = 134217729.0 * values
    high = scaled - (scaled - values)
    return high, values - high


def _combination(columns: Floats, multiples: Floats) -> tuple[Floats, Floats]:
    """`columns @ multiples` as a sum of two vectors, the second the rounding of the first."""
    total, lost = np.zeros((2, len(columns)))
    for column, multiple in zip(columns.T, multiples, strict=True):
        product, (a, b), (c, d) = column * multiple, _halves(column), _halves(multiple)
        lost += ((a * c - product) + a * d + b * c) + b * d
        new = total + product
        part = new - total
        total, lost = new, lost + (total - (new - part)) + (product - part)
    return total, lost


def reconditioned(
    dense: Floats, independent: Ints, demeaned: Floats, block: Partition | None, root: Floats
) -> Floats:
    """`dense`, with each nearly collinear column replaced by its residual on the earlier ones.

    `demeaned` has the `independent` columns, weighted and off the block.
    """
    lengths = column_norms(dense[:, independent] * root[:, None])
    triangle = np.asarray(np.linalg.qr(demeaned / lengths, mode="r"))
    poor = np.flatnonzero(np.abs(np.diag(triangle)) < _NEARLY_COLLINEAR)
    if len(dense) * (poor + 1).sum() > _MOST_PRODUCTS:
        return dense
    recoded = dense.copy()
    for place in poor:
        earlier = (
            linalg.solve_triangular(triangle[:place, :place], triangle[:place, place])
            if place
            else []
        )
        multiples = np.r_[-np.asarray(earlier) * lengths[place] / lengths[:place], 1.0]
        total, lost = _combination(dense[:, independent[: place + 1]], multiples)
        if block:
            total = total - block.spread(ratio(block.total(root**2 * total), block.total(root**2)))
        if np.isfinite(total + lost).all():
            recoded[:, independent[place]] = total + lost
    return recoded
