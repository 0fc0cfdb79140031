"""Bound the cluster scores of a subsample by terms that are at most quadratic in `θ`.

The symbols are those of `expansion`. With `α, β` the shifts of the cell means of `a, r` and
`t, t'` the kept residuals of `Xλ, Xμ` on the cells, cluster `h` has the score

    s_h = <a + α - t, r + β - t'>_h = z_h + q_h,

over its kept rows, where `z` is affine in `θ`. If cells lie within clusters, `q = <t, t'>`, whose
length is at most `(ρ λ'Kλ + μ'Kμ / ρ) / 2` for any `ρ > 0`, with the `K` of `Clusters.quartic_of`.
Otherwise `q = <α - t, β - t'>`, and its length is at most `|α - t| |β - t'|`, with
`|α - t|² = |α|² + λ'G(w)λ`.
"""

import numpy as np

from ....design.arrays import Floats
from ....design.tall import side_by_side, weighted_gram
from ...lemmas.local_loss import ClusterSquares
from ...lemmas.moved_means import MovedMeans
from .design import Clusters, ScoreDesign


class Inequality:
    """A lower bound on a test's margin, to which each term is added in turn.

    With `ã` and `e` the kept residuals of `a` and `r`, it is the sum of

        constant + Σ w raw + a'P value[0] + r'P value[1]
        - λ'X'P carried[0] - μ'X'P carried[1] + (slope + Σ w pull)·θ

    less each of these, for any `ρ > 0`:

    - `θ' curvature θ`, and the `cluster_squares`;
    - `(ρ λ' cross λ + μ' cross μ / ρ) / 2`, or instead `cross_if_kept |t| |t'|`;
    - `kept_cross |α - t| |β - t'|`, `cell_squares·(|α|², |β|²)` and the `cell_quartics`;
    - `(ρ λ' drift_metric λ + Σ (drift[0, 0] + v drift[0, 1]) / ρ) / 2`, and the same for `μ`.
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
            self.cross += weighted_gram(columns, np.abs(weights))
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
        others = np.array([weights * r, weights * a])
        if clusters.whole:
            # |z|² = Σ w (s - Jθ)² over clusters, and Σ w (Jθ)² <= |Jθ|².
            sums, jacobian = clusters.spread(clusters.total(scores)), clusters.jacobian(others)
            self.raw -= price * sums * scores
            self.pull += side_by_side(columns, 2 * price * sums * others)
            self.curvature += price * jacobian.T @ jacobian
            return
        # |z|² = 2 s·z - |s|² + |z - s|² around the centre's scores s. Here z holds the centre's
        # Jacobian J in place of the removal's; the length of the difference is subtracted apart.
        sums, jacobian = clusters.total(kept * scores), clusters.jacobian(kept * others)
        self.add_tangent(clusters, -2 * price, weights)
        self.constant += price * float(sums @ sums)
        self._add_drift(clusters, weights)
        # z - s is Σ (m - v) a r - Jθ, plus what the shifts of the cells add.
        main = price * (1 + self._split * (self._design.cells is not None))
        pull = side_by_side(columns, -2 * price * clusters.spread(sums) * others)
        pull += clusters.spread(jacobian) * (2 * main * scores)[:, None]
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
        # A sum's square is at most Σ square / share, for shares that add to 1. They are a quarter
        # for each shift of a, r, Xλ and Xμ; or, within clusters, 0.2 for each of the last two and
        # 0.6 for the first two together.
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
