"""Check a floor under the Gram matrix of the controls.

For any `shrink` in [0, 1] let `M = Σ shrink_i c_i c_i'`, and whiten the shrunken rows by it to get
`f_i`. The kept Gram matrix is at least `(1 - φ) M`, where `φ` bounds the top eigenvalue of the
dropped part `D = Σ v_i f_i f_i'` over all removals with `Σ v <= k`. Three bounds give `φ`:

leverage
    The sum of the `k` largest `|f_i|²`.
quartic
    `λ'Dλ = Σ v_i t_i²` with `t = Fλ`, so Cauchy-Schwarz and a spectral bound on `Σ t⁴` apply.
pairs
    `|D|_F² = Σ v_i v_j (f_i·f_j)²` is at most the top `k` of the rows' top-`k` sums.

A rare dummy would so weaken every direction. With a `skew`, the rows are whitened by another metric
`N`, which is larger where leverage is high. Then the first and third bounds give `M - φN`.

`priced_floor` is a fourth, for groups. With groups, a unit's `f f'` is summed over its rows.
Moving a cell's means takes more from the Gram matrix:
at most the dropped share of its weight times the cell's own Gram matrix, at the rate
`1 + 1 / stretch`. The part `priced` of that joins `φ`; the rest is subtracted outright.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...design.arrays import Floats, Ints, Partition, ratio, top_sum
from ...design.tall import is_tall, mapped_squares, weighted_gram
from ..certificate import InvalidCertificate, require, require_reals
from .layout import Layout
from .pairs import MOST_UNITS_FOR_PAIRS, Pairs, RowSums
from .priced_floor import GroupGrams, Trial, can_price

MOST_COLUMNS_FOR_QUARTIC = 24


FLOORS = ("leverage", "quartic", "pairs", "priced")


@dataclass(frozen=True, eq=False)
class GramFloor:
    """A floor under the Gram matrix, in the symbols above."""

    shrink: Floats
    bound: str
    radius: float
    share: float
    stretch: Floats
    priced: Floats
    price: Floats | None = None
    skew: float = 0.0

    def __post_init__(self) -> None:
        if self.price is not None:
            require_reals("price", self.price, 2, -1e3, 1e3)
        require(isinstance(self.bound, str) and self.bound in FLOORS, "it names no Gram floor")
        require_reals("skew", self.skew, 0, 0, 1)
        require(not (self.skew and self.bound == "quartic"), "the quartic floor takes no `skew`")
        require_reals("shrink", self.shrink, 1, 0, 1)
        require_reals("radius", self.radius, 0, 1e-30)
        require_reals("share", self.share, 0, 0)
        require_reals("stretch", self.stretch, 1, 1e-6, 1e6)
        require_reals("priced", self.priced, 1, 0, 1)
        require(self.stretch.shape == self.priced.shape, "`stretch` and `priced` differ in length")

    def matrix(self, floor: "Floor", k: int) -> Floats:
        """The floor against `k` units, taking `share` on trust."""
        if self.bound == "priced":
            if self.price is None:
                raise InvalidCertificate("a priced floor needs a `price`")
            return floor.priced(k, self.price).floor
        matrix, basis = floor.matrix - self.share * floor.metric, floor.layout.basis
        if basis.block and floor.layout.partial:
            exposed = np.minimum(1, k * basis.block.largest(basis.root**2) / basis.mass)
            charged = cell_rates(self.stretch) * (1 - self.priced.astype(np.float64))
            matrix = (
                matrix - (basis.vectors.T * basis.block.spread(charged * exposed)) @ basis.vectors
            )
        return matrix


def small_grams(rows: Floats, groups: Partition) -> Iterator[tuple[Ints, Floats]]:
    """By size: the groups, and matrices with the eigenvalues of their Gram matrices."""
    for members, index in groups.by_size() if rows.shape[1] else []:
        stack = rows[index]
        flipped = stack.transpose(0, 2, 1)
        yield members, stack @ flipped if index.shape[1] < rows.shape[1] else flipped @ stack


def group_leverage(rows: Floats, groups: Partition) -> Floats:
    """An upper bound on the top eigenvalue of each group's Gram matrix."""
    bounds = np.zeros(groups.count)
    for members, grams in small_grams(rows, groups):
        if groups.count * grams.shape[1] ** 2 < 1e6:
            bounds[members] = np.linalg.eigvalsh(grams)[:, -1]
        else:
            bounds[members] = ((grams @ grams) ** 2).sum(axis=(1, 2)) ** 0.25
    return bounds


def cell_rates(stretch: Floats) -> Floats:
    return 1 + 1 / np.asarray(stretch, dtype=np.float64)


