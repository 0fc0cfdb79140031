"""Plots of an audit. matplotlib is imported only when one is drawn."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, largest
from ..problem import Problem
from ..records import CoefficientStability
from ..upper.objectives import Slope, TwoStage
from ..upper.sweep import Sweep
from . import wording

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


def intervals(records: Sequence[CoefficientStability], ax: Any) -> Any:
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


def path(record: CoefficientStability, problem: Problem, units: Ints, ax: Any) -> Any:
    two_stage = problem.instruments is not None
    objective = TwoStage(problem, ratio=True) if two_stage else Slope(problem.direction)
    changes = problem.per_unit(objective.changes(Sweep(problem, np.ones(problem.n_units))))
    order = units[largest(-changes[units], len(units))]
    points = int(np.clip(2e9 / problem.refit_work, 12, 200))
    counts = np.unique(np.linspace(0, len(units), points).round().astype(int))
    estimates = [problem.refit(problem.kept(order[:count])).estimate for count in counts]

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
        ax.axvline(len(units), color=_FOUND, ls="--", label="unidentified")
    else:
        ax.plot(len(units), record.estimate_after, "D", color=_FOUND, label="overturned")
    ax.locator_params(axis="x", integer=True)
    ax.set(
        xlabel=f"{wording.units(record)} dropped", ylabel=f"coefficient on {_plain(record.name)}"
    )
    ax.set_title(f"Stability: {wording.conclusion(record)}")
    ax.legend(frameon=False, fontsize="small")
    return ax.figure


def partial_regression(
    record: CoefficientStability, problem: Problem, units: Ints, outcome: str, ax: Any
) -> Any:
    x, y = _added_variable(problem)
    dropped = problem.per_row(problem.kept(units)) == 0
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
    regressor = ("fitted " if problem.instruments is not None else "") + _plain(record.name)
    ax.set(xlabel=f"{regressor}, given the others", ylabel=f"{_plain(outcome)}, given the others")
    ax.legend(fontsize="small")
    return ax.figure


def _added_variable(problem: Problem) -> tuple[Floats, Floats]:
    """The two residuals whose slope through the origin is the coefficient."""
    residuals, split = (
        problem.partial_out(problem.controls.basis)[0],
        1 + problem.regressors.shape[1],
    )
    y, regressors = residuals[:, 0] + problem.value * residuals[:, 1], residuals[:, 1:split]
    if problem.instruments is None:
        return regressors[:, 0], y
    instruments = np.linalg.qr(residuals[:, split:])[0]
    fitted = instruments @ (instruments.T @ regressors)
    others = np.linalg.qr(fitted[:, 1:])[0]
    return fitted[:, 0] - others @ (fitted[:, 0] @ others), y - others @ (y @ others)
