"""Check a certificate that covers a few weak controls by cones, and needs a floor for the rest.

Split the controls into orthonormal columns `W` and the rest, and let `R'` be the kept residual sum
of squares on the rest. With `p` and `q` as in `polarise`, and `p(z) = z₀ p + |p| W z₁`, the
numerator `R(p) - R(q)` is positive if, for every `z` other than zero,

    N(z)² = (|p(z)|² - R'(p(z)) + z₀² R(q)) / |p|²   is below   |z|².

Under any one removal this is a positive semidefinite form, so `N` is convex. A quadratic
certificate bounds it at each generator, for all removals at once. A cone is then clear if some `ℓ`
shorter than 1 has `ℓ·g >= N(g)` at its generators, because `N(z) <= ℓ·z < |z|` within it.
"""

import copy
import itertools

import numpy as np

from ... import costs
from ...design.arrays import Floats, row_squares
from ...design.tall import times
from ..allowance import Allowance
from ..certificates import GramFloor, Quadratic, WeakCones, require
from ..conditions import Determinant
from .cells import Cells, can_lay_out
from .floor import Floor, checked_floor
from .polarise import Polarisation, halves
from .quadratic import QuadraticBound

# If the cells leave less of `p` than this, its direction is mostly rounding.
SHORTEST = 1e-4


def canonical(vectors: Floats) -> Floats:
    """The same span, in a basis that does not depend on how a factorisation broke its ties."""
    rows = np.arange(1.0, len(vectors) + 1)
    probes = np.cos(np.outer(rows**1.5, np.sqrt(np.arange(2, vectors.shape[1] + 2))))
    left, _, right = np.linalg.svd(vectors.T @ probes)
    return vectors @ (left @ right)


class Tilted(Polarisation):
    """The losses of `R'(p(z)) - z₀² R(q)`, for a unit `z` and the scale of its frame."""

    def __init__(self, frame: "Frame", z: Floats) -> None:
        whole, self.cells = frame.whole, frame.cells
        self._controls, self.importance = whole._controls, whole.importance
        self._sides = z[0] * whole._sides
        tilt = np.outer(frame.length * (frame.weak @ z[1:]), [1 / frame.scale, frame.scale])
        self._off_cells = z[0] * whole._off_cells + tilt


