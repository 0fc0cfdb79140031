"""Linearise `|offset + Σ v_i a_i|²` for a removal `v` between 0 and 1.

Take any centre `m` and any weights `d > 0`, scaled so that `Σ a_i a_i' / d_i` is at most the
identity. With `ξ = offset + Σ m_i a_i`,

    |offset + Σ v_i a_i|² <= |ξ|² + 2 ξ·Σ (v_i - m_i) a_i + Σ d_i (v_i - m_i)²,

and `v² <= v` makes the right side linear in `v`.
"""

import numpy as np

from ...design.arrays import Floats, Mask


def linearise(
    vectors: Floats, offset: Floats | float, centre: Floats, weights: Floats, droppable: Mask
) -> tuple[float, Floats]:
    """The constant, with a margin for rounding, and the score of each unit."""
    centre, weights = centre.astype(np.float64) * droppable, weights.astype(np.float64)
    spectrum = np.linalg.eigvalsh((vectors.T * (droppable / weights)) @ vectors)
    weights = weights * spectrum.max(initial=0.0) * (1 + 1e-9)
    mean = centre @ vectors
    middle = offset + mean
    constant = weights @ centre**2 + middle @ (middle - 2 * mean)
    constant += 1e-13 * (weights @ (droppable + centre**2) + mean @ mean + middle @ middle)
    return float(constant), 2 * vectors @ middle + weights * (1 - 2 * centre)
