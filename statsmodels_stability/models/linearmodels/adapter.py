"""A linearmodels fit behind the adapter interface."""

import math
from typing import Any

import numpy as np

from ...design.arrays import Floats
from ...design.controls.dummies import constant_columns
from ...design.controls.effects import redundant_columns
from ...design.inference.standard_errors import Covariance
from ..absorbing import AbsorbingFit, codes_of, comes_from, release_of
from ..fitted import Subsample
from ..rerun_notes import lost_columns
from ..row_wise import formulaic_terms, is_plain
from .covariance import PANELS, covariance, describe, fit_options
from .refitting import refit

_ESTIMATORS = (*PANELS, "AbsorbingLS", "IV2SLS", "OLS")


def _estimator(results: Any) -> str:
    return type(getattr(results, "model", results)).__name__.lstrip("_")


class LinearmodelsFit(AbsorbingFit):
    """PanelOLS, PooledOLS, AbsorbingLS, IV2SLS or OLS.

    Attributes
    ----------
    acting_constant
        A column that the library turned into an intercept, as it does when the effects absorb a
        full set of dummies.
    """

    library = "linearmodels"
    releases = (6, 1), (7, 1)
    pickled = (
        *AbsorbingFit.pickled,
        *("estimator", "model_options", "options", "clusters", "has_constant", "n_exogenous"),
        "acting_constant",
    )
    acting_constant: int | None = None

    def __init__(self, results: Any, tested: bool) -> None:
        self.read_figures(results, tested)
        if len(set(self.names)) < len(self.names) or not self.names:
            raise ValueError("The model needs regressors with distinct names. Fit it again.")
        model = results.model
        self.estimator = _estimator(results)
        self.instrument, self.instrument_names, self.effects = None, [], None
        self.model_options: dict[str, Any] = {}
        self.is_pandas, self.n_exogenous = True, len(self.names)
        if self.estimator in PANELS:
            outcome, weights = self._read_panel(model)
        else:
            outcome, weights = self._read_flat(model)
        self.outcome_name, self.labels = str(outcome.columns[0]), outcome.index
        self.endog = np.array(outcome, dtype=float).ravel()
        self.weights = self.given_weights = np.array(weights, dtype=float).ravel()
        self.options, self.clusters = fit_options(results, self.estimator, self.effects)
        self.call = {"estimator": f"linearmodels {self.estimator}"}
        self.call |= {"formula": str(model.formula)} if getattr(model, "formula", None) else {}
        self.call |= {"weights": "given"} if (self.weights != 1).any() else {}
        self.call["covariance"] = describe(self.options, self.clusters)
        self.held = [t for t in formulaic_terms(self.call.get("formula", "")) if not is_plain(t)]
        if self.effects is not None and self.has_constant:
            self.acting_constant = self._find_acting_constant()

    def _find_acting_constant(self) -> int | None:
        if constant_columns(self.exog).any():
            return None
        rows, with_ones = np.arange(len(self.exog)), np.c_[self.exog, np.ones(len(self.exog))]
        if len(redundant_columns(with_ones, None, rows)):  # The dummies still add up to one.
            return None
        return next(iter(redundant_columns(self.exog, self.effects, rows).tolist()), None)

    def _select(self, frame: Any) -> Floats:
        return np.array(frame.rename(columns=str)[self.names], dtype=float, order="C")

    def _read_panel(self, model: Any) -> tuple[Any, Any]:
        self.exog, self.has_constant = self._select(model.exog.dataframe), bool(model.has_constant)
        fitted = np.flatnonzero(model.not_null)
        if model._singleton_index is not None:
            fitted = fitted[~model._singleton_index]
        self.lost = np.delete(np.arange(len(model.not_null)), fitted)
        self.model_options = {"check_rank": model._check_rank}
        if self.estimator == "PanelOLS":
            sets = [model.dependent.entity_ids.ravel()] if model.entity_effects else []
            sets += [model.dependent.time_ids.ravel()] if model.time_effects else []
            sets += list(model._other_effect_cats.values2d.T) if model.other_effects else []
            self.effects = codes_of(sets)
            names = ["entity"] * model.entity_effects + ["time"] * model.time_effects
            self.effect_names = (
                *names,
                *map(str, model._other_effect_cats.vars if model.other_effects else ()),
            )
            self.model_options |= {
                "entity_effects": bool(model.entity_effects),
                "time_effects": bool(model.time_effects),
                "singletons": bool(model._singletons),
                "drop_absorbed": bool(model._drop_absorbed),
            }
        return model.dependent.dataframe, model.weights.values2d

    def _read_flat(self, model: Any) -> tuple[Any, Any]:
        self.lost = np.flatnonzero(model._drop_locs)
        if self.estimator != "AbsorbingLS":
            self.exog, self.has_constant = np.array(model._x, dtype=float), False
            self.n_exogenous = model.exog.shape[1]
            if model.endog.shape[1]:
                self.instrument = np.array(model._z, dtype=float)
                self.instrument_names = list(map(str, model._instr_columns))
        else:
            absorbed = model._absorb_inter
            if model._interaction_list or absorbed.cont.shape[1]:
                raise ValueError(
                    "Only categorical columns of `absorb` are covered. Move continuous columns "
                    "and `interactions` to `exog`, or convert the effects with "
                    "`.astype('category')`, and fit again."
                )
            self.exog, self.has_constant = self._select(model.exog.pandas), model._has_constant_exog
            self.effects = codes_of(column.cat.codes for _, column in absorbed.cat.items())
            self.effect_names = tuple(map(str, absorbed.cat))
            self.model_options = {"drop_absorbed": bool(model._drop_absorbed)}
        return model.dependent.pandas, model.weights.ndarray

    @staticmethod
    def owns(results: Any) -> bool:
        return comes_from(results, "linearmodels")

    @staticmethod
    def coefficient_names(results: Any) -> list[str]:
        if hasattr(results, "fit"):
            raise TypeError("This is a model. Call its `fit()`, and pass the results.")
        kind = _estimator(results)
        if kind not in _ESTIMATORS:
            raise TypeError(
                f"linearmodels' {kind} is not covered. Fit with one of {', '.join(_ESTIMATORS)}."
            )
        return [str(name) for name in results.params.index]

    @staticmethod
    def test_of(results: Any) -> tuple[Floats, float]:
        df = float(results.df_resid) if results._debiased else math.inf
        return np.array(results.cov, dtype=float), df

    def covariance(self) -> Covariance | None:
        n_sets = 0 if self.effects is None else self.effects.shape[1]
        drops = not self.model_options.get("singletons", True)
        counted = self.options.get("count_effects", True)
        if self.estimator not in PANELS:  # Before 7.1 only the degrees of freedom count them.
            counted = self.options["debiased"] and (
                not n_sets or release_of(self.library) >= (7, 1)
            )
        return covariance(self.options, self.clusters, n_sets, counted, self.has_constant, drops)

    def forget_formula(self) -> None:
        self.n_exogenous = len(self.names)

    def call_library(self, kept: Subsample, quick: bool) -> Any:
        return refit(self, kept.rows)

    def rerun_notes(self, kept: Subsample, identified: bool) -> list[str]:
        return lost_columns(self, kept.rows) if identified else []
