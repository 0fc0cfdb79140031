"""A clustered test without each of many sets, from the clusters' cross-products and not their rows.

Every kept residual is a combination of the columns, less a shift in each cell that a set touches.
So a cluster's score is a form in its cross-products, plus terms in its sums within those cells.
"""

from typing import Any, NamedTuple

import numpy as np

from .arrays import Floats, Ints, Partition
from .inference import Estimates, Inference, Tests
from .problem import Problem


def has_cluster_moments(problem: Problem, inference: Inference) -> bool:
    """Whether the test is one-way, sets remove rows or whole clusters, and cells nest with both."""
    if len(inference.clusterings) != 1 or problem.instruments is not None:
        return False
    clusters, block, units = inference.clusterings[0].live, problem.controls.block, problem.units
    width = problem.controls.basis.vectors.shape[1] + 2
    if max(clusters.count, problem.n_units * bool(units)) * width**2 > 5e6:
        return False
    if units and not clusters.is_nested_in(units):
        return False
    if block is None or problem.nests_block:
        return True
    within = (block.codes >= 0).all() and clusters.is_nested_in(block)
    return bool(within and (units is None or units.is_nested_in(block)))


class _Fits(NamedTuple):
    """The influence and the errors, as `combinations` of the columns and `shifts` of the cells."""

    combinations: Floats
    shifts: Floats
    squares: Floats
    least: Floats
    dropped_scores: Floats
    emptied: Any


