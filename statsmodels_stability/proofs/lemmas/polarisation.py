"""Bound a condition's loss under a removal `v` by `linear·v + |vectors' v|²`.

With `p, q = (s x ± y / s) / 2`, the numerator is `R(p) - R(q)`, where `R` is the weighted residual
sum of squares on the controls. `R(q)` is at most `Σ w q²` after any shift of `q` along the
controls. `R(p)` is `Σ w p²` less the part that the controls explain, which the Gram floor bounds.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...design.arrays import Floats, ratio
from ...design.tall import is_tall, scaled_product
from ..conditions import Determinant, Penalised
from .layout import Layout


class Loss(NamedTuple):
    """The condition holds while the loss is below `margin`.

    `size` is the total of the squares involved, to which rounding is relative. `p` and `q` are
    the vectors whose cell means move.
    """

    margin: float
    linear: Floats
    vectors: Floats
    size: float
    p: Floats
    q: Floats


class Relaxation(ABC):
    """A family of losses, each valid for a condition: one for every scale and shift."""

    layout: Layout

    @property
    def shift_length(self) -> int:
        return len(self.layout.problem.y)

    @abstractmethod
    def losses(self, floor: Floats, scale: float) -> Callable[[Floats], Loss]:
        """Given the Gram floor and a scale, the loss as a function of the shift."""


def halves(sides: Floats, scale: float) -> tuple[Floats, Floats]:
    """`p` and `q`, such that `p² - q²` is the product of the two columns."""
    return sides @ np.array([scale, 1 / scale]) / 2, sides @ np.array([scale, -1 / scale]) / 2


def project(basis: Floats, values: Floats) -> Floats:
    if is_tall(basis) and 8 * len(rows := np.flatnonzero(values)) < len(values):
        return basis @ (values[rows] @ basis[rows]) if len(rows) else np.zeros(len(values))
    return basis @ (values @ basis)


def inverse_root(matrix: Floats) -> Floats:
    variances, axes = np.linalg.eigh(matrix)
    return axes / np.sqrt(variances)


class Polarisation(Relaxation):
    """The losses of a product condition."""

    def __init__(self, condition: Determinant | Penalised, layout: Layout) -> None:
        self.layout = layout
        self.sides = np.hstack([condition.left, condition.right])
        self.controls = condition.problem.controls.basis
        is_larger = layout.basis is not self.controls
        self.off_cells = (
            layout.basis.residual(self.sides * layout.factors[:, None]) if is_larger else self.sides
        )

    def losses(self, floor: Floats, scale: float) -> Callable[[Floats], Loss]:
        basis, per_unit = self.layout.basis, self.layout.problem.per_unit
        p, unshifted = halves(self.off_cells, scale)[0], halves(self.sides, scale)[1]
        vectors = per_unit(scaled_product(basis.vectors, inverse_root(floor), p))

        genuine = self.layout.genuine

        def loss(shift: Floats) -> Loss:
            q = unshifted - project(self.controls.vectors, shift)
            moving = np.zeros_like(q)
            if basis.block and genuine is not None and genuine.any():
                # Only cells in the span of the controls may give up their means on this side.
                means = ratio(basis.block.total(basis.root * q), basis.mass)
                q = q - basis.root * basis.block.spread(genuine * means)
                moving = q * basis.block.spread(1.0 * genuine)
            linear = per_unit(p * p - q * q)
            size = (scale + 1 / scale) ** 2 + float(shift @ shift)
            return Loss(float(linear.sum()), linear, vectors, size, p, moving)

        return loss


class PenalisedPolarisation(Polarisation):
    """The penalty is one more `R(q)`. The second half of the shift is its own."""

    def __init__(self, condition: Penalised, layout: Layout) -> None:
        super().__init__(condition, layout)
        self.penalty = condition.penalty

    @property
    def shift_length(self) -> int:
        return 2 * len(self.penalty)

    def losses(self, floor: Floats, scale: float) -> Callable[[Floats], Loss]:
        product = super().losses(floor, scale)

        def loss(shift: Floats) -> Loss:
            first, second = np.split(shift, 2)
            own, q = product(first), self.penalty - project(self.controls.vectors, second)
            return own._replace(
                margin=own.margin - float(q @ q),
                linear=own.linear - self.layout.problem.per_unit(q * q),
                size=own.size + 4 * float(q @ q + second @ second),
            )

        return loss
