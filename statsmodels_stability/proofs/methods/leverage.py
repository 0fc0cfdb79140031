"""Check a leverage certificate, which gives each unit one price and sorts them.

Write `M` for the projection that drops a set and partials out the controls, and `δa` for the move
in the kept residuals of `a`, whose length `repair` bounds. A product is `R(p) - R(q)`, as in
`polarisation`, and `repair` bounds that from below.

A test compares lengths of the estimate and the scores `s_h = Σ_h ã e`; see `RobustTest`. It is
homogeneous in `ã`, so take `ã = Ma` and `e = Mr - μã`, where `μ` is the move in the coefficient.

1. The longer vector is at least its product with a unit vector. The shorter one, `o`, is within
   `D` of the full sample's `o₀`, so for any `σ > 0` its length is at most
   `σ/2 + (2 o₀·o - |o₀|² + D²) / 2σ`.
2. What is left is linear: `β a'My + Σ U ã e` for some row weights `U`. Over the kept rows that is

       a'M(βy + Ur) + r'M(Ua) - Σ U a r + Σ U δa δr - μ Σ U ã²:

   two products, a sum over rows, and two small terms.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...design.arrays import Floats, Ints, Partition, top_sum
from ..allowance import Allowance
from ..certificate import (
    Certificate,
    Checked,
    require,
    require_count,
    require_positions,
    require_reals,
)
from ..conditions import Condition, Determinant, Explained, Penalised, Projection, RobustTest
from ..lemmas.blocks import Atoms
from ..lemmas.polarisation import halves
from ..lemmas.repair import Priced, Repair
from ..lemmas.screen import Screen
from ..lemmas.stages import Stages

_MOST_JACOBIAN_ENTRIES = 2.5e6


@dataclass(frozen=True, eq=False)
class Leverage(Certificate):
    """Rules out at most `units` whole units. `scale` balances the two sides of the main product."""

    method = "leverage"
    reads_crossed = True
    units: int
    spared: Ints
    scale: float

    def __post_init__(self) -> None:
        require_count("units", self.units, 1)
        require_positions("spared", self.spared, 1)
        require_reals("scale", self.scale, 0, 1e-3, 1e3)

    def _check(self, condition: Condition, allowance: Allowance, done: Any) -> Checked:
        problem = condition.problem
        require(applies(condition) and self.units < problem.n_units, "leverage does not apply here")
        known = isinstance(done, Harm) and done.condition is condition
        if not (known and done.stages.spared is self.spared):
            allowance.spend(3 * problem.refit_work)
            done = Harm(condition, Stages(problem, self.spared))
            allowance.spend(done.stages.eigenvalue_work)
        harm = done.against(self.units)(self.scale)
        if not math.isfinite(harm.constant + np.sum(harm.prices)):
            return Checked()
        if harm.constant + top_sum(harm.prices * problem.droppable, self.units) < 0:
            return Checked(self.units + 1)
        return Checked(screen=screen_of(harm, self.units))


def screen_of(harm: Priced, k: int) -> Screen:
    prices = np.asarray(harm.prices)
    return Screen(k, -harm.constant, prices, np.zeros((len(prices), 0)))


def applies(condition: Condition) -> bool:
    if isinstance(condition, RobustTest):
        own = all(np.array_equal(x, condition.influence) for x in condition.regressor.T)
        return own and not condition.leverage_power
    return isinstance(condition, Determinant | Penalised) and condition.left.shape[1] == 1


def _negative_product(repair: Repair, left: Floats, right: Floats, scale: float = 1.0) -> Priced:
    """A bound on `-left'M right`, for two `paired` columns."""
    lengths = [float(np.linalg.norm(side[0])) + 1e-9 for side in (left, right)]
    scale *= math.sqrt(lengths[1] / lengths[0])
    p, q = halves(np.concatenate([left, right], axis=2), scale)
    return repair.difference(p, q[0])


class Moves:
    """How far a removal can move the parts of a test.

    The first `nested` steps of `repair` stay within clusters. In a cluster, their moves are at
    right angles to the later ones, and change `Σ a r` by just `-δa·δr`.

    Attributes
    ----------
    square, length
        A bound on the squared length of `δa`, and the most that the length can be.
    later_squares, later_lengths
        The same for the parts of `δa` and `δr` that come from the later steps.
    inner, product
        Bounds on the sum of `|δa·δr|` over clusters: from the nested steps, and from all.
    slope
        A bound on `|μ|`, which is infinite unless identification is sure to last.
    """

    def __init__(
        self, test: RobustTest, pairs: list[Floats], repair: Repair, rounding: float, nested: int
    ) -> None:
        a, r = test.influence, test.errors
        self.nested, self.inner = nested, repair.first_products(a, r, nested)
        self.later_squares = squares = [repair.shift(pair, nested) for pair in pairs[:2]]
        self.square = repair.shift(pairs[0]) if nested else squares[0]
        self.length, *self.later_lengths = (
            math.sqrt(repair.most(square)) + rounding for square in (self.square, *squares)
        )
        balance = self.later_lengths[1] / self.later_lengths[0]
        self.product = self.inner + squares[0] * (balance / 2) + squares[1] * (0.5 / balance)
        self.slope = Priced(0.0)
        if test.regressor.size:  # μ = a'Mr / a'Ma.
            left = float(a @ a) - repair.most(self.square + repair.dropped(a * a)) - rounding
            moved = _change_in(repair, a * r, self.product) + Priced(abs(float(a @ r)))
            self.slope = moved * (1 / left) if left > 1e-3 else Priced(math.inf)


def _change_in(repair: Repair, terms: Floats, product: Priced) -> Priced:
    """For the size of the change in `a'Mb = Σ_kept a b - δa·δb`."""
    return Priced(0.0, np.abs(repair.dropped(terms).prices)) + product


def _square_of_sum(repair: Repair, squares: list[Priced]) -> Priced:
    """From bounds on the squares of some terms, by Cauchy-Schwarz."""
    sizes = [math.sqrt(repair.most(square)) + 1e-30 for square in squares]
    parts = (square * (sum(sizes) / size) for square, size in zip(squares, sizes, strict=True))
    return sum(parts, Priced(0.0))


class Harm:
    """A bound on the negative of a condition's margin. The condition holds while it is below 0."""

    def __init__(self, condition: Condition, stages: Stages) -> None:
        self.condition, self.stages = condition, stages
        self._rounding = 1000 * (condition.rounding + stages.rounding)

    def against(self, k: int) -> Callable[[float], Priced]:
        """As a function of the scale."""
        condition, repair = self.condition, Repair(self.stages, k)
        if isinstance(condition, RobustTest):
            right, rest = self._test(condition, repair)
        else:
            right, rest = self._pairs[1], Priced(self._rounding)
        if isinstance(condition, Penalised):
            squares = condition.penalty**2
            rest += Priced(float(squares.sum()) * (1 + self._rounding)) + repair.dropped(-squares)
        return lambda scale: (
            _negative_product(repair, self._pairs[0], right, scale)
            + rest
            + Priced(self._rounding * (scale + 1 / scale) ** 2 / 100)
        )

    @cached_property
    def _pairs(self) -> list[Floats]:
        """`a`, `r` and `y`, or the two sides of a product."""
        condition = self.condition
        assert not isinstance(condition, Projection | Explained)
        if isinstance(condition, RobustTest):
            sides = np.column_stack([condition.influence, condition.errors, condition.outcome])
        else:
            sides = np.hstack([condition.left, condition.right])
        return np.split(self.stages.paired(sides), sides.shape[1], axis=2)

    @cached_property
    def _scores(self) -> list["ClusterScores"]:
        assert isinstance(self.condition, RobustTest)
        test = self.condition
        return [ClusterScores(test, self.stages, groups) for groups in test.clusters]

    @cached_property
    def _nested(self) -> int:
        assert isinstance(self.condition, RobustTest)
        return self.stages.steps_within(self.condition.clusters)

    def _test(self, test: RobustTest, repair: Repair) -> tuple[Floats, Priced]:
        """What `a` is multiplied by in the first product, and a bound for all the rest."""
        moves = Moves(test, self._pairs, repair, self._rounding, self._nested)
        factors = test.factors(repair.k, True)
        if not math.isfinite(moves.slope.constant + sum(factors)):
            return self._pairs[2], Priced(math.inf)
        beta, rates, harm = self._linearised(test, repair, moves, factors)
        terms = list(zip(rates, self._scores, strict=True))
        weights = np.sum([rate * scores.by_row for rate, scores in terms], axis=0)
        weighted = np.sum([rate * scores.weighted for rate, scores in terms], axis=0)
        weighted_a, weighted_r = np.split(weighted, 2, axis=2)
        harm += _negative_product(repair, self._pairs[1], weighted_a)
        harm += _small_terms(test, repair, moves, weights)
        size = (1 + sum(factors)) * (1 + float(test.outcome @ test.outcome))
        return beta * self._pairs[2] + weighted_r, harm + Priced(self._rounding * size)

    def _linearised(
        self, test: RobustTest, repair: Repair, moves: Moves, factors: list[float]
    ) -> tuple[float, list[float], Priced]:
        """Step 1: `β`, each clustering's multiple of its scores in `U`, and the rest's bound."""
        a, y = test.influence, test.outcome
        estimate = float(a @ y)
        longer, shorter, distance = [], [], Priced(0.0)
        for scores, factor, supports in zip(self._scores, factors, test.supporting, strict=True):
            if supports:
                longer.append(factor * scores.length)
            else:
                shorter.append(factor * scores.length)
                distance += scores.change(repair, moves) * factor**2
        if test.role == "supports":
            longer.append(estimate)
        if test.role == "opposes":
            both = (moves.square + repair.shift(self._pairs[2])) * 0.5
            change = _change_in(repair, a * y, both)
            shorter.append(estimate)
            distance += change * repair.most(change)

        length = max(math.hypot(*longer), 1e-30)
        start, far = math.hypot(*shorter), math.sqrt(repair.most(distance))
        sigma = max(math.sqrt(start**2 + far * min(far, 3 * start)), 1e-30)
        harm = Priced(sigma / 2 - start**2 / (2 * sigma)) + distance * (1 / (2 * sigma))
        beta = {"supports": abs(estimate) / length, "adds": 1.0, "opposes": -estimate / sigma}
        sides = zip(factors, test.supporting, strict=True)
        rates = [factor**2 / (length if supports else -sigma) for factor, supports in sides]
        return beta[test.role], rates, harm


