"""The cross-products of a problem's variables without each of many small sets."""

import math
from functools import cached_property

import numpy as np

from ...design.arrays import Floats, Ints, eliminate
from ...design.problem import Problem
from .hat_updates import HatUpdates


class Downdates:
    """Residual cross-products of a problem's variables with sets of units left out."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        basis = problem.controls.basis
        self.by_hat = HatUpdates(problem) if problem.crosses else None
        self._nested = not basis.block or problem.nests_block
        self._controls = basis.vectors.shape[1] if self._nested else basis.rank

    def _by_rows(self, size: int) -> bool:
        return not self._problem.units and size < self._controls

    def needs_hat(self, size: int) -> bool:
        return bool(self._problem.units or size > 1)

    def work(self, size: int) -> float:
        """The work for one set."""
        problem, variables = self._problem, self._problem.variables.shape[1]
        if self.by_hat and self.needs_hat(size):
            return self.by_hat.work(size)
        if self._by_rows(size):
            return 60.0 * size + 2 * (size + variables) ** 3 + 3 * size**2 * (problem.width + 5)
        width = self._controls + variables
        too_large = problem.n_units * width**2 > 3e7
        return math.inf if too_large else 60.0 * size + width**3 + 3 * size * width**2

    @cached_property
    def _unit_grams(self) -> Floats:
        problem, basis = self._problem, self._problem.controls.basis
        controls = basis.vectors if self._nested else basis.dense_vectors()
        columns = np.hstack([controls, problem.variables])
        return np.array([problem.per_unit(column[:, None] * columns).T for column in columns.T])

    @cached_property
    def _leverage(self) -> Floats:
        return self._problem.controls.basis.leverage()

    def moments(self, sets: Ints) -> tuple[Floats, Floats]:
        """The cross-products, with the sets on the last axis, and a bound on their rounding."""
        problem, size = self._problem, sets.shape[1]
        if self.by_hat and self.needs_hat(size):
            return self.by_hat.moments(self.by_hat.updates(sets))
        if self._by_rows(size):
            moments, determinants = eliminate(self._bordered(sets), size)
        else:
            grams = self._unit_grams
            kept = grams.sum(axis=2, keepdims=True) - sum(grams[:, :, units] for units in sets.T)
            moments, determinants = eliminate(kept, self._controls)
        return moments, 10 * problem.rounding / np.maximum(determinants, 1e-100)

    def _bordered(self, sets: Ints) -> Floats:
        """`[[I - H, R], [R', S]]`, with the dropped rows' hat matrix `H` and residuals `R`."""
        basis, variables = self._problem.controls.basis, self._problem.variables
        size, width = sets.shape[1], variables.shape[1]
        rows = basis.vectors[sets]
        hat: Floats = rows @ rows.transpose(0, 2, 1)
        if basis.block:
            share, codes = (
                (basis.root * basis.block.spread(basis.mass**-0.5))[sets],
                basis.block.codes[sets],
            )
            hat += (codes[:, :, None] == codes[:, None, :]) * share[:, :, None] * share[:, None, :]
        if self._problem.crosses:  # Only single rows get here.
            hat = self._leverage[sets][:, :, None]
        matrices = np.empty((size + width, size + width, len(sets)))
        matrices[:size, :size] = (np.eye(size) - hat).transpose(1, 2, 0)
        matrices[:size, size:] = variables[sets].transpose(1, 2, 0)
        matrices[size:, :size] = matrices[:size, size:].transpose(1, 0, 2)
        matrices[size:, size:] = (variables.T @ variables)[:, :, None]
        return matrices
