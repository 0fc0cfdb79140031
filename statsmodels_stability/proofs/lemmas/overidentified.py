"""The losses of an over-identified coefficient with one endogenous regressor.

With `p, q` as in `polarise`, the numerator is `|P p|² - |P q|²`, where `P` projects on the
instruments after partialling out the controls, all under the kept weights.

- For any combination `u` of instruments, `|P p|² >= u' M (2p - u)`. That is a least-squares
  numerator, so it is polarised in turn, into `a` and `b`.
- `|P q|²` is what the instruments explain of `q`, which `explained` bounds.
"""

from collections.abc import Callable

import numpy as np

from ...design.arrays import Floats
from ..conditions import Projection
from .explained import explained_terms
from .layout import Layout
from .polarisation import Loss, Relaxation, halves, inverse_root, project


class Overidentified(Relaxation):
    """The shift's part along the instruments moves `u`; its part along the controls moves `b`."""

    def __init__(self, condition: Projection, layout: Layout) -> None:
        if layout.cells or layout.damping is not None:
            raise ValueError("a certificate for an over-identified model cannot have cells")
        self.layout = layout
        self.condition = condition

    def losses(self, floor: Floats, scale: float) -> Callable[[Floats], Loss]:
        joint, per_unit = self.layout.basis.vectors, self.layout.problem.per_unit
        controls = self.condition.controls
        placed = joint.T @ controls
        whitened = controls @ inverse_root(placed.T @ floor @ placed)
        q = halves(self.condition.sides, scale)[1]
        misfit = explained_terms(self.layout, controls, floor, q)
        full = misfit.sum(axis=0)

        def loss(shift: Floats) -> Loss:
            _, a, b = self.polarised(scale, shift)
            gain = per_unit(a * a - b * b)
            vectors = np.hstack([per_unit(whitened * a[:, None]), misfit])
            size = 4 * float(a @ a + b @ b + q @ q + np.sum(self.condition.sides**2))
            return Loss(
                float(gain.sum() - full @ full), gain - 2 * misfit @ full, vectors, size, a, b
            )

        return loss

    def polarised(self, scale: float, shift: Floats) -> tuple[Floats, Floats, Floats]:
        """`p - u`, and `a` and the shifted `b` with `a² - b² = u (2p - u)`."""
        p = halves(self.condition.sides, scale)[0]
        u = project(self.condition.instruments, p + shift)
        balance = np.sqrt(np.linalg.norm(2 * p - u) / max(float(np.linalg.norm(u)), 1e-6))
        a, b = halves(np.column_stack([u, 2 * p - u]), float(balance))
        return p - u, a, b - project(self.condition.controls, shift)
