"""Fits without small sets under sparse effects, from the hat matrix `H` of the rows that go.

With `V` the variables and `t = (I - H)⁺ V` on those rows, the cross-products lose `V't`, and the
kept residuals gain the fit of `t`. The dummy of an emptied level is a null vector of `I - H`, to
which `V` is orthogonal, so adding its projection changes nothing. Any other lost direction makes a
set unusable.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..controls.crossed import CrossedBasis
from ..problem import Problem

_MOST_ROWS = 100


class Update(NamedTuple):
    """For one set. `least` is the least eigenvalue of what was inverted.

    `emptied` is the rank of the dummies of the levels that the set empties.
    """

    rows: Ints
    pulls: Floats
    least: float
    emptied: int


class HatUpdates:
    def __init__(self, problem: Problem) -> None:
        basis = problem.controls.basis
        assert isinstance(basis, CrossedBasis)
        self._problem, self._basis = problem, basis
        self._sets = [
            (s, s.total(basis.root**2)) for s in (basis.network.block, *basis.network.others)
        ]

    def work(self, size: int) -> float:
        """For one set."""
        problem = self._problem
        if size * (problem.units.sizes.max() if problem.units else 1) > _MOST_ROWS:
            return math.inf
        rows = size * len(problem.y) / problem.n_units
        return 1.5e5 + rows * self._basis.network.count * (15 + rows / 10)

    @property
    def residuals_work(self) -> float:
        """What `residuals` adds for one set."""
        return 3e5 + 70.0 * self._problem.variables.size + self._basis.network.work / 200

    def updates(self, sets: Ints) -> list[Update]:
        assert self._basis.fitting
        units = self._problem.units
        members = [np.concatenate(list(map(units.rows, own))) if units else own for own in sets]
        ends = np.cumsum(list(map(len, members)))[:-1]
        return list(
            map(
                self._update,
                members,
                np.split(self._basis.fitting.vectors(np.concatenate(members)), ends),
            )
        )

    def _update(self, rows: Ints, further: Floats) -> Update:
        basis = self._basis
        matrix = (
            np.eye(len(rows)) - further @ further.T - basis.vectors[rows] @ basis.vectors[rows].T
        )
        null = []
        for levels, mass in self._sets:
            codes = levels.codes[rows]
            same, shares = codes[:, None] == codes, basis.root[rows] / np.sqrt(mass[codes])
            emptied = 1.0 * (same.sum(axis=1) == levels.sizes[codes])
            matrix += same * np.outer(shares * (emptied - (levels is basis.block)), shares)
            null += [codes == level for level in set(codes[emptied > 0].tolist())]
        values, axes = np.linalg.eigh(matrix)
        pulls = (axes / np.maximum(values, 1e-12)) @ (axes.T @ self._problem.variables[rows])
        rank = int(np.linalg.matrix_rank(1.0 * np.array(null))) if len(null) > 1 else len(null)
        return Update(rows, pulls, float(values[0]), rank)

    def moments(self, updates: list[Update]) -> tuple[Floats, Floats]:
        """As `Downdates.moments`."""
        variables = self._problem.variables
        lost = np.stack([variables[u.rows].T @ u.pulls for u in updates], axis=-1)
        least = np.clip([u.least for u in updates], 1e-50, 1)
        return (variables.T @ variables)[:, :, None] - lost, 10 * self._problem.rounding / least**2

    def residuals(self, updates: list[Update]) -> Floats:
        """Variables by rows by sets, and zero on the dropped rows."""
        basis, variables = self._basis, self._problem.variables
        assert basis.fitting
        pulls, kept = (
            np.zeros((*variables.shape, len(updates))),
            np.ones((len(variables), len(updates))),
        )
        for place, update in enumerate(updates):
            pulls[update.rows, :, place], kept[update.rows, place] = update.pulls, 0.0
        flat, root = pulls.reshape(len(variables), -1), basis.root[:, None]
        fitted = root * basis.fitting.fitted(root * flat) + basis.vectors @ (basis.vectors.T @ flat)
        return np.moveaxis(variables[:, :, None] + fitted.reshape(pulls.shape), 1, 0) * kept