def _small_terms(test: RobustTest, repair: Repair, moves: Moves, weights: Floats) -> Priced:
    """A bound on `Σ U a r - Σ U δa δr + μ Σ U ã²` over the kept rows, from step 2."""
    a, r = test.influence, test.errors
    peak, move = float(np.abs(weights).max()), moves.length
    kept = Priced(float((weights * a) @ r)) + repair.dropped(-weights * a * r)
    # The size of `Σ U ã²`: that of `Σ U a²`, with either sign, and what `δa` adds.
    squares = weights * a * a
    most = max(s * squares.sum() + repair.most(repair.dropped(-s * squares)) for s in (1, -1))
    most += move * (2 * float(np.linalg.norm(weights * a)) + peak * move)
    return kept + moves.product * peak + moves.slope * most


def jacobian_entries(groups: Partition | None, n_rows: int) -> int:
    """Of the matrix `V` of `ClusterScores`, or zero where it is too large to be formed."""
    entries = (groups.count if groups else n_rows) * n_rows
    return entries * (entries <= _MOST_JACOBIAN_ENTRIES)


class ClusterScores:
    """One clustering's scores on the full sample, and how far a removal can move them."""

    def __init__(self, test: RobustTest, stages: Stages, groups: Partition | None) -> None:
        self._stages, self._a, self._r = stages, test.influence, test.errors
        self._groups = groups = groups or Partition(np.arange(len(self._a)))
        sums = groups.total(self._a * self._r)
        self.length, self.by_row = float(np.linalg.norm(sums)), groups.spread(sums)

    @cached_property
    def weighted(self) -> Floats:
        """`a` and `r` times their cluster's score, off the controls and `paired`."""
        products = np.column_stack([self._a, self._r]) * self.by_row[:, None]
        return self._stages.paired(self._stages.problem.controls.basis.residual(products))

    @cached_property
    def _atoms(self) -> Atoms:
        return Atoms(self._stages.problem, self._groups)

    def change(self, repair: Repair, moves: Moves) -> Priced:
        """The squared length of `-Σ_T a r + Σ (a δr + δa r + δa δr - μ ã²)`, by cluster."""
        atoms, own = self._atoms, self._atoms.total(self._a * self._r)
        # A sum's square is at most that of its positive part, or of its negative part.
        up, down = (atoms.most(side * own, repair.k)[atoms.group] for side in (1, -1))
        dropped = Priced(0.0, atoms.per_unit(np.abs(own) * np.where(own > 0, up, down)))
        squares, lengths = moves.later_squares, moves.later_lengths
        gains = [self._gain(repair, side, moves.nested) for side in (0, 1)]
        influence = (math.sqrt(np.linalg.norm(self._groups.total(self._a**2))) + moves.length) ** 2
        return _square_of_sum(
            repair,
            [
                dropped,
                moves.inner * repair.most(moves.inner),
                squares[0] * (gains[1] + lengths[1] / 2) ** 2,
                squares[1] * (gains[0] + lengths[0] / 2) ** 2,
                moves.slope * (repair.most(moves.slope) * influence**2),
            ],
        )

    def _gain(self, repair: Repair, side: int, nested: int) -> float:
        """The most that the clusters' sums of `v δ` have in length, for a later unit move `δ`.

        Let `V` have a column for each cluster's part of `v`. The move lies in the span of the kept
        controls, so it meets only the fit of `V`, and the later move in the residuals of `V`.
        """
        plain = math.sqrt(self._groups.total((self._a, self._r)[side] ** 2).max())
        if not jacobian_entries(self._groups, len(self._a)):
            return plain
        fitted, residuals = self._parts[side]
        return min(plain, fitted + math.sqrt(repair.most(repair.shift(residuals, nested))))

    @cached_property
    def _parts(self) -> list[tuple[float, Floats]]:
        basis, found = self._stages.problem.controls.basis, []
        for side in (self._a, self._r):
            parts = side[:, None] * (self._groups.codes[:, None] == np.arange(self._groups.count))
            residuals = basis.residual(parts)
            fitted = parts - residuals
            top = float(np.linalg.eigvalsh(fitted.T @ fitted)[-1])
            found.append(
                (math.sqrt(max(top, 0)) + self._stages.rounding, self._stages.paired(residuals))
            )
        return found
