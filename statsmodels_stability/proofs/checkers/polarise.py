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
from .cells import Cells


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

    cells: Cells
    # Roughly how much each row's controls matter, for choosing a floor.
    importance: Floats

    @property
    def shift_length(self) -> int:
        return len(self.cells.problem.y)

    @abstractmethod
    def losses(self, floor: Floats, scale: float) -> Callable[[Floats], Loss]:
        """Given the Gram floor and a scale, the loss as a function of the shift."""

    @abstractmethod
    def better_shift(self, scale: float, shift: Floats, removed: Floats, step: float) -> Floats:
        """A step towards the shift that is best under this removal, and zero where it is."""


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

    def __init__(self, condition: Determinant | Penalised, cells: Cells) -> None:
        self.cells = cells
        self._sides = np.hstack([condition.left, condition.right])
        self._controls = condition.problem.controls.basis
        enlarged = cells.basis is not self._controls
        self._off_cells = (
            cells.basis.residual(self._sides * cells.factors[:, None]) if enlarged else self._sides
        )
        self.importance = self._off_cells.sum(axis=1) ** 2

    def losses(self, floor: Floats, scale: float) -> Callable[[Floats], Loss]:
        basis, per_unit = self.cells.basis, self.cells.problem.per_unit
        p, unshifted = halves(self._off_cells, scale)[0], halves(self._sides, scale)[1]
        vectors = per_unit(scaled_product(basis.vectors, inverse_root(floor), p))

        def loss(shift: Floats) -> Loss:
            q = unshifted - project(self._controls.vectors, shift)
            moving = np.zeros_like(q)
            if basis.block and self.cells.genuine.any():
                # Only cells in the span of the controls may give up their means on this side.
                genuine = self.cells.genuine.astype(float)
                means = ratio(basis.block.total(basis.root * q), basis.mass)
                q = q - basis.root * basis.block.spread(genuine * means)
                moving = q * basis.block.spread(genuine)
            linear = per_unit(p * p - q * q)
            size = (scale + 1 / scale) ** 2 + float(shift @ shift)
            return Loss(float(linear.sum()), linear, vectors, size, p, moving)

        return loss

    def better_shift(self, scale: float, shift: Floats, removed: Floats, step: float) -> Floats:
        return self._stepped(halves(self._sides, scale)[1], shift, removed, step)

    def _stepped(self, side: Floats, shift: Floats, removed: Floats, step: float) -> Floats:
        q = side - project(self._controls.vectors, shift)
        return (1 - step) * shift - step * self.cells.problem.per_row(removed) * q


class PenalisedPolarisation(Polarisation):
    """The penalty is one more `R(q)`. The second half of the shift is its own."""

    def __init__(self, condition: Penalised, cells: Cells) -> None:
        super().__init__(condition, cells)
        self._penalty = condition.penalty

    @property
    def shift_length(self) -> int:
        return 2 * len(self._penalty)

    def losses(self, floor: Floats, scale: float) -> Callable[[Floats], Loss]:
        product = super().losses(floor, scale)

        def loss(shift: Floats) -> Loss:
            first, second = np.split(shift, 2)
            own, q = product(first), self._penalty - project(self._controls.vectors, second)
            return own._replace(
                margin=own.margin - float(q @ q),
                linear=own.linear - self.cells.problem.per_unit(q * q),
                size=own.size + 4 * float(q @ q + second @ second),
            )

        return loss

    def better_shift(self, scale: float, shift: Floats, removed: Floats, step: float) -> Floats:
        first, second = np.split(shift, 2)
        first = super().better_shift(scale, first, removed, step)
        return np.r_[first, self._stepped(self._penalty, second, removed, step)]
