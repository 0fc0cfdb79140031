"""Check a quadratic certificate, which rules out every removal of at most `k` units.

`polarisation` bounds the loss by `linear·v + |Σ v_i a_i|²`, and `majorant` makes that linear in
`v`. One sort then gives the worst removal, or a knapsack does where cell means move.
"""

import bisect
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...design.arrays import Floats, Ints, top_sum
from ..allowance import Allowance
from ..certificate import (
    SMALLEST,
    Certificate,
    Checked,
    InvalidCertificate,
    require,
    require_count,
    require_positions,
    require_reals,
)
from ..conditions import Condition, Determinant, Explained, Penalised, Projection
from ..lemmas.blocks import Atoms, worst_split
from ..lemmas.explained import ExplainedShare
from ..lemmas.floor import Floor, GramFloor, checked_floor, safe_floor
from ..lemmas.layout import Layout, can_lay_out, can_write_out, enlarged
from ..lemmas.majorant import Rest, linearise
from ..lemmas.moved_means import MovedMeans, cell_tables
from ..lemmas.overidentified import Overidentified
from ..lemmas.polarisation import Lift, PenalisedPolarisation, Polarisation, Relaxation
from ..lemmas.screen import Screen


@dataclass(frozen=True, eq=False)
class Quadratic(Certificate):
    """Rules out every removal of at most `units`. `absorbed` says that it has cells.

    With `columns`, the fixed effects are not among them, but under the floor.
    """

    units: int
    absorbed: bool
    rare: int
    spared: Ints
    floor: GramFloor
    scale: float
    shift: Floats
    centre: Floats
    weights: Floats
    damping: Floats | None = None
    rest: Rest | None = None
    columns: bool | None = None
    lift: Lift | None = None

    def __post_init__(self) -> None:
        require(self.columns is None or self.columns is True, "`columns` is not a switch")
        if self.damping is not None:
            require_reals("damping", self.damping, 1, 1e-6, 1)
        require_count("units", self.units, 1)
        require_count("rare", self.rare)
        require_positions("spared", self.spared, 1)
        require_reals("scale", self.scale, 0, 1e-6, 1e6)
        require_reals("shift", self.shift, 1)
        require_reals("centre", self.centre, 1, -1, 2)
        require_reals("weights", self.weights, 1, 0 if self.rest else SMALLEST)

    @property
    def method(self) -> str:
        return "absorbed quadratic" if self.absorbed else "quadratic"

    def _check(self, condition: Condition, allowance: Allowance, done: Any) -> Checked:
        if self.columns:
            require(can_write_out(condition.problem), "there are too many fixed effects")
            written = condition.problem.with_dense_controls()
            if written.rank != condition.problem.rank:
                return Checked()
            condition = replace(condition, problem=written)
        problem, k = condition.problem, self.units
        fits = self.damping is None or self.damping.shape == problem.y.shape
        require(
            fits and can_lay_out(problem) and k < problem.n_units,
            "it does not fit the size of the problem",
        )
        layout = enlarged(problem, self.rare, self.spared, self.damping)
        polarised, floor = relaxation(condition, layout), checked_floor(layout, self.floor, k, done)
        require(self.shift.shape == (polarised.shift_length,), "its shift has the wrong length")
        if floor is None:
            return Checked()
        bound = QuadraticBound(condition, polarised, floor, self)
        if bound.slack() > 0:
            return Checked(k + 1, float(bound.fractional()))
        return Checked(screen=bound.screen())


def relaxation(condition: Condition, layout: Layout) -> Relaxation:
    if isinstance(condition, Projection):
        return Overidentified(condition, layout)
    if isinstance(condition, Explained):
        return ExplainedShare(condition, layout)
    if isinstance(condition, Penalised):
        return PenalisedPolarisation(condition, layout)
    if not (isinstance(condition, Determinant) and condition.is_product):
        raise InvalidCertificate("a quadratic certificate cannot prove this condition")
    return Polarisation(condition, layout)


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
        self._layout = layout = polarised.layout
        self.k, stretch = certificate.units, certificate.floor.stretch.astype(np.float64)
        self.margin = self.full_margin = -np.inf
        self._scores: Floats = np.zeros(0)
        rounding = condition.rounding + layout.rounding
        matrix, least = safe_floor(floor, certificate.floor, self.k, rounding)
        if not least > 0:
            return
        if certificate.lift is None:
            losses = polarised.losses(matrix, certificate.scale)
        elif isinstance(polarised, Polarisation):
            losses = polarised.losses(matrix, certificate.scale, certificate.lift)
        else:
            raise InvalidCertificate("a lift does not apply to this condition")
        loss = losses(certificate.shift.astype(np.float64))
        droppable = layout.problem.droppable
        chosen, rest = (certificate.centre, certificate.weights), certificate.rest
        constant, scores = linearise(loss.vectors, 0.0, loss.linear, chosen, droppable, rest)
        # A cell's table takes every row for droppable, so a protected one is priced out.
        self._scores = np.where(droppable, scores, -loss.size * layout.partial)
        if layout.cells and layout.partial:
            self._p, self._q = loss.p * np.sqrt(1 + layout.cells.spread(stretch)), loss.q
        error = 4 * rounding * loss.size * (1 + stretch.max(initial=0.0)) / least
        self.margin = loss.margin - constant - error
        self.full_margin, self._loss, self._error = loss.margin, loss, error
        if not np.isfinite(self.margin + self._scores.sum()):
            self.margin, self._scores = -np.inf, np.zeros(0)

    def slack(self) -> float:
        """The margin left after the worst removal of `k` whole units."""
        if not self._layout.partial or self.margin == -np.inf:
            return self.margin - top_sum(self._scores, self.k)
        tables = cell_tables(self._layout.basis, self._scores, self._p, self._q, self.k)
        return self.margin - worst_split(tables, self.k)

    def screen(self) -> Screen | None:
        if self.margin == -np.inf:
            return None
        layout, prices = self._layout, self._loss.linear
        if layout.cells and layout.partial:
            atoms = Atoms(layout.problem, layout.cells)
            moved = MovedMeans(atoms, layout.basis.root, self._p[:, None], self.k)
            prices = prices + atoms.per_unit(moved.prices[0])
        return Screen(self.k, self.full_margin - self._error, prices, self._loss.vectors)

    def fractional(self) -> int:
        """The most total weight, up to `k`, that is also ruled out when rows go in part."""
        if not self._layout.partial:
            return self.k
        tables = cell_tables(self._layout.basis, self._scores, self._p, 0 * self._q, self.k)
        if worst_split(tables, self.k) < self.margin:
            return self.k
        sizes = range(1, self.k + 1)
        return bisect.bisect(sizes, False, key=lambda k: not worst_split(tables, k) < self.margin)
