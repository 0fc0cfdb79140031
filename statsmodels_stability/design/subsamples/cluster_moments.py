"""A clustered test without each of many sets, from the clusters' cross-products and not their rows.

Every kept residual is a combination of the columns, less a shift in each cell that a set touches.
So a cluster's score is a form in its cross-products, plus terms in its sums within those cells.
"""

import numpy as np

from ..arrays import Floats, Ints
from ..inference.standard_errors import Estimates, Inference, Tests
from ..problem import Problem
from .kept_fits import KeptFits, has_kept_fits


def has_cluster_moments(problem: Problem, inference: Inference) -> bool:
    """Whether the test is one-way, sets remove rows or whole clusters, and cells nest with both."""
    if len(inference.clusterings) != 1 or not has_kept_fits(problem):
        return False
    clusters, block, units = inference.clusterings[0].live, problem.controls.block, problem.units
    if clusters.count * (problem.width + 2) ** 2 > 5e6:
        return False
    if units and not clusters.is_nested_in(units):
        return False
    return block is None or problem.nests_block or clusters.is_nested_in(block)


def cluster_work(problem: Problem, n_clusters: int) -> float:
    width = problem.width + 2
    each = 1800 + width**2 * (2 + n_clusters / 25) + 10 * n_clusters
    each += 3000 * bool(problem.controls.block and not problem.nests_block)
    return each + bool(problem.units) * width**2 * (10 + width / 8)


class ClusterMoments:
    def __init__(self, problem: Problem, inference: Inference) -> None:
        self._problem, self._inference = problem, inference
        self._fits, self._clusters = KeptFits(problem), inference.clusterings[0].live
        self._cluster_grams = np.ascontiguousarray(self._fits.grams(self._clusters).T)
        first_rows = np.unique(self._clusters.codes, return_index=True)[1]
        self._unit_of_cluster, self._cells = problem.unit_of_row[first_rows], self._fits.cells
        if self._cells:
            self._cluster_sums = self._fits.sums(self._clusters.total)
            self._cell_of_cluster = self._cells.codes[first_rows]

    def tests(self, sets: Ints) -> tuple[Tests, Floats]:
        """The tests, and a lower bound on the least eigenvalue of each kept Gram matrix."""
        problem, inference, index = self._problem, self._inference, np.arange(len(sets))[:, None]
        fits = self._fits(sets)
        influence, errors = fits.combinations
        outer = np.einsum("bi,bj->bij", influence, errors).reshape(len(sets), -1)
        scores = outer @ self._cluster_grams
        if self._cells:
            moved = np.zeros((2, len(sets), self._cells.count))
            moved[:, index, self._fits.cell_of_unit[sets]] = fits.shifts
            alpha, beta = moved[:, :, self._cell_of_cluster]
            totals, masses = self._cluster_sums[:, :-2].T, self._cluster_sums[:, -2]
            scores += alpha * (errors @ totals + beta * masses) + beta * (influence @ totals)
        if problem.units:
            is_kept = np.ones((len(sets), problem.n_units))
            is_kept[index, sets] = 0.0
            scores *= is_kept[:, self._unit_of_cluster]
        else:
            for rows, own in zip(sets.T, fits.dropped_scores.T, strict=True):
                scores[index[:, 0], self._clusters.codes[rows]] -= own
        # The combinations end with x and y.
        fit = Estimates(-errors[:, -2:-1], influence[:, -2:-1], fits.squares)
        emptied = fits.emptied + problem.effects_in_units[sets].sum(axis=1)
        rank = inference.rank_without(problem, emptied)
        return inference.tests_from_scores(
            fit, [scores.T], inference.without(sets), rank
        ), fits.least
