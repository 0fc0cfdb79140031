"""Plots of an audit. matplotlib is imported only when one is drawn."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..design.arrays import Floats, Ints, Mask
from . import wording
from .finding import Finding

_PROVED, _FOUND, _MUTED = "tab:blue", "tab:red", "0.6"


def _axes(ax: Any, height: float = 4.0) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Install it with `pip install matplotlib`."
        ) from None
    return pyplot.subplots(figsize=(6.8, height), layout="constrained")[1]


def _plain(name: str) -> str:
    return name.replace("$", r"\$")  # A pair of dollar signs would start mathematics.


def intervals(records: Sequence[Finding], ax: Any) -> Any:
    ax = _axes(ax, height=1.8 + 0.35 * len(records))
    first, rows = records[0], np.arange(len(records))
    lower = np.array([100 * min(r.lower, r.nobs) / r.nobs for r in records])
    upper = np.array([np.nan if r.upper is None else 100 * r.upper / r.nobs for r in records])
    ax.barh(rows, lower, height=0.5, color=_PROVED, label="proved safe")
    undecided = np.nan_to_num(upper, nan=100) - lower
    ax.barh(rows, undecided, height=0.5, left=lower, color="0.85", label="undecided")
    ax.plot(upper, rows, "D", color=_FOUND, label="overturned")
    ax.use_sticky_edges = False
    ax.set_yticks(rows, [_plain(record.name) for record in records])
    ax.set(xlim=(0, None), ylim=(len(records) - 0.5, -1.3))
    ax.set(
        xlabel=f"% of {wording.units(first)} dropped",
        title=f"Stability: {wording.conclusion(first)}",
    )
    ax.legend(loc="upper right", ncols=3, frameon=False, fontsize="small")
    return ax.figure


def path(record: Finding, counts: Ints, estimates: list[float], ax: Any) -> Any:
    ax = _axes(ax)
    ax.axvspan(
        0, record.lower - 0.5, color=_PROVED, alpha=0.15, lw=0, label="proved safe for every set"
    )
    ax.axhline(record.value, color="black", lw=0.8)
    ax.plot(
        counts,
        estimates,
        ".-" if len(counts) < 60 else "-",
        color=_PROVED,
        label="along the dropped set",
    )
    if record.outcome == "unidentified":
        ax.axvline(counts[-1], color=_FOUND, ls="--", label="unidentified")
    else:
        ax.plot(counts[-1], record.estimate_after, "D", color=_FOUND, label="overturned")
    ax.locator_params(axis="x", integer=True)
    ax.set(
        xlabel=f"{wording.units(record)} dropped", ylabel=f"coefficient on {_plain(record.name)}"
    )
    ax.set_title(f"Stability: {wording.conclusion(record)}")
    ax.legend(frameon=False, fontsize="small")
    return ax.figure


def partial_regression(
    record: Finding, points: tuple[Floats, Floats, Mask], names: tuple[str, str], ax: Any
) -> Any:
    """`points` has the two residuals and which are dropped; `names` has those of the axes."""
    x, y, dropped = points
    ax = _axes(ax)
    ax.scatter(
        x[~dropped], y[~dropped], s=8, color=_MUTED, lw=0, label="kept", rasterized=len(x) > 5000
    )
    ax.scatter(x[dropped], y[dropped], s=22, color=_FOUND, marker="x", lw=1, label="dropped")
    ends = np.array([x.min(), x.max()])
    ax.plot(ends, record.estimate * ends, color=_PROVED, label="slope on the full sample")
    if record.outcome != "unidentified":
        slope = record.estimate_after or 0.0
        level = np.mean(y[~dropped] - slope * x[~dropped])
        ax.plot(ends, level + slope * ends, "--", color=_FOUND, label="slope without the dropped")
    regressor, outcome = (f"{_plain(name)}, given the others" for name in names)
    ax.set(xlabel=regressor, ylabel=outcome)
    ax.legend(fontsize="small")
    return ax.figure
