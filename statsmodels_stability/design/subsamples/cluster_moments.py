"""A clustered test without each of many sets, from the clusters' cross-products and not their rows.

Every kept residual is a combination of the columns, less a shift in each cell that a set touches.
So a cluster's score is a form in its cross-products, plus terms in its sums within those cells.
"""

from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from ..inference.standard_errors import Estimates, Inference, Tests
from ..problem import Problem
from .kept_fits import Fits, KeptFits, has_kept_fits


def has_cluster_moments(problem: Problem, inference: Inference) -> bool:
    """Whether the test is one-way, sets remove rows or whole clusters, and cells nest with both."""
    if len(inference.clusterings) != 1 or not has_kept_fits(problem):
        return False
    clusters, block, units = inference.clusterings[0].live, problem.controls.block, problem.units
    if clusters.count * (problem.width + problem.variables.shape[1]) ** 2 > 5e6:
        return False
    if units and not clusters.is_nested_in(units):
        return False
    return block is None or problem.nests_block or clusters.is_nested_in(block)


def are_shortened(problem: Problem, n_clusters: int) -> bool:
    """Whether the units are the clusters, outnumber their cross-products, and move no mean."""
    still = problem.units and (problem.nests_block or not problem.controls.block)
    products = (problem.width + problem.variables.shape[1]) ** 2
    return bool(still) and problem.n_units == n_clusters > 2 * products


def cluster_work(problem: Problem, n_clusters: int) -> float:
    width = problem.width + problem.variables.shape[1]
    each = 1800 + width**2 * (2 + n_clusters / 25) + 10 * n_clusters
    each += 3000 * bool(problem.controls.block and not problem.nests_block)
    return each + bool(problem.units) * width**2 * (10 + width / 8)


class ClusterMoments:
    def __init__(self, problem: Problem, inference: Inference) -> None:
        self._problem, self._inference = problem, inference
        self.fits, self._clusters = KeptFits(problem), inference.clusterings[0].live
        self._cluster_grams = np.ascontiguousarray(self.fits.grams(self._clusters).T)
        first_rows = np.unique(self._clusters.codes, return_index=True)[1]
        self._unit_of_cluster, self._cells = problem.unit_of_row[first_rows], self.fits.cells
        if self._cells:
            self._cluster_sums = self.fits.sums(self._clusters.total)
            self._cell_of_cluster = self._cells.codes[first_rows]

    def tests(self, sets: Ints) -> tuple[Tests, Floats]:
        """The tests, and a lower bound on the least eigenvalue of each kept Gram matrix."""
        inference, fits = self._inference, self.fits(sets)
        influence, errors = fits.combinations
        # The combinations end with x and y.
        fit = Estimates(-errors[:, -2:-1], influence[:, -2:-1], fits.squares)
        scores, rank = [self.scores(fits, sets)[0].T], self.rank(fits, sets)
        return inference.tests_from_scores(fit, scores, inference.without(sets), rank), fits.least

    def rank(self, fits: Fits, sets: Ints) -> Ints:
        emptied = fits.emptied + self._problem.effects_in_units[sets].sum(axis=1)
        return self._inference.rank_without(self._problem, emptied)

    def scores(self, fits: Fits, sets: Ints) -> Floats:
        """Regressors by sets by clusters."""
        problem, index = self._problem, np.arange(len(sets))[:, None]
        influence, errors = fits.combinations[:-1], fits.combinations[-1]
        scores = _outer(fits) @ self._cluster_grams
        if self._cells:
            moved = np.zeros((len(fits.shifts), len(sets), self._cells.count))
            moved[:, index, self.fits.cell_of_unit[sets]] = fits.shifts
            alpha, beta = np.split(moved[:, :, self._cell_of_cluster], [-1])
            totals, masses = self._cluster_sums[:, :-2].T, self._cluster_sums[:, -2]
            scores += alpha * (errors @ totals + beta * masses) + beta * (influence @ totals)
        if problem.units:
            is_kept = np.ones((len(sets), problem.n_units))
            is_kept[index, sets] = 0.0
            return scores * is_kept[:, self._unit_of_cluster]
        for place, rows in enumerate(sets.T):
            scores[:, index[:, 0], self._clusters.codes[rows]] -= fits.dropped_scores[:, place]
        return scores

    def short_scores(self, fits: Fits, sets: Ints) -> tuple[Floats, Floats]:
        """Two arrays whose cross-products differ by those of `scores`, where `are_shortened`.

        They stand for all the clusters, turned into fewer columns, and for those that go.
        """
        outer, going = _outer(fits), self._cluster_grams.T[self._cluster_of_unit[sets]]
        return outer @ self._short_grams, np.einsum("abw,bkw->abk", outer, going)

    @cached_property
    def _short_grams(self) -> Floats:
        return np.linalg.qr(self._cluster_grams.T)[1].T

    @cached_property
    def _cluster_of_unit(self) -> Ints:
        return np.argsort(self._unit_of_cluster)


def _outer(fits: Fits) -> Floats:
    """Each influence times the errors, as weights on a cluster's cross-products."""
    outer = np.einsum("abi,bj->abij", fits.combinations[:-1], fits.combinations[-1])
    return outer.reshape(*outer.shape[:2], -1)
