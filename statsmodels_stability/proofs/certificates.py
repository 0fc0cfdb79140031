"""What a search hands to a checker. None of these can be built with a value out of range.

The ranges keep every product that a checker forms far from underflow and overflow, where its
margin for rounding would no longer hold. Searches work in single precision, well within them.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..design.arrays import Floats, Ints

LARGEST, SMALLEST = 1e60, 1e-60
FLOORS = ("leverage", "quartic", "pairs", "priced")
MOST_CERTIFICATES_A_CONDITION = 3
MOST_WEAK_DIRECTIONS = 2


class InvalidCertificate(ValueError):
    """A certificate is malformed, or does not fit the problem that it is checked against."""


def require(holds: Any, otherwise: str) -> None:
    if not holds:
        raise InvalidCertificate(otherwise)


def _count(name: str, value: Any, least: int = 0) -> None:
    require(type(value) is int and least <= value < 2**62, f"`{name}` is not a count")


def _reals(name: str, values: Any, ndim: int, low: float = -LARGEST, high: float = LARGEST) -> None:
    shaped = isinstance(values, np.ndarray if ndim else int | float) and np.ndim(values) == ndim
    require(shaped and np.asarray(values).dtype.kind in "fi", f"`{name}` has the wrong form")
    wide = np.asarray(values, dtype=np.float64)
    within = (low <= wide) & (wide <= high) & ((np.abs(wide) >= SMALLEST) | (wide == 0))
    require(within.all(), f"`{name}` holds a value outside its range")


def _positions(name: str, values: Any, ndim: int) -> None:
    _reals(name, values, ndim, 0)
    require(values.dtype.kind == "i", f"`{name}` must hold whole numbers")


@dataclass(frozen=True, eq=False)
class Cones:
    """The edges that were split, in order, and a multiplier for each generator."""

    method: ClassVar[str] = "cones"
    splits: Ints
    multipliers: Floats

    def __post_init__(self) -> None:
        _positions("splits", self.splits, 2)
        require(self.splits.shape[1] == 2, "a split must name two generators")
        _reals("multipliers", self.multipliers, 2)


@dataclass(frozen=True, eq=False)
class GramFloor:
    """A floor under the Gram matrix, in the symbols of its checker."""

    shrink: Floats
    bound: str
    radius: float
    share: float
    stretch: Floats
    priced: Floats
    price: Floats | None = None

    def __post_init__(self) -> None:
        if self.price is not None:
            _reals("price", self.price, 2, -1e3, 1e3)
        require(isinstance(self.bound, str) and self.bound in FLOORS, "it names no Gram floor")
        _reals("shrink", self.shrink, 1, 0, 1)
        _reals("radius", self.radius, 0, 1e-30)
        _reals("share", self.share, 0, 0)
        _reals("stretch", self.stretch, 1, 1e-6, 1e6)
        _reals("priced", self.priced, 1, 0, 1)
        require(self.stretch.shape == self.priced.shape, "`stretch` and `priced` differ in length")


@dataclass(frozen=True)
class Rest:
    """The rule for units whose weight is left at zero: `slope` times their distance to `level`."""

    level: float
    slope: float

    def __post_init__(self) -> None:
        _reals("level", self.level, 0)
        _reals("slope", self.slope, 0, 1e-6, 1e6)


@dataclass(frozen=True, eq=False)
class Quadratic:
    """Rules out every removal of at most `units`. `absorbed` says that it has cells."""

    units: int
    absorbed: bool
    rare: int
    spared: Ints
    floor: GramFloor
    scale: float
    shift: Floats
    centre: Floats
    weights: Floats
    damping: Floats | None = None
    rest: Rest | None = None

    def __post_init__(self) -> None:
        if self.damping is not None:
            _reals("damping", self.damping, 1, 1e-6, 1)
        _count("units", self.units, 1)
        _count("rare", self.rare)
        _positions("spared", self.spared, 1)
        _reals("scale", self.scale, 0, 1e-6, 1e6)
        _reals("shift", self.shift, 1)
        _reals("centre", self.centre, 1, -1, 2)
        _reals("weights", self.weights, 1, 0 if self.rest else SMALLEST)

    @property
    def method(self) -> str:
        return "absorbed quadratic" if self.absorbed else "quadratic"


@dataclass(frozen=True)
class Crossed:
    """How two crossed blocks share a Gram matrix against `horizon` rows; see its checker."""

    horizon: int
    moved: float
    uneven: float
    cap: float

    def __post_init__(self) -> None:
        _count("horizon", self.horizon, 1)
        for name in ("moved", "uneven", "cap"):
            _reals(name, getattr(self, name), 0, 1e-4, 1)


@dataclass(frozen=True, eq=False)
class TwoWay:
    """Rules out at most `units` whole rows: the edges split, and a price and shift a generator."""

    method: ClassVar[str] = "two-way cones"
    units: int
    crossed: Crossed
    scale: float
    splits: Ints
    prices: Floats
    shifts: Floats

    def __post_init__(self) -> None:
        _count("units", self.units, 1)
        require(self.units <= self.crossed.horizon, "`units` lies beyond the horizon")
        _reals("scale", self.scale, 0, 1e-3, 1e3)
        _positions("splits", self.splits, 2)
        require(self.splits.shape[1] == 2, "a split must name two generators")
        _reals("prices", self.prices, 1, 0, 1e3)
        _reals("shifts", self.shifts, 2, -1e3, 1e3)


@dataclass(frozen=True, eq=False)
class WeakCones:
    """Rules out at most `units` whole units, with a floor for all but the `weak` directions.

    `splits` holds the edges that were split, and `recipes` a quadratic bound for each generator.
    """

    method: ClassVar[str] = "weak-direction cones"
    units: int
    rare: int
    spared: Ints
    weak: Floats
    floor: GramFloor
    scale: float
    splits: Ints
    recipes: Floats

    def __post_init__(self) -> None:
        _count("units", self.units, 1)
        _count("rare", self.rare)
        _positions("spared", self.spared, 1)
        _reals("weak", self.weak, 2, -1, 1)
        require(1 <= len(self.weak) <= MOST_WEAK_DIRECTIONS, "`weak` has the wrong length")
        _reals("scale", self.scale, 0, 1e-3, 1e3)
        _positions("splits", self.splits, 2)
        require(self.splits.shape[1] == 2, "a split must name two generators")
        _reals("recipes", self.recipes, 2, -1e6, 1e6)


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


@dataclass(frozen=True, eq=False)
class Scored:
    """A test keeps its verdict against `units`.

    `absorbed` says that fixed effects are cells, and `patterns` that blocks are enumerated.
    """

    method: ClassVar[str] = "scores"
    units: int
    absorbed: bool
    patterns: bool
    floor: GramFloor
    multipliers: Multipliers
    centre: Floats
    weights: Floats

    def __post_init__(self) -> None:
        _count("units", self.units, 1)
        require(type(self.absorbed) is type(self.patterns) is bool, "a switch is not true or false")
        _reals("centre", self.centre, 1, 0, 1)
        _reals("weights", self.weights, 1, SMALLEST)


@dataclass(frozen=True, eq=False)
class Boxed:
    """From this floor, the boxes around any set of at most `units` rows come out empty.

    Format version 1 saved no floor.
    """

    method: ClassVar[str] = "boxes"
    units: int
    floor: GramFloor | None = None

    def __post_init__(self) -> None:
        _count("units", self.units, 1)


@dataclass(frozen=True, eq=False)
class Trapped:
    """Limits that trap the controls' coefficients, and each pass's `ω` to narrow them to nothing.

    `sizes` holds the rows that may be dropped at the start, and after each pass.
    """

    method: ClassVar[str] = "absorbed boxes"
    anchors: Ints
    corrections: Ints
    limits: Floats
    sizes: Ints
    multipliers: Floats

    def __post_init__(self) -> None:
        _positions("anchors", self.anchors, 1)
        _positions("corrections", self.corrections, 1)
        _reals("limits", self.limits, 1, 0, 1e3)
        _positions("sizes", self.sizes, 1)
        _reals("multipliers", self.multipliers, 2, 0, 1e3)
        shape = len(self.sizes) - 1, len(self.limits)
        require(self.multipliers.shape == shape, "each pass needs one multiplier a limit")
        require(self.units > 0 and (np.diff(self.sizes) <= 0).all(), "`sizes` must not rise")

    @property
    def units(self) -> int:
        return int(self.sizes[-1])


@dataclass(frozen=True)
class Solved:
    """SCIP's word that no set of at most `units` rows exists. Nothing here can check it."""

    method: ClassVar[str] = "scip"
    units: int

    def __post_init__(self) -> None:
        _count("units", self.units, 1)


