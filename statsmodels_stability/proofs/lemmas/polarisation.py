"""Bound a condition's loss under a removal `v` by `linear·v + |vectors' v|²`.

With `p, q = (s x ± y / s) / 2`, the numerator is `R(p) - R(q)`, where `R` is the weighted residual
sum of squares on the controls. `R(q)` is at most `Σ w q²` after any shift of `q` along the
controls. `R(p)` is `Σ w p²` less the part that the controls explain, which the Gram floor bounds.

Damping a row by `d` gives up `1 - d` of its squared residual `e²`. A `Lift` wins most of that back,
as `e² >= d e² + (1 - d)(2 u e - u²)` for any `u`. The right side is

    (√d e + (1 - d) u / √d)² - (1 - d) u² / d,

which is the damped square with another outcome, less a known amount for each kept row.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...design.arrays import Floats, ratio
from ...design.tall import is_tall, scaled_product
from ..certificate import require, require_reals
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


@dataclass(frozen=True, eq=False)
class Lift:
    """By row: `u` above, and a vector whose part along the columns is added to `p`."""

    tangent: Floats
    shift: Floats

    def __post_init__(self) -> None:
        require_reals("tangent", self.tangent, 1)
        require_reals("shift", self.shift, 1)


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

    def _lifted(self, p: Floats, lift: Lift) -> tuple[Floats, Floats, float]:
        """The new `p`, what each kept row is charged for it, and the squares that this adds."""
        fits = lift.tangent.shape == lift.shift.shape == p.shape
        require(fits, "its lift does not fit the size of the problem")
        basis, roots = self.layout.basis, self.layout.factors
        slope, shift = lift.tangent / roots, lift.shift.astype(np.float64)
        added = (1 - roots**2) * slope
        p = p + basis.residual(added[:, None])[:, 0] + project(basis.vectors, shift)
        return p, added * slope, 4 * float(slope @ slope + shift @ shift)

    def losses(
        self, floor: Floats, scale: float, lift: Lift | None = None
    ) -> Callable[[Floats], Loss]:
        basis, per_unit = self.layout.basis, self.layout.problem.per_unit
        p, unshifted = halves(self.off_cells, scale)[0], halves(self.sides, scale)[1]
        p, charge, squares = self._lifted(p, lift) if lift else (p, 0.0, 0.0)
        vectors = per_unit(scaled_product(basis.vectors, inverse_root(floor), p))
        crossing: Floats | float = 0.0
        explained = 0.0
        if lift:
            # The kept rows' sum of `vectors` is this total less the dropped rows' sum.
            total = vectors.sum(axis=0)
            crossing, explained = 2 * vectors @ total, float(total @ total)

        genuine = self.layout.genuine

        def loss(shift: Floats) -> Loss:
            q = unshifted - project(self.controls.vectors, shift)
            moving = np.zeros_like(q)
            if basis.block and genuine is not None and genuine.any():
                # Only cells in the span of the controls may give up their means on this side.
                means = ratio(basis.block.total(basis.root * q), basis.mass)
                q = q - basis.root * basis.block.spread(genuine * means)
                moving = q * basis.block.spread(1.0 * genuine)
            linear = per_unit(p * p - q * q - charge)
            size = (scale + 1 / scale) ** 2 + float(shift @ shift) + squares
            margin = float(linear.sum()) - explained
            return Loss(margin, linear - crossing, vectors, size, p, moving)

        return loss


class PenalisedPolarisation(Polarisation):
    """The penalty is one more `R(q)`. The second half of the shift is its own."""

    def __init__(self, condition: Penalised, layout: Layout) -> None:
        super().__init__(condition, layout)
        self.penalty = condition.penalty

    @property
    def shift_length(self) -> int:
        return 2 * len(self.penalty)

    def losses(
        self, floor: Floats, scale: float, lift: Lift | None = None
    ) -> Callable[[Floats], Loss]:
        product = super().losses(floor, scale, lift)

        def loss(shift: Floats) -> Loss:
            first, second = np.split(shift, 2)
            own, q = product(first), self.penalty - project(self.controls.vectors, second)
            return own._replace(
                margin=own.margin - float(q @ q),
                linear=own.linear - self.layout.problem.per_unit(q * q),
                size=own.size + 4 * float(q @ q + second @ second),
            )

        return loss
