"""Conditions that, while they hold, keep a conclusion standing. Certificates prove conditions."""

from dataclasses import dataclass

import numpy as np

from ..design.arrays import Floats
from ..design.problem import Problem


def _orthonormal(columns: Floats) -> tuple[Floats, float]:
    """Gram-Schmidt in column order, and how much it magnifies rounding."""
    vectors, triangle = np.linalg.qr(columns)
    least = float(np.linalg.svd(triangle, compute_uv=False).min())
    return vectors * np.where(np.diag(triangle) < 0, -1, 1), 1 / min(1.0, max(least, 1e-100))


@dataclass(frozen=True, eq=False)
class Determinant:
    """`det(left' M(w) right)` keeps its sign, where `M(w)` partials out the controls.

    Each side is weighted, orthonormal and orthogonal to the controls. With one column a side this
    is the numerator of a least-squares coefficient, oriented to start positive. If `left` is the
    wider, the condition is that the matrix keeps its full rank.
    """

    problem: Problem
    left: Floats
    right: Floats
    rounding: float

    @classmethod
    def of(cls, problem: Problem, left: Floats, right: Floats, gain: float = 1.0) -> "Determinant":
        """From combinations of the problem's variables, with coefficients of total size `gain`."""
        (left, first), (right, second) = _orthonormal(left), _orthonormal(right)
        right = right * (-1 if left[:, 0] @ right[:, 0] < 0 else 1)
        return cls(problem.for_proofs, left, right, problem.rounding * gain * max(first, second))

    @property
    def n_controls(self) -> int:
        """The controls whose coefficients a removal can move."""
        basis = self.problem.controls.basis
        return basis.vectors.shape[1] if self.problem.nests_block else basis.rank

    @property
    def is_product(self) -> bool:
        return self.left.shape[1] == 1


@dataclass(frozen=True, eq=False)
class Projection:
    """`x' P(w) y` stays positive, where `P(w)` projects on the excluded instruments.

    Attributes
    ----------
    problem
        The original problem with the instruments added to its controls.
    sides
        `x` and `y`, oriented, and scaled so that their projections have length 1.
    instruments, controls
        Orthonormal bases, orthogonal to each other.
    """

    problem: Problem
    sides: Floats
    instruments: Floats
    controls: Floats
    rounding: float

    @classmethod
    def of(cls, problem: Problem) -> "Projection":
        assert problem.instruments is not None
        instruments, magnified = _orthonormal(problem.variables[:, 2:])
        sides = problem.variables[:, [1, 0]] * np.array([1.0, problem.direction])
        sides /= np.linalg.norm(instruments.T @ sides, axis=0)
        controls = problem.controls.basis.dense_vectors()
        enlarged = problem.with_dense_controls(instruments)
        return cls(enlarged, sides, instruments, controls, problem.rounding * magnified)


Condition = Determinant | Projection