Certificate = Cones | Quadratic | TwoWay | WeakCones | Scored | Boxed | Trapped | Solved


# The free numbers in a conclusion's conditions.
Guide = tuple[float, ...]


def _check_guide(guide: Guide) -> None:
    sized = all(type(number) in (int, float) and 1e-6 <= abs(number) <= 1e6 for number in guide)
    require(len(guide) <= 3 and sized, "`guide` holds a value outside its range")


@dataclass(frozen=True)
class Leaf:
    """A certificate for each condition of a case. With none, all of its sets are tried."""

    guide: Guide
    conditions: tuple[Certificate, ...]

    def __post_init__(self) -> None:
        _check_guide(self.guide)


@dataclass(frozen=True)
class Tree:
    """A proof by cases against `units`. Depth first, each step splits a case or closes it."""

    units: int
    steps: tuple[int | Leaf, ...]

    def __post_init__(self) -> None:
        _count("units", self.units, 1)
        for step in self.steps:
            if not isinstance(step, Leaf):
                _count("steps", step)


@dataclass(frozen=True, eq=False)
class Listing:
    """Every removal of at most `units` is matched or outdone by one among these rows."""

    units: int
    rows: Ints

    def __post_init__(self) -> None:
        _count("units", self.units, 1)
        _positions("rows", self.rows, 1)
        require(len(self.rows) and (np.diff(self.rows) > 0).all(), "`rows` must rise")

    def places(self, rows: Ints) -> Ints:
        """Where some rows are in the list."""
        require(np.isin(rows, self.rows).all(), "it drops a row that is not on its list")
        return np.searchsorted(self.rows, rows)


@dataclass(frozen=True)
class Proof:
    """Everything behind one lower bound.

    Attributes
    ----------
    horizon
        The conditions uphold the conclusion against fewer units than this.
    conditions
        The certificates for each condition.
    enumerated
        Every set that is smaller than this, and that the certificates leave, was tried.
    prerequisite
        The proof for a conclusion that must fall first.
    guide
        The free numbers in the conditions. None asks for the conditions of format version 1.
    cases
        A proof by cases, if one went further.
    listing
        The rows that all the rest is about, if it is not about the whole sample.
    """

    horizon: int = 0
    conditions: tuple[tuple[Certificate, ...], ...] = ()
    enumerated: int = 1
    prerequisite: "Proof | None" = None
    guide: Guide | None = None
    cases: Tree | None = None
    listing: Listing | None = None

    def __post_init__(self) -> None:
        _count("horizon", self.horizon)
        _count("enumerated", self.enumerated)
        _check_guide(self.guide or ())
        most = max(map(len, self.conditions), default=0)
        require(most <= MOST_CERTIFICATES_A_CONDITION, "a condition has too many certificates")
