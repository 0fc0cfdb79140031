"""Set rare directions aside where a proof needs the true residuals.

A fit on the kept rows is also a combination of any wider design. So cut the rare directions into
*pieces*, one for each unit that they touch. Where cell means move, take for pieces every direction
within the cells that they touch. The rest of the design, off the pieces, is its *main* part.

Under any removal the two parts stay orthogonal. A fit can be written so that its pieces vanish on
the dropped rows and move no cell mean, and then they keep their whole length. So only the main part
needs a floor. The price is that the normal equations still hold in the true directions alone.
"""

from typing import NamedTuple

import numpy as np

from ....design.arrays import Floats, Ints, column_norms
from ....design.controls.dummies import SparseDirection
from ....design.controls.span import orthonormalise
from ....design.problem import Problem
from ...certificate import require
from ...lemmas.layout import rare_directions

MOST_PIECES = 48
_LEAST_LENGTH = 1e-3


class Widened(NamedTuple):
    """Orthonormal columns, and the contrast on the `main` ones.

    Attributes
    ----------
    true
        The true design, as combinations of the main columns and then the pieces.
    magnified
        By how much the main columns magnify rounding.
    """

    main: Floats
    pieces: Floats
    contrast: Floats
    true: Floats
    magnified: float


def supports(problem: Problem, rare: int, cells_move: bool) -> list[SparseDirection]:
    """The unweighted pieces of the `rare` sparsest directions, before any demeaning."""
    directions, block = rare_directions(problem)[0][:rare], problem.controls.block
    if not problem.units:
        rows: Ints = np.unique(np.concatenate([direction.rows for direction in directions]))
        if block and cells_move:
            touched = np.isin(block.codes, block.codes[rows]) & (block.codes >= 0)
            rows = np.union1d(rows, np.flatnonzero(touched))
        return [SparseDirection(row, np.ones(1)) for row in rows[:, None]]
    require(not cells_move, "rare directions cannot be set aside where groups move cell means")
    found = []
    for rows, values in directions:
        owners = problem.units.codes[rows]
        found += [
            SparseDirection(rows[owners == g], values[owners == g]) for g in np.unique(owners)
        ]
    return found


def widen(
    problem: Problem, columns: Floats, contrast: Floats, rare: int, demeaned: bool
) -> Widened:
    """From the orthonormal design, which is `demeaned` unless it holds the fixed effects."""
    directions, holders = rare_directions(problem)
    require(len(directions) >= rare, "the design has fewer rare directions")
    require(holders[rare - 1] <= MOST_PIECES, "the rare directions have too many pieces")
    cells_move = demeaned and bool(problem.controls.block) and not problem.nests_block
    parts = supports(problem, rare, cells_move)
    require(len(parts) <= MOST_PIECES, "the rare directions have too many pieces")
    pieces, whole = (_spanned(problem, own, demeaned) for own in (parts, directions[:rare]))
    along = pieces.T @ columns
    main, lengths, axes = np.linalg.svd(columns - pieces @ along, full_matrices=False)
    # Only the rare directions may vanish. One that nearly does would matter once its rows go.
    width = columns.shape[1] - whole.shape[1]
    kept, lost = lengths[:width], lengths[width:]
    clear = width > 0 and kept.min() > _LEAST_LENGTH and (lost < problem.rounding).all()
    clear = clear and np.linalg.norm(axes[width:] @ contrast) < problem.rounding
    require(clear, "the rank without the rare directions is in doubt")
    true = np.vstack([kept[:, None] * axes[:width], along])
    return Widened(main[:, :width], pieces, axes[:width] @ contrast / kept, true, 1 / kept.min())


def _spanned(problem: Problem, directions: list[SparseDirection], demeaned: bool) -> Floats:
    """An orthonormal basis of the weighted directions."""
    basis = problem.controls.basis
    columns: Floats = np.zeros((len(problem.y), len(directions)))
    for place, (rows, values) in enumerate(directions):
        columns[rows, place] = values * basis.root[rows]
    magnitudes = column_norms(columns)
    columns = basis.demean(columns) if demeaned else columns
    rows = np.flatnonzero(columns.any(axis=1))
    vectors, triangle = orthonormalise(columns[rows], magnitudes)
    require((np.abs(triangle.diagonal()) > _LEAST_LENGTH).all(), "a piece is nearly dependent")
    spanned = np.zeros((len(columns), vectors.shape[1]))
    spanned[rows] = vectors
    return spanned
