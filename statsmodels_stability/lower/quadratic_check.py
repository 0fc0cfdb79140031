"""Check a quadratic certificate, which rules out every removal of at most `k` units.

`polarise` bounds the loss by `linear·v + |Σ v_i a_i|²`. Take any centre `m` and any weights
`d > 0`, scaled so that `Σ a_i a_i' / d_i` is at most the identity. With `μ = Σ m_i a_i`,

    |Σ v_i a_i|² <= 2 μ·Σ v_i a_i - |μ|² + Σ d_i (v_i - m_i)²,

and `v² <= v` makes the right side linear in `v`. One sort then gives the worst removal, or a
knapsack does where cell means move.
"""

import bisect
from typing import Any

import numpy as np

from ..arrays import Floats, top_sum
from .cell_loss import cell_tables, worst_split
from .cells import Cells
from .conditions import Condition, Projection
from .floor_check import Floor, cell_rates, floor_matrix
from .overidentified import Overidentified
from .polarise import Polarisation, Relaxation


def relaxation(condition: Condition, cells: Cells) -> Relaxation:
    if isinstance(condition, Projection):
        return Overidentified(condition, cells)
    if not condition.is_product:
        raise ValueError("a quadratic certificate cannot prove a determinant of several columns")
    return Polarisation(condition, cells)


class QuadraticBound:
    """The margin and the worst loss that a certificate gives, taking its floor's share on trust.

    Moving a cell's means links `p` to the controls. The link is split between them at the rate
    `stretch`: `p`'s part grows by `1 + stretch` and the controls' by `1 + 1 / stretch`.
    """

    def __init__(
        self,
        condition: Condition,
        polarised: Relaxation,
        floor: Floor,
        certificate: dict[str, Any],
    ) -> None:
        self._cells = cells = polarised.cells
        self.k = certificate["units"]
        scale, stretch = certificate["scale"], np.asarray(certificate["stretch"], dtype=np.float64)
        self.margin = self.full_margin = -np.inf
        self._scores: Floats = np.zeros(0)
        rounding = condition.rounding + cells.rounding
        matrix, least = safe_floor(floor, certificate, rounding)
        if least <= 0:
            return
        centre, weights, shift = (
            np.asarray(certificate[name], dtype=np.float64)
            for name in ("centre", "weights", "shift")
        )
        loss = polarised.losses(matrix, scale)(shift)
        vectors = loss.vectors
        spectrum = np.linalg.eigvalsh((vectors.T / weights) @ vectors)
        weights = weights * spectrum.max(initial=0.0) * (1 + 1e-9)
        mean = centre @ vectors
        self._scores = loss.linear + 2 * vectors @ mean + weights * (1 - 2 * centre)
        if cells.partition and cells.partial:
            self._p, self._q = loss.p * np.sqrt(1 + cells.partition.spread(stretch)), loss.q
        error = 4 * rounding * loss.size * (1 + stretch.max(initial=0.0)) / least
        error += 1e-13 * (weights @ (1 + centre**2) + mean @ mean)
        self.margin = loss.margin - float(weights @ centre**2 - mean @ mean + error)
        self.full_margin = loss.margin

    def slack(self) -> float:
        """The margin left after the worst removal of `k` whole units."""
        if not self._cells.partial or self.margin == -np.inf:
            return self.margin - top_sum(self._scores, self.k)
        tables = cell_tables(self._cells.basis, self._scores, self._p, self._q, self.k)
        return self.margin - worst_split(tables, self.k)

    def fractional(self) -> int:
        """The most total weight, up to `k`, that is also ruled out when rows go in part."""
        if not self._cells.partial:
            return self.k
        tables = cell_tables(self._cells.basis, self._scores, self._p, 0 * self._q, self.k)
        sizes = range(1, self.k + 1)
        return bisect.bisect(sizes, False, key=lambda k: not worst_split(tables, k) < self.margin)


def safe_floor(floor: Floor, certificate: dict[str, Any], rounding: float) -> tuple[Floats, float]:
    """The floor less a margin for rounding, and its least eigenvalue, which must be positive."""
    matrix = floor_matrix(floor, certificate)
    margin = 4 * rounding * cell_rates(certificate["stretch"]).max(initial=1.0)
    matrix = matrix - margin * np.eye(len(matrix))
    usable = floor.least_variance > rounding and np.isfinite(matrix).all()
    return matrix, float(np.linalg.eigvalsh(matrix).min(initial=1.0)) if usable else 0.0


def check_quadratic(condition: Condition, certificate: dict[str, Any]) -> tuple[int, float]:
    """The least whole units, and the least weight, that the certificate does not rule out."""
    problem, k = condition.problem, certificate["units"]
    shrink, weights, centre = (np.asarray(certificate[n]) for n in ("shrink", "weights", "centre"))
    stretch, priced = (np.asarray(certificate[name], dtype=float) for name in ("stretch", "priced"))
    spared = np.asarray(certificate["spared"], dtype=np.intp)
    if not (
        isinstance(k, int)
        and 0 < k < problem.n_units
        and shrink.shape == weights.shape == centre.shape == (problem.n_units,)
        and ((shrink >= 0) & (shrink <= 1) & (weights > 0) & (weights < np.inf)).all()
        and ((spared >= 0) & (spared < len(problem.y))).all()
        and min(certificate["scale"], certificate["radius"]) > 0
        and ((stretch > 0) & (priced >= 0) & (priced <= 1)).all()
        and certificate["rare"] >= 0
    ):
        raise ValueError("a quadratic certificate holds values outside their ranges")
    cells = Cells(problem, certificate["rare"], spared)
    floor = Floor(cells, shrink)
    if cells.partition and cells.partial and stretch.shape != (cells.partition.count,):
        raise ValueError("a quadratic certificate does not have one stretch for each cell")
    rates = cell_rates(stretch) * priced if cells.partial else None
    if (
        not floor.share(certificate["floor"], k, certificate["radius"], rates)
        <= certificate["share"]
    ):
        return 1, 0.0
    bound = QuadraticBound(condition, relaxation(condition, cells), floor, certificate)
    return (k + 1, float(bound.fractional())) if bound.slack() > 0 else (1, 0.0)
