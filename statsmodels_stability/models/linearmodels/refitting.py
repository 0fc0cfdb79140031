"""Repeat a linearmodels fit on some of its rows."""

from typing import Any

import numpy as np
import pandas as pd

from ...design.arrays import Floats, Ints
from ...design.controls.effects import redundant_columns, without_singletons
from .covariance import PANELS

_MOST_DUMMY_ENTRIES = 1e6


def refit(fit: Any, rows: Ints) -> Any:
    """If the library refuses the columns that these rows make redundant, they are left out."""
    if fit.effects is not None and not fit.model_options.get("singletons", True):
        rows = without_singletons(fit.effects, rows)  # Its own search can loop for ever.
    try:
        return _fitted(fit, rows, _emptied_levels(fit, rows))
    except Exception:  # It has classes of its own for absorbed columns.
        if not (redundant := _redundant(fit, rows, fit.effects)):
            raise
    return _fitted(fit, rows, redundant)


def _emptied_levels(fit: Any, rows: Ints) -> set[str]:
    """The columns that a formula would no longer make."""
    coded = {name for name in (*fit.names, *fit.instrument_names) if "[" in name}
    return coded & _redundant(fit, rows, None) if coded and "formula" in fit.call else set()


def _redundant(fit: Any, rows: Ints, effects: Ints | None) -> set[str]:
    if fit.instrument is None:
        return {fit.names[c] for c in redundant_columns(_exog(fit), effects, rows)}
    # With the controls last, an excluded instrument is named ahead of them.
    order = np.roll(np.arange(len(fit.instrument_names)), -fit.n_exogenous)
    found = redundant_columns(fit.instrument[:, order], None, rows)
    return {fit.instrument_names[column] for column in order[found]}


def _exog(fit: Any) -> Floats:
    if fit.acting_constant is None:
        return fit.exog
    return np.where(np.arange(len(fit.names)) == fit.acting_constant, 1.0, fit.exog)


def _fitted(fit: Any, rows: Ints, without: set[str]) -> Any:
    import linearmodels.iv

    index = fit.labels[rows]

    def frame(values: Floats, names: list[str], part: slice) -> pd.DataFrame | None:
        wanted = [name for name in names[part] if name not in without]
        return pd.DataFrame(values[rows], index, names)[wanted] if wanted else None

    first, rest = slice(fit.n_exogenous), slice(fit.n_exogenous, None)
    parts = [
        pd.Series(fit.endog[rows], index, name=fit.outcome_name),
        frame(_exog(fit), fit.names, first),
    ]
    weights = pd.Series(fit.weights[rows], index) if "weights" in fit.call else None
    arguments, options = {"weights": weights, **fit.model_options}, dict(fit.options)
    is_panel = fit.estimator in PANELS
    if fit.clusters is not None:
        clusters = fit.clusters[rows]
        options["clusters"] = (
            pd.DataFrame(clusters, index).add_prefix("by") if is_panel else clusters
        )
    if fit.estimator == "IV2SLS":
        parts += [
            frame(fit.exog, fit.names, rest),
            frame(fit.instrument, fit.instrument_names, rest),
        ]
    if fit.effects is not None:
        indexed = arguments.get("entity_effects", 0) + arguments.get("time_effects", 0)
        others = pd.DataFrame(fit.effects[rows, indexed:], index).add_prefix("effect")
        if others.shape[1]:
            arguments["other_effects" if is_panel else "absorb"] = (
                others if is_panel else others.astype("category")
            )
    if "other_effects" in arguments and fit.effects.shape[1] > 1:
        # By default it alternates between the two sets, with no limit on the passes.
        entries = len(rows) * int(fit.effects.max(axis=0).sum())
        options["use_lsdv" if entries <= _MOST_DUMMY_ENTRIES else "use_lsmr"] = True
    library = linearmodels.iv if fit.estimator == "AbsorbingLS" else linearmodels
    return getattr(library, fit.estimator)(*parts, **arguments).fit(**options)
