"""Check a quadratic certificate, which rules out every removal of at most `k` units.

`polarise` bounds the loss by `linear·v + |Σ v_i a_i|²`. Take any centre `m` and any weights
`d > 0`, scaled so that `Σ a_i a_i' / d_i` is at most the identity. With `μ = Σ m_i a_i`,

    |Σ v_i a_i|² <= 2 μ·Σ v_i a_i - |μ|² + Σ d_i (v_i - m_i)²,

and `v² <= v` makes the right side linear in `v`. One sort then gives the worst removal, or a
knapsack does where cell means move.
"""

import bisect

import numpy as np

from ...design.arrays import Floats, top_sum
from ..certificates import InvalidCertificate, Quadratic, require
from ..conditions import Condition, Projection
from .cell_loss import cell_tables, worst_split
from .cells import Cells, can_lay_out
from .floor import Floor, checked_floor, safe_floor
from .overidentified import Overidentified
from .polarise import Polarisation, Relaxation


def relaxation(condition: Condition, cells: Cells) -> Relaxation:
    if isinstance(condition, Projection):
        return Overidentified(condition, cells)
    if not condition.is_product:
        raise InvalidCertificate("a quadratic certificate cannot prove a wider determinant")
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
        certificate: Quadratic,
    ) -> None:
        self._cells = cells = polarised.cells
        self.k, stretch = certificate.units, certificate.floor.stretch.astype(np.float64)
        self.margin = self.full_margin = -np.inf
        self._scores: Floats = np.zeros(0)
        rounding = condition.rounding + cells.rounding
        matrix, least = safe_floor(floor, certificate.floor, self.k, rounding)
        if not least > 0:
            return
        centre, weights, shift = (
            values.astype(np.float64)
            for values in (certificate.centre, certificate.weights, certificate.shift)
        )
        loss = polarised.losses(matrix, certificate.scale)(shift)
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
        if not np.isfinite(self.margin + self._scores.sum()):
            self.margin, self._scores = -np.inf, np.zeros(0)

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


def check_quadratic(condition: Condition, certificate: Quadratic) -> tuple[int, float]:
    """The least whole units, and the least weight, that the certificate does not rule out."""
    problem, k = condition.problem, certificate.units
    require(
        can_lay_out(problem)
        and k < problem.n_units
        and certificate.weights.shape == certificate.centre.shape == (problem.n_units,)
        and certificate.shift.shape == problem.y.shape
        and (certificate.spared < len(problem.y)).all(),
        "a quadratic certificate does not fit the size of the problem",
    )
    cells = Cells(problem, certificate.rare, certificate.spared)
    floor = checked_floor(cells, certificate.floor, k)
    if floor is None:
        return 1, 0.0
    bound = QuadraticBound(condition, relaxation(condition, cells), floor, certificate)
    return (k + 1, float(bound.fractional())) if bound.slack() > 0 else (1, 0.0)
