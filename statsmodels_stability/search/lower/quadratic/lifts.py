"""Choose a lift: the residuals that the worst removal leaves, drawn in where they are risky.

Under a fixed majorant the slack is a concave quadratic in the lift. Each step is Newton's for every
row by itself, and then a move along the controls until the kept scores are orthogonal to them.
"""

from collections.abc import Callable

import numpy as np

from ....design.arrays import Floats, ratio, row_squares
from ....design.problem import Problem
from ....proofs.lemmas.polarisation import Lift, Loss, Polarisation, halves, inverse_root
from ..shared.majorants import Majorant

# The majorant answers each step, so a whole one overshoots.
_STEP = 0.8


class LiftSearch:
    """All vectors here have the rows' true weights, and not the damped ones."""

    def __init__(
        self,
        polarised: Polarisation,
        floor: Floats,
        scale: float,
        stretch: Floats,
        start: "LiftSearch | None",
    ) -> None:
        self._layout = layout = polarised.layout
        self._polarised, self._floor, self._scale, self._stretch = polarised, floor, scale, stretch
        self._damping = layout.factors**2
        self._columns = layout.basis.vectors @ inverse_root(floor) / layout.factors[:, None]
        self._root = layout.basis.root / layout.factors
        self._residual: Floats = halves(polarised.sides, scale)[0]
        trust = self._damping**0.25
        self._tangent: Floats = trust * self._residual
        self._kept: Floats = np.ones(len(trust))
        if start and start._polarised is polarised and np.isfinite(start._score).all():
            change = self._residual - halves(polarised.sides, start._scale)[0]
            self._residual = start._residual + change
            self._tangent, self._kept = start._tangent + trust * change, start._kept
        self._balance(trust, 1.0)

    @property
    def _score(self) -> Floats:
        """Half the slope of each row's bound in its residual."""
        return self._damping * self._residual + (1 - self._damping) * self._tangent

    @property
    def lift(self) -> Lift:
        tangent = np.where(self._damping < 1, self._tangent, 0)
        shift = self._score / self._layout.factors
        return Lift(*(_storable(values) for values in (tangent, shift)))

    def losses(self) -> Callable[[Floats], Loss]:
        return self._polarised.losses(self._floor, self._scale, self.lift)

    def step(self, majorant: Majorant) -> None:
        problem, score = self._layout.problem, self._score
        dropped, weights = problem.per_row(majorant.centre), problem.per_row(majorant.weights)
        kept = self._kept = np.maximum(1 - dropped, 1e-3)
        spread = self._columns @ majorant.factor
        own = problem.per_row(problem.per_unit(spread * score[:, None]))
        slope = np.einsum("ij,ij->i", spread, own) / weights
        curvature = problem.per_row(problem.per_unit(row_squares(spread))) / weights
        if (cells := self._layout.cells) and self._layout.partial:
            root = self._root
            mass = self._damping * root**2
            left = np.maximum(cells.total(kept * mass), cells.largest(mass))
            rate = dropped * root * cells.spread(ratio(1 + self._stretch, left))
            others = cells.spread(cells.total(dropped * root * score))
            slope += rate * (others + kept * root * score)
            curvature += rate * kept * root
        stiffness = kept + (1 - self._damping) * curvature
        self._tangent += _STEP * (kept * (self._residual - self._tangent) - slope) / stiffness
        self._balance(kept / stiffness, _STEP)

    def _balance(self, response: Floats, step: float) -> None:
        """Move the residuals along the controls. The tangents follow by the share `response`."""
        gain = self._damping + (1 - self._damping) * response
        moves = np.column_stack([self._score / gain, self._columns])
        means = np.zeros_like(moves)
        if cells := self._layout.cells:
            root = self._root[:, None]
            weighted = gain[:, None] * root
            sums, mass = cells.total(weighted * moves), cells.total(weighted * root)
            means = root * cells.spread(ratio(sums, mass))
        moves -= means
        moments = (self._columns.T * (self._kept * gain)) @ moves
        if not np.isfinite(moments).all():
            return
        along = np.linalg.lstsq(moments[:, 1:], moments[:, 0], rcond=1e-8)[0]
        move = means[:, 0] + step * moves[:, 1:] @ along
        self._residual = self._residual - move
        self._tangent = self._tangent - response * move


def _storable(values: Floats) -> Floats:
    """Any lift is valid, so what has gone astray is set to zero."""
    return np.where(np.abs(values) < 1e6, values, 0).astype(np.float32)


def lift_round(problem: Problem, width: int) -> float:
    return 4e5 + len(problem.y) * (150 + 25 * width + width**2 / 3) + 10 * width**3
