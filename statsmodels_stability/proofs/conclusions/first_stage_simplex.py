"""The sign of an over-identified coefficient, as product conditions.

The numerator is `(Zπ)'My`, where `π` is the kept sample's first stage. It is positive if it is so
at each corner of a simplex that holds `π`. And `π` minimises a convex function whose gradient is
`Z'M(Zπ - x)`, so it lies in the simplex if that gradient points outward on every face. The
gradient is affine in `π`, so the corners of each face decide.
"""

import itertools
import math

import numpy as np
from scipy import linalg

from ...design.arrays import Floats, signed_qr
from ...design.case import Case
from ...design.problem import Problem
from ..conditions import Condition, positive_form

MOST_INSTRUMENTS = 3


def simplex(whole: Problem, radius: float) -> tuple[Floats, list[Floats]]:
    """The corners as combinations of the variables, and forms that hold `π` within while positive.

    `radius` is the distance from the full sample's first stage to a face, as a share of it.
    """
    count = whole.variables.shape[1] - 2
    # Orthonormal combinations of the instruments, starting with the first stage.
    axes = np.linalg.inv(signed_qr(whole.variables[:, 2:])[1])
    stage = axes.T @ (whole.variables[:, 2:].T @ whole.variables[:, 1])
    turn = signed_qr(np.column_stack([stage, np.eye(count)]))[0]
    axes = np.vstack([np.zeros((2, count)), axes @ turn])
    # A regular simplex with one corner along the first axis.
    corners = linalg.helmert(count + 1)[::-1].T * -math.sqrt((count + 1) / count)
    points = np.linalg.norm(stage) * (np.eye(count)[0] + count * radius * corners) @ axes.T
    x = np.eye(count + 2)[1]
    return points, [
        np.outer(-axes @ corners[opposite], points[corner] - x)
        for opposite, corner in itertools.permutations(range(count + 1), 2)
    ]


def simplex_conditions(whole: Problem, case: Case, radius: float) -> list[Condition]:
    width = whole.variables.shape[1]
    if not (width - 2 <= MOST_INSTRUMENTS and radius > 0):
        return []
    points, faces = simplex(whole, radius)
    forms = [np.outer(point, whole.direction * np.eye(width)[0]) for point in points] + faces
    found = [positive_form(case, form) for form in forms]
    conditions = [condition for condition in found if condition is not None]
    return conditions if len(conditions) == len(found) else []
