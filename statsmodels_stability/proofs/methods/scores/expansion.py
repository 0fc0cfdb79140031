"""Why a robust or cluster test keeps its verdict when `k` units go.

Let `X` be the orthonormal design and `P` the projection that drops the set and demeans within
cells, so that `G(w) = X'PX`. Fix two vectors `a` and `r`. The subsample's weights on the outcome
and its residuals are

    ã = P(a - Xλ),  e = P(r - Xμ),    where X'ã = ℓ and X'e = 0,

for the contrast `ℓ`. The estimate is `b = ã·y`, and cluster `h` has the score `s_h = Σ_h ã e`. The
verdict holds while one vector of `b` and scores is longer than another; see `RobustTest`.

1. A length is at least the product with any unit vector, and `|z| <= σ/2 + |z|²/(2σ)` for any
   `σ > 0`. `inequality` bounds what results by terms at most quadratic in `θ = (λ, μ)`.
2. Add the normal equations, which are zero, times multipliers `ξ - Πθ`. That brings in
   `θ'(Π ⊗ G(w))θ`, and a floor `B` under `G(w)` bounds it from below.
3. Minimise over `θ`. The loss is linear in the removal `v`, plus `|offset + Σ v_i A_i|²`, which
   `majorant` linearises, plus the terms that `local_loss` bounds.

The centre `m` is a fractional removal about which all is expanded. It gives `a`, `r`, `ξ`, `σ` and
the unit vector, and any others would be as valid. Where `pieces` widen `X`, the first three stay
in the true design, whose normal equations hold.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ....design.arrays import Floats, row_squares, top_sum
from ....design.tall import side_by_side, times
from ...certificate import require
from ...lemmas.local_loss import CellLoss, LocalLoss, linear_loss, tabled_loss
from ...lemmas.moved_means import MovedMeans
from .design import Clusters, KeptGram
from .inequality import Inequality


@dataclass(frozen=True)
class Multipliers:
    """The free scalars of a certificate for a test.

    Attributes
    ----------
    first, second, correlation, twist
        The diagonal of `Π`, the correlation of its symmetric part, and its skew part.
    balance, cell_split, drift, drift_balance, split
        The rates at which four kinds of product are split into squares.
    kept_share
        The share of `q` that is bounded by the kept Gram matrix itself, and needs no floor.
    widening
        How many times the length at the centre `σ` is.
    """

    first: float
    second: float
    correlation: float
    twist: float
    balance: float
    cell_split: float
    drift: float
    drift_balance: float
    kept_share: float
    split: float
    widening: float = 1.0

    def __post_init__(self) -> None:
        ranges = {"correlation": (-0.9999, 0.9999), "twist": (-1e6, 1e6), "kept_share": (0, 1)}
        ranges |= dict.fromkeys(["first", "second"], (1e-6, 1e6))
        for name, value in vars(self).items():
            low, high = ranges.get(name, (1e-3, 1e3))
            require(
                type(value) in (int, float) and low <= value <= high, f"`{name}` is out of range"
            )

    @property
    def form(self) -> Floats:
        linked = self.correlation * math.sqrt(self.first * self.second)
        return np.array([[self.first, linked], [linked, self.second]])

    @property
    def sides(self) -> Floats:
        """The rates for `λ` and for `μ`."""
        return np.array([self.balance, 1 / self.balance])

    @property
    def drift_rates(self) -> Floats:
        return self.drift * np.array([self.drift_balance, 1 / self.drift_balance])


class NoFloor(Exception):
    """The floor leaves a direction, or a row's leverage, unbounded."""


