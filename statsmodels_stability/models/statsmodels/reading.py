"""Take arrays, labels and terms from a fitted model, and refuse what cannot be audited."""

import copy
import math
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import OLS, WLS, RegressionResults
from statsmodels.sandbox.regression.gmm import IV2SLS

from ...design.arrays import Floats, Ints
from ...design.inference.cutoff import Printed
from ...support.process import silenced

LAGGED_COVARIANCES = ("hac", "hac-panel", "hac-groupsum", "nw-panel", "nw-groupsum")


def unwrap(results: Any) -> Any:
    """The results object that statsmodels' wrapper, if there is one, stands for."""
    return getattr(results, "_results", results)


def supported_model(results: Any) -> Any:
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
    if not all(hasattr(results, name) for name in ("cov_type", "normalized_cov_params")):
        raise TypeError(
            f"{type(results).__name__} does not hold a least-squares estimate. Audit an OLS, WLS "
            "or IV2SLS fit instead."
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


def finite(values: Any, names: list[str]) -> Floats:
    array = np.asarray(values, dtype=float)
    bad = ~np.isfinite(array.reshape(len(array), -1))
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"{names[min(column, len(names) - 1)]!r} has a missing or infinite value at "
            f"row position {row}. Remove such rows (`missing='drop'` removes NaN) and fit again."
        )
    return array


def instrument_names(model: Any) -> list[str]:
    given = model.instrument
    names = getattr(getattr(given, "design_info", None), "column_names", None)
    unnamed = [f"instrument {column}" for column in range(np.shape(given)[1])]
    return [str(name) for name in getattr(given, "columns", names or unnamed)]


def instrument_values(model: Any) -> Floats:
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
        return finite(values, instrument_names(model))
    except ValueError as error:
        raise ValueError(f"In `instrument`: {str(error).split('. ')[0]}. {remedy}") from None


def given_weights(model: Any) -> Any:
    """The weights in the user's own type. OLS keeps any that it is given, and ignores them."""
    weights = np.broadcast_to(model.weights if is_weighted(model) else 1.0, len(model.endog))
    if (finite(weights, ["weights"]) < 0).any() or not weights.any():
        raise ValueError(
            "Weights must be non-negative and not all zero. Correct them and fit again."
        )
    return weights


def is_weighted(model: Any) -> bool:
    return isinstance(model, WLS) and not isinstance(model, OLS)


def effective_weights(given: Any) -> Floats:
    """The weights that the fit used: NumPy takes the root of `int8` to three digits."""
    if given.dtype.itemsize >= 8:
        return np.asarray(given, dtype=float)
    return np.sqrt(given).astype(float) ** 2


def missing_positions(model: Any) -> Ints:
    """The positions, in the data as given, of the rows that were lost to missing values."""
    return np.asarray(getattr(model.data, "missing_row_idx", []), dtype=np.intp)


def source_table(model: Any) -> Any:
    """The formula's data, or else a data frame of regressors; None for plain arrays."""
    table = getattr(model.data, "frame", model.data.orig_exog)
    table = table.to_pandas() if hasattr(table, "to_pandas") else table
    return table if hasattr(table, "keys") else None


def cluster_terms(groups: Any, n_rows: int) -> Ints:
    """Cluster codes, one column a dimension and then any intersection, as statsmodels finds them.

    Missing labels form one cluster in each dimension, and one apiece in the intersection.
    """
    labels = np.asarray(groups).reshape(n_rows, -1)
    terms = [np.unique(column, return_inverse=True)[1] for column in labels.T]
    if len(terms) == 2:
        cells = terms[0] * (terms[1].max() + 1) + terms[1]
        terms.append(np.where(pd.isna(labels).any(axis=1), -1 - np.arange(n_rows), cells))
    return np.column_stack([pd.factorize(codes)[0] for codes in terms])


def row_labels(model: Any) -> pd.Index:
    """The index of the rows fitted; for arrays, their positions before missing rows went."""
    if model.data.row_labels is not None:
        return model.data.row_labels
    missing = missing_positions(model)
    return pd.Index(np.delete(np.arange(len(model.endog) + len(missing)), missing))


def printed(results: Any) -> list[Printed]:
    """What the results print for each coefficient. NaN if that is not what they would compute."""
    results = copy.copy(unwrap(results))
    results._cache = dict(results._cache)  # Reading must not fill the user's cache.
    df = getattr(results, "df_resid_inference", results.df_resid) if results.use_t else math.inf
    with silenced():
        errors = np.sqrt(np.diag(results.cov_params()))
        cached = {name: np.asarray(getattr(results, name)) for name in ("bse", "pvalues")}
    errors = np.where(np.isclose(cached["bse"], errors, 1e-9, 0), errors, np.nan)
    found = [Printed(float(b), float(se), df) for b, se in zip(results.params, errors, strict=True)]
    # Older SciPy computes the p-values of single-precision data in single precision.
    close = {"rel_tol": 1e-4 if results.params.dtype == np.float32 else 1e-9, "abs_tol": 1e-9}
    return [
        figures
        if results.df_resid > 0 and math.isclose(figures.pvalue(0), shown, **close)
        else figures._replace(error=math.nan)
        for figures, shown in zip(found, cached["pvalues"], strict=True)
    ]


def covariance_matrix(results: Any) -> Floats:
    results = copy.copy(unwrap(results))
    results._cache = dict(results._cache)
    with silenced():
        return np.asarray(results.cov_params(), dtype=float)
