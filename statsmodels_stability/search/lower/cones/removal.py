"""The least weight to remove so that the columns of a matrix of terms sum to zero.

Primal: minimise `Σ v` over `0 <= v <= 1` with `terms @ (1 - v) = 0`.
Dual: maximise `Σ min(u @ terms, 1)` over `u`. A unit is dropped where `u @ terms` exceeds 1.
"""

from typing import NamedTuple

import numpy as np

from ....design.arrays import Floats, largest
from ...solver import solve_lp

_MOST_UNITS = 4000


class Removal(NamedTuple):
    removed: Floats
    multiplier: Floats
    work: float


def smoothed_ascent(
    terms: Floats, start: Floats, widths: tuple[float, ...], counts: Floats | None = None
) -> Floats:
    """Approximate duals of a stack of problems: one Newton step for each smoothing width."""
    multipliers = start.astype(terms.dtype)
    counted = terms if counts is None else terms * counts.astype(terms.dtype)
    flipped, size = terms.transpose(0, 2, 1), terms.shape[1]

    def smoothed(over: Floats, width: float) -> tuple[Floats, Floats]:
        """A smooth `|over|`, and the smoothed dual."""
        root = over * over
        root += width**2
        values = over - np.sqrt(root, out=root)
        return root, np.add.reduce(values, 1) if counts is None else values @ counts

    over = (multipliers[:, None, :] @ terms)[:, 0] - 1
    for width in widths:
        root, before = smoothed(over, width)
        gradient = counted @ (1 - over / root)[:, :, None]
        bend = width**2 / (root * root * root)
        curvature = ((counted * bend[:, None, :]) @ flipped).astype(np.float64)
        diagonal = curvature.reshape(len(terms), -1)[:, :: size + 1]
        diagonal += 1e-5 * np.add.reduce(diagonal, 1, keepdims=True) + 1e-30
        step = _solved(curvature, gradient[:, :, 0])
        step = np.minimum(np.maximum(step, -1e12), 1e12).astype(terms.dtype)
        change = (step[:, None, :] @ terms)[:, 0]
        moved = over + change
        # Shorten each step that does not improve the smoothed dual.
        (failing,) = (~(smoothed(moved, width)[1] >= before)).nonzero()
        length = terms.dtype.type(1)
        for shrink in (0.3, 0.2, 0.1, 0.0) if len(failing) else ():
            length *= terms.dtype.type(shrink)
            step[failing] *= shrink
            moved[failing] = trial = over[failing] + length * change[failing]
            failing = failing[~(smoothed(trial, width)[1] >= before[failing])]
            if not len(failing):
                break
        multipliers += step
        over = moved
    return multipliers


def _solved(matrices: Floats, sides: Floats) -> Floats:
    if sides.shape[1] != 2:
        return np.linalg.solve(matrices, sides[:, :, None])[:, :, 0]
    # Cramer's rule has less overhead.
    entries = matrices.reshape(-1, 4)
    determinants = entries[:, :1] * entries[:, 3:] - entries[:, 1:2] * entries[:, 2:3]
    return (entries[:, ::-3] * sides - entries[:, 1:3] * sides[:, ::-1]) / determinants


def solve_removal(
    terms: Floats, guess: Floats | None = None, counts: Floats | None = None
) -> Removal | None:
    """Solve the LP with SCIP, or return None if that fails.

    Given a `guess` at the dual, only the units nearest its threshold enter the LP. Others join,
    up to a limit, until the solution is optimal for the whole problem. Each column stands for
    `counts` units, of which `removed` gives the share.
    """
    count, most = terms.shape[1], _MOST_UNITS
    counts = np.ones(count) if counts is None else counts
    free = np.ones(count, dtype=bool)
    removed = np.zeros(count)
    lengths = np.sqrt((terms * terms).sum(axis=0))
    scale = 1 / max(float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0, 1e-150)
    size, work, best = 24 + 8 * len(terms), 0.0, None
    if guess is not None:
        over = guess @ terms - 1
        nearness = -np.abs(over) / np.maximum(lengths, 1e-150)
        removed, free = (over > 0).astype(float), ~free
        free[largest(nearness, size)] = True
    while True:
        width = int(free.sum())
        work += removal_lp(width, len(terms), terms.size)
        side = scale * terms @ (counts * np.where(free, 1.0, 1 - removed))
        box = np.zeros(width), counts[free]
        solution = solve_lp(np.ones(width), scale * terms[:, free], (side, side), box)
        if solution is not None:
            removed[free] = np.clip(solution.primal / counts[free], 0, 1)
            over = scale * solution.dual @ terms - 1
            best = Removal(removed.copy(), scale * solution.dual, work)
            misplaced = ~free & (np.where(removed > 0, -over, over) > 1e-7)
            if not misplaced.any():
                return best
            free[largest(np.where(misplaced, np.abs(over), -1), min(size, misplaced.sum()))] = True
        if guess is None or width >= min(count, most):
            return best
        size *= 2 if solution else 4
        free[largest(nearness, min(size, most))] = True


def removal_lp(n_free: int, n_equations: int, n_terms: int) -> float:
    return 3e5 + 1e3 * n_free * n_equations + 10 * n_free**2 + 5 * n_terms
