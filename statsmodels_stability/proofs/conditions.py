"""Conditions that, while they hold, keep a conclusion standing. Certificates prove conditions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..design.arrays import Floats, Partition, column_norms, signed_qr
from ..design.case import Case
from ..design.controls.span import Span
from ..design.problem import Problem


def _orthonormal(columns: Floats) -> tuple[Floats, float]:
    """Gram-Schmidt in column order, and how much it magnifies rounding."""
    if columns.shape[1] == 1 and (length := float(np.linalg.norm(columns))) > 1e-100:
        return columns / length, 1 / min(1.0, length)
    vectors, triangle = signed_qr(columns)
    least = float(np.linalg.svd(triangle, compute_uv=False).min())
    return vectors, 1 / min(1.0, max(least, 1e-100))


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
class Penalised:
    """`left' M(w) right` stays above `penalty' M(w) penalty`, with sides as in `Determinant`."""

    problem: Problem
    left: Floats
    right: Floats
    penalty: Floats
    rounding: float


def positive_form(case: Case, form: Floats) -> "Condition | None":
    """That a form in the kept cross-products of `case.variables` stays positive.

    None unless it starts so, and has one positive and at most two negative directions.
    """
    if not np.isfinite(form).all():
        return None
    vectors, triangle = case.factored
    placed = triangle @ (form + form.T) @ triangle.T / 2
    values, axes = np.linalg.eigh(placed)
    size, problem = float(np.abs(values).max()), case.problem
    # Leaving out a positive direction is safe; a negative one must be within rounding.
    if not values.sum() > 1e-9 * size or values[2:-1].min(initial=0.0) < -1e-14 * size:
        return None
    lengths = np.sqrt(np.maximum(-values, 0))
    p, q = vectors @ axes[:, -1] * math.sqrt(values[-1]), vectors @ axes[:, 0] * lengths[0]
    # Fix the signs, which `eigh` leaves open, by the data.
    p, q = (
        side * math.copysign(1, side @ case.variables @ np.cos(np.arange(len(form))))
        for side in (p, q)
    )
    length = float(np.linalg.norm(p + q))
    gain = np.abs(form).sum() * float(column_norms(case.variables).max()) ** 2 / length**2
    sides = ((p + q) / length)[:, None], ((p - q) / length)[:, None]
    rounding = problem.rounding * (1 + gain)
    if not p @ p - q @ q > 1e-9 * size:
        return None
    if len(values) < 3 or values[1] >= -1e-14 * size:
        return Determinant(problem.for_proofs, *sides, rounding)
    return Penalised(problem.demeaned, *sides, vectors @ axes[:, 1] * lengths[1] / length, rounding)


def can_project(problem: Problem) -> bool:
    plain = not problem.controls.is_crossed
    return plain and len(problem.y) * problem.controls.basis.rank <= 2e7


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


@dataclass(frozen=True, eq=False)
class Explained:
    """Some columns explain less than `share` of what the controls leave of `outcome`.

    They and the controls also keep more than `floor` of every direction.

    Attributes
    ----------
    problem
        Its controls are the original ones and those columns, with no fixed effects.
    outcome
        Of length 1, and orthogonal to `controls`.
    controls
        An orthonormal basis of the original ones.
    """

    problem: Problem
    outcome: Floats
    controls: Floats
    share: float
    floor: float
    rounding: float

    @classmethod
    def of(cls, problem: Problem, share: float, floor: float) -> "Explained | None":
        """For all of a least-squares problem's regressors. None if its effects are too many."""
        rounding, problem = problem.rounding, problem.demeaned
        basis, root = problem.controls.basis, problem.controls.root
        if not (problem.nests_block or can_project(problem)):
            return None
        # Effects that leave whole need no columns, as every variable is already off them.
        controls = basis.vectors if problem.nests_block else basis.dense_vectors()
        tested, magnified = _orthonormal(problem.variables[:, 1:])
        span = Span(np.hstack([controls, tested]) / root[:, None], None, root)
        if span.basis.rank < span.dense.shape[1]:
            return None
        outcome, enlarged = problem.variables[:, 0], replace(problem, controls=span)
        return cls(enlarged, outcome, controls, share, floor, rounding * magnified)


@dataclass(frozen=True, eq=False)
class RobustTest:
    """One vector of an estimate and its cluster scores stays longer than another.

    The influence `ã` is the kept residual of `influence` on the controls and `regressor`, but with
    a product of 1 with `regressor` if there is one. The errors `e` are the kept residual of
    `errors`. The estimate is `ã·outcome`, and a cluster's score is its sum of `ã e`.

    Attributes
    ----------
    clusters
        The clusterings; None where each row is a cluster.
    supporting
        For each, whether its scores are in the vector that must stay the longer.
    role
        Whether the estimate "supports" that vector, "opposes" it, or "adds" to its length.
    factors
        Given how many units go, each clustering's root correction times the critical value, at
        their least for those that support and at their most for the others. Its second argument
        says whether the controls may also lose directions other than emptied cells.
    leverage_power
        The power of 1 - leverage by which a squared score is divided.
    """

    problem: Problem
    regressor: Floats
    influence: Floats
    errors: Floats
    outcome: Floats
    clusters: list[Partition | None]
    supporting: list[bool]
    role: str
    factors: Callable[[int, bool], list[float]]
    leverage_power: int
    rounding: float

    @classmethod
    def of_product(cls, condition: Determinant) -> "RobustTest":
        """A product condition is a test whose critical value is zero."""
        problem, x, y = condition.problem, condition.left[:, 0], condition.right[:, 0]
        block = None if problem.nests_block else problem.controls.block
        # The clusters have no say, so take those that cost least.
        clusters = block and Partition.from_labels(block.codes + 1)
        vectors = np.zeros((len(x), 0)), x, y, y
        return cls(
            problem, *vectors, [clusters], [False], "supports", _no_factor, 0, condition.rounding
        )


def _no_factor(k: int, losing: bool) -> list[float]:
    return [0.0]


Condition = Determinant | Penalised | Projection | Explained | RobustTest
