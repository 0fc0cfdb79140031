"""What an audit keeps of a fit."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import (
    OLS,
)
from statsmodels.sandbox.regression.gmm import IV2SLS

from ..arrays import Floats, Ints
from ..dummies import constant_columns, dummy_families, dummy_supports
from . import reading

_MOST_DEFAULT_LEVELS = 5
_FORMULA_ATTRIBUTES = ("formula", "design_info", "model_spec", "frame")


class Regression:
    """The design matrices, labels and covariance choice of a fit, without the results object.

    Attributes
    ----------
    rows
        Positions of the rows with positive weight. Only they can matter.
    labels
        The user's label for each row of `exog`.
    """

    def __init__(self, results: Any) -> None:
        results = reading.unwrap(results)
        model = reading.supported_model(results)
        self.names = [str(name) for name in model.exog_names]
        self.columns = list(getattr(model.data.orig_exog, "columns", self.names))
        self.outcome_name = str(model.endog_names)
        self.endog = reading.finite(model.endog, [self.outcome_name])
        if self.endog.ndim != 1:
            raise ValueError("The model has several outcomes. Fit and audit one outcome at a time.")
        self.exog = reading.finite(model.exog, self.names)
        self.instrument = reading.instrument_values(model) if isinstance(model, IV2SLS) else None
        self.instrument_names = reading.instrument_names(model) if isinstance(model, IV2SLS) else []
        self.weights = reading.row_weights(model)
        self.rows: Ints = np.flatnonzero(self.weights > 0)
        self.params = np.asarray(results.params, dtype=float)
        self._inverse_gram = np.asarray(results.normalized_cov_params, dtype=float)
        self.labels = reading.row_labels(model)
        self.terms = reading.formula_terms(model)
        self.cov_type: str = results.cov_type
        self.cov_kwds = dict(results.cov_kwds)
        self.df_resid = float(results.df_resid)
        self.use_t = bool(results.use_t)
        self.has_constant = bool(model.k_constant)
        self.is_weighted = not isinstance(model, OLS)
        self.is_pandas = model.data.row_labels is not None
        self.formula = {
            name: getattr(model.data, name)
            for name in _FORMULA_ATTRIBUTES
            if name in vars(model.data)
        }

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "formula": {}}  # patsy's design information cannot be pickled.

    def live(self, values: Floats) -> Floats:
        """The rows of positive weight."""
        return values if len(self.rows) == len(values) else values[self.rows]

    @cached_property
    def _outcome_length(self) -> float:
        return float(np.sqrt(self.weights @ self.endog**2))

    @cached_property
    def _column_lengths(self) -> Floats:
        return np.sqrt(np.einsum("i,ij,ij->j", self.weights, self.exog, self.exog))

    def agrees(self, column: int, estimate: float) -> bool:
        """Whether statsmodels' coefficient is, but for rounding, the accurate `estimate`."""
        slack = 1e-6 * abs(estimate) * self._column_lengths[column] + 1e-11 * self._outcome_length
        return bool(abs(self.params[column] - estimate) * self._column_lengths[column] <= slack)

    def contradicts(self, column: int, estimate: float, rank: int) -> bool:
        """Whether statsmodels' coefficient is far from `estimate` though it lost no precision."""
        squared_condition = np.trace(self._inverse_gram) * np.sum(self._column_lengths**2)
        accurate = self.df_resid == len(self.endog) - rank and 0 < squared_condition < 1e11
        far = abs(self.params[column] - estimate) > 1e-3 * abs(estimate)
        return bool(accurate and far and not self.agrees(column, estimate))

    def plainly_differs(self, column: int, value: float) -> bool:
        """Whether the fit alone shows that the coefficient is identified and not at `value`."""
        variances = np.diag(self._inverse_gram)
        if not (variances[column] > 0 and (variances * self._column_lengths**2).max() < 1e12):
            return False
        influence = self.weights * (self.exog @ self._inverse_gram[column])
        identified = self.instrument is not None or abs(influence @ self.exog[:, column] - 1) < 1e-9
        distance = abs(self.params[column] - value) / np.sqrt(variances[column])
        return bool(identified and distance > 1e-6 * self._outcome_length)

    def default_columns(self) -> list[int]:
        """Every column but the intercept and the levels of large categoricals."""
        exog = self.live(self.exog)
        skipped = set(np.flatnonzero(constant_columns(exog)).tolist())
        for term in self.terms:
            if max(term.levels, default=0) > _MOST_DEFAULT_LEVELS:
                skipped.update(term.columns)
        if not self.terms:
            supports = dummy_supports(exog)
            for family in dummy_families(supports, len(exog)):
                omitted = sum(len(supports[column]) for column in family) < len(exog)
                if len(family) + omitted > _MOST_DEFAULT_LEVELS:
                    skipped.update(family)
        return [column for column in range(len(self.names)) if column not in skipped]

    def cluster_codes(self) -> Ints | None:
        """The clusters of a cluster covariance, one column a dimension."""
        if self.cov_type.lower() != "cluster":
            return None
        groups = np.asarray(self.cov_kwds["groups"]).reshape(len(self.endog), -1)
        return np.column_stack([pd.factorize(column)[0] for column in groups.T])
