"""What an audit keeps of a fit."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.sandbox.regression.gmm import IV2SLS

from ..arrays import Floats, Ints, column_norms
from ..dummies import constant_columns, dummy_families, dummy_supports
from ..levels import Levels
from ..process import silenced
from . import reading
from .formulas import Formula

_MOST_DEFAULT_LEVELS = 5
_FORMULA_ATTRIBUTES = ("formula", "design_info", "model_spec")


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
        if len(self.names) != model.exog.shape[1]:
            raise ValueError(
                f"The model has {len(self.names)} names for its {model.exog.shape[1]} columns. "
                "Give `exog_names` one name a column."
            )
        self.columns = list(getattr(model.data.orig_exog, "columns", self.names))
        self.outcome_name = str(model.endog_names)
        self.endog = reading.finite(model.endog, [self.outcome_name])
        if self.endog.ndim != 1:
            raise ValueError("The model has several outcomes. Fit and audit one outcome at a time.")
        self.exog = reading.finite(model.exog, self.names)
        self.dtypes = model.endog.dtype, model.exog.dtype
        self.instrument = reading.instrument_values(model) if isinstance(model, IV2SLS) else None
        self.instrument_names = reading.instrument_names(model) if isinstance(model, IV2SLS) else []
        self.given_weights = reading.given_weights(model)
        self.weights = reading.effective_weights(self.given_weights)
        self.rows: Ints = np.flatnonzero(self.weights > 0)
        self.params = np.asarray(results.params, dtype=float)
        self._inverse_gram = np.asarray(results.normalized_cov_params, dtype=float)
        self.labels = reading.row_labels(model)
        self.lost = reading.missing_positions(model)
        self.cov_type: str = results.cov_type
        self.cov_kwds = dict(results.cov_kwds)
        self.use_t = bool(results.use_t)
        self.method = "qr" if hasattr(model, "effects") else "pinv"
        self.has_constant = bool(model.k_constant)
        self.is_weighted = reading.is_weighted(model)
        self.is_pandas = model.data.row_labels is not None
        self.table = reading.source_table(model)
        self.formula = {
            name: getattr(model.data, name)
            for name in _FORMULA_ATTRIBUTES
            if vars(model.data).get(name) is not None
        }
        spec = self.formula.get("model_spec") or self.formula.get("design_info")
        whole = spec is not None and len(spec.column_names) == len(self.names)
        self.right_side = Formula.of(spec) if whole else None
        self.terms = self.right_side.terms() if self.right_side else []

    def __getstate__(self) -> dict[str, Any]:
        # patsy's design information cannot be pickled, so what it tells is taken first.
        unpicklable: dict[str, Any] = {"formula": {}, "right_side": None, "table": None}
        return {**vars(self), "levels": self.levels, **unpicklable}

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The formula's data, the lost rows included."""
        return pd.DataFrame(self.table)

    @cached_property
    def levels(self) -> Levels | None:
        """The columns that go with emptied levels; None if the data no longer tell."""
        if self.right_side is None or not any(term.levels for term in self.terms):
            return Levels(len(self.names))
        try:
            with silenced():
                return self.right_side.levels(self.frame, self.lost, self.exog)
        except Exception:  # A formula runs the user's code, which may raise anything.
            return None

    def live(self, values: Floats) -> Floats:
        """The rows of positive weight."""
        return values if len(self.rows) == len(values) else values[self.rows]

    @cached_property
    def _outcome_length(self) -> float:
        return float(column_norms((np.sqrt(self.weights) * self.endog)[:, None])[0])

    @cached_property
    def _column_lengths(self) -> Floats:
        return np.sqrt(np.einsum("i,ij,ij->j", self.weights, self.exog, self.exog))

    def agrees(self, column: int, first: float, second: float, tolerance: float = 1e-6) -> bool:
        """Whether two values of a coefficient differ by rounding alone."""
        noise = 1e-11 * self._outcome_length / max(self._column_lengths[column], 1e-150)
        return bool(abs(first - second) <= tolerance * abs(second) + noise < np.inf)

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
        """The clusters of a cluster covariance, one column for each of its terms."""
        if self.cov_type.lower() != "cluster":
            return None
        return reading.cluster_terms(self.cov_kwds["groups"], len(self.endog))
