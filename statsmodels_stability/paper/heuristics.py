"""The influence heuristics that the paper takes as baselines."""

import numpy as np
from numpy.typing import ArrayLike

from ..proofs.conclusions.sign import Sign
from ..search.upper.objectives import Slope
from ..search.upper.sweep import Sweep
from .sample import Sample


def influence_upper_bound(X: ArrayLike, y: ArrayLike) -> int:
    """Drop rows in order of their influence on the full sample (Broderick, Giordano and Meager).

    Parameters
    ----------
    X, y : array_like
        The regressors, of which column 0 is audited, and the outcome.

    Returns
    -------
    int
        The rows dropped by the time a refit is at or across zero, or unidentified.
    """
    return _drop_by_influence(Sample(X, y), refresh=False)


def greedy_upper_bound(X: ArrayLike, y: ArrayLike) -> int:
    """Drop the most influential row, refit, and repeat (Kuschnig, Zens and Crespo Cuaresma).

    Influence is the derivative in the row's weight, as in the paper, not the leave-one-out effect.

    Parameters
    ----------
    X, y : array_like
        The regressors, of which column 0 is audited, and the outcome.

    Returns
    -------
    int
        The rows dropped by the time a refit is at or across zero, or unidentified.
    """
    return _drop_by_influence(Sample(X, y), refresh=True)


def _drop_by_influence(sample: Sample, refresh: bool) -> int:
    target = Sign(sample.problem())
    if target.settled():
        return 0
    direction = target.problem.direction
    slope, sweep = Slope(target.problem), Sweep(target.problem, np.ones(sample.n))
    for dropped in range(sample.n):
        if slope.value(sweep) <= 0 and target.verdict(sweep.dropped):
            return dropped
        if refresh or not dropped:
            y, x = sweep.residuals
            influence = x * (direction * y - slope.value(sweep) * x)
        sweep = sweep.toggled(int(np.where(sweep.kept > 0, influence, -np.inf).argmax()))
    return sample.n
