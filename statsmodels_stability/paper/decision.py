"""The question of the paper's exact theorem, answered by global search."""

import math

import numpy as np
from numpy.typing import ArrayLike

from .. import budgets
from ..design.arrays import Floats
from ..design.controls.dummies import Design
from ..design.controls.span import independent_columns
from ..design.problem import Problem
from ..proofs.allowance import Allowance
from ..proofs.conclusions.sign import Sign
from ..proofs.conditions import Determinant
from ..search.lower.cones.refinement import ConeRefinement
from ..search.one_coefficient import audit
from ..support.settings import number
from .sample import Sample

_MOST_COLUMNS_FOR_CONES = 9


def decide(
    X: ArrayLike, y: ArrayLike, k: float, *, Z: ArrayLike | None = None, effort: float = 1.0
) -> bool | None:
    """Is Stability at most `k`?

    The paper decides this by quantifier elimination, which is not practical. This function
    searches over cones instead, until it has weights that say yes or a certificate that says no.

    Parameters
    ----------
    X, y : array_like
        The regressors, of which column 0 is audited, and the outcome.
    k : float
        The total weight that may be removed.
    Z : array_like, optional
        Instruments, controls included, for IV-Stability.
    effort : float
        Scales the budget of counted work.

    Returns
    -------
    bool or None
        None if the budget ends first, as it may with many columns or with `k` within about 0.01%
        of Stability.
    """
    k = number("k", k, lambda value: value >= 0, "a number that is not negative")
    effort = number("effort", effort, lambda value: value > 0, "a positive number")
    sample = Sample(X, y, Z)
    if k >= sample.n or sample.admits_zero(np.ones(sample.n)):
        return True
    if Z is None:
        bounds = audit(Sign(sample.problem()), effort, gap=0.01)
        assert bounds.kept is not None and bounds.fractional_lower is not None
        if np.sum(1 - bounds.kept) <= k + 1e-9:
            return True
        if bounds.fractional_lower > k:
            return False
    if k == 0:
        return False
    with np.errstate(all="ignore"):
        return _by_cones(sample, k, 2.5 * effort * budgets.BASE_BUDGET)


def _by_cones(sample: Sample, k: float, budget: float) -> bool | None:
    condition = _moment_condition(sample)
    if condition is None:
        return None
    least = math.inf

    def offer(removed: Floats) -> None:
        nonlocal least
        if removed.sum() < least and sample.admits_zero(1 - removed):
            least = float(removed.sum())

    try:
        search = ConeRefinement(
            condition, lambda ceiling: min(k * 1.00002, ceiling * 0.99999), offer
        )
    except np.linalg.LinAlgError:
        return None
    while least > k + 1e-9 and not search.finished and search.work < budget:
        search.step()
    if least <= k + 1e-9:
        return True
    return (
        False
        if search.certificate().check(condition, Allowance(), search.system).weight > k
        else None
    )


def _moment_condition(sample: Sample) -> Determinant | None:
    """The moment conditions with the coefficient at zero, if cones can handle them."""
    ones, others = np.ones(sample.n), sample.X[:, 1:]
    others = others[:, independent_columns(others)]
    exogenous = Design(sample.Z, ones).controls().basis.contains(others)
    controls = Design(others[:, exogenous], ones).controls()
    n_controls = int(exogenous.sum())
    excluded = independent_columns(np.hstack([others[:, exogenous], sample.Z]))[n_controls:]
    regressors = np.hstack([sample.X[:, :1], others[:, ~exogenous]])
    split = 1 + regressors.shape[1]
    if len(excluded) < split - 1 or others.shape[1] >= _MOST_COLUMNS_FOR_CONES:
        return None
    problem = Problem(sample.y, regressors, sample.Z[:, excluded - n_controls], controls)
    variables = problem.variables
    return Determinant.of(problem, variables[:, split:], variables[:, [0, *range(2, split)]])
