"""Turn a regression and the user's question into one target a coefficient."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .arrays import Floats, Ints, Partition
from .dummies import Design
from .extract.refitting import pvalues_of, pvalues_without
from .extract.regression import Regression
from .grouping import resolve_groups
from .inference import COVARIANCES, Inference
from .instruments import Roles, assign_roles
from .precision import check_precision
from .problem import Problem
from .targets.base import Target
from .targets.instrumented import InstrumentedSign
from .targets.sign import Sign
from .targets.significance import Significance, SignificantReversal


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

    def __init__(self, results: Any, settings: Settings, groups: Any = None) -> None:
        self.regression = regression = Regression(results)
        self.settings = settings
        self.roles = Roles([], [])
        if regression.instrument is not None:
            self.roles = assign_roles(regression.exog, regression.instrument, regression.names)
        self.grouping = None if groups is None else resolve_groups(groups, results, regression)
        self.unit_of_row: Ints = np.full(len(regression.endog), -1)
        self.unit_of_row[regression.rows] = np.arange(len(regression.rows))
        self._units = None
        if self.grouping:
            self.unit_of_row = self.grouping.codes
            self._units = Partition(self.unit_of_row[regression.rows])
        self.n_units = int(self.unit_of_row.max()) + 1
        tested = settings.target != "sign"
        self._inference = self._build_inference() if tested else None
        self.pvalues = pvalues_of(results, settings.value) if tested else {}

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
            self._units,
        )

    def target(self, column: int) -> Target:
        problem = self.problem(column)
        check_precision(problem, self.regression.names[column])
        if self.regression.contradicts(column, problem.full_fit.estimate, problem.rank):
            raise ValueError(
                "The model's arrays no longer give its coefficients, so they have changed since "
                "the fit. Fit the model again."
            )
        sign = Sign(problem) if problem.instruments is None else InstrumentedSign(problem)
        if self._inference is None:
            return sign
        regression, name = self.regression, self.regression.names[column]
        pvalue = self.pvalues.get(name, math.nan)
        if problem.full_fit.identified:
            _check_test(regression, problem, column, pvalue)

        def pvalue_without(units: Ints) -> float:
            found = pvalues_without(regression, self.positions(units), self.settings.value)
            return found.get(name, math.nan)

        kind = Significance if self.settings.target == "significance" else SignificantReversal
        return kind(sign, self._inference, pvalue_without, pvalue)

    def positions(self, units: Ints) -> Ints:
        """The rows of the design matrix that make up some units."""
        if self.grouping is None:
            return self.regression.rows[units]
        return np.flatnonzero(np.isin(self.unit_of_row, units))

    def labels(self, units: Ints) -> pd.Index:
        if self.grouping is None:
            return self.regression.labels[self.positions(units)]
        return self.grouping.labels[units]

    def row_weights(self, kept: Floats) -> Floats:
        """Unit weights as one weight for each row of the design matrix."""
        return np.append(kept, 1.0)[self.unit_of_row]

    def _build_inference(self) -> Inference:
        regression = self.regression
        cov_type = next((c for c in COVARIANCES if c.lower() == regression.cov_type.lower()), None)
        if cov_type is None:
            raise ValueError(
                f"Significance cannot be audited under cov_type={regression.cov_type!r}: "
                "dropping rows from it is not well defined here. Refit with nonrobust, HC0 to HC3 "
                "or cluster errors, or audit `target='sign'`, which works with any covariance."
            )
        return Inference(
            cov_type,
            regression.use_t,
            self.settings.alpha,
            len(regression.names) if regression.instrument is None else None,
            self.unit_of_row,
            regression.rows,
            regression.cluster_codes(),
            regression.cov_kwds.get("use_correction", True),
            regression.cov_kwds.get("adjust_df", True),
        )


def _check_test(regression: Regression, problem: Problem, column: int, pvalue: float) -> None:
    name = regression.names[column]
    if math.isnan(pvalue):
        raise ValueError(
            f"statsmodels gives no p-value for {name!r}, so it has no significance to audit. "
            "Choose another covariance, or audit `target='sign'`."
        )
    same_df = regression.df_resid == len(regression.endog) - problem.rank
    if not (same_df and regression.agrees(column, problem.full_fit.estimate)):
        raise ValueError(
            f"statsmodels' test of {name!r} has lost precision to the scales or near-collinearity "
            "of the columns. Rescale them or drop the redundant ones, and fit again."
        )
