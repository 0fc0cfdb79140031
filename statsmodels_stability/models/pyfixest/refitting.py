"""Repeat a `feols` fit on some of its rows, from its formula or from its fitted columns."""

from typing import Any

import pandas as pd

from ...design.arrays import Ints

_INTERCEPT = "Intercept"


def _feols(fit: Any, data: pd.DataFrame, **changes: Any) -> Any:
    import pyfixest

    kind, settings = fit.demeaner
    demeaner = getattr(pyfixest.demeaners, kind)(**settings)
    return pyfixest.feols(data=data, demeaner=demeaner, **fit.options | changes)


def from_formula(fit: Any, rows: Ints) -> Any:
    return _feols(fit, fit.data.iloc[rows], context=fit.context)


def from_columns(fit: Any, rows: Ints) -> Any:
    """It needs no reference level, and rounds alike in every process."""
    values = dict(zip(fit.names, fit.exog.T, strict=True))
    if fit.instrument is not None:
        values |= zip(fit.instrument_names, fit.instrument.T, strict=True)
    aliases = {name: f"_column{place}" for place, name in enumerate(values) if name != _INTERCEPT}
    columns = {alias: values[name][rows] for name, alias in aliases.items()}
    columns["_outcome"] = fit.endog[rows]

    def terms(names: list[str], without: list[str]) -> list[str]:
        return [aliases[name] for name in names if name in aliases and name not in without]

    endogenous = []
    if fit.instrument is not None:
        endogenous = [name for name in fit.names if name not in fit.instrument_names]
    constant = "1" if _INTERCEPT in values or fit.effects is not None else "0"
    parts = [f"_outcome ~ {' + '.join([constant, *terms(fit.names, endogenous)])}"]
    if fit.effects is not None:
        names = [f"_effect{place}" for place in range(fit.effects.shape[1])]
        # pyfixest demeans in the order of a set of these names, which follows their hashes.
        columns |= zip(set(names), fit.effects[rows].T, strict=True)
        parts.append(" + ".join(names))
    if endogenous:
        excluded = terms(fit.instrument_names, fit.names)
        parts.append(f"{aliases[endogenous[0]]} ~ {' + '.join(excluded)}")

    data = pd.concat([fit.data.iloc[rows].reset_index(drop=True), pd.DataFrame(columns)], axis=1)
    results = _feols(fit, data, fml=" | ".join(parts), context={})
    named = {alias: name for name, alias in aliases.items()}
    results._coefnames = [named.get(alias, alias) for alias in results._coefnames]
    return results
