"""Check the arrays that the paper's functions take, and put them in a well-scaled basis."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..design.arrays import Floats, column_norms
from ..design.controls.dummies import Design
from ..design.controls.span import NOISE, independent_columns
from ..design.problem import Problem
from ..support.settings import number

# Calls estimated to need more than this are refused.
_MOST_SECONDS = 900


class Sample:
    """`X`, `y` and any instruments.

    Attributes
    ----------
    controls, instruments
        Bases with entries of about 1 for the other columns of `X`, and for `Z` or all of `X`.
    response
        `y` less its fit on the controls, in units of `scale`. That only shifts their coefficients.
    """

    def __init__(self, X: ArrayLike, y: ArrayLike, Z: ArrayLike | None = None) -> None:
        self.X, self.y = _matrix("X", X), _matrix("y", y)
        self.Z = self.X if Z is None else _matrix("Z", Z)
        if self.y.shape[1] != 1 or not len(self.X) == len(self.y) == len(self.Z):
            raise ValueError(
                f"`y` must be one column, and all arrays must have the same number of rows; got "
                f"X {self.X.shape}, y {self.y.shape}"
                + ("." if Z is None else f", Z {self.Z.shape}.")
            )
        self.y, self.n = self.y[:, 0], len(self.y)
        self.controls, self.instruments = _basis(self.X[:, 1:]), _basis(self.Z)
        residual = self.y - self.controls @ (self.y @ self.controls) / self.n
        self.scale = float(np.sqrt(np.mean(residual**2)))
        if self.scale <= NOISE * np.sqrt(np.mean(self.y**2)):
            residual, self.scale = 0 * residual, 1.0
        self.response = residual / self.scale

    def admits_zero(self, weights: Floats) -> bool:
        """Whether the moment conditions under these weights have a solution with coefficient 0."""
        moments = self.instruments.T * weights / self.n
        fitted = np.linalg.lstsq(moments @ self.controls, moments @ self.response, rcond=1e-10)[0]
        residual = self.response - self.controls @ fitted
        size = np.linalg.norm(np.abs(moments) @ np.abs(residual))
        return bool(np.linalg.norm(moments @ residual) <= 1e-9 * size + 1e-14)

    @property
    def least_squares_error(self) -> float:
        """The root of the full fit's residual sum of squares, in units of `scale`."""
        fitted = self.instruments @ (self.response @ self.instruments) / self.n
        return float(np.linalg.norm(self.response - fitted))

    def problem(self) -> Problem:
        """The least-squares problem, for the main engine."""
        return Problem(self.y, self.X[:, :1], None, Design(self.X, np.ones(self.n)).controls(0))


def _matrix(name: str, values: ArrayLike) -> Floats:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"`{name}` must be numeric. Encode its categories as dummies.") from None
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"`{name}` must have one row an observation, not shape {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"`{name}` has missing or infinite values. Drop those rows first.")
    return array.reshape(len(array), -1)


def _basis(columns: Floats) -> Floats:
    independent = columns[:, independent_columns(columns)]
    return np.linalg.qr(independent / column_norms(independent))[0] * np.sqrt(len(columns))


def fraction(name: str, value: Any) -> float:
    return number(name, value, lambda v: 0 < v < 1, "a number between 0 and 1")


def count(name: str, value: Any) -> int:
    if not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be a positive integer, not {value!r}.")
    return int(number(name, value, lambda v: v > 0, "a positive integer"))


def refuse_if_slow(size: float, seconds_each: float, what: str, remedy: str) -> None:
    if size * seconds_each > _MOST_SECONDS:
        raise ValueError(
            f"This needs about {size:.3g} {what}, too many to finish. {remedy}, or use "
            "`finite_sample_stability`."
        )
