"""A witness from refits alone: drop the most influential units in rounds, then bisect."""

import math
import time

import numpy as np

from ...design.arrays import Floats, Ints
from ...design.problem import Problem
from ...proofs.conclusions.base import Verdict
from ...proofs.conclusions.refitted import Refitted

_MOST_ROUNDS = 40


def _influence(problem: Problem, kept: Floats) -> tuple[Floats, float]:
    """How far dropping each unit lowers the estimate, to first order; and its distance to go."""
    residuals = problem.kept_residuals(kept)[0]
    split = 1 + problem.regressors.shape[1]
    y, fitted = residuals[:, 0], residuals[:, 1:split]
    if problem.instruments is not None:
        fitted = residuals[:, split:] @ np.linalg.lstsq(residuals[:, split:], fitted, rcond=None)[0]
    weights = np.linalg.pinv(fitted)
    slopes = weights @ y
    return problem.per_unit(weights[0] * (y - residuals[:, 1:split] @ slopes)), float(slopes[0])


def witness_by_refits(conclusion: Refitted, deadline: float) -> tuple[Ints, Verdict] | None:
    problem, shown = conclusion.problem, conclusion.shown
    # The side of the null value on which the goal lies, and the way that the estimate must move.
    side, way = -problem.direction, -problem.direction
    if conclusion.settings.target == "significance":
        side, way = problem.direction, problem.direction * (-1 if conclusion.significant else 1)
    goal = side * 2 * shown.error if shown else 0.0
    dropped: Ints = np.zeros(0, dtype=np.intp)
    for _ in range(_MOST_ROUNDS):
        kept, failed = problem.kept(dropped), len(dropped)
        lowering, distance = _influence(problem, kept)
        gains = -way * lowering * kept * problem.droppable
        order = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > 0)]
        if not len(order) or time.time() > deadline:
            return None
        needed = int(np.searchsorted(np.cumsum(gains[order]), way * (goal - distance)))
        step = min(max(math.ceil(0.7 * needed), 1 + failed // 10), 1 + len(order) // 4)
        dropped = np.r_[dropped, order[:step]]
        if verdict := conclusion.verdict(np.sort(dropped)):
            while len(dropped) - failed > 1 + failed // 200 and time.time() < deadline:
                middle = (failed + len(dropped)) // 2
                if smaller := conclusion.verdict(np.sort(dropped[:middle])):
                    dropped, verdict = dropped[:middle], smaller
                else:
                    failed = middle
            return np.sort(dropped), verdict
    return None
