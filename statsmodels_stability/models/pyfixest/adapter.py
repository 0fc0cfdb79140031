"""A pyfixest fit behind the adapter interface."""

import importlib
import math
import re
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from ...design.arrays import Floats
from ...design.inference.standard_errors import Covariance
from ...support.process import silenced
from ..absorbing import AbsorbingFit, codes_of, comes_from, release_of
from ..fitted import Subsample
from ..rerun_notes import emptied_reference, listed, lost_columns
from ..row_wise import formulaic_terms
from . import first_stage
from .columns import can_evaluate, check_row_wise, check_scales, raw_columns, used_context
from .covariance import covariance, describe
from .refitting import from_columns, from_formula


class PyfixestFit(AbsorbingFit):
    """`feols`. pyfixest discards the data's index, so rows are labelled by their positions."""

    library = "pyfixest"
    releases = (0, 60), (0, 60)
    pickled = (*AbsorbingFit.pickled, "data", "options", "modules", "demeaner", "clusters")
    modules: dict[str, str] | None = None
    _has_formula = True

    def __init__(self, results: Any, tested: bool) -> None:
        _check_readable(results)
        self._read_rows(results)
        self.read_figures(results, tested)
        self.options = _options(results)
        self.options["context"], self.modules = used_context(results)
        self.demeaner = type(results._demeaner).__name__, asdict(results._demeaner)
        with silenced():
            frame = raw_columns(results, self.context)
        self.outcome_name, self.endog = str(frame.columns[0]), frame.iloc[:, 0].to_numpy(copy=True)
        self.exog = np.ascontiguousarray(frame[self.names])
        self.instrument_names = list(map(str, results._coefnames_z)) if results._is_iv else []
        self.instrument = frame[self.instrument_names].to_numpy() if results._is_iv else None
        self.weights = self.given_weights = np.array(results._weights, dtype=float).ravel()
        self.effects = None
        if results._has_fixef:
            # pyfixest's own order follows the hashes of their names.
            self.effects = codes_of(results._fe[name] for name in sorted(results._fe))
            self.effect_names = tuple(
                re.sub(r"^__fixed_effect__\((.*)\)$", r"\1", name).strip()
                for name in sorted(results._fe)
            )
        self.rounding_varies = results._n_fe > 1
        check_scales(results, self)

        used = [results._fml, results._weights_name or ""]
        used += map(str, (self.options["vcov_kwargs"] or {}).values())
        self.data = self.table[[c for c in self.table if any(str(c) in u for u in used)]].copy()
        self.call = {"estimator": "pyfixest feols", "formula": results._fml}
        self.call |= {"weights": results._weights_name} if results._weights_name else {}
        self.call["covariance"] = describe(self.options)
        self._read_clusters(results)

    def _read_rows(self, results: Any) -> None:
        suspect = first_stage.may_be_first_stage(results)
        iv = first_stage.owner(results) if suspect else None
        if suspect and iv is None:
            self.remarks = [first_stage.AMBIGUOUS]
        fitted, self.lost = first_stage.positions(results, iv)
        self.labels, self.is_pandas = pd.Index(fitted), False
        self.table = results._data if iv is None else results._data.set_axis(self.labels)

    def _read_clusters(self, results: Any) -> None:
        """From the results, since `vcov` may have been given other data."""
        names = []
        for name in results._clustervar or []:
            labels = results._cluster_df[name].to_numpy()
            own = self.data.get(name, labels)
            if not np.array_equal(pd.factorize(labels)[0], pd.factorize(own)[0]):
                name += "_cluster"
            if name not in self.data:
                self.data[name] = labels
            names.append(name)
        self.clusters = codes_of(self.data[name] for name in names)
        if names:
            self.options["vcov"] = {results._vcov_type_detail: "+".join(names)}

    @property
    def context(self) -> dict[str, Any]:
        modules = {name: importlib.import_module(m) for name, m in (self.modules or {}).items()}
        return self.options["context"] | modules

    @staticmethod
    def owns(results: Any) -> bool:
        return comes_from(results, "pyfixest")

    @staticmethod
    def models_in(results: Any) -> list[Any]:
        return results.to_list() if type(results).__name__ == "FixestMulti" else [results]

    @staticmethod
    def coefficient_names(results: Any) -> list[str]:
        kind = type(results).__name__
        if kind == "FixestMulti":
            raise TypeError("These are several models. Audit each of `results.to_list()`.")
        if kind not in ("Feols", "Feiv") or results._method not in ("feols", "twfe"):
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

    def covariance(self) -> Covariance | None:
        return covariance(self.options, self.clusters, self.effects)

    @property
    def refit_work(self) -> float:
        """With fixed effects, its jackknife fits the model again without each cluster."""
        jackknifed = self.clusters is not None and "CRV3" in self.options["vcov"]
        fits = 1 + (self.clusters.max() + 1 if jackknifed and self.clusters is not None else 0)
        return super().refit_work * (fits if self.effects is not None else 1 + fits / 100)

    def wald_extra_df(self, weights: Floats, values: Floats) -> float:
        """Its test is F only if it is of every coefficient, in order. That counts every level."""
        if values.any() or not np.array_equal(weights, np.eye(len(self.names))):
            return math.inf
        if self.clusters is not None:
            return 0.0
        n_sets = 0 if self.effects is None else self.effects.shape[1]
        uncounted = n_sets and self.options["ssc"]["k_fixef"] == "none"
        if uncounted or self.options["vcov_kwargs"]:
            raise ValueError(
                "With this covariance, pyfixest's F test of all the coefficients has other degrees "
                "of freedom than its t tests. List them in another order for its chi-squared test."
            )
        return -max(n_sets - 1.0, 0.0)

    def wald_remarks(self, weights: Floats, values: Floats) -> list[str]:
        tested = weights.any(axis=0)
        is_plain = not values.any() and np.array_equal(weights[:, tested], np.eye(len(weights)))
        if not is_plain or tested.all() or self.exog[:, ~tested].any(axis=1).mean() > 0.2:
            return []
        return [
            "The test is held to be chi-squared, though pyfixest turns to F if a set empties "
            f"{listed([self.names[column] for column in np.flatnonzero(~tested)])}. "
            "Use `distribution='chi2'` in a rerun."
        ]

    def forget_formula(self) -> None:
        self._has_formula = False

    def call_library(self, kept: Subsample, quick: bool) -> Any:
        by_columns = quick or not self._has_formula or self._emptied_references(kept)
        return (from_columns if by_columns else from_formula)(self, kept.rows)

    def _emptied_references(self, kept: Subsample) -> list[str]:
        """The terms that may name a level, if the formula fails without the dropped rows."""
        formula = self.options["fml"]
        naming = [term for term in formulaic_terms(formula) if "," in term]
        with silenced():
            fails = naming and not can_evaluate(formula, self.data.iloc[kept.rows], self.context)
        return naming if fails else []

    def rerun_notes(self, kept: Subsample, identified: bool) -> list[str]:
        if len(kept.rows) and self.leaves_only_singletons(kept):
            return ["This set leaves only singletons. Do not refit those: pyfixest ends Python."]
        if not identified:
            return []
        check_row_wise(self.options["fml"], self.data, self.context, kept.rows)
        if terms := self._emptied_references(kept):
            return emptied_reference(terms)
        # With several sets it demeans roughly, and may then keep a collinear column.
        return lost_columns(self, kept.rows) if self.rounding_varies else []


def _check_readable(results: Any) -> None:
    if not PyfixestFit.coefficient_names(results):
        raise ValueError("The model has only fixed effects, so there is no coefficient to audit.")
    if not (hasattr(results, "_data") and hasattr(results, "_X")):
        raise ValueError(
            "The results hold no data. Fit again without `lean=True` or `store_data=False`."
        )
    if results._method == "twfe" and release_of("pandas") < (2, 2):
        raise ValueError(
            "Before pandas 2.2, `event_study` reorders the rows. Upgrade pandas, or fit the "
            "model with `feols`."
        )
    if results._sample_split_var is not None:
        raise ValueError(
            "A fit made with `split` or `fsplit` does not record which rows it had. Select the "
            "rows yourself, and fit again."
        )


def _options(results: Any) -> dict[str, Any]:
    """The arguments of `feols` that repeat the fit."""
    # `IV_Diag` renames iid errors in the detail, and leaves them as they were.
    vcov = "iid" if results._vcov_type == "iid" else results._vcov_type_detail
    by = results._clustervar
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
    }
