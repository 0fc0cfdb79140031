"""Conditions that keep a nonrobust least-squares test's verdict, written as product conditions.

Write `Sxx`, `Sxy` and `Syy` for the kept cross-products after partialling out the controls. Any
combination `a Syy + 2b Sxy + c Sxx` with `b² > ac` is the cross-product of two fixed mixtures of
`x` and `y`, so the certificates for a sign apply to it unchanged.
"""

import math

import numpy as np

from ...design.arrays import top_sum
from ...design.inference.standard_errors import Inference
from ...design.problem import Problem
from ..conditions import Condition, Determinant


def positive_forms(problem: Problem, *forms: tuple[float, float, float]) -> list[Condition]:
    """The conditions `a Syy + 2b Sxy + c Sxx > 0`, or none if one fails on the full sample."""
    variables = problem.variables * np.array([problem.direction, 1.0])
    conditions: list[Condition] = []
    for a, b, c in forms:
        if not b * b > a * c:  # An extreme level can make a coefficient NaN.
            return []
        # Factor the form as (a y + r x)(r y + c x) / r, with r the larger root of r² - 2br + ac.
        root = b + math.copysign(math.sqrt(b * b - a * c), b)
        left, right = variables @ np.array([a / root, 1.0]), variables @ np.array([root, c])
        if not left @ right > 1e-9:
            return []
        conditions.append(
            Determinant.of(problem, left[:, None], right[:, None], abs(a / root) + abs(c) + 1)
        )
    return conditions


def critical_correlation(inference: Inference, df: float) -> float:
    """The nonrobust test rejects when `|Sxy| / sqrt(Sxx Syy)` exceeds this. It falls with `df`."""
    critical = float(inference.critical(df))
    return critical / math.sqrt(critical**2 + df)


def stays_significant(
    problem: Problem, inference: Inference, fewest_df: float, scale: float, doubt: float
) -> list[Condition]:
    """The arithmetic mean of `scale Sxx` and `Syy / scale` lies over their geometric mean."""
    if not (fewest_df >= 1 and scale > 0):
        return []
    least = critical_correlation(inference, fewest_df) * (1 + doubt)
    return positive_forms(problem, (-least / scale, 1.0, -least * scale)) if least < 1 else []


def stays_insignificant(
    problem: Problem, inference: Inference, df: int, k: int, sides: tuple[int, ...], doubt: float
) -> list[Condition]:
    """While `Syy / Sxx` is within a factor `R` of 1, a chord lies under the root.

    `sides` are the signs, relative to the estimate's, on which significance is to be ruled out.
    """
    taken = max(top_sum(problem.per_unit(column**2), k) for column in problem.variables.T)
    window = min(8.0, 1.02 / max(1 - 1.2 * taken, 1e-3))
    chord = critical_correlation(inference, df) * (1 - doubt) / (window**0.5 + window**-0.5)
    ratios = (window, 0.0, -1.0), (-1.0, 0.0, window)
    return positive_forms(problem, *((chord, -side / 2, chord) for side in sides), *ratios)
