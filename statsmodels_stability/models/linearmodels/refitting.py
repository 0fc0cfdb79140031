"""Repeat a linearmodels fit on some of its rows."""

from typing import Any

import numpy as np
import pandas as pd

from ...design.arrays import Ints
from ...design.span import independent_columns
from ..fitted import Subsample
from .covariance import PANELS


def refit(fit: Any, kept: Subsample) -> Any:
    import linearmodels.iv
    import linearmodels.panel

    rows = kept.rows
    if fit.effects is not None and not fit.model_options.get("singletons", True):
        rows = _without_singletons(rows, fit.effects)
    index = fit.labels[rows]
    outcome = pd.Series(fit.endog[rows], index, name=fit.outcome_name)
    exog = _as_coded(pd.DataFrame(fit.exog[rows], index, fit.names), fit)
    weights = pd.Series(fit.weights[rows], index) if "weights" in fit.call else None
    arguments, options = {"weights": weights, **fit.model_options}, dict(fit.options)
    is_panel = fit.estimator in PANELS
    if fit.clusters is not None:
        clusters = fit.clusters[rows]
        options["clusters"] = (
            pd.DataFrame(clusters, index).add_prefix("by") if is_panel else clusters
        )
    if fit.estimator == "IV2SLS":
        endogenous = fit.names[fit.n_exogenous :]
        controls, excluded = exog.drop(columns=endogenous), None
        if endogenous:
            every = pd.DataFrame(fit.instrument[rows], index, fit.instrument_names)
            excluded = _as_coded(every, fit).filter(fit.instrument_names[fit.n_exogenous :])
        parts = controls if controls.shape[1] else None, exog[endogenous] if endogenous else None
        return linearmodels.iv.IV2SLS(outcome, *parts, excluded, **arguments).fit(**options)
    if fit.effects is not None:
        indexed = arguments.get("entity_effects", 0) + arguments.get("time_effects", 0)
        others = pd.DataFrame(fit.effects[rows, indexed:], index).add_prefix("effect")
        if others.shape[1]:
            arguments["other_effects" if is_panel else "absorb"] = (
                others if is_panel else others.astype("category")
            )
    library = linearmodels.panel if is_panel else linearmodels.iv
    return getattr(library, fit.estimator)(outcome, exog, **arguments).fit(**options)


def _without_singletons(rows: Ints, effects: Ints) -> Ints:
    """The rows that linearmodels would keep. Its own search can loop for ever on small panels."""
    while True:
        shared = np.all([np.bincount(codes)[codes] > 1 for codes in effects[rows].T], axis=0)
        if shared.all():
            return rows
        rows = rows[shared]


def _as_coded(frame: pd.DataFrame, fit: Any) -> pd.DataFrame:
    """Without the columns of levels that a formula would no longer make."""
    coded = np.array(["[" in name for name in frame.columns])
    if "formula" not in fit.call or not coded.any():
        return frame
    stays = np.isin(np.arange(len(coded)), independent_columns(frame.to_numpy()))
    return frame.loc[:, stays | ~coded]
