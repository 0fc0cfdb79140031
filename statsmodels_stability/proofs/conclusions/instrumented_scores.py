"""Conditions that keep the verdict of a robust or one-way cluster test of one endogenous regressor.

Let `z` be the kept first stage's fitted values, on any positive scale. For a kept residual `e`, let
`s(e)` hold each cluster's sum of `z e`. The estimate solves `z·(y - b x) = 0`, and the test rejects
when `|z·y| > c |s(y - b x)|`, where `c` is the critical value times the root of the correction.
Fix a knot `b0`, with `r = y - b0 x`, and an `η > 0` with

    η z·x > c |s(x)|.

Then `b` is identified and has the sign of `z·y`. Since `s` is linear, `c |s(y - b x)|` is within
`|b - b0| η z·x = η |z·r|` of `c |s(r)|`. So, for a sign `d` and with both choices of `±`,

    z·(d y ± η r) > c |s(r)|         keeps the test significant, and
    c |s(r)| - z·(d y ± η r) > 0     keeps it from being significant with that sign.

Each is a `RobustTest` with no regressor. With one instrument, `z` is its kept residual.
"""

from dataclasses import replace

import numpy as np

from ...design.arrays import Floats, column_norms
from ...design.case import Case
from ...design.inference import LEVERAGE_POWERS, Inference
from ..certificates import Guide
from ..conditions import Condition, RobustTest
from .robust import RobustForms


def has_instrumented_scores(inference: Inference) -> bool:
    """Whether the standard error is the length of scores that are linear in the errors."""
    one_way = inference.cov_type == "cluster" and len(inference.clusterings) == 1
    return inference.projected and (one_way or LEVERAGE_POWERS.get(inference.cov_type) == 0)


class InstrumentedScores:
    """Builds the conditions of one case. Pairs here are the coefficients of its `y` and `x`."""

    def __init__(self, case: Case, forms: RobustForms) -> None:
        self._case, self._forms = case, forms

    def conditions(self, signs: tuple[float, ...], guide: Guide) -> list[Condition]:
        """`signs` are those with which significance is ruled out; with none, it is kept.

        The guide is `η`, then a knot for each sign.
        """
        problem = self._case.problem
        role = "adds" if signs else "supports"
        directions = [-sign for sign in signs] or [problem.direction]
        if problem.variables.shape[1] != 3 or len(guide) != 1 + len(directions) or guide[0] <= 0:
            return []
        eta, (y, x), instrument = guide[0], np.eye(2), problem.variables[:, 2]
        z = instrument * (1 if instrument @ problem.variables[:, 1] > 0 else -1)
        found = [
            self._test(z, y - knot * x, direction * y + side * eta * (y - knot * x), role)
            for direction, knot in zip(directions, guide[1:], strict=True)
            for side in (1, -1)
        ]
        found.append(self._test(z, x, eta * x, "supports"))
        conditions: list[Condition] = [test for test in found if test is not None]
        return conditions if len(conditions) == len(found) else []

    def _test(self, z: Floats, errors: Floats, outcome: Floats, role: str) -> RobustTest | None:
        """On the scale where the errors have length 1. None if they cancel to rounding."""
        variables = self._case.variables[:, :2]
        length = float(np.linalg.norm(variables @ errors))
        size = float((np.abs(errors) + np.abs(outcome)) @ column_norms(variables))
        if not length > 1e-8 * size:
            return None
        sides = variables @ errors / length, variables @ outcome / length
        test = self._forms.condition((np.zeros((len(z), 0)), z, *sides), role)
        return replace(test, rounding=test.rounding * (1 + size / length))
