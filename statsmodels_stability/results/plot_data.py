"""The numbers behind a record's plots."""

from dataclasses import replace

import numpy as np

from ..design.arrays import Floats, Ints, largest
from ..design.inference.cutoff import Printed
from ..design.inference.standard_errors import Inference, estimates
from ..design.problem import Problem
from ..models.prepared import PreparedModel
from ..proofs.conclusions.building import conclusion_about
from ..proofs.conclusions.joint_test import JointTest
from ..proofs.conclusions.significance import Significance
from ..proofs.lemmas.layout import NO_ROWS
from ..search.strategy import objectives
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


def statistic_path(prepared: PreparedModel, column: int, units: Ints) -> tuple[Ints, Ints, Floats]:
    """As `estimate_path` for a Wald test, with F, its critical value and its p-value."""
    cutoff, nothing = prepared.cutoff, units[:0]
    with np.errstate(all="ignore"):
        test = conclusion_about(prepared, column)
        objective = (
            next(iter(objectives(test))) if isinstance(test, JointTest | Significance) else None
        )
        order, problem = units, test.problem
        if objective:
            changes = problem.per_unit(objective.changes(Sweep.without(problem, nothing)))
            order = units[largest(-np.nan_to_num(changes[units]), len(units))]
        points = int(min(max(1e9 / prepared.model.refit_work, 13), 60))
        counts = np.unique(np.linspace(0, len(units), points).round().astype(int))
        reruns = (prepared.model.printed_on(prepared.subsample(order[:n]))[column] for n in counts)
        figures = [
            (
                cutoff.statistic(shown, 0.0),
                cutoff.critical(np.array(shown.df)) ** 2 / cutoff.restrictions,
                cutoff.pvalue(shown, 0.0),
            )
            for shown in reruns
        ]
    return order, counts, np.array(figures, dtype=float)


def tested_combination(problem: Problem, count: int) -> Problem:
    """With the first `count` regressors replaced by their part of the fitted values."""
    if count == 1:
        return problem
    fit = estimates((problem.variables.T @ problem.variables)[None], problem.regressors.shape[1])
    mixture = (
        fit.coefficients[0] * problem.lengths[0] / problem.lengths[1 : 1 + len(fit.bread[0])]
    )[:count]
    tested, others = np.hsplit(problem.regressors, [count])
    return replace(problem, regressors=np.column_stack([tested @ mixture, others]))
