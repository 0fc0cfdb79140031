"""Read a fitted model. This is the only code that knows statsmodels' internals."""

import warnings
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.regression.linear_model import (
    OLS,
    WLS,
    RegressionResults,
    RegressionResultsWrapper,
)
from statsmodels.sandbox.regression.gmm import IV2SLS

from .arrays import Floats, Ints
from .dummies import dummy_families, dummy_supports
from .span import independent_columns

_MOST_DEFAULT_LEVELS = 5
_FORMULA_ATTRIBUTES = ("formula", "design_info", "model_spec", "frame")
_COVARIANCE_ARGUMENTS = ("maxlags", "weights_func", "use_correction", "scale")


class Term(NamedTuple):
    """A term of the formula: its columns, and the number of levels of each categorical in it."""

    columns: list[int]
    levels: list[int]
    n_factors: int


def unwrap(results: Any) -> Any:
    """The results object that statsmodels' wrapper, if there is one, stands for."""
    return getattr(results, "_results", results)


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
        results = unwrap(results)
        model = _supported_model(results)
        self.names = [str(name) for name in model.exog_names]
        self.columns = list(getattr(model.data.orig_exog, "columns", self.names))
        self.outcome_name = str(model.endog_names)
        self.endog = _finite(model.endog, [self.outcome_name])
        if self.endog.ndim != 1:
            raise ValueError("The model has several outcomes. Fit and audit one outcome at a time.")
        self.exog = _finite(model.exog, self.names)
        self.instrument = _instrument(model) if isinstance(model, IV2SLS) else None
        self.instrument_names = _instrument_names(model) if isinstance(model, IV2SLS) else []
        self.weights = _weights(model)
        self.rows: Ints = np.flatnonzero(self.weights > 0)
        self.params = np.asarray(results.params, dtype=float)
        self._inverse_gram = np.diag(np.asarray(results.normalized_cov_params, dtype=float))
        self._reported_rank = getattr(model, "rank", None)
        self.labels = _row_labels(model)
        self.terms = _terms(model)
        self.cov_type: str = results.cov_type
        self.cov_kwds = dict(results.cov_kwds)
        self.df_resid = float(results.df_resid)
        self.use_t = bool(results.use_t)
        self.has_constant = bool(model.k_constant)
        self.is_weighted = not isinstance(model, OLS)
        self.is_pandas = model.data.row_labels is not None
        self._formula = {
            name: getattr(model.data, name)
            for name in _FORMULA_ATTRIBUTES
            if name in vars(model.data)
        }

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_formula": {}}  # patsy's design information cannot be pickled.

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

    def plainly_differs(self, column: int, value: float) -> bool:
        """Whether the fit alone shows that the coefficient is identified and not at `value`."""
        well_conditioned = (self._inverse_gram * self._column_lengths**2).max() < 1e12
        distance = abs(self.params[column] - value) / np.sqrt(self._inverse_gram[column])
        return bool(
            self._reported_rank == len(self.names)
            and well_conditioned
            and distance > 1e-6 * self._outcome_length
        )

    def default_columns(self) -> list[int]:
        """Every column but the intercept and the levels of large categoricals."""
        exog = self.live(self.exog)
        skipped = set(np.flatnonzero((exog == exog[0]).all(axis=0) & (exog[0] != 0)).tolist())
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

    def pvalues(self, dropped_rows: Ints, value: float) -> dict[str, float]:
        """statsmodels' p-values against `value` without some rows; none if it cannot test."""
        if len(self.endog) - len(dropped_rows) < 2:
            return {}
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                return pvalues_of(self.refit(dropped_rows), value)
            except (ValueError, ZeroDivisionError):  # LinAlgError is a ValueError.
                return {}

    def refit(self, dropped_rows: Ints) -> Any:
        """The same model and covariance, fitted by statsmodels on the other rows."""
        kept = np.delete(np.arange(len(self.endog)), dropped_rows)
        if not self.weights[kept].any():
            raise ValueError("Every row is dropped, so there is nothing left to refit.")
        columns: Ints = np.arange(len(self.names))
        if self.instrument is not None:
            # IV2SLS cannot solve a singular system, so columns that add nothing are left out.
            columns = independent_columns(self.exog[kept])
            instrument = self.instrument[kept][:, independent_columns(self.instrument[kept])]
            if instrument.shape[1] < len(columns):
                raise ValueError("The remaining rows have too few instruments for IV2SLS to fit.")
        endog, exog = self.endog[kept], self.exog[np.ix_(kept, columns)]
        if self.is_pandas:
            endog = pd.Series(endog, self.labels[kept], name=self.outcome_name)
            exog = pd.DataFrame(exog, self.labels[kept], [self.columns[c] for c in columns])
        if self.instrument is not None:
            model = IV2SLS(endog, exog, instrument)
        elif self.is_weighted:
            model = WLS(endog, exog, self.weights[kept], hasconst=self.has_constant)
        else:
            model = OLS(endog, exog, hasconst=self.has_constant)
        if not self.is_pandas:
            model.data.xnames, model.data.ynames = (
                [self.names[c] for c in columns],
                self.outcome_name,
            )
        if self.instrument is not None:
            if self.cov_type == "nonrobust":
                fitted = model.fit()
                unwrap(fitted).use_t = self.use_t
                return fitted
            robust = model.fit().get_robustcov_results(
                self.cov_type, self.use_t, **self._covariance(kept)
            )
            return RegressionResultsWrapper(robust)
        for name, value in self._formula.items():
            setattr(model.data, name, value)
        if self._formula:
            model.formula = self._formula["formula"]
        with warnings.catch_warnings():
            # Emptied dummies are expected here, and the fit handles them.
            warnings.filterwarnings("ignore", "The design matrix is rank-deficient")
            return model.fit(
                cov_type=self.cov_type, cov_kwds=self._covariance(kept), use_t=self.use_t
            )

    def _covariance(self, kept: Ints) -> dict[str, Any]:
        given = self.cov_kwds
        arguments = {name: given[name] for name in _COVARIANCE_ARGUMENTS if name in given}
        for name in ("groups", "time"):
            if given.get(name) is not None:
                arguments[name] = np.asarray(given[name])[kept]
        if "groups" in given or "time" in given:
            arguments["df_correction"] = given["adjust_df"]
        return arguments


