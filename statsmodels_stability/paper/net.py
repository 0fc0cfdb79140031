"""NetApprox: solve the LP for the least removal at each point of a net of residual directions."""

import itertools
import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from ..design.arrays import Floats
from ..search.lower.cones.removal import solve_removal
from ..support.settings import number
from .sample import Sample, count, fraction, refuse_if_slow


def net_approx(
    X: ArrayLike,
    y: ArrayLike,
    epsilon: float,
    delta: float,
    *,
    Z: ArrayLike | None = None,
    seed: int | None = 0,
) -> float:
    """NetApprox on the deterministic net of spacing `epsilon * delta**2`.

    Parameters
    ----------
    X, y : array_like
        The regressors, of which column 0 is audited, and the outcome.
    epsilon, delta : float
        The parameters of strong anti-concentration.
    Z : array_like, optional
        Instruments, controls included, for IV-Stability.
    seed : int, optional
        Seeds the rotation of the net.

    Returns
    -------
    float
        At least Stability. If the sample is `(epsilon, delta)`-strongly anti-concentrated, at most
        `3 * epsilon * n + 1` above it.

    Raises
    ------
    ValueError
        If the net is too large to finish.
    """
    delta = number("delta", delta, lambda d: d > 0, "a positive number")
    spacing = max(fraction("epsilon", epsilon) * delta**2, 1e-12)
    sample = Sample(X, y, Z)
    dimension = 1 + sample.controls.shape[1]
    steps = 2 * math.ceil(math.sqrt(dimension) / spacing) + 1
    # Only directions matter, and up to sign, so one face of the cube for each axis is enough.
    size = dimension * math.exp(min((dimension - 1) * math.log(steps), 700))
    refuse_if_slow(
        size, _lp_seconds(sample), "net points", "Raise `epsilon` or `delta`, try `net_upper_bound`"
    )
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(dimension, dimension)))[0]
    grid = np.linspace(-1, 1, steps if dimension > 1 else 0)
    net = (
        rotation @ np.insert(np.array(point), axis, 1.0)
        for axis in range(dimension)
        for point in itertools.product(grid, repeat=dimension - 1)
    )
    return _least_over(sample, net)


def net_upper_bound(
    X: ArrayLike, y: ArrayLike, trials: int, *, Z: ArrayLike | None = None, seed: int | None = 0
) -> float:
    """NetApprox on a random net, as in the paper's experiments.

    Parameters
    ----------
    X, y : array_like
        The regressors, of which column 0 is audited, and the outcome.
    trials : int
        The number of random directions.
    Z : array_like, optional
        Instruments, controls included, for IV-Stability.
    seed : int, optional
        Seeds the directions.

    Returns
    -------
    float
        An upper bound on Stability.

    Raises
    ------
    ValueError
        If the net is too large to finish.
    """
    trials, sample = count("trials", trials), Sample(X, y, Z)
    refuse_if_slow(trials, _lp_seconds(sample), "net points", "Lower `trials`")
    return _least_over(
        sample, np.random.default_rng(seed).normal(size=(trials, 1 + sample.controls.shape[1]))
    )


def _lp_seconds(sample: Sample) -> float:
    return 3e-4 + 1e-6 * sample.instruments.size * (1 + sample.n / 5000)


def _least_over(sample: Sample, net: Iterable[Floats]) -> float:
    if sample.admits_zero(np.ones(sample.n)):
        return 0.0
    basis, least = np.column_stack([sample.response, sample.controls]), float(sample.n)
    for direction in net:
        solved = solve_removal(sample.instruments.T * (basis @ direction))
        if solved and solved.removed.sum() < least and sample.admits_zero(1 - solved.removed):
            least = float(solved.removed.sum())
    return least
