"""PartitionAndApprox: one LP on each region within which the residuals barely change."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..design.arrays import Floats
from ..support.settings import number
from .region_lp import lp_seconds, solve_on_region
from .regions import Region, generate_regions, level_planes, most_regions, residual_forms
from .sample import Sample, fraction, refuse_if_slow

# The paper's constant in the size of the subsample, which it leaves unspecified.
_SUBSAMPLE_CONSTANT = 4


def partition_and_approx(
    X: ArrayLike, y: ArrayLike, epsilon: float, delta: float, eta: float, *, seed: int | None = 0
) -> float | None:
    """PartitionAndApprox.

    Parameters
    ----------
    X, y : array_like
        The regressors, of which column 0 is audited, and the outcome.
    epsilon, delta : float
        The parameters of anti-concentration.
    eta : float
        The probability of failure.
    seed : int, optional
        Seeds the subsample whose residuals are partitioned finely.

    Returns
    -------
    float or None
        At least Stability, and with probability `1 - eta` at most `12 * epsilon * n + 1` above it.
        None if the sample is found not to be `(epsilon, delta)`-anti-concentrated.

    Raises
    ------
    ValueError
        If the arrangement is too large to finish.
    """
    epsilon, eta = fraction("epsilon", epsilon), fraction("eta", eta)
    delta = number("delta", delta, lambda d: d > 0, "a positive number")
    sample = Sample(X, y)
    n, forms, large = sample.n, residual_forms(sample), sample.least_squares_error
    small = delta * large / math.sqrt(n)
    wanted = _SUBSAMPLE_CONSTANT / epsilon * -(forms.shape[1] * math.log(epsilon) + math.log(eta))
    size = math.ceil(min(n, wanted))
    n_levels = 1 + max(0, math.ceil(math.log(math.sqrt(n) / delta) / math.log1p(epsilon)))
    n_planes = 5 * n + 2 * size * n_levels
    regions = most_regions(n_planes, sample.controls.shape[1])
    refuse_if_slow(regions, lp_seconds(sample), "regions", "Raise `epsilon`, try `lp_lower_bound`")

    levels = small * (1 + epsilon) ** np.arange(n_levels if regions > 1 else 0)
    chosen = np.random.default_rng(seed).choice(n, size, replace=False)
    planes = np.vstack(
        [
            level_planes(forms, np.array([0, large, -large, small, -small])),
            level_planes(forms[chosen], np.r_[levels, -levels]),
        ]
    )
    cells = list(generate_regions(planes))
    if any(np.sum(np.abs(forms @ cell.inner_point()) < small) > epsilon * n for cell in cells):
        return None
    return float(n - max(_kept_weight(sample, cell, forms, small, large) for cell in cells))


def _kept_weight(
    sample: Sample, region: Region, forms: Floats, small: float, large: float
) -> float:
    reference = forms @ region.inner_point()
    signs, size = np.where(reference < 0, -1.0, 1.0), np.abs(reference)
    counted = (size >= small) & (size <= large) & (size > 0)
    # The objective is min(g / reference, 1): g earns up to the reference and nothing beyond.
    gain = np.where(counted, 1 / np.where(counted, reference, 1), 0)
    earning = -gain, np.minimum(reference, 0), np.maximum(reference, 0)
    beyond = 0 * gain, np.where(signs < 0, -np.inf, 0), np.where(signs < 0, 0, np.inf)
    solved = solve_on_region(sample, region, signs, [earning, beyond], removed=False)
    if solved is None:
        return 0.0
    coefficients, parts = np.split(solved.primal, [sample.controls.shape[1]])
    residuals, kept = forms @ np.r_[1, coefficients], parts.reshape(2, -1).sum(axis=0)
    vanishing = np.abs(residuals) < 1e-9
    return float(np.where(vanishing, 1, kept / np.where(vanishing, 1, residuals)).clip(0, 1).sum())
