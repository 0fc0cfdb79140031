"""Least squares without each of many sets, with the fixed effects absorbed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Partition
from ..problem import Problem


def has_kept_fits(problem: Problem) -> bool:
    """Whether cells leave whole or each unit lies in one, and the units' Gram matrices fit."""
    block, units = problem.controls.block, problem.units
    width = problem.width + problem.variables.shape[1]
    if (
        problem.crosses
        or problem.instruments is not None
        or (units and units.count * width**2 > 5e6)
    ):
        return False
    if block is None or problem.nests_block:
        return True
    return bool((block.codes >= 0).all() and (units is None or units.is_nested_in(block)))


def group_fit_work(problem: Problem) -> float:
    width = problem.width + 2
    return (
        800
        + width**2 * (10 + width / 8)
        + 1500 * bool(problem.controls.block and not problem.nests_block)
    )


class Fits(NamedTuple):
    """Each influence and the errors, as `combinations` of the columns and `shifts` of the cells.

    `least` is a lower bound on the least eigenvalue of each kept Gram matrix.
    `dropped_scores` is regressors by dropped rows by sets.
    """

    combinations: Floats
    shifts: Floats
    squares: Floats
    least: Floats
    dropped_scores: Floats
    emptied: Any


class KeptFits:
    """Its `columns` are the controls' basis, then one of the regressors, then `y`."""

    def __init__(self, problem: Problem) -> None:
        self._problem, basis = problem, problem.controls.basis
        y, regressors = np.hsplit(problem.variables, [1])
        self._count = regressors.shape[1]
        regressors = regressors if self._count == 1 else np.linalg.qr(regressors)[0]
        self.columns = columns = np.hstack([basis.vectors, regressors, y])
        self._gram = columns.T @ columns
        if problem.units:
            self._unit_grams = self.grams(problem.units)
        self.cells = None if problem.nests_block else basis.block
        if self.cells:
            self._unit_sums = self.sums(problem.per_unit)
            self.cell_of_unit = np.zeros(problem.n_units, dtype=np.intp)
            self.cell_of_unit[problem.unit_of_row] = self.cells.codes

    def grams(self, groups: Partition) -> Floats:
        """Each group's cross-products, flattened."""
        by_rows = np.ascontiguousarray(self.columns)
        return np.hstack([groups.weighted_total(by_rows, column) for column in self.columns.T])

    def sums(self, total: Callable[[Floats], Floats]) -> Floats:
        """Weighted sums of the columns, then the weight and the count."""
        root = self._problem.controls.basis.root
        return total(np.column_stack([root[:, None] * self.columns, root**2, np.ones(len(root))]))

    def __call__(self, sets: Ints) -> Fits:
        return self._without_groups(sets) if self._problem.units else self._without_rows(sets)

    def _without_rows(self, sets: Ints) -> Fits:
        """By the dropped rows' prediction errors, `(I - H)⁻¹` times their residuals."""
        basis, rows, last = self._problem.controls.basis, self.columns[sets], self._count + 1
        slopes, on_whole = self._gram[-1, -last:-1], np.eye(last)
        on_whole[-1, :-1] = -slopes
        design = rows[:, :, :-1]
        room = np.eye(sets.shape[1]) - design @ design.transpose(0, 2, 1)
        means = np.zeros_like(room)
        if self.cells:
            cells, root = self.cell_of_unit[sets], basis.root[sets]
            means = (cells[:, :, None] == cells[:, None, :]) * (root / basis.mass[cells])[
                :, None, :
            ]
            room -= root[:, :, None] * means
        residuals = (rows[:, :, -last:].reshape(-1, last) @ on_whole.T).reshape(*sets.shape, last)
        predicted = np.linalg.solve(room + 1e-15 * np.eye(sets.shape[1]), residuals)
        combinations = np.zeros((last, len(sets), len(self._gram)))
        combinations[:, :, :-1] = (predicted.transpose(0, 2, 1) @ design).transpose(1, 0, 2)
        combinations[:, :, -last:] += on_whole[:, None, :]
        squares = 1 - slopes @ slopes - (predicted[:, :, -1] * residuals[:, :, -1]).sum(axis=1)
        shifts, least = (means @ predicted).transpose(2, 0, 1), self._least_eigenvalues(room)
        scores = predicted[:, :, :-1] * predicted[:, :, -1:]
        return Fits(combinations, shifts, squares, least, scores.T, 0)

    def _without_groups(self, sets: Ints) -> Fits:
        count, width, own = len(sets), len(self._gram), self._count
        gram = self._gram.ravel() - self._unit_grams[sets[:, 0]]
        for units in sets.T[1:]:
            gram -= self._unit_grams[units]
        gram = gram.reshape(count, width, width)
        least, emptied, means = np.ones(count), np.zeros(count), np.zeros((count, 0, width))
        if self.cells:
            cells = self.cell_of_unit[sets]
            same = 1.0 * (cells[:, :, None] == cells[:, None, :])
            sums, shares = same @ self._unit_sums[sets], 1 / same.sum(axis=2)
            mass, gone = (
                self._problem.controls.basis.mass[cells],
                sums[:, :, -1] == self.cells.sizes[cells],
            )
            left = np.where(gone, np.inf, mass - sums[:, :, -2])
            means = sums[:, :, :-2] / left[:, :, None]
            gram -= (means * shares[:, :, None]).transpose(0, 2, 1) @ sums[:, :, :-2]
            least, emptied = (
                np.minimum(left / mass, 1).min(axis=1),
                (gone * shares).sum(axis=1).round(),
            )
        design, sides = gram[:, :-1, :-1], np.zeros((count, width - 1, own + 1))
        np.einsum("bii->bi", design)[:] += 1e-15
        sides[:, -own:, :-1], sides[:, :, -1] = np.eye(own), -gram[:, :-1, -1]
        combinations = np.zeros((own + 1, count, width))
        combinations[:, :, :-1] = np.linalg.solve(design, sides).transpose(2, 0, 1)
        combinations[-1, :, -1] = 1.0
        squares = np.einsum("bw,bw->b", gram[:, -1], combinations[-1])
        shifts = np.einsum("bjw,cbw->cbj", means, combinations)
        return Fits(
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
