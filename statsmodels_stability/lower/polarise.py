"""Bound a condition's loss under a removal `v` by `linear·v + |vectors' v|²`.

With `p, q = (s x ± y / s) / 2`, the numerator is `R(p) - R(q)`, where `R` is the weighted residual
sum of squares on the controls. `R(q)` is at most `Σ w q²` after any shift of `q` along the
controls. `R(p)` is `Σ w p²` less the part that the controls explain, which the Gram floor bounds.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, ratio
from .cells import Cells
from .conditions import Determinant


class Loss(NamedTuple):
    """The condition holds while the loss is below `margin`. `p` and `q` move cell means."""

    margin: float
    linear: Floats
    vectors: Floats
    p: Floats
    q: Floats


class Polarisation:
    """The loss of a product condition, for any `scale` and `shift`."""

    def __init__(self, condition: Determinant, cells: Cells) -> None:
        self.cells = cells
        self._sides = np.hstack([condition.left, condition.right])
        self._controls = condition.problem.controls.basis
        enlarged = cells.basis is not self._controls
        self._off_cells = cells.basis.residual(self._sides) if enlarged else self._sides
        self.importance = self._off_cells.sum(axis=1) ** 2

    def whiten(self, floor: Floats, scale: float) -> Floats:
        """`Loss.vectors`, given the Gram floor."""
        variances, axes = np.linalg.eigh(floor)
        inverse_root = axes / np.sqrt(variances)
        p = self._off_cells @ np.array([scale, 1 / scale]) / 2
        return self.cells.problem.per_unit(self.cells.basis.vectors @ inverse_root * p[:, None])

    def loss(self, vectors: Floats, scale: float, shift: Floats) -> Loss:
        p = self._off_cells @ np.array([scale, 1 / scale]) / 2
        q = self._shifted(scale, shift)
        moving = np.zeros_like(q)
        basis = self.cells.basis
        if basis.block and self.cells.genuine.any():
            # Only cells in the span of the controls may give up their means on this side.
            genuine = self.cells.genuine.astype(float)
            means = ratio(basis.block.total(basis.root * q), basis.mass)
            q = q - basis.root * basis.block.spread(genuine * means)
            moving = q * basis.block.spread(genuine)
        linear = self.cells.problem.per_unit(p * p - q * q)
        return Loss(float(linear.sum()), linear, vectors, p, moving)

    def better_shift(self, scale: float, shift: Floats, kept: Floats) -> Floats:
        """A step towards the shift that is best under the unit weights `kept`."""
        weighted = self.cells.problem.per_row(kept) * self._shifted(scale, shift)
        return shift + 0.5 * self._project(weighted)

    def _shifted(self, scale: float, shift: Floats) -> Floats:
        return self._sides @ np.array([scale, -1 / scale]) / 2 - self._project(shift)

    def _project(self, values: Floats) -> Floats:
        return self._controls.vectors @ (values @ self._controls.vectors)
