"""Conditions that keep the verdict of a nonrobust test of one endogenous regressor.

With one instrument `z`, write `r(b) = y - b x` and `N(b) = z·r(b)` for kept residuals. The estimate
solves `N(b) = 0`, and the test rejects when `|z·y| > ρ |z| |r(b)|`. Fix a knot `b0` and an `η` with

    η z·x > ρ |z| |x|.

Then `ρ |z| |r(b)|` is within `|b - b0| η z·x = η |N(b0)|` of its value at the knot, so each side
of the test needs one condition for each sign of `N(b0)`.

With more instruments, `t` is at least `b u·x / (|u| |r(b)|)` times the root of the degrees of
freedom, for any combination `u` of them. The margin is then concave in `b`, so it is checked at the
ends of a range, which two signs prove.
"""

import itertools
from dataclasses import replace

import numpy as np

from ...design.arrays import Floats
from ...design.case import Case
from ...design.problem import SAFETY
from ..conditions import Condition, Projection, can_project, positive_form


class InstrumentedForms:
    """Builds the conditions of one case. Vectors here are combinations of its variables.

    Parameters
    ----------
    least, most
        The range of the critical value over the root of the degrees of freedom.
    """

    def __init__(self, case: Case, least: float, most: float) -> None:
        self._case, self._least, self._most = case, least, most
        variables = case.whole.variables
        y, self._x = np.eye(variables.shape[1])[:2]
        self._y = case.whole.direction * y
        # The first stage on the whole sample, which for one instrument only orients it.
        stage = np.linalg.lstsq(variables[:, 2:], variables[:, 1], rcond=None)[0]
        self._z = np.r_[0, 0, stage / np.linalg.norm(variables[:, 2:] @ stage)]

    def _exceeds(
        self, outcome: Floats, errors: Floats, rho: float, tilt: float = 1.0
    ) -> Condition | None:
        """`z·outcome > ρ |z| |errors|`, since an arithmetic mean lies over a geometric one."""
        z, variables = self._z, self._case.variables
        scale = tilt * np.linalg.norm(variables @ errors) / np.linalg.norm(variables @ z)
        squares = scale * np.outer(z, z) + np.outer(errors, errors) / scale
        return positive_form(self._case, np.outer(z, outcome) - rho * squares / 2)

    def stays_significant(self, knot: float, eta: float, tilt: float) -> list[Condition | None]:
        y, x, rho = self._y, self._x, self._most
        errors = y - knot * x
        sides = [self._exceeds(y + sign * eta * errors, errors, rho, tilt) for sign in (1, -1)]
        return [*sides, self._exceeds(eta * x, x, rho)]

    def stays_insignificant(self, knot: float, eta: float, ratio: float) -> list[Condition | None]:
        """`ratio` is to stay under `|r(b0)| / |z|`."""
        y, x, z, rho = self._y, self._x, self._z, self._least
        errors = y - knot * x
        forms = [np.outer(errors, errors) - ratio**2 * np.outer(z, z)]
        forms += [
            np.outer(z, rho * ratio * z - side * y - sign * eta * errors)
            for side, sign in itertools.product((1, -1), repeat=2)
        ]
        return [
            *(positive_form(self._case, form) for form in forms),
            self._exceeds(eta * x, x, rho),
        ]

    def stays_significant_overidentified(self, low: float, high: float) -> list[Condition | None]:
        whole, problem, x = self._case.whole, self._case.problem, self._x
        conditions = [self._exceeds(b * x, self._y - b * x, self._most) for b in (low, high)]
        for end, side in ((low, 1), (high, -1)):
            value = whole.value + whole.direction * end * whole.lengths[0] / whole.lengths[1]
            shifted = replace(problem, value=float(value))
            holds = side * whole.direction * shifted.full_fit.excess > SAFETY
            conditions.append(Projection.of(shifted) if holds and can_project(problem) else None)
        return conditions
