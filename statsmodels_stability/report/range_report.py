"""The table and the plot of a range, from its frame."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..design.arrays import Floats
from . import wording
from .canvas import FOUND, PROVED, legend_below, panels, plain
from .finding import Scope
from .table import StabilitySummary

_HEADER = ["", "dropped", "proved low", "found low", "coef", "found high", "proved high"]


def section(
    frame: pd.DataFrame,
    nobs: int,
    unit: str,
    scopes: dict[str, Scope],
    more: Sequence[str],
    noun: str,
) -> StabilitySummary:
    pool = wording.sample(nobs, unit, next(iter(scopes.values())), noun)
    rows = [
        [
            str(name),
            f"{count:.0f} ({wording.share(count, nobs)})",
            _outward(low, math.floor),
            *("unidentified" if math.isnan(value) else wording.estimate(value) for value in inner),
            _outward(high, math.ceil),
        ]
        for name, (count, low, *inner, high) in zip(frame.index, frame.to_numpy(), strict=True)
    ]
    notes = [
        f"It is proved that dropping up to that many of {pool}, whichever they are, "
        'leaves the estimate between "proved low" and "proved high". Refitting without a set that '
        'was found gives "found low", and without another "found high".'
    ]
    if np.isinf(frame.to_numpy(float)).any():
        notes.append(
            '"unproved": no limit was proved, as a set of that size may leave the coefficient '
            "unidentified. Use `protect=` to rule that out."
        )
    title = "Finite-Sample Range" + f", dropping {wording.units(unit, noun)}" * (unit == "group")
    return StabilitySummary(
        title, _HEADER, rows, [*notes, *wording.scope_notes(unit, scopes), *more]
    )


def _outward(value: float, rounded: Any) -> str:
    """A proved end stays true as printed."""
    if not math.isfinite(value):
        return "unproved"
    fixed = value == 0 or 1e-4 <= abs(value) < 1e4
    step = 1e-4 if fixed else 10.0 ** (math.floor(math.log10(abs(value))) - 3)
    return wording.estimate(rounded(value / step) * step)


def bands(frame: pd.DataFrame, nobs: int, unit: str, scope: Scope, ax: Any) -> Any:
    names = list(dict.fromkeys(frame.index))
    if ax is not None and len(names) > 1:
        raise ValueError(f"One `ax` holds one coefficient. Choose it, as in `name={names[0]!r}`.")
    axes = panels(ax, len(names))
    for own, name in zip(axes, names, strict=True):
        part = frame.loc[[name]]
        estimate, shares = part.estimate.iloc[0], np.r_[0, 100 * part.dropped / nobs]
        low, found_low, found_high, high = (
            np.r_[estimate, part[end]]
            for end in ("proved_low", "found_low", "found_high", "proved_high")
        )
        known = np.r_[low, found_low, found_high, high]
        known = known[np.isfinite(known)]
        if len(known) and np.ptp(known):
            own.set_ylim(known.min() - 0.08 * np.ptp(known), known.max() + 0.08 * np.ptp(known))
        _shade(own, shares, low, high)
        for ends, label in ((found_low, "reached by a set"), (found_high, None)):
            own.plot(shares, ends, ".-", color=FOUND, label=label)
        own.axhline(estimate, color="0.3", lw=0.8, ls="--", label="full sample")
        own.axhline(0, color="black", lw=0.8)
        own.set(ylabel=plain(str(name)), xlim=(0, 1.02 * shares[-1]))
    axes[-1].set_xlabel(f"% of {wording.units(unit)} dropped")
    axes[0].set_title(plain(wording.titled("Range of the estimate", unit, scope)))
    legend_below(axes[-1])
    return axes[0].figure


def _shade(ax: Any, shares: Floats, low: Floats, high: Floats) -> None:
    """Between two counts only the larger one's ends are proved, and the smaller one's found."""
    for start, stop, *ends in zip(shares, shares[1:], low[1:], high[1:], strict=False):
        if np.isfinite(ends).all():
            label = "no set goes further (proved)"
            ax.fill_between([start, stop], *ends, color=PROVED, alpha=0.2, lw=0, label=label)
            continue
        hatched = {"facecolor": "none", "edgecolor": "0.8", "hatch": "//", "lw": 0}
        ax.fill_between([start, stop], *np.clip(ends, *ax.get_ylim()), label="unproved", **hatched)
        for end in filter(math.isfinite, ends):
            ax.plot([start, stop], [end, end], color=PROVED, label="limit on one side (proved)")