class ClusterMoments:
    def __init__(self, problem: Problem, inference: Inference) -> None:
        self._problem, self._inference = problem, inference
        basis, self._clusters = problem.controls.basis, inference.clusterings[0].live
        self._columns = columns = np.hstack([basis.vectors, problem.variables[:, ::-1]])
        self._gram = columns.T @ columns
        products = (self._clusters.total(column[:, None] * columns) for column in columns.T)
        cluster_grams = np.hstack(list(products))
        self._cluster_grams = np.ascontiguousarray(cluster_grams.T)
        first_rows = np.unique(self._clusters.codes, return_index=True)[1]
        self._unit_of_cluster = problem.unit_of_row[first_rows]
        if problem.units:
            self._unit_grams = Partition(self._unit_of_cluster).total(cluster_grams)
        self._cells = None if problem.nests_block else basis.block
        if self._cells:
            parts = np.column_stack(
                [basis.root[:, None] * columns, basis.root**2, np.ones(len(columns))]
            )
            self._unit_sums, self._cluster_sums = (
                problem.per_unit(parts),
                self._clusters.total(parts),
            )
            self._cell_of_unit = np.zeros(problem.n_units, dtype=np.intp)
            self._cell_of_unit[problem.unit_of_row] = self._cells.codes
            self._cell_of_cluster = self._cells.codes[first_rows]

    def tests(self, sets: Ints) -> tuple[Tests, Floats]:
        """The tests, and a lower bound on the least eigenvalue of each kept Gram matrix."""
        problem, inference, index = self._problem, self._inference, np.arange(len(sets))[:, None]
        fits = self._without_groups(sets) if problem.units else self._without_rows(sets)
        influence, errors = fits.combinations
        outer = np.einsum("bi,bj->bij", influence, errors).reshape(len(sets), -1)
        scores = outer @ self._cluster_grams
        if self._cells:
            moved = np.zeros((2, len(sets), self._cells.count))
            moved[:, index, self._cell_of_unit[sets]] = fits.shifts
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
        rank = problem.rank - fits.emptied - problem.cells_in_units[sets].sum(axis=1)
        return inference.tests_from_scores(
            fit, [scores.T], inference.without(sets), rank
        ), fits.least

    def _without_rows(self, sets: Ints) -> _Fits:
        """By the dropped rows' prediction errors, `(I - H)⁻¹` times their residuals."""
        basis, rows, slope = self._problem.controls.basis, self._columns[sets], self._gram[-1, -2]
        design = rows[:, :, :-1]
        room = np.eye(sets.shape[1]) - design @ design.transpose(0, 2, 1)
        means = np.zeros_like(room)
        if self._cells:
            cells, root = self._cell_of_unit[sets], basis.root[sets]
            means = (cells[:, :, None] == cells[:, None, :]) * (root / basis.mass[cells])[
                :, None, :
            ]
            room -= root[:, :, None] * means
        residuals = np.stack([rows[:, :, -2], rows[:, :, -1] - slope * rows[:, :, -2]], axis=2)
        predicted = np.linalg.solve(room + 1e-15 * np.eye(sets.shape[1]), residuals)
        combinations = np.zeros((2, len(sets), len(self._gram)))
        combinations[:, :, :-1] = (predicted.transpose(0, 2, 1) @ design).transpose(1, 0, 2)
        combinations[:, :, -2:] += np.array([[1.0, 0.0], [-slope, 1.0]])[:, None, :]
        squares = 1 - slope**2 - (predicted[:, :, 1] * residuals[:, :, 1]).sum(axis=1)
        shifts, least = (means @ predicted).transpose(2, 0, 1), self._least_eigenvalues(room)
        return _Fits(combinations, shifts, squares, least, predicted.prod(axis=2), 0)

    def _without_groups(self, sets: Ints) -> _Fits:
        count, width = len(sets), len(self._gram)
        gram = self._gram.ravel() - self._unit_grams[sets[:, 0]]
        for units in sets.T[1:]:
            gram -= self._unit_grams[units]
        gram = gram.reshape(count, width, width)
        least, emptied, means = np.ones(count), np.zeros(count), np.zeros((count, 0, width))
        if self._cells:
            cells = self._cell_of_unit[sets]
            same = 1.0 * (cells[:, :, None] == cells[:, None, :])
            sums, shares = same @ self._unit_sums[sets], 1 / same.sum(axis=2)
            mass, gone = (
                self._problem.controls.basis.mass[cells],
                sums[:, :, -1] == self._cells.sizes[cells],
            )
            left = np.where(gone, np.inf, mass - sums[:, :, -2])
            means = sums[:, :, :-2] / left[:, :, None]
            gram -= (means * shares[:, :, None]).transpose(0, 2, 1) @ sums[:, :, :-2]
            least, emptied = (
                np.minimum(left / mass, 1).min(axis=1),
                (gone * shares).sum(axis=1).round(),
            )
        design, sides = gram[:, :-1, :-1], np.zeros((count, width - 1, 2))
        np.einsum("bii->bi", design)[:] += 1e-15
        sides[:, -1, 0], sides[:, :, 1] = 1.0, -gram[:, :-1, -1]
        combinations = np.zeros((2, count, width))
        combinations[:, :, :-1] = np.linalg.solve(design, sides).transpose(2, 0, 1)
        combinations[1, :, -1] = 1.0
        squares = np.einsum("bw,bw->b", gram[:, -1], combinations[1])
        shifts = np.einsum("bjw,cbw->cbj", means, combinations)
        return _Fits(
            combinations,
            shifts,
            squares,
            least * self._least_eigenvalues(design),
            np.zeros(0),
            emptied,
        )

    @staticmethod
    def _least_eigenvalues(grams: Floats) -> Floats:
        """For matrices under the identity: by what they lack, the determinant or the inverse."""
        lacking = (
            grams.shape[1] - 2 * np.einsum("bii->b", grams) + np.einsum("bij,bij->b", grams, grams)
        )
        least = 1 - np.sqrt(np.maximum(lacking, 0) + 1e-12)
        unclear = least < 0.01
        least[unclear] = np.linalg.det(grams[unclear])
        unclear = (least < 1e-3) & (least > 1e-100)
        least[unclear] = 1 / np.linalg.norm(np.linalg.inv(grams[unclear]), axis=(1, 2))
        return least
