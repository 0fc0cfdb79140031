"""Turn a regression and the user's question into one target a coefficient."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .arrays import Floats, Ints
from .dummies import Design
from .extract import Regression
from .problem import Problem
from .targets.base import Target
from .targets.sign import Sign


@dataclass(frozen=True)
class Settings:
    """The arguments of an audit that shape its numbers."""

    target: str = "sign"
    value: float = 0.0
    alpha: float = 0.05
    effort: float = 1.0
    gap: float = 0.01
    time_limit: float | None = None


class Study:
    """A regression with the work that its coefficients share."""

    def __init__(self, regression: Regression, settings: Settings) -> None:
        self.regression = regression
        self.settings = settings

    @property
    def n_units(self) -> int:
        return len(self.regression.rows)

    @cached_property
    def design(self) -> Design:
        regression = self.regression
        factors = [term.columns for term in regression.terms if term.levels and term.n_factors == 1]
        root = np.sqrt(regression.live(regression.weights))
        return Design(regression.live(regression.exog), root, factors)

    def problem(self, column: int) -> Problem:
        regression = self.regression
        return Problem(
            regression.live(regression.endog),
            regression.live(regression.exog[:, [column]]),
            None,
            self.design.controls(without=column),
            self.settings.value,
        )

    def target(self, column: int) -> Target:
        return Sign(self.problem(column))

    def positions(self, units: Ints) -> Ints:
        """The rows of the design matrix that make up some units."""
        return self.regression.rows[units]

    def labels(self, units: Ints) -> pd.Index:
        return self.regression.labels[self.positions(units)]

    def row_weights(self, kept: Floats) -> Floats:
        """Unit weights as one weight for each row of the design matrix."""
        weights = np.ones(len(self.regression.endog))
        weights[self.regression.rows] = kept
        return weights
