"""Plots of an audit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..design.arrays import Floats, Ints, Mask
from . import wording
from .canvas import FOUND, MUTED, PROVED, UNCONVINCING, legend_below, panels, plain
from .finding import Finding

MOST_NAMED = 12
_SAFE = "proved safe"
_TYPICAL = "typical of well-behaved data"


def _state(record: Finding) -> str:
    """Of a result that the dropped units are to strengthen."""
    return "not significant" if record.threshold is None else "weak"


def _what_is_proved(record: Finding) -> str:
    return f"provably still {_state(record)}" if record._gains else _SAFE


def _title(record: Finding) -> str:
    title = f"Stability: {wording.conclusion(record)}"
    return plain(wording.titled(title, record.unit, record._scope))


def intervals(records: Sequence[Finding], ax: Any) -> Any:
    (ax,) = panels(ax, height=2.0 + 0.4 * len(records))
    first, rows = records[0], np.arange(len(records))
    # `lower` itself may overturn, so one fewer is the most that is safe.
    lower = np.array([100 * max(r.lower - 1, 0) / r.nobs for r in records])
    upper = np.array([np.nan if r._found is None else 100 * r._found / r.nobs for r in records])
    kept = np.array([_what_is_proved(record) for record in records])
    for label in dict.fromkeys(kept):
        colour = PROVED if label == _SAFE else UNCONVINCING
        ax.barh(rows[kept == label], lower[kept == label], height=0.5, color=colour, label=label)
    undecided = np.nan_to_num(upper - [100 / r.nobs for r in records], nan=100).clip(0) - lower
    ax.barh(rows, undecided, height=0.5, left=lower, color="0.85", label="undecided")
    ax.plot(upper, rows, "D", color=FOUND, label="overturned")
    if known := [(row, r._typical) for row, r in enumerate(records) if r._typical]:
        places = np.array([row for row, _ in known])
        shares = np.array([100 * np.array(own) / records[row].nobs for row, own in known])
        median, low, high = shares.T
        spread = median - low, high - median
        ax.errorbar(
            median, places + 0.36, xerr=spread, fmt="|", color="black", lw=1, label=_TYPICAL
        )
    ax.use_sticky_edges = False
    ax.set_yticks(rows, [plain(r.name) + f"\n({_state(r)})" * r._gains for r in records])
    ax.set(xlim=(0, None), ylim=(len(records) - 0.5, -0.5))
    ax.set(
        xlabel=f"% of {wording.units(first.unit)} dropped",
        title=_title(min(records, key=lambda record: record._is_wald)),
    )
    legend_below(ax)
    return ax.figure


def path(record: Finding, labels: list[str], counts: Ints, figures: Floats, ax: Any) -> Any:
    """`figures` has each count's estimate and, for a test, half its interval and its p-value.

    For a Wald test the first two are F and its critical value. `labels` are those of the first
    units to go.
    """
    (ax,) = panels(ax)
    estimates, reach, pvalues = figures.T
    before, after, quantity = record.estimate, record.estimate_after, "coefficient on"
    if record.lower > 1:
        colour = UNCONVINCING if record._gains else "tab:green"
        label = f"{_what_is_proved(record)} for every set"
        ax.axvspan(0, record.lower - 1, color=colour, alpha=0.12, lw=0, label=label)
    if record._is_wald:
        before, after = estimates[0], record.statistic_after
        quantity = "F for" if record.threshold is None else "first-stage F for"
        line = "critical value" if record.threshold is None else "threshold"
        ax.plot(counts, reach, color="black", lw=0.8, label=line)
    else:
        ax.axhline(record.value, color="black", lw=0.8)
    if record.target != "sign" and not record._is_wald:
        label, band = (
            f"{100 * (1 - record.alpha):g}% interval",
            (estimates - reach, estimates + reach),
        )
        ax.fill_between(counts, *band, color=PROVED, alpha=0.18, lw=0, label=label)
    # Names lean away from the path, into the corner that it leaves empty.
    up = -1 if (after or 0) > before else 1
    for end, side, offset in ((0, "left", 10 * up), (-1, "right", -10 * up)):
        if np.isfinite(pvalues[end]) and record.threshold is None:
            text, place = f"p = {pvalues[end]:.3g}", (counts[end], estimates[end])
            ax.annotate(text, place, (0, offset), textcoords="offset points", ha=side, va="center")
    style = ".-" if len(counts) < 60 else "-"
    ax.plot(counts, estimates, style, color=PROVED, label="along the dropped set")
    if record.outcome == "unidentified":
        ax.axvline(counts[-1], color=FOUND, ls="--", label="unidentified")
    else:
        ax.plot(counts[-1], after, "D", color=FOUND, label="overturned")
    ax.margins(y=0.15)
    if ends := record.typical_range:
        strip = {"transform": ax.get_xaxis_transform(), "color": "black", "lw": 1}
        ax.plot([ends[0], record.typical, ends[1]], [0.03] * 3, "|-", label=_TYPICAL, **strip)
    if counts[-1] <= MOST_NAMED:
        slant = {"rotation": 45 * up, "rotation_mode": "anchor", "va": "center"}
        ax.set_xlim(right=max(1.25 * counts[-1] + 0.3, ax.get_xlim()[1]))
        for count, estimate in zip(counts[1:], estimates[1:], strict=True):
            if np.isfinite(estimate):
                _name(ax, labels[count - 1], (count, estimate), xytext=(5, 5 * up), **slant)
    ax.locator_params(axis="x", integer=True)
    ax.set(
        xlabel=f"{wording.units(record.unit)} dropped", ylabel=f"{quantity} {plain(record.name)}"
    )
    ax.set_title(_title(record) + f"\n({_state(record)} on the full sample)" * record._gains)
    legend_below(ax)
    return ax.figure


def _name(ax: Any, label: str, point: tuple[Any, Any], **place: Any) -> None:
    short = label if len(label) <= 24 else label[:23] + "…"
    ax.annotate(plain(short), point, textcoords="offset points", fontsize="small", **place)


def partial_regression(
    slopes: tuple[float, float],
    points: tuple[Floats, Floats, Floats, Mask],
    names: tuple[str, str],
    named: dict[int, str],
    ax: Any,
) -> Any:
    """`points` has the two residuals, the weights and which are dropped. Some rows are `named`.

    `slopes` are with and without the dropped rows.
    """
    x, y, weights, dropped = points
    (ax,) = panels(ax)
    areas, weighted = np.clip(weights / weights.mean(), 0.15, 12), bool(np.ptp(weights))
    kept = "kept (area shows weight)" if weighted else "kept"
    ax.scatter(
        x[~dropped],
        y[~dropped],
        s=8 * areas[~dropped],
        color=MUTED,
        lw=0,
        alpha=0.7,
        label=kept,
        rasterized=len(x) > 5000,
    )
    sizes = 22 * np.maximum(areas[dropped], 0.7)
    ax.scatter(x[dropped], y[dropped], s=sizes, color=FOUND, marker="x", lw=1, label="dropped")
    for row, label in named.items():
        inward = 1 if x[row] < (x.min() + x.max()) / 2 else -1
        side = "left" if inward > 0 else "right"
        _name(ax, label, (x[row], y[row]), xytext=(5 * inward, 2), ha=side, color=FOUND)
    ends = np.array([x.min(), x.max()])
    ax.plot(ends, slopes[0] * ends, color=PROVED, label="slope on the full sample")
    if np.isfinite(slope := slopes[1]):
        level = np.average((y - slope * x)[~dropped], weights=weights[~dropped])
        ax.plot(ends, level + slope * ends, "--", color=FOUND, label="slope without the dropped")
    regressor, outcome = (f"{plain(name)}, given the others" for name in names)
    ax.set(xlabel=regressor, ylabel=outcome)
    legend_below(ax)
    return ax.figure
