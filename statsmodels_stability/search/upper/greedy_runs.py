"""Many steps of greedy removal in a tight loop, for least squares on rows without absorbed effects.

Each step drops the row that most lowers `direction` times the slope. A run stops once the slope has
crossed zero, and before any step that needs care.
"""

import numpy as np

from ...design.arrays import Floats, Ints, largest
from .sweep import Sweep

# A step needs care if it could leave less than this share of some variance.
_LEAST = 1e-6


def after_greedy(sweep: Sweep, direction: float, most: int) -> Sweep:
    """The sweep after up to `most` steps; the same one if there were none."""
    vectors = sweep.problem.controls.basis.vectors
    sides = sweep.residuals * np.array([[direction], [1.0]])
    run = _one_control if vectors.shape[1] == 1 else _any_controls
    dropped = run(sweep, vectors, sides, most)
    if not dropped:
        return sweep
    kept = sweep.kept.copy()
    kept[dropped] = 0.0
    return Sweep(sweep.problem, kept)


def _any_controls(sweep: Sweep, vectors: Floats, sides: Floats, most: int) -> list[int]:
    """Rank-one updates of the residuals. A row that may not go has infinite room, so no effect."""
    inverse, moments = sweep.inverse.copy(), (sides * sweep.kept) @ sides[1, :, None]
    room = np.where((sweep.kept > 0) & sweep.problem.droppable, 1 - sweep.leverage, np.inf)
    rows = _contenders(moments, sides, room, most)
    vectors, sides, room = vectors[rows], sides.take(rows, axis=1), room[rows]
    least, columns = _LEAST * moments[1, 0], np.ascontiguousarray(vectors.T)
    dropped: list[int] = []
    while len(dropped) < most and moments[0, 0] > 0:
        after = moments - sides[1] / np.maximum(room, 1e-9) * sides
        row = int((after[0] / after[1]).argmin())
        own = float(room[row])
        if not (_LEAST < own < np.inf and after[1, after[1].argmin()] > least):
            break
        towards = inverse @ vectors[row]
        hat = towards @ columns
        inverse += towards[:, None] * (towards / own)
        step = hat / own
        sides += sides[:, row, None] * step
        room -= hat * step
        room[row], moments = np.inf, after[:, row, None]
        dropped.append(row)
    return rows[dropped].tolist()


def _contenders(moments: Floats, sides: Floats, room: Floats, most: int) -> Ints:
    """Among many rows: those that now do most harm, and those whose harm can change fastest."""
    count = 500 + 4 * most
    if len(room) < 4 * count:
        return np.arange(len(room))
    products, variances = moments - sides[1] / np.maximum(room, 1e-9) * sides
    ranked = -products / variances, -variances, -room
    return np.unique(np.concatenate(list(map(largest, ranked, (count, count // 4, count // 2)))))


def _one_control(sweep: Sweep, vectors: Floats, sides: Floats, most: int) -> list[int]:
    """The slope is a ratio of two 2 x 2 determinants, each linear in the dropped row's products."""
    (y, x), c = sides, vectors[:, 0]
    products = np.array([c * c, c * x, c * y, x * x, x * y, np.ones(len(c))])
    cc, cx, cy, xx, xy, _ = (products @ sweep.kept).tolist()
    products[:5] *= sweep.kept * sweep.problem.droppable
    least, (most_cc, most_cx, _, most_xx) = (
        _LEAST * cc * xx,
        np.abs(products[:4]).max(axis=1).tolist(),
    )
    dropped: list[int] = []
    weights, after, by_row = np.empty(12), np.empty((2, len(c))), products[:5].T
    weigh, (slopes, variances) = weights.reshape(2, 6).dot, after
    while len(dropped) < most and (numerator := cc * xy - cx * cy) > 0:
        variance = cc * xx - cx * cx
        weights[:] = -xy, cy, cx, 0.0, -cc, numerator, -xx, 2 * cx, 0.0, -cc, 0.0, variance
        weigh(products, after)
        slopes /= variances
        row = int(slopes.argmin())
        own = by_row[row].tolist()
        plainly = variance - xx * most_cc - 2 * abs(cx) * most_cx - cc * most_xx > least
        # On short arrays `argmin` is quicker than `min`.
        if not (any(own) and (plainly or variances[variances.argmin()] > least)):
            break
        cc, cx, cy, xx, xy = cc - own[0], cx - own[1], cy - own[2], xx - own[3], xy - own[4]
        by_row[row] = 0.0
        dropped.append(row)
    return dropped
