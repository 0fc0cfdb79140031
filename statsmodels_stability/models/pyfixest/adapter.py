"""A pyfixest fit behind the adapter interface."""

from dataclasses import asdict
from typing import Any

import numpy as np

from ...design.arrays import Floats
from ...design.inference import Covariance
from ...support.process import silenced
from ..absorbing import AbsorbingFit, codes_of, comes_from, positions_in
from ..fitted import Refit, Subsample
from .columns import check_scales, raw_columns, used_context
from .covariance import covariance, describe


class PyfixestFit(AbsorbingFit):
    """`feols`. pyfixest discards the data's index, so rows are labelled by their positions."""

    library = "pyfixest"
    pickled = (*AbsorbingFit.pickled, "data", "options", "demeaner", "clusters")

    def __init__(self, results: Any, tested: bool) -> None:
        _check_readable(results)
        self.read_figures(results, tested)
        self.options = _options(results)
        self.demeaner = type(results._demeaner).__name__, asdict(results._demeaner)
        with silenced():
            frame = raw_columns(results, self.options["context"])
        check_scales(results)
        self.outcome_name, self.endog = str(frame.columns[0]), frame.iloc[:, 0].to_numpy(copy=True)
        self.exog = np.ascontiguousarray(frame[self.names])
        self.instrument_names = list(map(str, results._coefnames_z)) if results._is_iv else []
        self.instrument = frame[self.instrument_names].to_numpy() if results._is_iv else None
        self.weights = self.given_weights = np.array(results._weights, dtype=float).ravel()
        self.table, self.labels, self.is_pandas = results._data, results._data.index, False
        self.lost = np.array(sorted(results._na_index), dtype=np.intp)

        clustered_by = list(results._clustervar or [])
        if len(clustered_by) > 2 or not set(clustered_by) <= set(self.table.columns):
            raise ValueError("Cluster by one or two columns of the fitted data, and fit again.")
        self.clusters = codes_of(self.table[name] for name in clustered_by)
        used = [results._fml, results._weights_name or "", *clustered_by]
        used += map(str, (self.options["vcov_kwargs"] or {}).values())
        self.data = self.table[[c for c in self.table if any(str(c) in u for u in used)]].copy()
        self.effects = None
        if results._has_fixef:
            # Their order varies between sessions.
            order = np.argsort(list(results._fe.columns))
            self.effects = codes_of(results._fe.iloc[:, place] for place in order)
        self.call = {"estimator": "pyfixest feols", "formula": results._fml}
        self.call |= {"weights": results._weights_name} if results._weights_name else {}
        self.call["covariance"] = describe(self.options)

    @staticmethod
    def owns(results: Any) -> bool:
        return comes_from(results, "pyfixest")

    @staticmethod
    def coefficient_names(results: Any) -> list[str]:
        kind = type(results).__name__
        if kind == "FixestMulti":
            raise TypeError("These are several models. Audit each of `results.to_list()`.")
        if kind not in ("Feols", "Feiv") or results._method != "feols":
            raise TypeError(
                f"Of pyfixest's estimators only `feols` is covered, and this is a {kind} made by "
                f"{getattr(results, '_method', 'another')!r}. Fit the model with `feols`."
            )
        return [str(name) for name in results._coefnames]

    @staticmethod
    def params_of(results: Any) -> Floats:
        return np.ravel(results._beta_hat)

    @staticmethod
    def test_of(results: Any) -> tuple[Floats, float]:
        return np.array(results._vcov, dtype=float), float(results._df_t)

    def covariance(self) -> Covariance:
        return covariance(self.options, self.clusters, self.effects)

    def refit(self, kept: Subsample) -> Refit:
        import pyfixest

        kind, settings = self.demeaner
        demeaner = getattr(pyfixest.demeaners, kind)(**settings)
        results = pyfixest.feols(data=self.data.iloc[kept.rows], demeaner=demeaner, **self.options)
        return Refit(results, positions_in(self.names, self.coefficient_names(results)))


def _check_readable(results: Any) -> None:
    if not PyfixestFit.coefficient_names(results):
        raise ValueError("The model has only fixed effects, so there is no coefficient to audit.")
    if not all(hasattr(results, name) for name in ("_demeaner", "_na_index")):
        raise TypeError("This version of pyfixest is not covered. Fit with pyfixest 0.60.")
    if not (hasattr(results, "_data") and hasattr(results, "_X")):
        raise ValueError(
            "The results hold no data. Fit again without `lean=True` or `store_data=False`."
        )
    if results._sample_split_var is not None:
        raise ValueError(
            "A fit made with `split` or `fsplit` does not record which rows it had. Select the "
            "rows yourself, and fit again."
        )


def _options(results: Any) -> dict[str, Any]:
    """The arguments of `feols` that repeat the fit."""
    vcov, by = results._vcov_type_detail, results._clustervar
    lags = {key: getattr(results, f"_{key}", None) for key in ("lag", "time_id", "panel_id")}
    return {
        "fml": results._fml,
        "vcov": {vcov: "+".join(by)} if by else vcov,
        "vcov_kwargs": {key: value for key, value in lags.items() if value is not None} or None,
        "weights": results._weights_name,
        "weights_type": results._weights_type,
        "ssc": dict(results._ssc_dict),
        "fixef_rm": "singleton" if results._drop_singletons else "none",
        "collin_tol": results._collin_tol,
        "drop_intercept": results._drop_intercept,
        "solver": results._solver,
        "context": used_context(results),
    }
