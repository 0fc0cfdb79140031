"""Bound the cluster scores of a subsample by terms that are at most quadratic in `θ`.

The symbols are those of `scores`. With `α, β` the shifts of the cell means of `a, r` and
`t, t'` the kept residuals of `Xλ, Xμ` on the cells, cluster `h` has the score

    s_h = <a + α - t, r + β - t'>_h = z_h + q_h,

over its kept rows, where `z` is affine in `θ`. If cells lie within clusters, `q = <t, t'>`, whose
length is at most `(e λ'Kλ + μ'Kμ / e) / 2` for any `e > 0`. Otherwise `q = <α - t, β - t'>`, and
its length is at most `|α - t| |β - t'|`, with `|α - t|² = |α|² + λ'G(w)λ`.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...design.arrays import Floats, Partition, ratio, row_squares
from ...design.local_columns import split_local
from ...design.problem import SAFETY
from ..certificates import GramFloor, require
from ..conditions import RobustTest
from .cells import Cells, can_write_out
from .floor import Floor, group_leverage, safe_floor
from .local_loss import Atoms, ClusterSquares, MovedMeans, WorstGram
from .polarise import inverse_root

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
    """The orthonormal design `X` of a test, with its fixed effects absorbed or as columns."""

    def __init__(self, condition: RobustTest, absorbed: bool, listed: bool = False) -> None:
        """With `listed` patterns, columns that are local to a cell are absorbed with it."""
        self.condition, self.absorbed = condition, absorbed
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
        self.cells = Atoms(problem, basis.block) if basis.block and moving and absorbed else None
        self.root = basis.root
        # The leverage of fixed effects that leave whole, which no removal changes.
        self.fixed_leverage = fixed
        self.recentres = self.cells is not None and not self.local.size
        self.plain = Cells.of_columns(
            problem, self.columns, basis.block if self.recentres else None
        )
        self.clusters = [Clusters(self, groups) for groups in condition.clusters]

    @cached_property
    def cell_gram(self) -> WorstGram:
        assert self.cells
        return WorstGram(self.cells, self.columns)

    def link(self, k: int, per_cell: Floats) -> Floats:
        """A matrix over `Σ_cells per_cell |shift of Xλ|²`, as a form in `λ`.

        A shift's square is at most the dropped share of its cell's weight times `|X_g λ|²`.
        """
        assert self.cells
        shares = self.cells.groups.spread(per_cell / self.problem.controls.basis.mass)
        return self.cell_gram(self.root**2 * shares, k)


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
        self.link, self.rates = np.zeros_like(self.gram), np.ones(0)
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
            whitened = design.columns @ inverse_root(self.gram)
            exposed = group_leverage(whitened, cells.groups) / np.maximum(cells.sizes, 1)
            self.rates = np.clip(exposed / max(np.quantile(exposed, 0.8), 1e-30), 1, 1e3) ** 0.75
            self.link = design.link(k, 1 / self.rates)

    @cached_property
    def leverage(self) -> Floats:
        # The floor counts only the share `shrink` of a kept row.
        bound = row_squares(self.design.columns @ inverse_root(self.gram))
        return bound / (1 + (1 - self._counted) * bound)


class Inequality:
    """A lower bound on a test's margin, to which each term is added in turn.

    With `ã` and `e` the kept residuals of `a` and `r`, it is the sum of

        constant + Σ w raw + a'P value[0] + r'P value[1]
        - λ'X'P carried[0] - μ'X'P carried[1] + (slope + Σ w pull)·θ

    less each of these, for any `e > 0`:

    - `θ' curvature θ`, and the `cluster_squares`;
    - `(e λ' cross λ + μ' cross μ / e) / 2`, or instead `cross_if_kept |t| |t'|`;
    - `kept_cross |α - t| |β - t'|`, `cell_squares·(|α|², |β|²)` and the `cell_quartics`;
    - `(e λ' drift_metric λ + Σ (drift[0, 0] + v drift[0, 1]) / e) / 2`, and the same for `μ`.
    """

    def __init__(
        self, design: ScoreDesign, kept: Floats, a: Floats, r: Floats, k: int, split: float
    ) -> None:
        self._design, self._kept, self._k, self._split = design, kept, k, split
        self._a, self._r = a, r
        n_rows, width = design.columns.shape
        self.constant, self.raw = 0.0, np.zeros(n_rows)
        self.value: Floats = np.zeros((2, n_rows))
        self.carried: Floats = np.zeros((2, n_rows))
        self.slope, self.pull = np.zeros(2 * width), np.zeros((n_rows, 2 * width), order="F")
        self.curvature, self.cross = np.zeros((2 * width, 2 * width)), np.zeros((width, width))
        self.kept_cross = self.cross_if_kept = 0.0
        self.drift, self.drift_metric = np.zeros((2, 2, n_rows)), np.zeros((width, width))
        self.cell_squares = np.zeros((2, design.cells.groups.count if design.cells else 0))
        self.cell_quartics: list[tuple[float, Clusters]] = []
        self.cluster_squares: list[ClusterSquares] = []

    def add_influence(self, vector: Floats) -> None:
        """Add `ã·vector`."""
        self.value[0] += vector
        self.carried[0] += vector

    def add_errors(self, vector: Floats) -> None:
        """Add `e·vector`."""
        self.value[1] += vector
        self.carried[1] += vector

    def add_along(self, clusters: Clusters, weights: Floats) -> None:
        """Add `Σ weights ã e`, for row weights that are a multiple of each cluster's score."""
        self._add_affine_part(clusters, weights)
        if clusters.holds_cells:
            columns = self._design.columns
            self.cross += (columns.T * np.abs(weights)) @ columns
            self.cross_if_kept += float(np.abs(weights).max())
        else:
            self.kept_cross += float(np.abs(weights).max())

    def add_tangent(
        self, clusters: Clusters, price: Floats | float, weights: Floats | float = 1.0
    ) -> None:
        """Add `price s·z`, for the centre's scores `s`."""
        sums = clusters.total(self._kept * weights * self._a * self._r)
        self._add_affine_part(clusters, price * weights * clusters.spread(sums))

    def _add_affine_part(self, clusters: Clusters, weights: Floats) -> None:
        a, r = self._a, self._r
        self.add_influence(weights * r)
        self.carried[1] += weights * a
        if not clusters.holds_cells:  # Otherwise the weights commute with P, and these cancel.
            self.value[1] += weights * a
            self.raw -= weights * a * r

    def subtract_remainder(self, clusters: Clusters, weights: Floats | float) -> None:
        """Subtract the length of `q`, with these row weights."""
        if not clusters.holds_cells:
            self.kept_cross += float(np.max(weights))
            return
        self.cross_if_kept += float(np.max(weights))
        if np.ndim(weights):
            self.cross += clusters.quartic_of(self._design.columns * np.sqrt(weights)[:, None])
        else:
            self.cross += weights * clusters.quartic

    def subtract_square(self, clusters: Clusters, weights: Floats | float, price: float) -> None:
        """Subtract `price |z|²`, with these row weights."""
        a, r, columns, kept = self._a, self._r, self._design.columns, self._kept
        scores = weights * a * r
        rows = np.hstack([columns * (weights * r)[:, None], columns * (weights * a)[:, None]])
        if clusters.whole:
            # |z|² = Σ w (s - Jθ)² over clusters, and Σ w (Jθ)² <= |Jθ|².
            sums, jacobian = clusters.spread(clusters.total(scores)), clusters.total(rows)
            self.raw -= price * sums * scores
            self.pull += 2 * price * sums[:, None] * rows
            self.curvature += price * jacobian.T @ jacobian
            return
        # |z|² = 2 s·z - |s|² + |z - s|² around the centre's scores s. Here z holds the centre's
        # Jacobian J in place of the removal's; the length of the difference is subtracted apart.
        sums, jacobian = clusters.total(kept * scores), clusters.total(kept[:, None] * rows)
        self.add_tangent(clusters, -2 * price, weights)
        self.constant += price * float(sums @ sums)
        self._add_drift(clusters, weights)
        # z - s is Σ (m - v) a r - Jθ, plus what the shifts of the cells add.
        main = price * (1 + self._split * (self._design.cells is not None))
        pull = 2 * main * scores[:, None] * clusters.spread(jacobian)
        pull -= 2 * price * clusters.spread(sums)[:, None] * rows
        self.pull += pull
        self.slope -= kept @ pull
        self.curvature += main * jacobian.T @ jacobian
        offsets, atoms = clusters.total((1 - kept) * scores), clusters.atoms
        self.cluster_squares.append(ClusterSquares(atoms, main, offsets, atoms.total(scores)))
        if self._design.cells:
            self._subtract_shifts(clusters, weights, price * (1 + 1 / self._split))

    def _add_drift(self, clusters: Clusters, weights: Floats | float) -> None:
        """`Σ_h <Xλ, (m - v) r>_h² <= λ'Kλ Σ d (m - v)²`, by Cauchy-Schwarz in two ways."""
        leverage, lengths = clusters.against_quartic
        atoms, moved = clusters.atoms, 1 - self._kept
        self.drift_metric += clusters.quartic
        for side, other in enumerate((weights * self._r, weights * self._a)):
            pulls = np.abs(other) * lengths
            reach = atoms.most(atoms.total(pulls), self._k) + clusters.total(moved * pulls)
            by_rows, by_count = clusters.spread(leverage) * other**2, clusters.spread(reach) * pulls
            # The second bounds |m - v| and not its square, so it wins only by a margin.
            counted = clusters.spread(2 * clusters.total(by_count) < clusters.total(by_rows))
            self.drift[side, 0] += np.where(counted, by_count * moved, by_rows * moved**2)
            self.drift[side, 1] += np.where(counted, by_count, by_rows) * (1 - 2 * moved)

    def _subtract_shifts(self, clusters: Clusters, weights: Floats | float, price: float) -> None:
        """What the cells' shifts add to `z`, by Cauchy-Schwarz."""
        design, width = self._design, self._design.columns.shape[1]
        # They add up to four vectors, whose sum's square is at most Σ square / share.
        for side, other in enumerate((weights * self._r, weights * self._a)):
            lengths = clusters.largest_in_cells(clusters.total(other**2))
            if clusters.holds_cells:  # Only the shift of `other` meets that of Xλ.
                assert design.cells
                moved = MovedMeans(design.cells, design.root, other[:, None], self._k)
                lengths = np.minimum(lengths, clusters.total_over_cells(moved.worst()[0]))
            else:
                self.cell_squares[side] += 4 * price * lengths
            own, share = (
                slice(side * width, (side + 1) * width),
                0.2 if clusters.holds_cells else 0.25,
            )
            self.curvature[own, own] += price / share * design.link(self._k, lengths)
        if clusters.holds_cells:  # The shifts of a and r add -<α, β> together.
            self.cell_quartics.append((price / 0.6 * float(np.max(weights)) ** 2, clusters))
