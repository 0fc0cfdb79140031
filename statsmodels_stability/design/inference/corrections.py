"""The range of a test's critical value and small-sample factors over all removals of `k` units."""

from functools import cached_property

import numpy as np

from ..arrays import top_sum
from ..problem import Problem
from .counting import CountedInference
from .shape import Holders
from .standard_errors import Inference


class Corrections:
    """Each figure is NaN where some such removal could leave it undefined."""

    def __init__(self, problem: Problem, inference: Inference) -> None:
        self._problem, self._inference = problem, inference
        self._ranges: dict[tuple[int, int], tuple[list[float], list[float]]] = {}

    @cached_property
    def _cells(self) -> Holders | None:
        problem, block = self._problem, self._problem.controls.block
        if block is None:
            return None
        return Holders(block.codes, problem.unit_of_row, block.count, problem.n_units)

    def _most_emptied(self, k: int) -> float:
        """The directions of the fixed effects that `k` units can take with them."""
        problem = self._problem
        if problem.nests_block:
            return top_sum(1.0 * problem.effects_in_units, k)
        # Each row takes at most one.
        further = min(problem.controls.basis.further_rank, top_sum(self._inference.unit_sizes, k))
        return further + (self._cells.most_emptied(k) if self._cells else 0)

    def fewest_df(self, k: int) -> float:
        """The residual degrees of freedom."""
        return self._inference.fewest_df(k, self._problem.rank)

    def ranges(self, k: int, lost: int) -> tuple[list[float], list[float]]:
        """For each term of the covariance, the least and most critical value times root factor.

        The least holds while the design loses only `lost` directions, besides fixed effects.
        """
        if (k, lost) not in self._ranges and isinstance(self._inference, CountedInference):
            regressors = self._inference.regressors_in_effects(self._problem)
            emptied = regressors and min(regressors, self._most_emptied(k))
            self._ranges[k, lost] = self._inference.ranges(k, lost + emptied)
        if (k, lost) not in self._ranges:
            inference, rank = self._inference, self._problem.rank
            fewest = rank - lost - self._most_emptied(k)
            least, most = (
                np.sqrt(np.abs(inference.corrections(shape, counted)))[:, 0]
                * inference.critical(inference.degrees_of_freedom(shape, rank))
                for shape, counted in zip(inference.extreme_shapes(k), (fewest, rank), strict=True)
            )
            self._ranges[k, lost] = (least + 0 * most).tolist(), most.tolist()
        return self._ranges[k, lost]
