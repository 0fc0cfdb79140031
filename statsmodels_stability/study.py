"""Turn a regression and the user's question into one target a coefficient."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .arrays import Floats, Ints, Partition
from .dummies import Design
from .extract.refitting import Subsample, printed, printed_on
from .extract.regression import Regression
from .grouping import resolve_groups, units_of_lost_rows
from .inference import COVARIANCES, Inference, Printed
from .instruments import Roles, assign_roles
from .levels import ColumnCount, Levels
from .precision import check_precision
from .problem import Problem
from .reproduction import LEAST_DOUBT, check_estimate, check_test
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
        self.grouping = None if groups is None else resolve_groups(groups, regression)
        self.unit_of_row: Ints = np.full(len(regression.endog), -1)
        self.unit_of_row[regression.rows] = np.arange(len(regression.rows))
        self._units = None
        if self.grouping:
            self.unit_of_row = self.grouping.codes
            self._units = Partition(self.unit_of_row[regression.rows])
        self.n_units = int(self.unit_of_row.max()) + 1
        self.unit_of_lost = units_of_lost_rows(self.grouping, regression)
        tested = settings.target != "sign"
        self.inference = self._build_inference() if tested else None
        self.printed = printed(results) if tested else []

    def pvalue(self, column: int) -> float | None:
        """The fit's own, if a test is audited."""
        return self.printed[column].pvalue(self.settings.value) if self.printed else None

    @cached_property
    def reprinted(self) -> list[Printed]:
        """The figures of a refit that drops nothing."""
        return printed_on(self.regression, self.subsample(np.zeros(0, dtype=np.intp)))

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

    def share(self) -> None:
        """Do the work that coefficients share, so that no worker repeats it."""
        self.design  # noqa: B018
        if self.inference:
            self.reprinted  # noqa: B018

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
        """The conclusion about one coefficient, once the fit's figures for it are reproduced."""
        problem, regression = self.problem(column), self.regression
        check_precision(problem, regression.names[column])
        estimate = problem.full_fit.estimate
        check_estimate(regression, column, estimate, lambda: self.reprinted[column])
        sign = Sign(problem) if problem.instruments is None else InstrumentedSign(problem)
        if self.inference is None:
            return sign
        shown, doubt = self.printed[column], LEAST_DOUBT
        if problem.full_fit.identified:
            with np.errstate(all="ignore"):
                own = self.inference.fresh(problem, np.ones(problem.n_units))
            doubt = check_test(regression, column, estimate, own, shown, self.reprinted[column])

        def rerun(units: Ints) -> Printed:
            return printed_on(regression, self.subsample(units))[column]

        kind = Significance if self.settings.target == "significance" else SignificantReversal
        significant = shown.pvalue(self.settings.value) < self.settings.alpha
        return kind(sign, self.inference, rerun, significant, doubt)

    def textbook_error(self, column: int) -> float | None:
        """The right standard error, where statsmodels clusters a two-stage fit wrongly."""
        if not (self.inference and self.inference.clusterings and self.roles.endogenous):
            return None
        problem = self.problem(column)
        with np.errstate(all="ignore"):
            return self.inference.fresh(problem, np.ones(problem.n_units), projected=True).error

    def subsample(self, units: Ints) -> Subsample:
        """What the user's call is given once some units are dropped."""
        rows = np.delete(np.arange(len(self.unit_of_row)), self.positions(units))
        return Subsample(rows, ~np.isin(self.unit_of_lost, units))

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
        corrected, levels = regression.cov_kwds.get("use_correction", True), regression.levels
        if levels is None and cov_type == "cluster" and corrected:
            raise ValueError(
                "The cluster correction counts the formula's columns, and its categoricals cannot "
                "be evaluated again: the data have changed since the fit, or they use variables "
                "from outside the data. Put each in a column of the data, and fit again."
            )
        levels = levels or Levels(len(regression.names))
        n_columns = ColumnCount(levels, self.unit_of_row, self.unit_of_lost)
        return Inference(
            cov_type,
            regression.use_t,
            self.settings.alpha,
            n_columns if regression.instrument is None else None,
            self.unit_of_row,
            regression.rows,
            regression.cluster_codes(),
            corrected,
            regression.cov_kwds.get("adjust_df", True),
        )