def pvalues_of(results: Any, value: float) -> dict[str, float]:
    """Two-sided p-values against `value`, by the fit's own covariance and distribution."""
    results = unwrap(results)
    if results.df_resid <= 0:
        return {}
    with np.errstate(all="ignore"):
        t = np.abs((results.params - value) / np.sqrt(np.diag(results.cov_params())))
    df = getattr(results, "df_resid_inference", results.df_resid)
    tails = special.stdtr(df, -t) if results.use_t else special.ndtr(-t)
    return dict(zip(map(str, results.model.exog_names), (2 * tails).tolist(), strict=True))


def is_auditable(results: Any) -> bool:
    try:
        _supported_model(unwrap(results))
    except TypeError:
        return False
    return True


def _supported_model(results: Any) -> Any:
    if not isinstance(results, RegressionResults):
        raise TypeError(
            "Expected the results of a fitted OLS, WLS or IV2SLS model, not "
            f"{type(results).__name__}. Fit one first, as in `smf.ols(formula, data).fit()`."
        )
    model = results.model
    kind = next((kind for kind in (OLS, IV2SLS) if isinstance(model, kind)), WLS)
    if not isinstance(model, kind) or type(model).whiten is not kind.whiten:
        raise TypeError(
            f"{type(model).__name__} is not least squares on independent rows, so dropping rows "
            "from it is not covered. Audit an OLS, WLS or IV2SLS fit instead."
        )
    if getattr(results, "regularized", False):
        raise TypeError(
            "A regularised fit is not least squares. Fit the selected columns with `fit()` and "
            "audit that."
        )
    if model.exog is None or model.endog is None:
        raise ValueError(
            "The model holds no data, as after `remove_data()`. Fit it again and audit that."
        )
    return model


