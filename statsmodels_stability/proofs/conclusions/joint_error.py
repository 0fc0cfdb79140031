"""A threshold above which the estimate stays significant under cluster errors.

Rows that crowd into a few clusters raise the error most, and rows that are spread out lower the
estimate most. One knapsack makes a removal choose. In the symbols of `error_range`, with the
estimate `β` oriented to start at `β₀ > 0`, let `d_g` sum `x r` over the rows that cluster `g`
loses. Then `β - β₀` is the last entry of `μ`, and with each length standing for its bound,

    β >= β₀ - Σ d_g - |λ||μ|.

Let `w_g` sum `x²` over the cluster, and take any pivot `b`. The cluster's score is
`z_g - (β - b) w_g` and a rest, where `z_g` is within the dropped rows' slack of `u_g - d_g`, and
`u_g` sums `x r + (β₀ - b) x²`. The rest is linear in `λ` and the other entries of `μ`, plus
`λ'G_g μ`. As the clusters' Gram matrices `G_g` sum to `I`, the vector of those has a length of at
most `|λ||μ|` times the root of their largest trace.

The test needs `β > c|s|` for the scores `s`. For any `σ > 0`, `c|z| <= σ/2 + c²|z|²/(2σ)`. So for
any `θ >= 0`, `c|z| - θβ` is at most a sum over clusters, each convex in its `d_g`, and a knapsack
bounds it. With `c` times the rest, call that `K`. Then wherever `β >= b`,

    c|s| <= K + θβ + c|w|(β - b),

which is below `β` once `β > (K - c|w|b) / (1 - θ - c|w|)`, if that divisor is positive.
Two clusterings are stacked in one vector, and each knapsack takes half of `θ Σ d_g`.
"""

import math

import numpy as np

from ...design.arrays import Floats, Partition, top_sum
from ...design.case import Case
from ..certificate import Guide, require
from ..conditions import Condition, RobustTest, positive_form
from ..lemmas.blocks import Atoms, worst_split
from .error_range import Drift, has_fixed_design

JOINT_ERROR = "joint error"


class _Response:
    """Bounds `|J m|` for a move `m = -G(w)⁻¹ Σ v side X`, which is `λ` or `μ`.

    With the top singular values `s₁`, `s₂` of `J` and its first axis `a`, the square is at most
    `(s₁² - s₂²)(a·m)² + s₂²|m|²`. And `a·m` is within `taken |m|` of `-Σ v side (X a)`.
    That helps where the regressor is constant within clusters, so that `s₁` stands out.
    """

    def __init__(self, drift: Drift, jacobian: Floats, side: Floats) -> None:
        squares, axes = np.linalg.eigh(jacobian.T @ jacobian)
        self._next, self._top = np.r_[0.0, squares.clip(0)][-2:] + 1e-12 * squares[-1]
        along = drift.controls @ axes[:-1, -1] + drift.x * axes[-1, -1]
        self._pulls = drift.problem.per_unit(side * along)

    def most(self, length: float, taken: float, k: int) -> float:
        along = max(top_sum(self._pulls, k), top_sum(-self._pulls, k)) + taken * length
        return math.sqrt(
            (self._top - self._next) * min(along, length) ** 2 + self._next * length**2
        )


class _Clustering:
    """One clustering's part in the bound. `products` is the oriented `x r`."""

    def __init__(self, drift: Drift, atoms: Atoms, products: Floats) -> None:
        self._drift, self._atoms, clusters = drift, atoms, atoms.groups
        self.scores, own = clusters.total(products), atoms.total(products)
        by_first, by_second = (drift.jacobian(clusters, side) for side in (drift.r, drift.x))
        self.weights, by_second[:, -1] = by_second[:, -1].copy(), 0.0
        self._responses = _Response(drift, by_first, drift.x), _Response(drift, by_second, drift.r)
        traces = clusters.total(drift.squares)
        self._cross = min(float(np.linalg.norm(traces)), math.sqrt(traces.max()))
        self._root_size = math.sqrt(clusters.sizes.max())
        # For each bucket, the least and the most `d_g` at each count.
        self._ends = [
            [sign * atoms.running_top(sign * own, index, index.shape[1]) for sign in (-1, 1)]
            for _, index in atoms.buckets
        ]

    def rest(self, moves: list[float], taken: float, k: int) -> float:
        pairs = zip(self._responses, moves, strict=True)
        linear = sum(response.most(length, taken, k) for response, length in pairs)
        rounding = self._drift.rounding(*moves) * self._root_size
        return linear + math.prod(moves) * self._cross + rounding

    def worst(self, start: Floats, slack: Floats, price: float, k: int) -> float:
        """The most of `|z|² + price Σ d_g`, where `start` is `u`."""
        atoms, tables = self._atoms, []
        slack = atoms.total(slack)
        for (members, index), ends in zip(atoms.buckets, self._ends, strict=True):
            own, blur = start[members, None], atoms.running_top(slack, index, k)
            sums = (end[:, : k + 1] for end in ends)
            low, high = ((np.abs(own - d) + blur) ** 2 + price * d for d in sums)
            tables.append(np.maximum(low, high) - own**2)
        return float(start @ start) + worst_split(tables, k)


