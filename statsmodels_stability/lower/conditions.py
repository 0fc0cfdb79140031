"""Conditions that, while they hold, keep a conclusion standing. Certificates prove conditions."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..problem import Problem


@dataclass(frozen=True)
class Determinant:
    """`det(left' M(w) right)` keeps its sign, where `M(w)` partials out the controls.

    The columns are weighted, orthogonal to the controls and of length 1. With one column a side
    this is the numerator of a least-squares coefficient, oriented to start positive.
    """

    problem: Problem
    left: Floats
    right: Floats
    rounding: float

    @classmethod
    def product(cls, problem: Problem, x: Floats, y: Floats) -> "Determinant":
        """The condition that the partial inner product of two vectors keeps its sign."""
        lengths = float(np.linalg.norm(x)), float(np.linalg.norm(y))
        oriented = y / np.copysign(lengths[1], x @ y)
        rounding = problem.rounding / min(1.0, *lengths)
        return cls(problem, x[:, None] / lengths[0], oriented[:, None], rounding)

    @property
    def is_product(self) -> bool:
        return self.left.shape[1] == 1


Condition = Determinant