def _finite(values: Any, names: list[str]) -> Floats:
    array = np.asarray(values, dtype=float)
    bad = ~np.isfinite(array.reshape(len(array), -1))
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"{names[min(column, len(names) - 1)]!r} has a missing or infinite value at "
            f"row position {row}. Remove such rows (`missing='drop'` removes NaN) and fit again."
        )
    return array


def _instrument_names(model: Any) -> list[str]:
    given = model.instrument
    names = getattr(getattr(given, "design_info", None), "column_names", None)
    unnamed = [f"instrument {column}" for column in range(np.shape(given)[1])]
    return [str(name) for name in getattr(given, "columns", names or unnamed)]


def _instrument(model: Any) -> Floats:
    given, labels = model.instrument, model.data.row_labels
    remedy = "Drop incomplete rows from one data frame, build all three from it and fit again."
    if len(given) != len(model.endog):
        raise ValueError(
            f"`instrument` has {len(given)} rows and `exog` has {len(model.endog)}. {remedy}"
        )
    if isinstance(given, pd.DataFrame) and labels is not None and not given.index.equals(labels):
        # A bare range says nothing about the rows, unless the other index is a shuffle of it.
        unlabelled = (
            given.index.equals(pd.RangeIndex(len(given))),
            labels.equals(pd.RangeIndex(len(given))),
        )
        if not any(unlabelled) or given.index.isin(labels).all():
            raise ValueError(
                "The rows of `instrument` do not match those of `exog`: the indexes differ. "
                + remedy
            )
    try:
        values = given.to_numpy(float, na_value=np.nan) if hasattr(given, "to_numpy") else given
        return _finite(values, _instrument_names(model))
    except ValueError as error:
        raise ValueError(f"In `instrument`: {str(error).split('. ')[0]}. {remedy}") from None


def _weights(model: Any) -> Floats:
    weights = _finite(
        np.broadcast_to(getattr(model, "weights", 1.0), len(model.endog)), ["weights"]
    )
    if (weights < 0).any() or not weights.any():
        raise ValueError(
            "Weights must be non-negative and not all zero. Correct them and fit again."
        )
    return weights


def _missing(model: Any) -> Ints:
    return np.asarray(getattr(model.data, "missing_row_idx", []), dtype=np.intp)


def missing_positions(results: Any) -> Ints:
    """The positions, in the data as given, of the rows that were lost to missing values."""
    return _missing(unwrap(results).model)


def source_table(results: Any) -> Any:
    """The formula's data, or else a data frame of regressors; None for plain arrays."""
    data = unwrap(results).model.data
    table = getattr(data, "frame", data.orig_exog)
    return table if hasattr(table, "keys") else None


def _row_labels(model: Any) -> pd.Index:
    """The index of the rows fitted; for arrays, their positions before missing rows went."""
    if model.data.row_labels is not None:
        return model.data.row_labels
    missing = _missing(model)
    return pd.Index(np.delete(np.arange(len(model.endog) + len(missing)), missing))


def _terms(model: Any) -> list[Term]:
    spec = vars(model.data).get("model_spec") or vars(model.data).get("design_info")
    if spec is None or list(spec.column_names) != list(model.exog_names):
        return []
    if hasattr(spec, "factor_infos"):  # patsy
        levels = {f: info.categories for f, info in spec.factor_infos.items()}
    else:  # formulaic
        levels = {f: state.levels for f, state in spec.factor_contrasts.items()}
    return [
        Term(
            list(range(columns.start, columns.stop)),
            [len(levels[factor]) for factor in term.factors if levels.get(factor) is not None],
            len(term.factors),
        )
        for term, columns in spec.term_slices.items()
    ]