def safe_floor(floor: "Floor", terms: GramFloor, k: int, rounding: float) -> tuple[Floats, float]:
    """The floor less a margin for rounding, and its least eigenvalue, which must be positive."""
    matrix = terms.matrix(floor, k)
    margin = 4 * rounding * cell_rates(terms.stretch).max(initial=1.0)
    matrix = matrix - margin * np.eye(len(matrix))
    usable = floor.least_variance > rounding and np.isfinite(matrix).all()
    return matrix, float(np.linalg.eigvalsh(matrix).min(initial=1.0)) if usable else 0.0


def pair_radius(floor: "Floor", k: int) -> float:
    """The pairs bound on its own, which is where its tangent is best taken."""
    return math.sqrt(top_sum(floor.row_sums(k), k)) + 1e-12


def checked_floor(layout: Layout, terms: GramFloor, k: int, done: Any = None) -> "Floor | None":
    """The floor that a certificate describes, or None if its `share` is too small."""
    count, width = layout.problem.n_units, layout.basis.vectors.shape[1]
    require(terms.shrink.shape == (count,), "a floor needs one `shrink` a unit")
    if layout.cells and layout.partial:
        require(terms.stretch.shape == (layout.cells.count,), "each cell needs one `stretch`")
    if terms.bound == "priced":
        require(can_price(layout.problem, width), "the priced floor does not apply here")
        fits = terms.price is None or terms.price.shape == (width, width)
        require(fits, "the floor's `price` does not fit the controls")
    elif terms.bound != "leverage":
        small = (
            count <= MOST_UNITS_FOR_PAIRS or not layout.problem.units
            if terms.bound == "pairs"
            else width <= MOST_COLUMNS_FOR_QUARTIC
        )
        features = count * width**2 if layout.problem.units else 0
        require(small and features <= 2e7, f"the problem is too large for the {terms.bound} floor")
    floor = Floor(layout, terms.shrink, terms.skew)
    if not floor.least_variance > 1e-12:
        return None
    floor.reuse(done)
    rates = cell_rates(terms.stretch) * terms.priced if layout.partial else None
    if terms.bound == "pairs" and floor.share(terms.bound, k, terms.radius, rates) > terms.share:
        floor.known_sums = floor.pairs.all_sums(k)  # Its search may have had more of them.
    return floor if floor.share(terms.bound, k, terms.radius, rates) <= terms.share else None


