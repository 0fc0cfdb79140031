"""The design of a test, its clusters, and what holds for its kept Gram matrix.

The symbols are those of `expansion`.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ....design.arrays import Floats, Partition, ratio, row_squares
from ....design.controls.local_columns import split_local
from ....design.problem import SAFETY
from ....design.tall import side_by_side, weighted_gram
from ...certificate import require
from ...conditions import RobustTest
from ...lemmas.blocks import Atoms
from ...lemmas.floor import Floor, GramFloor, group_leverage, safe_floor
from ...lemmas.layout import can_write_out, of_columns
from ...lemmas.local_loss import WorstGram
from ...lemmas.polarisation import inverse_root
from .pieces import widen

# The least that a pattern may leave of a local direction that it keeps.
LEAST_LOCAL_SIZE = 1e-5


class Clusters:
    """One clustering of a design, and what is known of it whatever the removal.

    Attributes
    ----------
    whole
        Whether each cluster is kept or dropped whole, and no cell mean moves.
    holds_cells
        Whether each moving cell lies within a cluster.
    """

    def __init__(self, design: "ScoreDesign", groups: Partition | None) -> None:
        problem, cells = design.problem, design.cells
        self.design, self._groups = design, groups
        if groups is None:
            self.whole, self.holds_cells = cells is None, cells is None
        else:
            within = (
                groups.is_nested_in(problem.units) if problem.units else groups.sizes.max() == 1
            )
            self.whole = cells is None and bool(within)
            self.holds_cells = cells is None or cells.groups.is_nested_in(groups)

    @cached_property
    def groups(self) -> Partition:
        return self._groups or Partition(np.arange(len(self.design.columns)))

    def total(self, per_row: Floats) -> Floats:
        return self._groups.total(per_row) if self._groups else per_row

    def spread(self, per_cluster: Any) -> Any:
        return per_cluster[self._groups.codes] if self._groups else per_cluster

    def jacobian(self, vectors: Floats) -> Floats:
        """For each vector in turn, each cluster's products of it with the columns."""
        if not self._groups:
            return side_by_side(self.design.columns, vectors)
        return np.hstack([self._groups.weighted_total(self.design.by_rows, v) for v in vectors])

    @cached_property
    def atoms(self) -> Atoms:
        cells = self.design.cells
        same = cells and np.array_equal(cells.groups.codes, self.groups.codes)
        return cells if cells and same else Atoms(self.design.problem, self.groups)

    @cached_property
    def quartic(self) -> Floats:
        return self.quartic_of(self.design.columns)

    @cached_property
    def against_quartic(self) -> tuple[Floats, Floats]:
        """Each cluster's top eigenvalue against `K`, and each row's length against it."""
        whitened = self.design.columns @ inverse_root(self.quartic)
        return group_leverage(whitened, self.groups), np.sqrt(row_squares(whitened))

    def quartic_of(self, columns: Floats) -> Floats:
        """`K` such that `Σ_h |X_h λ|⁴ <= (λ'Kλ)²`.

        For any metric `N` the sum is at most `λ'Nλ · λ'Mλ`, where `M` weights each cluster's Gram
        matrix by its top eigenvalue against `N`. Two rounds bring `N` and `M` close.
        """
        metric = np.eye(columns.shape[1])
        for _ in range(2 * bool(len(metric))):
            whitened = columns @ inverse_root(metric)
            tops = group_leverage(whitened, self._groups) if self._groups else row_squares(whitened)
            weighted = (columns.T * self.spread(tops)) @ columns
            balance = math.sqrt(np.trace(weighted) / np.trace(metric))
            metric = (balance * metric + weighted / balance) / 2
        return metric

    def total_over_cells(self, per_cell: Floats) -> Floats:
        """For each cell, the sum over the cells of the cluster that holds it."""
        assert self.design.cells
        cells = self.design.cells.groups
        return self.largest_in_cells(self.total(cells.spread(per_cell / cells.sizes)))

    def largest_in_cells(self, per_cluster: Floats) -> Floats:
        """For each cell, the largest value among the clusters that it meets."""
        assert self.design.cells
        return self.design.cells.groups.largest(self.spread(per_cluster))


