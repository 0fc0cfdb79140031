"""The figures of a record that are not simply those of the conclusion that was audited."""

import math

import numpy as np

from ..design.arrays import Ints
from ..models.prepared import PreparedModel


def reported_estimate(
    prepared: PreparedModel, column: int, estimate: float, dropped: Ints | None = None
) -> float:
    """A joint test has none. A first stage has its regressor's two-stage estimate."""
    if not prepared.cutoff.restrictions:
        return estimate
    if prepared.whole is None or prepared.cutoff.threshold is None:
        return math.nan
    problem = prepared.whole.problem(column)
    with np.errstate(all="ignore"):
        fit = problem.full_fit if dropped is None else problem.refit(problem.kept(dropped))
    return fit.estimate


def reported_outcome(prepared: PreparedModel, outcome: str) -> str:
    is_stage = prepared.cutoff.threshold is not None
    return "first_stage" if is_stage and outcome == "significance" else outcome