class Floor:
    """The Gram floors that one choice of `shrink` and `skew` gives, for every `k`."""

    def __init__(self, layout: Layout, shrink: Floats, skew: float = 0.0) -> None:
        self.layout, self.shrink, self.skew = layout, shrink, skew
        problem, vectors = layout.problem, layout.basis.vectors
        weights = problem.per_row(shrink.astype(np.float64))
        if groups := layout.recentred:
            root = layout.basis.root[:, None]
            mass = weights[:, None] * root
            vectors = vectors - root * groups.spread(
                ratio(groups.total(mass * vectors), groups.total(mass * root))
            )
        self.vectors = vectors
        shrunk = np.flatnonzero(weights != 1)
        # The vectors are orthonormal, so a few shrunken rows can be taken from the identity.
        few = is_tall(vectors) and not groups and 8 * len(shrunk) < len(weights)
        self.matrix = (
            np.eye(vectors.shape[1]) - weighted_gram(vectors[shrunk], 1 - weights[shrunk])
            if few
            else weighted_gram(vectors, weights)
        )
        variances, axes = np.linalg.eigh(self.matrix)
        self.least_variance = float(variances.min(initial=1.0))
        self.inverse_root = axes / np.sqrt(np.maximum(variances, 1e-30))
        self._is_plain = few and not len(shrunk) and not skew
        self.metric = self.matrix
        if skew:
            self._lean(weights)
        # By count, what `group_grams` gave for the price that a search chose.
        self.trials: dict[int, Trial] = {}
        self.known_sums: RowSums | None = None

    def _lean(self, weights: Floats) -> None:
        """Take for `N` a power of the Gram matrix in which each unit counts by its leverage."""
        problem, root = self.layout.problem, self.inverse_root
        leverage = problem.per_unit(weights * mapped_squares(self.vectors, root))
        counts = weights * problem.per_row(leverage * problem.droppable)
        sizes, axes = np.linalg.eigh(root.T @ weighted_gram(self.vectors, counts) @ root)
        sizes = np.clip(ratio(sizes, sizes.max(initial=0.0)), 1e-3, 1) ** self.skew
        self.inverse_root = root @ axes / np.sqrt(sizes)
        restore = self.matrix @ root @ axes * np.sqrt(sizes)
        self.metric = restore @ restore.T

    @cached_property
    def unshrunk_leverage(self) -> Floats:
        problem = self.layout.problem
        if problem.units:
            leverage = group_leverage(self.vectors @ self.inverse_root, problem.units)
        elif self._is_plain:
            leverage = self.layout.basis.dense_leverage
        else:
            leverage = mapped_squares(self.vectors, self.inverse_root)
        return leverage * problem.droppable  # A protected unit is never in the dropped part.

    @cached_property
    def _leverage(self) -> Floats:
        return self.unshrunk_leverage * self.shrink

    def reuse(self, other: Any) -> None:
        """Take the costly bounds of a floor that was computed from the very same figures."""
        if (
            isinstance(other, Floor)
            and other.layout.problem is self.layout.problem
            and other.shrink is self.shrink
            and bool(other.layout.recentred) == bool(self.layout.recentred)
            and np.array_equal(other.vectors, self.vectors)
            and np.array_equal(other.inverse_root, self.inverse_root)
        ):
            self.trials, self.known_sums = other.trials, other.known_sums

    def prices(self, method: str, k: int, radius: float) -> tuple[float, Floats]:
        """A constant and a price for each unit, such that `φ <= constant + prices·v`."""
        count = len(self.shrink)
        if method == "priced":  # It makes no use of `φ`.
            return 0.0, np.zeros(count)
        if method == "leverage":
            return 0.0, self._leverage
        if method == "quartic":
            # Centre v and t², which sum to k and 1. The bound grows with k up to half the units.
            spread = min(k, count / 2) * (1 - min(k / count, 0.5))
            excess = float(np.sqrt(spread * np.maximum(0.0, self._quartic - 1 / count)))
            return k / count + excess, np.zeros(count)
        return radius / 2, self.row_sums(k) / (2 * radius)  # The tangent of the square root.

    def share(self, method: str, k: int, radius: float, cell_rates: Floats | None = None) -> float:
        """The bound `φ`, with each cell's own Gram matrix added at its rate."""
        constant, prices = self.prices(method, k, radius)
        if cell_rates is not None:
            basis = self.layout.basis
            assert basis.block
            prices = prices + basis.root**2 * basis.block.spread(cell_rates * self.cell_leverage)
        return constant + top_sum(prices, k)

    def priced(self, k: int, price: Floats) -> Trial:
        """The floor of `priced_floor`. Here `shrink` sets only the metric, unless cells move."""
        known = self.trials.get(k)
        return known if known and known.factor is price else self.group_grams().trial(price, k)

    def group_grams(self) -> GroupGrams:
        problem, rows = self.layout.problem, self.vectors
        if self.layout.recentred:
            rows = rows * np.sqrt(problem.per_row(self.shrink.astype(np.float64)))[:, None]
        return GroupGrams(problem, rows, self.inverse_root)

    def row_sums(self, k: int) -> Floats:
        """For each unit, a bound on the sum of its `k` largest inner products."""
        if self.known_sums is None:
            # A cell pays for its moving mean out of the room that its rows' sums leave.
            block = self.layout.basis.block if self.layout.partial else None
            wanted = block.covered if block else np.zeros(0, dtype=np.intp)
            self.known_sums = self.pairs.large_sums(k, wanted)
        return self.known_sums.at(k)

    @property
    def pairs(self) -> Pairs:
        problem = self.layout.problem
        features = self._features(self._rows()) if problem.units else self._rows()
        return Pairs(features * problem.droppable[:, None], squared=not problem.units)

    def _rows(self) -> Floats:
        root = np.sqrt(self.layout.problem.per_row(self.shrink.astype(np.float64)))
        return self.vectors @ self.inverse_root * root[:, None]

    def _features(self, rows: Floats) -> Floats:
        """Each unit's `f f'` as a vector, such that dot products are Frobenius products."""
        per_unit = self.layout.problem.per_unit
        products = [per_unit(rows[:, [j]] * rows[:, :j]) for j in range(rows.shape[1])]
        return np.hstack([per_unit(rows * rows), np.sqrt(2) * np.hstack(products)])

    @cached_property
    def _quartic(self) -> float:
        """A bound on `Σ t⁴` for unit `λ`. Any multiple of `|λ|⁴ = 1` may be taken out first."""
        rows, width = self._rows(), self.inverse_root.shape[0]
        parts = 1 if self.layout.problem.units else 1 + len(rows) * width**2 // 2**21
        moments = sum(f.T @ f for f in map(self._features, np.array_split(rows, parts)))
        trace = np.arange(width * (width + 1) // 2) < width
        level = float(np.mean(self._leverage)) / width
        return min(
            float(np.linalg.eigvalsh(moments - taken * np.outer(trace, trace))[-1]) + taken
            for taken in (0.8 * level, 1.1 * level, 1.6 * level)
        )

    @cached_property
    def cell_leverage(self) -> Floats:
        """The top eigenvalue of each cell's whitened Gram matrix, for each unit of its weight."""
        basis = self.layout.basis
        assert basis.block
        return ratio(group_leverage(basis.vectors @ self.inverse_root, basis.block), basis.mass)
