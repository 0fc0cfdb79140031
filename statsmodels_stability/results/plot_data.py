"""The numbers behind a record's plots."""

import numpy as np

from ..design.arrays import Floats, Ints, largest
from ..design.inference.standard_errors import Inference, Printed
from ..design.problem import Problem
from ..proofs.lemmas.layout import NO_ROWS
from ..search.upper.objectives import Objective, Slope, TwoStage
from ..search.upper.statistic import Statistic
from ..search.upper.sweep import Sweep


def estimate_path(
    problem: Problem, units: Ints, inference: Inference | None, side: float
) -> tuple[Ints, Ints, Floats]:
    """The units, most influential first, and some counts. After each count has gone: the estimate,
    and for a test half its interval and its p-value. `side` is that of `Statistic`."""
    objective: Objective = Slope(problem)
    if inference:
        objective = Statistic(problem, inference, side)
    elif problem.instruments is not None:
        objective = TwoStage(problem, ratio=True)
    with np.errstate(all="ignore"):
        changes = problem.per_unit(objective.changes(Sweep.without(problem, NO_ROWS)))
        order = units[largest(-changes[units], len(units))]
        points = plotted_refits(problem) // (2 if inference else 1)
        counts = np.unique(np.linspace(0, len(units), points).round().astype(int))
        figures = [_figures(problem, problem.kept(order[:count]), inference) for count in counts]
    return order, counts, np.array(figures)


def _figures(problem: Problem, kept: Floats, inference: Inference | None) -> list[float]:
    fit = problem.refit(kept)
    if not (inference and fit.identified):
        return [fit.estimate, np.nan, np.nan]
    test = inference.fresh(problem, kept)
    pvalue = Printed(fit.estimate, test.error, test.df).pvalue(problem.value)
    return [fit.estimate, float(inference.critical(test.df)) * test.error, pvalue]


def added_variable(problem: Problem) -> tuple[Floats, Floats]:
    """The two weighted residuals whose slope through the origin is the coefficient."""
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


def plotted_refits(problem: Problem) -> int:
    return int(min(max(2e9 / problem.refit_work, 12), 200))
