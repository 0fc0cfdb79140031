"""Check a certificate that covers a few weak controls by cones, and needs a floor for the rest.

Split the controls into orthonormal columns `W` and the rest, and let `R'` be the kept residual sum
of squares on the rest. With `p` and `q` as in `polarisation`, and `p(z) = z₀ p + |p| W z₁`, the
numerator `R(p) - R(q)` is positive if, for every `z` other than zero,

    N(z)² = (|p(z)|² - R'(p(z)) + z₀² R(q)) / |p|²   is below   |z|².

Under any one removal this is a positive semidefinite form, so `N` is convex. A quadratic
certificate bounds it at each generator, for all removals at once. `cover` extends that to the
cones, which need cover only `z₀ >= 0`, as `N(-z) = N(z)`.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...design.arrays import Floats, Ints, row_squares
from ...design.tall import times
from ..allowance import Allowance
from ..certificate import (
    Certificate,
    Checked,
    require,
    require_count,
    require_positions,
    require_reals,
    require_splits,
)
from ..conditions import Condition, Determinant
from ..lemmas.cover import Cover
from ..lemmas.floor import Floor, GramFloor, checked_floor
from ..lemmas.layout import Layout, can_lay_out, enlarged
from ..lemmas.polarisation import Polarisation, halves
from .quadratic import Quadratic, QuadraticBound

# If the cells leave less of `p` than this, its direction is mostly rounding.
SHORTEST = 1e-4
MOST_WEAK_DIRECTIONS = 2


def canonical(vectors: Floats) -> Floats:
    """The same span, in a basis that does not depend on how a factorisation broke its ties."""
    rows = np.arange(1.0, len(vectors) + 1)
    probes = np.cos(np.outer(rows**1.5, np.sqrt(np.arange(2, vectors.shape[1] + 2))))
    left, _, right = np.linalg.svd(vectors.T @ probes)
    return vectors @ (left @ right)


class Tilted(Polarisation):
    """The losses of `R'(p(z)) - z₀² R(q)`, for a unit `z` and the scale of its frame."""

    def __init__(self, frame: "Split", z: Floats) -> None:
        whole, self.layout = frame.whole, frame.layout
        self.controls = whole.controls
        self.sides = z[0] * frame.sides
        tilt = np.outer([1 / frame.scale, frame.scale], frame.weak @ (frame.length * z[1:])).T
        self.off_cells = tilt + z[0] * frame.off_cells


class Split:
    """The controls, split into the `weak` directions and a `layout` of the rest.

    A recipe is a price, the shift of `q`, and then the rows of a mean and a factor. It only
    chooses a quadratic certificate's centre and weights, so any recipe is valid.
    """

    def __init__(self, condition: Determinant, layout: Layout, weak: Floats, scale: float) -> None:
        self.condition, self.scale = condition, scale
        self.whole = Polarisation(condition, layout)
        # Stored by columns, as each generator combines them.
        self.sides, self.off_cells = map(
            np.asfortranarray, (self.whole.sides, self.whole.off_cells)
        )
        self.length = float(np.linalg.norm(halves(self.whole.off_cells, scale)[0]))
        rotation = np.linalg.qr(weak.T.astype(np.float64), mode="complete")[0]
        vectors = canonical(layout.basis.vectors) @ rotation
        rest = layout.basis.with_vectors(np.asfortranarray(vectors[:, len(weak) :]))
        self.weak, self.layout = (
            np.asfortranarray(vectors[:, : len(weak)]),
            replace(layout, basis=rest),
        )
        self.controls = np.asfortranarray(canonical(condition.problem.controls.basis.vectors))
        self.width = vectors.shape[1] - len(weak)
        self.recipe_length = 1 + self.controls.shape[1] + self.width * (self.width + 1)

    @property
    def norm_work(self) -> float:
        problem, width = self.layout.problem, self.width
        per_unit = 75 + 7.5 * width + width**2 / 3.2
        cells = 1e6 * self.layout.partial
        return (
            4e5
            + cells
            + len(problem.y) * (50 + 4 * width)
            + problem.n_units * per_unit
            + width**3 / 4
        )

    def unpack(self, recipe: Floats) -> tuple[float, Floats, Floats]:
        price, shift, moments = np.split(recipe.astype(np.float64), [1, 1 + self.controls.shape[1]])
        return float(price[0]), shift, moments.reshape(-1, self.width)

    def terms(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """Each unit's sum of `p(z)²` and of `p(z)` times the rest, and each row's `z₀ q`."""
        tilted, per_unit = Tilted(self, z), self.layout.problem.per_unit
        p, q = halves(tilted.off_cells, self.scale)[0], halves(tilted.sides, self.scale)[1]
        return per_unit(p * p), per_unit(self.layout.basis.vectors * p[:, None]), q

    def scores(
        self, terms: tuple[Floats, Floats, Floats], shift: Floats, moments: Floats
    ) -> tuple[Floats, Floats]:
        """What dropping each unit gains on average, and four times the variance of that."""
        (squares, vectors, q), problem = terms, self.layout.problem
        linear = squares - problem.per_unit((q - self.controls @ shift) ** 2)
        products = times(vectors, moments.T)
        # Cell means need some of the units' distance from the threshold.
        scores = (0.8 if self.layout.partial else 1.0) * (linear + 2 * products[:, 0])
        variance = 4 * row_squares(products[:, 1:]) + (1e-4 / len(scores)) ** 2
        return np.where(problem.droppable, scores, -1e3), variance

    def norm(self, floor: Floor, terms: GramFloor, k: int, z: Floats, recipe: Floats) -> float:
        """A bound on `N(z)` under every removal of at most `k` units."""
        price, shift, moments = self.unpack(recipe)
        scores, variance = self.scores(self.terms(z), shift, moments)
        weights = np.sqrt((scores - price) ** 2 + variance)
        arrays = self.controls @ shift, (1 + (scores - price) / weights) / 2, weights
        moved, centre, weights = (values.astype(np.float32) for values in arrays)
        chosen = bool(self.layout.cells), self.layout.rare, self.layout.spared
        quadratic = Quadratic(k, *chosen, terms, self.scale, moved, centre, weights)
        slack = QuadraticBound(self.condition, Tilted(self, z), floor, quadratic).slack()
        if not (np.isfinite(slack) and self.length > SHORTEST):
            return np.inf
        return float(np.sqrt(max(1 - slack / self.length**2, 1e-6)))


@dataclass(frozen=True, eq=False)
class WeakDirectionCones(Certificate):
    """Rules out at most `units` whole units, with a floor for all but the `weak` directions.

    `splits` holds the edges that were split, and `recipes` a quadratic bound for each generator.
    """

    method = "weak-direction cones"
    units: int
    rare: int
    spared: Ints
    weak: Floats
    floor: GramFloor
    scale: float
    splits: Ints
    recipes: Floats

    def __post_init__(self) -> None:
        require_count("units", self.units, 1)
        require_count("rare", self.rare)
        require_positions("spared", self.spared, 1)
        require_reals("weak", self.weak, 2, -1, 1)
        require(1 <= len(self.weak) <= MOST_WEAK_DIRECTIONS, "`weak` has the wrong length")
        require_reals("scale", self.scale, 0, 1e-3, 1e3)
        require_splits(self.splits)
        require_reals("recipes", self.recipes, 2, -1e6, 1e6)

    def _check(self, condition: Condition, allowance: Allowance, done: Any) -> Checked:
        condition, k, weak = self.as_product(condition), self.units, self.weak
        problem, misfit = condition.problem, "weak-direction cones do not fit the problem"
        require(can_lay_out(problem) and k < problem.n_units, misfit)
        layout = enlarged(problem, self.rare, self.spared)
        require(len(weak) < weak.shape[1] == layout.basis.vectors.shape[1], misfit)
        frame, cover = Split(condition, layout, weak, self.scale), Cover(1 + len(weak))
        count = len(cover.generators) + len(self.splits)
        require(self.recipes.shape == (count, frame.recipe_length), misfit)
        for first, second in self.splits:
            allowance.spend(frame.norm_work + 5e3 * len(cover.cones))
            cover.split(first, second)
        if (floor := checked_floor(frame.layout, self.floor, k, done)) is None:
            return Checked()
        pairs = zip(cover.generators, self.recipes, strict=True)
        norms = np.array([frame.norm(floor, self.floor, k, *pair) for pair in pairs])
        return Checked(k + 1 if cover.holds(norms).all() else 1)
