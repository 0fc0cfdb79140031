"""The lower bounds of the paper's experiments, over the regions cut by a subsample's residuals."""

import numpy as np
from numpy.typing import ArrayLike

from ..design.arrays import Floats
from .region_lp import lp_seconds, solve_on_region
from .regions import Region, generate_regions, level_planes, most_regions, residual_forms
from .sample import Sample, count, refuse_if_slow


def lp_lower_bound(
    X: ArrayLike, y: ArrayLike, thresholds: ArrayLike, subsample: int, *, seed: int | None = 0
) -> float:
    """The LP lower bound, in any dimension.

    Parameters
    ----------
    X, y : array_like
        The regressors, of which column 0 is audited, and the outcome.
    thresholds : array_like
        Regions are cut where a subsampled residual takes one of these values.
    subsample : int
        The number of rows that cut regions; at most all of them are used.
    seed : int, optional
        Seeds the subsample.

    Returns
    -------
    float
        A lower bound on Stability, to the tolerance of the LP solver.

    Raises
    ------
    ValueError
        If the arrangement is too large to finish.
    """
    sample = Sample(X, y)
    forms, error = residual_forms(sample), sample.least_squares_error
    regions = list(
        generate_regions(_planes(sample, thresholds, subsample, seed, lp_seconds(sample)))
    )
    floors = [_residual_bound(*region.ranges(forms), error) for region in regions]
    least = float(sample.n)
    for index in np.argsort(floors, kind="stable"):
        if floors[index] >= least:  # No later region can lower the minimum.
            break
        least = min(least, max(floors[index], _lp_bound(sample, regions[index], forms)))
    return least


def residual_lower_bound(
    X: ArrayLike, y: ArrayLike, thresholds: ArrayLike, subsample: int, *, seed: int | None = 0
) -> float:
    """The baseline lower bound: kept rows cannot fit worse than the full sample does.

    Parameters
    ----------
    X, y : array_like
        The regressors, of which column 0 is audited, and the outcome.
    thresholds : array_like
        Regions are cut where a subsampled residual takes one of these values.
    subsample : int
        The number of rows that cut regions; at most all of them are used.
    seed : int, optional
        Seeds the subsample.

    Returns
    -------
    float
        A lower bound on Stability. It rests on least squares, and has no analogue for IV.

    Raises
    ------
    ValueError
        If the arrangement is too large to finish.
    """
    sample = Sample(X, y)
    forms, error = residual_forms(sample), sample.least_squares_error
    planes = _planes(sample, thresholds, subsample, seed, 3e-4 + 1e-7 * sample.n)
    return min(_residual_bound(*region.ranges(forms), error) for region in generate_regions(planes))


def _planes(
    sample: Sample, thresholds: ArrayLike, subsample: int, seed: int | None, seconds_each: float
) -> Floats:
    levels = np.ravel(thresholds)
    if levels.dtype.kind not in "iuf" or not len(levels) or not np.isfinite(levels).all():
        raise ValueError(f"`thresholds` must be finite numbers, such as [0], not {thresholds!r}.")
    size = min(count("subsample", subsample), sample.n)
    dimension = sample.controls.shape[1]
    regions = most_regions(max(size * len(levels), dimension), dimension)
    refuse_if_slow(regions, seconds_each, "regions", "Lower `subsample`, give fewer `thresholds`")
    chosen = np.random.default_rng(seed).choice(sample.n, size, replace=False)
    return level_planes(residual_forms(sample)[chosen], levels / sample.scale)


def _residual_bound(low: Floats, high: Floats, error: float) -> float:
    least_squares = np.maximum(np.maximum(low, -high), 0) ** 2
    too_large = np.cumsum(np.sort(least_squares)) > error**2 * (1 + 1e-9) + 1e-18
    return max(0.0, float(too_large.sum() - 1))


def _lp_bound(sample: Sample, region: Region, forms: Floats) -> float:
    low, high = region.ranges(forms)
    signs = np.where(low >= 0, 1.0, np.where(high <= 0, -1.0, 0.0))
    farthest = np.where(signs > 0, high, low)
    costs = np.abs(signs) / np.where(farthest == 0, np.inf, farthest)
    part = costs, np.minimum(low, 0), np.maximum(high, 0)
    solved = solve_on_region(sample, region, signs, [part], removed=True)
    return max(0.0, solved.objective) if solved else 0.0
