"""What is kept of a statsmodels fit."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import RegressionResults
from statsmodels.sandbox.regression.gmm import IV2SLS

from ...design.arrays import Floats, Ints
from ...design.inference.levels import Levels
from ...support.process import silenced
from ..fitted import FittedModel
from ..row_wise import moving_terms
from . import reading
from .formulas import Formula

_FORMULA_ATTRIBUTES = ("formula", "design_info", "model_spec")


class StatsmodelsData(FittedModel):
    """The half of the adapter that reads. A refit needs no more."""

    library = "statsmodels"
    pickled = (
        *FittedModel.pickled,
        *("dtypes", "inverse_gram", "cov_type", "cov_kwds", "use_t", "method", "has_constant"),
        *("is_weighted", "covariance_matrix"),
    )
    right_side: Formula | None = None
    covariance_matrix: Floats | None = None

    @staticmethod
    def owns(results: Any) -> bool:
        return isinstance(reading.unwrap(results), RegressionResults)

    @staticmethod
    def coefficient_names(results: Any) -> list[str]:
        return [str(name) for name in reading.supported_model(reading.unwrap(results)).exog_names]

    @staticmethod
    def identity(results: Any) -> Any:
        return reading.unwrap(results)

    @staticmethod
    def params_of(results: Any) -> Floats:
        return np.asarray(reading.unwrap(results).params)

    @classmethod
    def state_of(cls, results: Any, tested: bool) -> bytes:
        own = vars(reading.unwrap(results))
        names = ("cov_params_default", "use_t", "df_resid", "df_resid_inference") * tested
        test = (np.asarray(own.get(name, ()), dtype=float).tobytes() for name in names)
        return b"".join([super().state_of(results, tested), *test])

    def __init__(self, results: Any, tested: bool) -> None:
        results = reading.unwrap(results)
        model = reading.supported_model(results)
        self.names = self.coefficient_names(results)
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
        self.params = np.asarray(results.params, dtype=float)
        self.inverse_gram = np.asarray(results.normalized_cov_params, dtype=float)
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
        self.call = self._described(type(model).__name__)
        self.held = self.moving()
        self.printed = reading.printed(results) if tested else []
        self.covariance_matrix = reading.covariance_matrix(results) if tested else None

    @cached_property
    def expressions(self) -> list[str]:
        return self.right_side.expressions(self.call.get("formula", "1")) if self.right_side else []

    def moving(self, rows: Ints | None = None) -> list[str]:
        """The formula's terms that change with the rows of `table`, as in `moving_terms`."""
        if self.right_side is None:
            return []
        return moving_terms(self.expressions, self.table, self.right_side.scope(), rows)

    def _described(self, estimator: str) -> dict[str, str]:
        call = {"estimator": f"statsmodels {estimator}"}
        if isinstance(self.formula.get("formula"), str):
            call["formula"] = " ".join(self.formula["formula"].split())
        if self.instrument is not None:
            call["instruments"] = ", ".join(self.instrument_names[:40])
        call["weights"] = self._source(self.given_weights) if self.is_weighted else "none"
        call["covariance"] = self.cov_type
        if self.cov_type.lower() in reading.LAGGED_COVARIANCES:
            call["covariance"] += f" (maxlags={self.cov_kwds.get('maxlags')})"
        if self.cov_type.lower() == "cluster":
            columns = np.asarray(self.cov_kwds["groups"]).reshape(len(self.endog), -1).T
            sources = (self._source(column, as_groups=True) for column in columns)
            call["covariance"] = "clustered by " + " and ".join(sources)
        return call | {"distribution": "t" if self.use_t else "normal"}

    def _source(self, values: Any, as_groups: bool = False) -> str:
        """The column of the data that these values came from. statsmodels keeps no name."""
        table = self.table
        if isinstance(table, pd.DataFrame) and len(table) == len(values) + len(self.lost):
            rows = np.delete(np.arange(len(table)), self.lost)[:: 1 + len(values) // 5000]
            wanted = values[:: 1 + len(values) // 5000]
            form = (lambda v: pd.factorize(v)[0]) if as_groups else np.asarray
            for name, column in table.items():
                own = column.iloc[rows].to_numpy()
                usable = pd.api.types.is_hashable(own[0]) if as_groups else own.dtype.kind in "fiu"
                if usable and np.array_equal(form(own), form(wanted)):
                    return str(name)
        return "an array that is not a column of the data"

    def __getstate__(self) -> dict[str, Any]:
        # patsy's design information cannot be pickled, so what it tells is taken first.
        unpicklable: dict[str, Any] = {"formula": {}, "right_side": None, "table": None}
        return {**vars(self), "levels": self.levels, "expressions": [], **unpicklable}

    @cached_property
    def levels(self) -> Levels | None:
        if self.right_side is None or not any(term.levels for term in self.terms):
            return Levels(len(self.names))
        try:
            with silenced():
                return self.right_side.levels(pd.DataFrame(self.table), self.lost, self.exog)
        except Exception:  # A formula runs the user's code, which may raise anything.
            return None