class Frame:
    """The controls, split into the `weak` directions and `cells` that hold the rest.

    A recipe is a price, the shift of `q`, and then the rows of a mean and a factor. It only
    chooses a quadratic certificate's centre and weights, so any recipe is valid.
    """

    def __init__(self, condition: Determinant, cells: Cells, weak: Floats, scale: float) -> None:
        self.condition, self.scale = condition, scale
        self.whole = Polarisation(condition, cells)
        self.length = float(np.linalg.norm(halves(self.whole._off_cells, scale)[0]))
        rotation = np.linalg.qr(weak.T.astype(np.float64), mode="complete")[0]
        vectors = canonical(cells.basis.vectors) @ rotation
        self.weak, self.cells = vectors[:, : len(weak)], copy.copy(cells)
        self.cells.basis = cells.basis.with_vectors(np.asfortranarray(vectors[:, len(weak) :]))
        self.controls = np.asfortranarray(canonical(condition.problem.controls.basis.vectors))
        self.width = vectors.shape[1] - len(weak)
        self.recipe_length = 1 + self.controls.shape[1] + self.width * (self.width + 1)

    def unpack(self, recipe: Floats) -> tuple[float, Floats, Floats]:
        price, shift, moments = np.split(recipe.astype(np.float64), [1, 1 + self.controls.shape[1]])
        return float(price[0]), shift, moments.reshape(-1, self.width)

    def terms(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """Each unit's sum of `p(z)²` and of `p(z)` times the rest, and each row's `z₀ q`."""
        tilted, per_unit = Tilted(self, z), self.cells.problem.per_unit
        p, q = halves(tilted._off_cells, self.scale)[0], halves(tilted._sides, self.scale)[1]
        return per_unit(p * p), per_unit(self.cells.basis.vectors * p[:, None]), q

    def scores(
        self, terms: tuple[Floats, Floats, Floats], shift: Floats, moments: Floats
    ) -> tuple[Floats, Floats]:
        """What dropping each unit gains on average, and four times the variance of that."""
        (squares, vectors, q), problem = terms, self.cells.problem
        linear = squares - problem.per_unit((q - self.controls @ shift) ** 2)
        products = times(vectors, moments.T)
        # Cell means need some of the units' distance from the threshold.
        scores = (0.8 if self.cells.partial else 1.0) * (linear + 2 * products[:, 0])
        variance = 4 * row_squares(products[:, 1:]) + (1e-4 / len(scores)) ** 2
        return np.where(problem.droppable, scores, -1e3), variance

    def norm(self, floor: Floor, terms: GramFloor, k: int, z: Floats, recipe: Floats) -> float:
        """A bound on `N(z)` under every removal of at most `k` units."""
        price, shift, moments = self.unpack(recipe)
        scores, variance = self.scores(self.terms(z), shift, moments)
        weights = np.sqrt((scores - price) ** 2 + variance)
        arrays = self.controls @ shift, (1 + (scores - price) / weights) / 2, weights
        moved, centre, weights = (values.astype(np.float32) for values in arrays)
        layout = bool(self.cells.partition), self.cells.rare, self.cells.spared
        quadratic = Quadratic(k, *layout, terms, self.scale, moved, centre, weights)
        slack = QuadraticBound(self.condition, Tilted(self, z), floor, quadratic).slack()
        if not (np.isfinite(slack) and self.length > SHORTEST):
            return np.inf
        return float(np.sqrt(max(1 - slack / self.length**2, 1e-6)))


class Simplices:
    """Cones that cover the half-space `z₀ >= 0`, which is enough as `N(-z) = N(z)`."""

    def __init__(self, n_weak: int) -> None:
        axes = np.eye(n_weak + 1)
        self.generators: list[Floats] = [*axes, *-axes[1:]]
        choices = [(j, j + n_weak) for j in range(1, n_weak + 1)]
        self.cones = np.array([(0, *chosen) for chosen in itertools.product(*choices)])

    def split(self, first: int, second: int) -> None:
        """Halve an edge, in every cone that has it."""
        has = (self.cones == first).any(axis=1) & (self.cones == second).any(axis=1)
        require(first != second and has.any(), "a split names no edge")
        middle = self.generators[first] + self.generators[second]
        cut, new = self.cones[has], len(self.generators)
        self.generators.append(middle / np.linalg.norm(middle))
        parts = [np.where(cut == end, new, cut) for end in (first, second)]
        self.cones = np.vstack([self.cones[~has], *parts])

    def reach(self, norms: Floats) -> Floats:
        """For each cone, the length of an `ℓ` that is at least these norms at its generators."""
        corners, needed = np.array(self.generators)[self.cones], norms[self.cones][:, :, None]
        functional = np.linalg.pinv(corners) @ needed
        attained = (corners @ functional / needed).min(axis=(1, 2))
        return np.linalg.norm(functional, axis=(1, 2)) / np.maximum(attained, 1e-30) * (1 + 1e-9)


def check_weak_cones(
    condition: Determinant, certificate: WeakCones, allowance: Allowance | None = None
) -> int:
    """The least whole units that the certificate does not rule out."""
    problem, k, weak = condition.problem, certificate.units, certificate.weak
    misfit = "a certificate for weak directions does not fit the problem"
    require(condition.is_product and can_lay_out(problem) and k < problem.n_units, misfit)
    require((certificate.spared < len(problem.y)).all(), misfit)
    cells = Cells(problem, certificate.rare, certificate.spared)
    require(len(weak) < weak.shape[1] == cells.basis.vectors.shape[1], misfit)
    frame, fan = Frame(condition, cells, weak, certificate.scale), Simplices(len(weak))
    count = len(fan.generators) + len(certificate.splits)
    require(certificate.recipes.shape == (count, frame.recipe_length), misfit)
    for first, second in certificate.splits:
        if allowance:
            allowance.spend(
                costs.weak_split(len(fan.cones)) + costs.weak_norm(problem, frame.width)
            )
        fan.split(first, second)
    if (floor := checked_floor(frame.cells, certificate.floor, k)) is None:
        return 1
    pairs = zip(fan.generators, certificate.recipes, strict=True)
    norms = np.array([frame.norm(floor, certificate.floor, k, *pair) for pair in pairs])
    return k + 1 if (norms < 1).all() and (fan.reach(norms) < 1).all() else 1
