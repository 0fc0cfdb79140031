"""Turn a regression and the user's question into one target a coefficient."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .arrays import Floats, Ints
from .dummies import Design
from .extract import Regression
from .instruments import Roles, assign_roles
from .problem import Problem
from .targets.base import Target
from .targets.instrumented import InstrumentedSign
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
        self.roles = Roles([], [])
        if regression.instrument is not None:
            self.roles = assign_roles(regression.exog, regression.instrument, regression.names)

    @property
    def n_units(self) -> int:
        return len(self.regression.rows)

    @cached_property
    def _exogenous(self) -> list[int]:
        return [c for c in range(len(self.regression.names)) if c not in self.roles.endogenous]

    @cached_property
    def design(self) -> Design:
        regression = self.regression
        root = np.sqrt(regression.live(regression.weights))
        if self.roles.endogenous:
            return Design(regression.exog[:, self._exogenous], root)
        factors = [term.columns for term in regression.terms if term.levels and term.n_factors == 1]
        return Design(regression.live(regression.exog), root, factors)

    def problem(self, column: int) -> Problem:
        regression, (endogenous, excluded) = self.regression, self.roles
        regressors = regression.exog[:, [column, *(c for c in endogenous if c != column)]]
        own = None if column in endogenous else self._exogenous.index(column)
        instruments = None
        if endogenous and regression.instrument is not None:
            instruments = regression.instrument[:, excluded]
            if own is not None:
                instruments = np.hstack([regressors[:, :1], instruments])
        return Problem(
            regression.live(regression.endog),
            regression.live(regressors),
            instruments,
            self.design.controls(without=own),
            self.settings.value,
        )

    def target(self, column: int) -> Target:
        problem = self.problem(column)
        return Sign(problem) if problem.instruments is None else InstrumentedSign(problem)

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