class Expansion:
    """Steps 1 and 2, all but `Π`."""

    def __init__(self, floor: KeptGram, centre: Floats, split: float, widening: float) -> None:
        self.floor, self.design, self.k = floor, floor.design, floor.k
        design, k = floor.design, floor.k
        condition, columns, problem = design.condition, design.columns, design.problem
        if not floor.least > 1e-6:
            raise NoFloor
        # The weights `1 - m` that the centre keeps, and not those of a removal.
        kept = problem.per_row(1 - np.clip(centre, 0, 0.999))
        solve = design.solver(kept)
        a, r = condition.influence, condition.errors
        self.a = a = a - columns @ (solve @ ((kept * a) @ columns - design.contrast))
        self.r = r = r - columns @ (solve @ ((kept * r) @ columns))
        self.terms = terms = Inequality(design, kept, a, r, k, split)
        self._weights = weights = self._row_weights()

        estimate, width = float((kept * a) @ condition.outcome), columns.shape[1]
        scores = [c.total(kept * w * a * r) for c, w in zip(design.clusters, weights, strict=True)]
        sides = list(zip(design.clusters, weights, scores, condition.supporting, strict=True))
        length = math.hypot(
            estimate * (condition.role == "supports"),
            *(float(np.linalg.norm(s)) for _, _, s, supports in sides if supports),
        )
        length = max(length, 1e-30)
        share = {"supports": abs(estimate) / length, "adds": 1.0, "opposes": 0.0}[condition.role]
        terms.add_influence((share if any(condition.supporting) else 1.0) * condition.outcome)
        opposing = (condition.role == "opposes") * estimate**2
        for clusters, weight, sums, supports in sides:
            if supports:
                terms.add_along(clusters, weight * clusters.spread(sums) / length)
            else:
                whole = clusters.total(weight * a * r) if clusters.whole else sums
                opposing += float(sums @ whole)
        self.sigma = 0.0
        if condition.role == "opposes" or not all(condition.supporting):
            self.sigma = sigma = widening * max(math.sqrt(opposing), 1e-9)
            terms.constant -= sigma / 2
            for clusters, weight, _, supports in sides:
                if not supports:
                    self.subtract_scores(clusters, weight, 1 / (2 * sigma))
            if condition.role == "opposes":
                # The outcome is r plus a combination of X, so b is affine in μ.
                along = np.r_[np.zeros(width), design.contrast]
                start = float(design.contrast @ ((condition.outcome - r) @ columns))
                terms.constant -= start**2 / (2 * sigma)
                terms.slope -= start * along / sigma
                terms.curvature += np.outer(along, along) / (2 * sigma)

        # The constant multipliers make the slope in θ vanish at the centre.
        gradient = (terms.slope + kept @ terms.pull).reshape(2, width)
        multipliers = (gradient - (terms.carried * kept) @ columns) @ solve
        self.constant_multipliers = multipliers @ columns.T
        terms.add_influence(self.constant_multipliers[0])
        terms.add_errors(self.constant_multipliers[1])
        terms.constant -= float(design.contrast @ multipliers[0])
        if design.cells:  # P ignores a constant within a cell.
            basis = problem.controls.basis
            terms.value, terms.carried = (basis.demean(v.T).T for v in (terms.value, terms.carried))

    def subtract_scores(self, clusters: Clusters, weight: Any, price: float) -> None:
        """Subtract `price |z|²` and the length of `q`."""
        self.terms.subtract_square(clusters, weight, price)
        self.terms.subtract_remainder(clusters, weight)

    def _row_weights(self) -> list[Any]:
        """For each clustering, the critical value times each score's correction, at its worst."""
        design, condition = self.design, self.design.condition
        factors: list[Any] = list(design.factors(self.k))
        if not condition.leverage_power:
            return factors
        leverage = row_squares(design.columns)
        if not condition.supporting[0]:  # Otherwise it is enough that leverage only rises.
            require(design.cells is None, "HC2 and HC3 need the fixed effects as columns")
            leverage = self.floor.leverage
        room = 1 - leverage - design.fixed_leverage
        # A row that its fixed effect alone fits has no score.
        room = np.where(design.fixed_leverage > 1 - 1e-12, 1.0, room)
        if not room.min() > 1e-6:
            raise NoFloor
        return [factors[0] / room ** (condition.leverage_power / 2)]

    def hessian(self, multipliers: Multipliers, share: float = 1.0) -> Floats:
        """The least curvature in `θ`, counting that `share` of what the floor gives."""
        terms, floor = self.terms, self.floor
        hessian = _kron(share * multipliers.form, floor.gram) - terms.curvature
        cross = (1 - multipliers.kept_share) * terms.cross
        width = len(floor.gram)
        for side, (rate, drift) in enumerate(
            zip(multipliers.sides, multipliers.drift_rates, strict=True)
        ):
            own = slice(side * width, (side + 1) * width)
            hessian[own, own] -= (rate * cross + drift * terms.drift_metric) / 2
            hessian[own, own] -= self.link / (4 * multipliers.cell_split)
        return hessian

    @property
    def link(self) -> Floats:
        return self.floor.link

    def mixing(self, multipliers: Multipliers) -> Floats:
        """`Π`. Its symmetric part is `form`, plus what pays for products of kept lengths."""
        kept = self.terms.kept_cross + multipliers.kept_share * self.terms.cross_if_kept
        (first, second), twist = kept * multipliers.sides / 2, multipliers.twist
        return multipliers.form + np.array([[first, twist], [-twist, second]])

    def loss(self, multipliers: Multipliers) -> "ScoreLoss | None":
        """Step 3. None unless the curvature is positive."""
        design, terms, condition = self.design, self.terms, self.design.condition
        hessian, mixing = self.hessian(multipliers), self.mixing(multipliers)
        if not np.isfinite(hessian).all():
            return None
        blur = condition.rounding * (np.abs(mixing).sum() + np.abs(terms.curvature).sum())
        variances, axes = np.linalg.eigh(hessian)
        if not variances.min(initial=1.0) > 2 * blur + 1e-9 * variances.max(initial=0.0):
            return None
        whiten = self.whitening(axes / np.sqrt(4 * (variances - blur)))
        total, losses, gradient, vectors = self.gains_and_gradients(multipliers)
        gradient = gradient + np.outer(mixing[:, 0], design.contrast).ravel()

        # Each term is a weight times two vectors, which rounding moves by `rounding / least`.
        lengths = 1 + np.linalg.norm([self.a, self.r, condition.outcome], axis=1).sum()
        heaviest = sum(float(np.max(weight)) for weight in self._weights)
        error = 10 * condition.rounding * (1 + heaviest) * lengths**2 / self.floor.least
        error += 1e-11 * (abs(terms.constant) + abs(total) + np.abs(losses).sum())
        margin = terms.constant + total - error
        return ScoreLoss(margin, losses, gradient @ whiten, times(vectors, whiten), mixing)

    def whitening(self, whiten: Floats) -> Floats:
        return whiten

    def _carried(self, mixing: Floats) -> Floats:
        return self.terms.carried + mixing @ np.array([self.a, self.r])

    def gains_and_gradients(self, multipliers: Multipliers) -> tuple[float, Floats, Floats, Floats]:
        """The value at `θ = 0` and what each unit takes from it; the slope and what each adds."""
        terms, columns, per_unit = self.terms, self.design.columns, self.design.problem.per_unit
        carried = self._carried(self.mixing(multipliers))
        rows = side_by_side(columns, carried)
        rows -= terms.pull
        still, drift = (0.5 / multipliers.drift_rates @ terms.drift.reshape(2, -1)).reshape(2, -1)
        gains = terms.raw + self.a * terms.value[0] + self.r * terms.value[1]
        return (
            float((gains - still).sum()),
            per_unit(gains + drift),
            terms.slope - rows.sum(axis=0),
            per_unit(rows),
        )

    def local_loss(self, scores: Floats, loss: "ScoreLoss", multipliers: Multipliers) -> LocalLoss:
        cells, squares = self._cell_loss(loss.mixing, multipliers), self.terms.cluster_squares
        constant, prices = linear_loss(np.zeros(len(scores)), cells, squares, self.k)
        worst = constant + top_sum(scores + prices, self.k)
        if self.k > 1 and np.isfinite(worst):
            worst = min(worst, tabled_loss(scores, cells, squares, self.k))
        return LocalLoss(constant, prices, None, worst)

    def moving_vectors(self, mixing: Floats, multipliers: Multipliers) -> tuple[Floats, Floats]:
        """Vectors whose cell means move, and each one's coefficient in every cell.

        Demeaning takes `A F / kept weight` from `a'Pf`, where `A` and `F` are sums over the dropped
        rows, and `A F <= (sA + F/s)² / 4`. It adds `S Φ / kept weight` to `-λ'X'Pφ`, which is
        split between `Φ²` and the link that the Hessian has paid for.
        """
        assert self.design.cells
        cells, terms = self.design.cells.groups, self.terms
        vectors = [self.a, self.r, *self._carried(mixing)]
        for own, other in zip((self.a, self.r), terms.value, strict=True):
            ratios = (cells.total(other**2) + 1e-30) / (cells.total(own**2) + 1e-30)
            scale = np.maximum(cells.spread(np.clip(ratios, 1e-8, 1e8) ** 0.25), 1e-2)
            vectors.append((scale * own + other / scale) / 2)
        coefficients = np.ones((6, cells.count))
        coefficients[:2] = terms.cell_squares + terms.kept_cross * multipliers.sides[:, None] / 2
        coefficients[2:4] = multipliers.cell_split * self.floor.rates
        return np.transpose(vectors), coefficients

    def _cell_loss(self, mixing: Floats, multipliers: Multipliers) -> CellLoss | None:
        atoms, k = self.design.cells, self.k
        if atoms is None:
            return None
        vectors, coefficients = self.moving_vectors(mixing, multipliers)
        moved = MovedMeans(atoms, self.design.root, vectors, k)
        buckets = [
            (members, t) for (members, _), t in zip(atoms.buckets, moved.tables, strict=True)
        ]
        tables = [np.einsum("vc,vcj->cj", coefficients[:, members], t) for members, t in buckets]
        # |<α, β>| in each cell, at each count and at the worst.
        products, worst = [np.sqrt(t[0] * t[1]) for _, t in buckets], np.zeros(atoms.groups.count)
        for (members, _), product in zip(buckets, products, strict=True):
            worst[members] = product.max(axis=1)
        for price, clusters in self.terms.cell_quartics:
            others = np.maximum(clusters.total_over_cells(worst) - worst, 0)
            others = np.minimum(others, (k - 1) * worst.max()) if atoms.nested else others
            for table, (members, _), product in zip(tables, buckets, products, strict=True):
                table += price * product * (product + others[members, None])
            coefficients[:2] += price * (worst + others) / 2
        return CellLoss(atoms, tables, moved.unit_prices(coefficients, k))


class ScoreLoss(NamedTuple):
    """The verdict holds while `linear·v + |offset + v'vectors|²` and the local terms are below
    `margin`."""

    margin: float
    linear: Floats
    offset: Floats
    vectors: Floats
    mixing: Floats


def _kron(small: Floats, matrix: Floats) -> Floats:
    width = 2 * len(matrix)
    return (small[:, None, :, None] * matrix[None, :, None, :]).reshape(width, width)
