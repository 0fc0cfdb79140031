"""The determinant whose zero defines the fractional stability."""

import numpy as np

from ..design.arrays import Floats, column_norms
from ..design.controls.span import NOISE
from ..design.problem import Problem


class Numerator:
    """The cross-products of two sets of a problem's variables, under any unit weights."""

    def __init__(self, problem: Problem, left: list[int], right: list[int]) -> None:
        self.problem, self.left, self.right = problem, left, right
        self._start = self._correlation(problem.variables)

    def value(self, kept: Floats) -> float:
        """By a fresh refit, on a scale where the full sample gives 1."""
        residuals, magnitudes = self.problem.kept_residuals(kept)
        lengths = column_norms(residuals)
        unit = residuals / np.where(lengths > NOISE * magnitudes, lengths, np.inf)
        return self._correlation(unit) / self._start

    def vanishes(self, kept: Floats, slack: float = 1.0) -> bool:
        return abs(self.value(kept)) <= slack * (1e-9 + 1e-14 / abs(self._start))

    def _correlation(self, unit: Floats) -> float:
        return float(np.linalg.det(unit[:, self.left].T @ unit[:, self.right]))