class ScoreDesign:
    """The orthonormal design `X` of a test, with its fixed effects absorbed or as columns.

    With `listed` patterns, columns that are local to a cell are absorbed with it. The `rare`
    sparsest directions are set aside as `pieces` describes.

    Attributes
    ----------
    main
        The first columns, which need a floor.
    true
        The true design, as combinations of the columns.
    """

    def __init__(
        self, condition: RobustTest, absorbed: bool, listed: bool = False, rare: int = 0
    ) -> None:
        self.condition, self.absorbed, self.rare = condition, absorbed, rare
        self.problem = problem = condition.problem
        basis = problem.controls.basis
        moving = bool(basis.block) and not problem.nests_block
        require(absorbed or can_write_out(problem), "there are too many fixed effects")
        controls = basis.vectors if absorbed or not moving else basis.dense_vectors()
        self.local: Floats = np.zeros((len(controls), 0))
        fixed = basis.leverage() - row_squares(controls)
        if listed and moving and absorbed and (parts := split_local(problem.controls)):
            self.local, controls = parts
            # The split starts from the raw columns, whose rounding recoding took out of the margin.
            local, others = (float(np.linalg.norm(basis.residual(part))) for part in parts)
            stray = local / LEAST_LOCAL_SIZE + SAFETY * others
            self.condition = replace(condition, rounding=condition.rounding + stray)
        self.columns = np.asfortranarray(np.hstack([controls, condition.regressor]))
        self.contrast = np.r_[np.zeros(controls.shape[1]), np.ones(condition.regressor.shape[1])]
        self.main = self.columns
        self.true: Floats = np.eye(len(self.contrast))
        if rare:
            self._widen(demeaned=absorbed or not moving)
        self.cells = Atoms(problem, basis.block) if basis.block and moving and absorbed else None
        self.root = basis.root
        # The leverage of fixed effects that leave whole, which no removal changes.
        self.fixed_leverage = fixed
        self.recentres = self.cells is not None and not self.local.size
        self.layout = of_columns(problem, self.main, basis.block if self.recentres else None)
        self.clusters = [Clusters(self, groups) for groups in condition.clusters]

    def _widen(self, demeaned: bool) -> None:
        condition = self.condition
        plain = not (self.local.size or condition.leverage_power)
        require(plain, "rare directions cannot be set aside with local columns, HC2 or HC3")
        wide = widen(self.problem, self.columns, self.contrast, self.rare, demeaned)
        self.columns = np.asfortranarray(np.hstack([wide.main, wide.pieces]))
        self.main, self.true = self.columns[:, : len(wide.contrast)], wide.true
        self.contrast = np.r_[wide.contrast, np.zeros(wide.pieces.shape[1])]
        self.condition = replace(condition, rounding=condition.rounding * (1 + wide.magnified))

    @cached_property
    def by_rows(self) -> Floats:
        """The columns, stored as a sparse product reads them."""
        return np.ascontiguousarray(self.columns)

    def factors(self, k: int) -> list[float]:
        """Those of the test. A direction that is set aside may be lost, and the rank with it."""
        return self.condition.factors(k, bool(self.rare))

    def padded(self, matrix: Floats, diagonal: float) -> Floats:
        """A form in the main columns, with that `diagonal` for the pieces."""
        whole = diagonal * np.eye(len(self.contrast))
        whole[: len(matrix), : len(matrix)] = matrix
        return whole

    def solver(self, kept: Floats) -> Floats:
        """The inverse of the weighted Gram matrix within the true design."""
        gram = self.true.T @ weighted_gram(self.columns, kept) @ self.true
        return self.true @ np.linalg.inv(gram) @ self.true.T

    @cached_property
    def cell_gram(self) -> WorstGram:
        assert self.cells
        return WorstGram(self.cells, self.main)

    def link(self, k: int, per_cell: Floats) -> Floats:
        """A matrix over `Σ_cells per_cell |shift of Xλ|²`, as a form in `λ`.

        A shift's square is at most the dropped share of its cell's weight times `|X_g λ|²`.
        """
        assert self.cells
        shares = self.cells.groups.spread(per_cell / self.problem.controls.basis.mass)
        return self.padded(self.cell_gram(self.root**2 * shares, k), 0.0)


class KeptGram:
    """What holds for the design's kept Gram matrix under every removal of at most `k` units.

    Attributes
    ----------
    gram, least
        A floor under `G(w)`, and its least eigenvalue.
    rates, link
        A positive rate for each cell, and a matrix over the squared shifts of `Xλ` divided by them.
    leverage
        A bound on each kept row's leverage in `X`, if no cell moves.
    """

    def __init__(
        self, design: ScoreDesign, floor: Floor, terms: GramFloor, k: int, refitted: float = 0.0
    ) -> None:
        """With local columns, `refitted` bounds what refitting them takes from any direction."""
        self.design, self.k, problem, cells = design, k, design.problem, design.cells
        self.gram, self.least = safe_floor(floor, terms, k, design.condition.rounding)
        self.link: Floats = np.zeros((len(design.contrast),) * 2)
        self.rates: Floats = np.ones(0)
        shrink = problem.per_row(floor.shrink.astype(np.float64))
        self._counted = 1.0 if terms.bound == "priced" else shrink
        self.gram, self.least = self.gram - refitted * np.eye(len(self.gram)), self.least - refitted
        if cells and design.recentres and self.least > 0:
            # The floor's rows are demeaned under its shrunken weights, and so are their shifts.
            mass = shrink * design.root**2
            shares = ratio(mass, cells.groups.spread(cells.groups.total(mass)))
            whitened = floor.vectors * np.sqrt(shrink)[:, None] @ floor.inverse_root
            restore = np.linalg.inv(floor.inverse_root)
            self.gram = self.gram - restore.T @ WorstGram(cells, whitened)(shares, k) @ restore
            self.least = float(np.linalg.eigvalsh(self.gram).min(initial=1.0))
        if cells and design.recentres and self.least > 1e-6:
            whitened = design.main @ inverse_root(self.gram)
            exposed = group_leverage(whitened, cells.groups) / np.maximum(cells.sizes, 1)
            self.rates = np.clip(exposed / max(np.quantile(exposed, 0.8), 1e-30), 1, 1e3) ** 0.75
            self.link = design.link(k, 1 / self.rates)
        self.gram, self.least = design.padded(self.gram, 1.0), min(self.least, 1.0)

    @cached_property
    def leverage(self) -> Floats:
        # The floor counts only the share `shrink` of a kept row.
        bound = row_squares(self.design.columns @ inverse_root(self.gram))
        return bound / (1 + (1 - self._counted) * bound)
