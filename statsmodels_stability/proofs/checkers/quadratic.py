"""Check a quadratic certificate, which rules out every removal of at most `k` units.

`polarise` bounds the loss by `linear·v + |Σ v_i a_i|²`, and `majorant` makes that linear in `v`.
One sort then gives the worst removal, or a knapsack does where cell means move.
"""

import bisect

import numpy as np

from ...design.arrays import Floats, top_sum
from ..certificates import InvalidCertificate, Quadratic, require
from ..conditions import Condition, Determinant, Penalised, Projection
from .cell_loss import cell_tables, worst_split
from .cells import Cells, can_lay_out
from .floor import Floor, checked_floor, safe_floor
from .local_loss import Atoms, MovedMeans
from .majorant import linearise
from .overidentified import Overidentified
from .polarise import PenalisedPolarisation, Polarisation, Relaxation
from .screen import Screen


def relaxation(condition: Condition, cells: Cells) -> Relaxation:
    if isinstance(condition, Projection):
        return Overidentified(condition, cells)
    if isinstance(condition, Penalised):
        return PenalisedPolarisation(condition, cells)
    if not (isinstance(condition, Determinant) and condition.is_product):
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
        loss = polarised.losses(matrix, certificate.scale)(certificate.shift.astype(np.float64))
        droppable = cells.problem.droppable
        constant, scores = linearise(loss.vectors, 0.0, loss.linear, certificate, droppable)
        # A cell's table takes every row for droppable, so a protected one is priced out.
        self._scores = np.where(droppable, scores, -loss.size * cells.partial)
        if cells.partition and cells.partial:
            self._p, self._q = loss.p * np.sqrt(1 + cells.partition.spread(stretch)), loss.q
        error = 4 * rounding * loss.size * (1 + stretch.max(initial=0.0)) / least
        self.margin = loss.margin - constant - error
        self.full_margin, self._loss, self._error = loss.margin, loss, error
        if not np.isfinite(self.margin + self._scores.sum()):
            self.margin, self._scores = -np.inf, np.zeros(0)

    def slack(self) -> float:
        """The margin left after the worst removal of `k` whole units."""
        if not self._cells.partial or self.margin == -np.inf:
            return self.margin - top_sum(self._scores, self.k)
        tables = cell_tables(self._cells.basis, self._scores, self._p, self._q, self.k)
        return self.margin - worst_split(tables, self.k)

    def screen(self) -> Screen | None:
        if self.margin == -np.inf:
            return None
        cells, prices = self._cells, self._loss.linear
        if cells.partition and cells.partial:
            atoms = Atoms(cells.problem, cells.partition)
            moved = MovedMeans(atoms, cells.basis.root, self._p[:, None], self.k)
            prices = prices + atoms.per_unit(moved.prices[0])
        return Screen(self.k, self.full_margin - self._error, prices, self._loss.vectors)

    def fractional(self) -> int:
        """The most total weight, up to `k`, that is also ruled out when rows go in part."""
        if not self._cells.partial:
            return self.k
        tables = cell_tables(self._cells.basis, self._scores, self._p, 0 * self._q, self.k)
        sizes = range(1, self.k + 1)
        return bisect.bisect(sizes, False, key=lambda k: not worst_split(tables, k) < self.margin)


def check_quadratic(
    condition: Condition, certificate: Quadratic
) -> tuple[int, float, Screen | None]:
    """The least whole units, and the least weight, that the certificate does not rule out."""
    problem, k = condition.problem, certificate.units
    require(
        can_lay_out(problem)
        and k < problem.n_units
        and certificate.weights.shape == certificate.centre.shape == (problem.n_units,)
        and (certificate.damping is None or certificate.damping.shape == problem.y.shape)
        and (certificate.spared < len(problem.y)).all(),
        "a quadratic certificate does not fit the size of the problem",
    )
    cells = Cells(problem, certificate.rare, certificate.spared, certificate.damping)
    floor = checked_floor(cells, certificate.floor, k)
    if floor is None:
        return 1, 0.0, None
    polarised = relaxation(condition, cells)
    require(certificate.shift.shape == (polarised.shift_length,), "its shift has the wrong length")
    bound = QuadraticBound(condition, polarised, floor, certificate)
    return (
        (k + 1, float(bound.fractional()), None) if bound.slack() > 0 else (1, 0.0, bound.screen())
    )
