"""Conditions for a robust or cluster test that bound its standard error apart from its estimate.

On large samples little is lost by that, and what is left to prove is a sign. With `X` the
orthonormal design, `x` its audited column and `r` the residuals, a kept row's score is
`(x - Xλ)(r - Xμ)`, where `G(w)λ = -Σ v x X` and `G(w)μ = -Σ v r X`. The leverages bound `G(w)`, and
so the lengths of `λ` and `μ`. A cluster's score is its sum over all rows, which those lengths keep
near the full sample's, less its sum over the dropped rows, for which a table by count holds.
"""

import math
from typing import Any

import numpy as np

from ...design.arrays import Floats, Partition, row_squares, top_sum
from ...design.case import Case
from ...design.problem import Problem
from ..conditions import Condition, RobustTest, positive_form
from ..lemmas.blocks import Atoms, worst_split
from ..lemmas.floor import group_leverage

SEPARATE_ERROR = "separate error"


class Drift:
    """How far a removal can move the fit, in the parts that are the same for every count."""

    def __init__(self, test: RobustTest) -> None:
        self.problem = problem = test.problem
        self._rounding = test.rounding
        self.controls = controls = problem.controls.basis.vectors
        self.x, self.r = x, r = test.influence, test.errors
        self.squares = squares = problem.controls.basis.dense_leverage + x * x
        self._leverage: Floats = squares
        self._pulls = [np.abs(side) * np.sqrt(squares) for side in (x, r)]
        self._lengths: list[Any] = self._pulls
        if problem.units:
            design = np.column_stack([controls, x])
            self._leverage = group_leverage(design, problem.units)
            totals = (problem.per_unit(design * side[:, None]) for side in (x, r))
            self._lengths = [np.sqrt(row_squares(total)) for total in totals]
        self._peak = math.sqrt(squares.max()) + float(np.abs(r).max()) / 100

    def taken(self, k: int) -> float:
        """`G(w)` is at least `1 - taken` times the identity."""
        return top_sum(self._leverage, k) + self._rounding

    def moves(self, k: int) -> list[float]:
        """Bounds on the lengths of `λ` and `μ`."""
        floor = 1 - self.taken(k)
        return [top_sum(own, k) / floor if floor > 0.01 else math.inf for own in self._lengths]

    def slack(self, first: float, second: float) -> Floats:
        """How far `λ` and `μ` of those lengths can move each row's score."""
        return first * self._pulls[1] + second * self._pulls[0] + first * second * self.squares

    def rounding(self, first: float, second: float) -> float:
        return 1000 * self._rounding * (1 + first) * (1 + second) * self._peak

    def jacobian(self, clusters: Partition, side: Floats) -> Floats:
        """Each cluster's sum of `side` times `X`, whose last column is `x`."""
        totals = clusters.weighted_total(self.controls, side), clusters.total(self.x * side)
        return np.column_stack(totals)


class ErrorRange:
    """Bounds on the length of one clustering's scores, under any removal of at most `k` units."""

    def __init__(self, test: RobustTest, k: int) -> None:
        self._drift = drift = Drift(test)
        self._problem, self._k, self._x, self._r = test.problem, k, drift.x, drift.r
        self._moves = drift.moves(k)
        self._slack, self._rounding = drift.slack(*self._moves), drift.rounding(*self._moves)

    def _scores(self, clusters: Partition | None) -> tuple[Floats, float]:
        """The full sample's, and how far their vector moves with `λ` and `μ`."""
        x, r, (first, second) = self._x, self._r, self._moves
        if clusters is None:
            return x * r, float(np.linalg.norm(self._slack)) + self._rounding
        moved = first * second * float(np.linalg.norm(clusters.total(self._drift.squares)))
        for length, side in ((first, r), (second, x)):
            moved += length * float(np.linalg.norm(self._drift.jacobian(clusters, side), 2))
        return clusters.total(x * r), moved + self._rounding * math.sqrt(clusters.sizes.max())

    def most(self, clusters: Partition | None) -> float:
        if not math.isfinite(self._rounding):
            return math.inf
        (scores, moved), units = self._scores(clusters), self._problem.units
        if clusters is None or (units and clusters.is_nested_in(units)):
            return float(np.linalg.norm(scores)) + moved
        atoms = Atoms(self._problem, clusters)
        if not atoms.nested:
            return math.inf
        own, slack, tables = atoms.total(self._x * self._r), atoms.total(self._slack), []
        for members, index in atoms.buckets:
            ends = [
                sign * scores[members, None] + atoms.running_top(slack - sign * own, index, self._k)
                for sign in (1, -1)
            ]
            tables.append(np.maximum(*ends) ** 2 - scores[members, None] ** 2)
        return math.sqrt(scores @ scores + worst_split(tables, self._k)) + moved

    def least(self, clusters: Partition | None) -> float:
        """A length is at least the product with the full sample's direction."""
        if not math.isfinite(self._rounding):
            return 0.0
        scores, moved = self._scores(clusters)
        length = float(np.linalg.norm(scores)) + 1e-300
        along = (clusters.spread(scores) if clusters else scores) / length
        lost = self._problem.per_unit(along * self._x * self._r + np.abs(along) * self._slack)
        return length - moved - top_sum(lost, self._k)


def has_fixed_design(problem: Problem, test: RobustTest) -> bool:
    """Whether `X` spans all that a removal moves, and the scores are not scaled by leverage."""
    return not (test.leverage_power or (problem.controls.block and not problem.nests_block))


def separated(case: Case, test: RobustTest, k: int, signs: tuple[float, ...]) -> list[Condition]:
    """`signs` are those with which significance is ruled out; with none, it is kept."""
    problem = case.problem
    if not has_fixed_design(problem, test) or (signs and len(test.clusters) > 1):
        return []
    errors = ErrorRange(test, k - len(case.dropped))
    # The case's variables are on the whole problem's scale, and its test on its own.
    outcome, regressor = problem.lengths / case.whole.lengths
    factors = test.factors(k - len(case.dropped), False)
    if signs:
        limit = factors[0] * errors.least(test.clusters[0]) * outcome / regressor
        forms = [np.array([[0, -sign], [0, limit]]) for sign in signs]
    else:  # A two-way variance is at most the sum of its first two terms.
        lengths = [
            c * errors.most(part) for c, part in zip(factors, test.clusters[:2], strict=False)
        ]
        limit = math.hypot(*lengths) * outcome / regressor
        forms = [np.array([[0, problem.direction], [0, -limit]])]
    found = [positive_form(case, form) for form in forms]
    conditions = [condition for condition in found if condition is not None]
    return conditions if len(conditions) == len(found) else []
