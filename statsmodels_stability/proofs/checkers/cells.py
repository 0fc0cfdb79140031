"""Enlarge the controls by a partition into cells, so that rare categories become group means.

A larger control space can only lower a residual sum of squares, so any partition is valid on the
side of a certificate that needs a lower bound on one. So is lowering any row's weight.
"""

import numpy as np

from ...design.arrays import Floats, Ints, Mask, Partition, column_norms
from ...design.dummies import SparseDirection
from ...design.problem import SAFETY, Problem
from ...design.span import NOISE, Basis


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


class Cells:
    """The cells cut by the fixed effects, the `rare` sparsest directions and `spared` single rows.

    Attributes
    ----------
    basis
        The other controls, demeaned within cells.
    factors
        The root of each row's `damping`, the share of its weight that is counted.
    genuine
        Which cells are themselves in the span of the controls.
    partial
        Whether a removal can take part of a cell, and so move its means.
    """

    recentred: Partition | None = None

    def __init__(
        self, problem: Problem, rare: int, spared: Ints, damping: Floats | None = None
    ) -> None:
        self.problem, self.rare, self.spared, self.damping = problem, rare, spared, damping
        span, n_rows = problem.controls, len(problem.y)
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

        self.partition = Partition.from_labels(labels) if (labels >= 0).any() else None
        unchanged = not (rare or len(spared)) and dense is span.recoded and damping is None
        self.factors = np.ones(1) if damping is None else np.sqrt(damping.astype(np.float64))
        if self.partition and not unchanged:
            dense = _without_absorbed_peaks(dense, self.partition, span.root * self.factors)
        self.basis = (
            span.basis if unchanged else Basis(dense, self.partition, span.root * self.factors)
        )
        self.rounding = SAFETY * NOISE * self.basis.condition
        self.genuine: Mask = np.zeros(0, dtype=bool)
        self.partial = False
        if self.partition and not problem.units:
            sizes, covered = self.partition.sizes, self.partition.covered
            self.genuine = np.zeros(len(sizes), dtype=bool)
            codes = self.partition.codes[covered]
            self.genuine[codes] = source[covered] == sizes[codes]
            if damping is not None:  # The other side keeps the true weights.
                self.genuine &= self.partition.total(1.0 * (damping < 1)) == 0
            self.partial = bool(sizes.max() > 1)

    @classmethod
    def of_columns(cls, problem: Problem, columns: Floats, recentred: Partition | None) -> "Cells":
        """No cells, and these orthonormal columns in place of the controls.

        A floor demeans them within `recentred`, under its own shrunken weights.
        """
        plain = object.__new__(cls)
        plain.problem, plain.partition, plain.partial = problem, None, False
        plain.basis = problem.controls.basis.with_vectors(columns)
        plain.basis.block = None
        plain.recentred = recentred
        return plain


def _without_absorbed_peaks(dense: Floats, cells: Partition, root: Floats) -> Floats:
    """Shift a column within cells if nearly all of its length is constant on them.

    The span is the same. Against a spared outlier the rest would pass for rounding, and be lost.
    """
    firsts = cells.covered[np.unique(cells.codes[cells.covered], return_index=True)[1]]
    shifted = dense - cells.spread(dense[firsts])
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