class JointError:
    """The thresholds of a significant test, on the scale of the problem's `variables`."""

    def __init__(self, case: Case, test: RobustTest, clusterings: list[Atoms]) -> None:
        self._case, self._test, self._drift = case, test, Drift(test)
        self._products = case.problem.direction * test.influence * test.errors
        self._estimate = float(test.influence @ test.outcome)
        self._parts = [_Clustering(self._drift, atoms, self._products) for atoms in clusterings]

    @classmethod
    def of(cls, case: Case, test: RobustTest) -> "JointError | None":
        """For the whole sample, if each unit lies within one cluster of each clustering."""
        clusters = test.clusters[:2]  # A two-way variance is at most the sum of these terms.
        whole = [c for c in clusters if isinstance(c, Partition) and c.codes.min() >= 0]
        if len(whole) < len(clusters) or not has_fixed_design(case.problem, test):
            return None
        clusterings = [Atoms(test.problem, part) for part in whole]
        return cls(case, test, clusterings) if all(a.nested for a in clusterings) else None

    def threshold(self, k: int, guide: Guide) -> float:
        """Without any `k` units or fewer, an estimate above this is significant.

        The guide has `θ` as a share of `1 - c|w|`, and `σ` over the full sample's `c|s|`.
        """
        usable = len(guide) == 2 and 0.01 <= guide[0] <= 0.95 and 0.1 <= guide[1] <= 1e3
        require(usable, "its guide does not fit its argument")
        drift, estimate, parts = self._drift, self._estimate, self._parts
        first, second = drift.moves(k)
        factors = np.array(self._test.factors(k, False)[: len(parts)])

        def stacked(lengths: list[float]) -> float:
            return float(np.linalg.norm(factors * lengths))

        spread = stacked([float(np.linalg.norm(part.scores)) for part in parts])
        feedback = stacked([float(np.linalg.norm(part.weights)) for part in parts])
        if not (math.isfinite(first + second) and spread > 1e-100 and feedback < 0.9):
            return math.inf
        trade, tangent = guide[0] * (1 - feedback), guide[1] * spread
        pivot = self.pivot(k, first)
        starts = [part.scores + (estimate - pivot) * part.weights for part in parts]
        total, slack = tangent / 2, drift.slack(first, second)
        for part, start, factor in zip(parts, starts, factors, strict=True):
            scale = factor**2 / (2 * tangent)
            total += scale * part.worst(start, slack, trade / len(parts) / scale, k)
        total += stacked([part.rest([first, second], drift.taken(k), k) for part in parts])
        margin = 10 * self._test.rounding * ((1 + first) * (1 + second) + total)
        total += margin - trade * (estimate - first * second)
        least = (total - feedback * pivot) / (1 - trade - feedback)
        return max(least, pivot) if math.isfinite(least) else math.inf

    def pivot(self, k: int, first: float) -> float:
        """Any is valid. This is a little under the lowest estimate, which the threshold must be."""
        lost = top_sum(self._test.problem.per_unit(self._products), k)
        return max(self._estimate - (1.02 + 2 * first) * lost, 0.0)

    def first_order(self, threshold: float) -> Floats:
        """Each unit's part in the estimate's excess over a threshold."""
        excess = (self._estimate - threshold) * self._test.influence**2
        return self._test.problem.per_unit(self._products + excess)

    def conditions(self, k: int, guide: Guide) -> list[Condition]:
        form = np.array([[0, self._case.problem.direction], [0, -self.threshold(k, guide)]])
        condition = positive_form(self._case, form)
        return [] if condition is None else [condition]
