"""The condition for HC0 to HC3 that files of format version 1 prove."""

import math

import numpy as np

from ...design.arrays import Floats, row_squares, top_sum
from ...design.inference.standard_errors import LEVERAGE_POWERS, Inference
from ...design.problem import Problem
from ..conclusions.nonrobust import positive_forms
from ..conditions import Condition
from ..lemmas.floor import Floor, pair_radius
from ..lemmas.layout import enlarged


class RobustError:
    """An upper bound on the heteroscedasticity-robust standard error after `k` units go.

    The variance is `Σ w a²e² / Sxx²` in the kept sample's residuals `a` of `x` and `e` of `y`. They
    differ from the full sample's by `Cλ` and `Xδ`, whose lengths a Gram floor bounds; the triangle
    inequality then bounds the length of `a e`.
    """

    def __init__(self, problem: Problem, inference: Inference, df: int, doubt: float) -> None:
        self._doubt = doubt
        self._problem, self._inference, self._df = problem, inference, df
        y, x = problem.variables.T
        self._x, self._errors = x, y - (x @ y) * x
        whole = problem.with_dense_controls(x[:, None])
        self._layout = enlarged(whole)
        self._design = design = self._layout.basis.vectors
        self._leverage = row_squares(design)
        self._lengths = (
            float(np.linalg.norm(x * self._errors)),
            *(
                math.sqrt(np.linalg.eigvalsh((design.T * z**2) @ design)[-1])
                for z in (x, self._errors)
            ),
        )
        self._floor = Floor(self._layout, np.ones(problem.n_units))

    def value(self, k: int) -> float:
        """A slope, in the units of `variables`, above which t stays significant; inf if none."""
        problem, inference = self._problem, self._inference
        share = self._floor.share("leverage", k, 0)
        if problem.n_units <= 4000 and problem.n_units * self._design.shape[1] ** 2 < 2e7:
            self._floor.row_sums(max(1, problem.n_units // 50))  # Fixed, whichever k comes first.
            share = min(share, pair_radius(self._floor, k))
        height = 1 - share - 10 * (problem.rounding + self._layout.rounding)
        removed, most_leverage = top_sum(inference.unit_sizes, k), self._leverage.max()
        if height <= max(0.01, most_leverage * 1.01) or removed >= self._df:
            return math.inf

        def moved(residuals: Floats) -> float:
            squares = top_sum(problem.per_unit(residuals**2), k)
            pulls = np.sqrt(row_squares(problem.per_unit(self._design * residuals[:, None])))
            return min(math.sqrt((1 - height) * squares), top_sum(pulls, k)) / height

        of_x, of_errors = moved(self._x), moved(self._errors)
        own, along_x, along_errors = self._lengths
        length = own + of_errors * along_x + of_x * along_errors
        length += of_x * of_errors * math.sqrt(most_leverage)
        length /= (1 - most_leverage / height) ** (LEVERAGE_POWERS[inference.cov_type] / 2)
        if inference.cov_type == "HC1":
            length *= math.sqrt((inference.n_rows - removed) / (self._df - removed))
        least_variance = max(height, 1 - top_sum(problem.per_unit(self._x**2), k) / height)
        critical = float(inference.critical(self._df - removed))
        return critical * (length + problem.rounding) / least_variance * (1 + self._doubt)

    def conditions(self, k: int) -> list[Condition]:
        value = self.value(k)
        return positive_forms(self._problem, (0.0, 0.5, -value)) if value < 1 else []
