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

Each is a `RobustTest` with no regressor. With one instrument, `z` is its kept residual. With more,
`z` is linear in the first stage, which `first_stage_simplex` traps. The conditions that keep
significance are concave in `z`, so the simplex's corners decide them. The others are not.
"""

from dataclasses import replace

import numpy as np

from ...design.arrays import Floats, column_norms
from ...design.case import Case
from ...design.inference.standard_errors import LEVERAGE_POWERS, Inference
from ...design.problem import Problem
from ..certificate import Guide
from ..conditions import Condition, positive_form
from .first_stage_simplex import MOST_INSTRUMENTS, simplex
from .robust import RobustForms


def has_instrumented_scores(inference: Inference) -> bool:
    """Whether the standard error is the length of scores that are linear in the errors."""
    one_way = inference.cov_type == "cluster" and len(inference.clusterings) == 1
    return inference.projected and (one_way or LEVERAGE_POWERS.get(inference.cov_type) == 0)


def covers_instruments(problem: Problem, keeps_significance: bool) -> bool:
    instruments = problem.variables[:, 2:]
    count = instruments.shape[1]
    if not (keeps_significance and 1 < count <= MOST_INSTRUMENTS):
        return count == 1
    return bool(np.linalg.eigvalsh(instruments.T @ instruments)[0] > 1e-10)


class InstrumentedScores:
    """Builds the conditions of one case. Vectors here are combinations of its variables."""

    def __init__(self, case: Case, forms: RobustForms) -> None:
        self._case, self._forms = case, forms
        self._y, self._x, self._z = np.eye(case.variables.shape[1])[:3]

    def conditions(self, signs: tuple[float, ...], guide: Guide) -> list[Condition]:
        """`signs` are those with which significance is ruled out; with none, it is kept.

        The guide is `η`, a knot for each sign, and with several instruments the simplex's radius.
        """
        case, y, x = self._case, self._y, self._x
        role, several = "adds" if signs else "supports", len(y) > 3
        directions = [-sign for sign in signs] or [case.problem.direction]
        if len(guide) != 1 + len(directions) + several or guide[0] <= 0:
            return []
        if not covers_instruments(case.whole, not signs) or (several and guide[-1] <= 0):
            return []
        if several:
            corners, faces = simplex(case.whole, guide[-1])
        else:
            stage = case.variables[:, 1] @ case.variables[:, 2]
            corners, faces = self._z[None] * (1 if stage > 0 else -1), []
        eta, found = guide[0], []
        for z in corners:
            found += [
                self._test(z, y - knot * x, direction * y + side * eta * (y - knot * x), role)
                for direction, knot in zip(directions, guide[1:], strict=False)
                for side in (1, -1)
            ]
            found.append(self._test(z, x, eta * x, "supports"))
        found += [positive_form(case, face) for face in faces]
        conditions = [condition for condition in found if condition is not None]
        return conditions if len(conditions) == len(found) else []

    def _test(self, z: Floats, errors: Floats, outcome: Floats, role: str) -> Condition | None:
        """Scaled so that `z` and the errors have length 1. None if either cancels to rounding."""
        variables, mixes = self._case.variables, np.array([z, errors, outcome])
        vectors = mixes @ variables.T
        lengths = np.linalg.norm(vectors, axis=1)[[0, 1, 1]]
        sizes = np.abs(mixes) @ column_norms(variables)
        if not (lengths > 1e-8 * sizes).all():
            return None
        influence, errors, outcome = vectors / lengths[:, None]
        test = self._forms.condition((variables[:, :0], influence, errors, outcome), role)
        return replace(test, rounding=test.rounding * float((sizes / lengths).sum()))
