"""The controls as certificates read them: cells, columns, and rows that are set aside.

A cell's mean is followed exactly, the columns need a floor, and the `rare` sparsest directions and
the `spared` rows are set aside so that the floor need not cover them.

They are set aside by adding cells that hold them to the controls. A larger control space can only
lower a residual sum of squares, and so can `damping`, which lowers a row's weight. So any choice is
valid on the side of a certificate that needs a lower bound on one.
"""

from dataclasses import dataclass, field

import numpy as np

from ...design.arrays import Floats, Ints, Mask, Partition, column_norms
from ...design.controls.dummies import SparseDirection
from ...design.controls.span import NOISE, Basis
from ...design.problem import SAFETY, Problem
from ..certificate import require


def absorbs_block(problem: Problem) -> bool:
    """Whether the fixed effects can be cells. Those that cut across dropped groups cannot."""
    return bool(problem.controls.block and (not problem.units or problem.nests_block))


def can_lay_out(problem: Problem) -> bool:
    """Whether the fixed effects can be cells, or are few enough to be columns."""
    block = problem.controls.block
    return not block or absorbs_block(problem) or block.count * len(problem.y) <= 2e7


def can_write_out(problem: Problem) -> bool:
    """Whether the fixed effects are few enough to be columns of a test's design."""
    block = problem.controls.block
    return (
        not block
        or problem.nests_block
        or (block.count <= 200 and block.count * len(problem.y) <= 5e6)
    )


def rare_directions(problem: Problem) -> tuple[list[SparseDirection], Ints]:
    """Directions that cells could absorb, and the units that each touches, fewest first."""
    block = problem.controls.block
    directions = list(problem.sparse_directions)
    if block and not absorbs_block(problem):
        directions += [
            SparseDirection(block.rows(g), np.ones(n)) for g, n in enumerate(block.sizes)
        ]
    units = problem.units
    sizes = [len(np.unique(units.codes[d.rows]) if units else d.rows) for d in directions]
    order = np.argsort(sizes, kind="stable")
    return [directions[index] for index in order], np.array(sizes, dtype=np.intp)[order]


NO_ROWS: Ints = np.zeros(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Layout:
    """Made by `enlarged`, or by `of_columns` where true residuals are needed.

    Attributes
    ----------
    basis
        The cells, and the other controls demeaned within them.
    genuine
        Which cells are themselves in the span of the controls, if a removal can take part of one.
    recentred
        Cells that a floor demeans the columns in, under its own shrunken weights.
    """

    problem: Problem
    basis: Basis
    rare: int = 0
    spared: Ints = field(default_factory=NO_ROWS.copy)
    damping: Floats | None = None
    genuine: Mask | None = None
    recentred: Partition | None = None

    @property
    def cells(self) -> Partition | None:
        return self.basis.block

    @property
    def partial(self) -> bool:
        """Whether a removal can take part of a cell, and so move its means."""
        return bool(self.cells and not self.problem.units and self.cells.sizes.max() > 1)

    @property
    def factors(self) -> Floats:
        return _roots(self.damping)

    @property
    def rounding(self) -> float:
        return SAFETY * NOISE * self.basis.condition


def _roots(damping: Floats | None) -> Floats:
    return np.ones(1) if damping is None else np.sqrt(damping.astype(np.float64))


def of_columns(problem: Problem, columns: Floats, recentred: Partition | None) -> Layout:
    """No cells, and these orthonormal columns in place of the controls."""
    basis = problem.controls.basis.with_vectors(columns)
    basis.block = None
    return Layout(problem, basis, recentred=recentred)


def enlarged(
    problem: Problem, rare: int = 0, spared: Ints = NO_ROWS, damping: Floats | None = None
) -> Layout:
    """With the cells that are cut by the fixed effects, the rare directions and the spared rows."""
    span, n_rows = problem.controls, len(problem.y)
    require((spared < n_rows).all(), "a spared row does not fit the size of the problem")
    labels, dense = np.full(n_rows, -1), span.recoded
    # The size of the smallest indicator in the span that covers each row.
    source = np.full(n_rows, n_rows + 1)
    if span.block and absorbs_block(problem):
        labels = span.block.codes.copy()
        source[span.block.covered] = span.block.sizes[labels[span.block.covered]]
    elif span.block:
        dense = span.columns()
    for rows, values in rare_directions(problem)[0][:rare] if rare else []:
        _refine(labels, rows, values)
        if (values == values[0]).all():
            source[rows] = np.minimum(source[rows], len(rows))
    _refine(labels, spared, spared)
    if problem.units:
        covered = np.flatnonzero(labels >= 0)
        _refine(labels, covered, problem.units.codes[covered])

    cells, basis, genuine = (
        Partition.from_labels(labels) if (labels >= 0).any() else None,
        span.basis,
        None,
    )
    if rare or len(spared) or dense is not span.recoded or damping is not None:
        root = span.root * _roots(damping)
        basis = Basis(_without_absorbed_peaks(dense, cells, root) if cells else dense, cells, root)
    if cells and not problem.units:
        genuine = source[cells.firsts] == cells.sizes
        if damping is not None:  # The other side keeps the true weights.
            genuine &= cells.total(1.0 * (damping < 1)) == 0
    return Layout(problem, basis, rare, spared, damping, genuine)


def _without_absorbed_peaks(dense: Floats, cells: Partition, root: Floats) -> Floats:
    """Shift a column within cells if nearly all of its length is constant on them.

    The span is the same. Against a spared outlier the rest would pass for rounding, and be lost.
    """
    shifted = dense - cells.spread(dense[cells.firsts])
    before, after = (column_norms(columns * root[:, None]) for columns in (dense, shifted))
    # What is only the rounding of its own entries is better lost.
    real = (np.abs(shifted) > NOISE * np.abs(dense)).any(axis=0)
    return np.where(real & (after < 1e-6 * before), shifted, dense)


def _refine(labels: Ints, rows: Ints, values: np.ndarray) -> None:
    """Move `rows` to new cells, one for each pair of old cell and value."""
    if len(rows):
        levels = np.unique(values, return_inverse=True)[1]
        pairs = (labels[rows] + 1).astype(np.int64) * len(rows) + levels
        labels[rows] = labels.max() + 1 + np.unique(pairs, return_inverse=True)[1]
