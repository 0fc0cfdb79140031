"""The numbers behind a record's plots."""

import numpy as np

from .. import costs
from ..design.arrays import Floats, Ints, largest
from ..design.problem import Problem
from ..search.upper.objectives import Slope, TwoStage
from ..search.upper.sweep import Sweep


def estimate_path(problem: Problem, units: Ints) -> tuple[Ints, list[float]]:
    """The estimate after each of some counts of the units go, most influential first."""
    two_stage = problem.instruments is not None
    objective = TwoStage(problem, ratio=True) if two_stage else Slope(problem)
    changes = problem.per_unit(objective.changes(Sweep(problem, np.ones(problem.n_units))))
    order = units[largest(-changes[units], len(units))]
    points = costs.plotted_refits(problem)
    counts = np.unique(np.linspace(0, len(units), points).round().astype(int))
    return counts, [problem.refit(problem.kept(order[:count])).estimate for count in counts]


def added_variable(problem: Problem) -> tuple[Floats, Floats]:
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
