"""What a search hands to a checker. None of these can be built with a value out of range.

The ranges keep every product that a checker forms far from underflow and overflow, where its
margin for rounding would no longer hold. Searches work in single precision, well within them.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .allowance import Allowance
from .conditions import Condition, Determinant
from .lemmas.screen import Screen

LARGEST, SMALLEST = 1e60, 1e-60


class InvalidCertificate(ValueError):
    """A certificate is malformed, or does not fit the problem that it is checked against."""


def require(holds: Any, otherwise: str) -> None:
    if not holds:
        raise InvalidCertificate(otherwise)


def require_splits(splits: Any) -> None:
    require_positions("splits", splits, 2)
    require(splits.shape[1:] in ((), (2,)), "a split must name two generators")


def require_count(name: str, value: Any, least: int = 0) -> None:
    require(type(value) is int and least <= value < 2**62, f"`{name}` is not a count")


def require_reals(
    name: str, values: Any, ndim: int, low: float = -LARGEST, high: float = LARGEST
) -> None:
    shaped = isinstance(values, np.ndarray if ndim else int | float)
    # A file keeps no shape for an array without rows.
    shaped = shaped and (np.ndim(values) == ndim or np.shape(values) == (0,))
    require(shaped and np.asarray(values).dtype.kind in "fi", f"`{name}` has the wrong form")
    wide = np.asarray(values, dtype=np.float64)
    within = (low <= wide) & (wide <= high) & ((np.abs(wide) >= SMALLEST) | (wide == 0))
    require(within.all(), f"`{name}` holds a value outside its range")


def require_positions(name: str, values: Any, ndim: int) -> None:
    require_reals(name, values, ndim, 0)
    require(values.dtype.kind == "i", f"`{name}` must hold whole numbers")


# The free numbers in a conclusion's conditions.
Guide = tuple[float, ...]


def require_guide(guide: Guide) -> None:
    sized = all(type(number) in (int, float) and 1e-6 <= abs(number) <= 1e6 for number in guide)
    require(len(guide) <= 3 and sized, "`guide` holds a value outside its range")


class Checked(NamedTuple):
    """The least whole units, and the least weight, that a certificate does not rule out.

    Attributes
    ----------
    screen
        From a certificate that fails, a test that every harmful set passes.
    on_trust
        A higher count, for which there is only a solver's word.
    """

    units: int = 1
    weight: float = 0.0
    screen: Screen | None = None
    on_trust: int = 1


class Certificate(ABC):
    """The numbers with which one method shows that no small set breaks a condition."""

    # Whether its checker knows of effects beyond the block and the dense columns.
    reads_crossed: ClassVar[bool] = False

    @property
    @abstractmethod
    def method(self) -> str:
        """Its value of `lower_method`."""

    def check(self, condition: Condition, allowance: Allowance, done: Any = None) -> Checked:
        """Raises `InvalidCertificate` if it does not fit the condition.

        `done` is what this checker's own classes have already computed for it, during a search.
        """
        span = condition.problem.controls
        if span.is_crossed:
            require(self.reads_crossed and span.is_factorised, "it does not cover these effects")
        return self._check(condition, allowance, done)

    @abstractmethod
    def _check(self, condition: Condition, allowance: Allowance, done: Any) -> Checked: ...

    def as_product(self, condition: Condition) -> Determinant:
        if not (isinstance(condition, Determinant) and condition.is_product):
            raise InvalidCertificate(f"no certificate called {self.method!r} applies here")
        return condition
