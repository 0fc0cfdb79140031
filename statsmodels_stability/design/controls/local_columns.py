"""Controls that live in one fixed effect, such as a slope or a trend for each unit."""

import numpy as np

from ..arrays import Floats, column_norms, ratio
from .span import NOISE, Span, orthonormalise

_MOST_A_CELL = 4


def split_local(span: Span) -> tuple[Floats, Floats] | None:
    """Rows by the weighted columns local to their cell, and a basis of the other controls.

    Within a cell the first are orthonormal or zero, and orthogonal to its mean. The second are
    orthogonal to both. None if no column is local.
    """
    cells, basis = span.block, span.basis
    if cells is None or (cells.codes < 0).any() or span.dense.shape[1] < cells.count / 2:
        return None
    weighted = span.dense * span.root[:, None]
    lengths = np.sqrt(cells.total(weighted**2))
    local, rest = np.zeros((len(weighted), 0)), basis.demean(weighted)
    # The second pass finds the reference level's, which is a common column less the others'.
    for _ in range(2):
        present = np.sqrt(cells.total(rest**2)) > NOISE * lengths
        rest = rest * cells.spread(1.0 * present)
        alone = present.sum(axis=0) == 1
        while alone.any() and local.shape[1] <= _MOST_A_CELL:
            # One column for each cell that still has any.
            waiting = present & alone & (np.sqrt(cells.total(rest**2)) > NOISE * lengths)
            if not waiting.any():
                break
            chosen = waiting.argmax(axis=1)
            new = rest[np.arange(len(rest)), chosen[cells.codes]] * waiting.any(axis=1)[cells.codes]
            sizes = np.sqrt(cells.total(new**2))
            if (sizes < 1e-7 * lengths[np.arange(cells.count), chosen])[sizes > 0].any():
                return None
            new = ratio(new, cells.spread(sizes))[:, None]
            local = np.hstack([local, new])
            for _ in range(2):
                rest = basis.demean(rest - new * cells.spread(cells.total(new * rest)))
    others = orthonormalise(rest, column_norms(weighted))[0]
    n_local = int(np.count_nonzero(cells.total(local**2) > 0.5))
    if (
        not 0 < local.shape[1] <= _MOST_A_CELL
        or n_local + others.shape[1] != basis.vectors.shape[1]
    ):
        return None
    return local, others
