"""Bound what some columns explain beyond the controls, under the kept weights.

With `g = [Z, C]' W q`, the columns `Z` explain `g' G⁻¹ g - g_C' G_C⁻¹ g_C` of `q`. The Gram
matrices satisfy `G >= B` and `G_C <= I`, so that is at most `g' (B⁻¹ - I_C) g`, in which the
controls nearly cancel.

They explain less than a share `s` of what the controls leave if the full residual sum of squares
exceeds `1 - s` times the controls'. By the same two bounds it does while

    g' (B⁻¹ - (1 - s) I_C) g < s q'W q.
"""

from collections.abc import Callable

import numpy as np

from ...design.arrays import Floats
from ..certificate import require
from ..conditions import Explained
from .layout import Layout
from .polarisation import Loss, Relaxation


def explained_terms(
    layout: Layout, controls: Floats, floor: Floats, q: Floats, share: float = 0.0
) -> Floats:
    """A vector for each unit. The form in `g` is at most the squared length of their kept sum."""
    require(not layout.cells and layout.damping is None, "this condition cannot have cells")
    joint = layout.basis.vectors
    placed = joint.T @ controls
    variances, axes = np.linalg.eigh(np.linalg.inv(floor) - (1 - share) * placed @ placed.T)
    return layout.problem.per_unit(joint @ (axes * np.sqrt(np.maximum(variances, 0))) * q[:, None])


class ExplainedShare(Relaxation):
    """It has no use for a scale or a shift."""

    def __init__(self, condition: Explained, layout: Layout) -> None:
        self.layout, self.condition = layout, condition

    @property
    def shift_length(self) -> int:
        return 0

    def losses(self, floor: Floats, scale: float) -> Callable[[Floats], Loss]:
        y, share = self.condition.outcome, self.condition.share
        vectors = explained_terms(self.layout, self.condition.controls, floor, y, share)
        full, squares = vectors.sum(axis=0), share * self.layout.problem.per_unit(y * y)
        margin = float(squares.sum() - full @ full)
        if not np.linalg.eigvalsh(floor)[0] > self.condition.floor:
            margin = -np.inf
        loss = Loss(margin, squares - 2 * vectors @ full, vectors, 4.0, y, y)
        return lambda shift: loss
