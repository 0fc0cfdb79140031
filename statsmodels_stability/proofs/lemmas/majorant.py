"""Linearise `|offset + Σ v_i a_i|²` for a removal `v` between 0 and 1.

Take any centre `m` and any weights `d > 0`, scaled so that `Σ a_i a_i' / d_i` is at most the
identity. With `ξ = offset + Σ m_i a_i`,

    |offset + Σ v_i a_i|² <= |ξ|² + 2 ξ·Σ (v_i - m_i) a_i + Σ d_i (v_i - m_i)²,

and `v² <= v` makes the right side linear in `v`.
"""

from dataclasses import dataclass

import numpy as np

from ...design.arrays import Floats, Mask
from ...design.tall import weighted_gram
from ..certificate import require, require_reals


@dataclass(frozen=True)
class Rest:
    """The rule for units whose weight is left at zero: `slope` times their distance to `level`."""

    level: float
    slope: float

    def __post_init__(self) -> None:
        require_reals("level", self.level, 0)
        require_reals("slope", self.slope, 0, 1e-6, 1e6)


def ruled_weights(scores: Floats, rest: Rest) -> Floats:
    """Any positive weights are valid, so these need only be good."""
    return rest.slope * np.maximum(rest.level - scores, 1e-3 * abs(rest.level) + 1e-40)


def linearise(
    vectors: Floats,
    offset: Floats | float,
    linear: Floats,
    chosen: tuple[Floats, Floats],
    droppable: Mask,
    rest: Rest | None = None,
) -> tuple[float, Floats]:
    """The constant, with a margin for rounding, and each unit's score with `linear` added.

    `chosen` has the centre and the weights.
    """
    centre, weights = (values.astype(np.float64) for values in chosen)
    require(
        centre.shape == weights.shape == droppable.shape, "it does not fit the size of the problem"
    )
    centre *= droppable
    mean = centre @ vectors
    middle = offset + mean
    scores = linear + vectors @ (2 * middle)
    if rest:
        weights = np.where(weights > 0, weights, ruled_weights(scores, rest))
    spectrum = np.linalg.eigvalsh(weighted_gram(vectors, droppable / weights))
    weights *= spectrum.max(initial=0.0) * (1 + 1e-9)
    constant = weights @ centre**2 + middle @ (middle - 2 * mean)
    constant += 1e-13 * (weights @ (droppable + centre**2) + mean @ mean + middle @ middle)
    return float(constant), scores + weights * (1 - 2 * centre)
