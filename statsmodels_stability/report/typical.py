"""The count that overturns a result of a given strength in well-behaved data.

It is simulated from fixed draws, and bounds nothing. A row has a normal regressor `x` and a normal
error `e`, so its score is `x e` and its information `x²`. A group of such rows has a chi-squared
information, and given that a normal score. Each draw is standardised to the result's strength, and
then loses its units in order of harm. `docs/methods/typical.md` derives the steps.
"""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from ..design.arrays import Floats, running_top
from ..design.strength import Strength

_DRAWS = 240
# A larger count is found on a smaller sample of the same shape, and scaled back.
_LARGEST_COUNT = 40
_MOST_POINTS = 8 * _LARGEST_COUNT + 40


class Typical(NamedTuple):
    """The median, and the 5th and 95th percentiles."""

    median: int
    low: int
    high: int


@cache
def _draws() -> tuple[Floats, Floats, Floats, Floats]:
    """The arrival times of a Poisson process, a direction for each, and a normal number."""
    stream, shape = np.random.RandomState(0), (_DRAWS, _MOST_POINTS)  # Its output is frozen.
    angles = stream.uniform(0, 2 * np.pi, shape)
    arrivals = stream.exponential(size=shape).cumsum(axis=1)
    return arrivals, np.cos(angles), np.sin(angles), stream.normal(size=shape)


class _Sample:
    """For each draw, the `count` of `n` units that lie furthest out. Only they are ever dropped.

    Scores add up to 0. The information and the squared errors add up to `n`.
    """

    def __init__(self, n: int, count: int, size: float) -> None:
        self._n, self._count = n, count
        arrivals, cosines, sines, self.others = (part[:, :count] for part in _draws())
        radii = np.sqrt(-2 * np.log(arrivals / (arrivals[:, -1:] + n + 1 - count)))
        x, e = radii * cosines, radii * sines
        if size:  # The cube root of a chi-squared over its mean is about normal.
            variance = 2 / (9 * size)
            x = np.maximum(1 - variance + math.sqrt(variance) * x, 0) ** 1.5
        x /= np.sqrt(self.total(x * x, 1) / n)
        e -= x * self.total(x * e, 0) / n
        e /= np.sqrt(self.total(e * e, 1) / n)
        self.information, self.scores, self.squares = x * x, x * e, e * e
        if size:  # A group's strength is measured against the scores themselves.
            self.scores /= np.sqrt(self.total(self.scores**2, 1) / n)

    def total(self, values: Floats, mean: float) -> Floats:
        """Over all `n`, with the other units at their expectation."""
        own = values.sum(axis=1, keepdims=True)
        return own + (self._count < self._n) * (self._n * mean - own.mean())


@lru_cache(maxsize=1024)
def typical_count(strength: Strength, target: str) -> Typical | None:
    """None if no removal overturns it in many of the draws."""
    # The side on which the estimate is to meet the critical value, and whether it must rise to it.
    side = -1.0 if target == "significant_reversal" else 1.0
    rises = target == "significance" and strength.t < strength.critical
    share = 1 - side * strength.critical / strength.t if strength.t else 1.0
    guess = _first_guess(abs(share) * strength.slope * strength.df, strength)
    shrink = max(1.0, min(guess / _LARGEST_COUNT, strength.units / 100))
    n = round(strength.units / shrink)
    sample = _Sample(n, min(n, round(8 * guess / shrink) + 40, _MOST_POINTS), strength.size)
    with np.errstate(all="ignore"):
        counts = _crossings(sample, n, strength, side, rises) * strength.units / n
    median, low, high = np.quantile(counts, [0.5, 0.05, 0.95], method="lower")
    if not high < math.inf:
        return None
    ends = (median + (end - median) * math.sqrt(n / strength.units) for end in (low, high))
    return Typical(*(min(max(math.ceil(c), 1), strength.units) for c in (median, *ends)))


def _first_guess(margin: float, strength: Strength) -> float:
    """The largest `k` of `n` scores have a mean of about `log(n / k)`, or for groups its root."""
    count = 1.0
    for _ in range(4):
        mean = max(math.log(strength.units / count), 0.7)
        mean = math.sqrt(1.5 * mean) if strength.size else mean
        count = min(max(margin / (mean + strength.slope), 1.0), strength.units)
    return count


def _crossings(sample: _Sample, n: int, strength: Strength, side: float, rises: bool) -> Floats:
    """For each draw, the count at which the margin passes zero, between whole numbers."""
    # Refitting the controls magnifies what a row takes with it.
    gain = strength.units / strength.df
    information, scores = gain * sample.information, gain * sample.scores
    start, change = _variance(sample, n, strength, gain)
    slope: Floats | float = strength.slope
    if strength.errors in ("squares", "scores"):  # Each draw is to have the result's own t.
        slope = strength.t * np.sqrt(start / n / strength.df)
    # The critical value, in the units of the numerator and at the start.
    reach = side * strength.critical / strength.t * slope * n if strength.t else 0.0
    harm = slope * information + scores + reach * change / (2 * start)
    sign = -1.0 if rises else 1.0
    if not strength.t:
        margins = slope * n - running_top(harm)
    else:
        order = np.argsort(-sign * harm, axis=1)
        lost, dropped, changed = (
            _running(values, order) for values in (information, scores, change)
        )
        moved, kept = -dropped / (n - lost), np.where(lost < n, n - lost, np.nan)
        if strength.errors == "squares":
            squares = n - gain * _running(sample.squares, order) - moved**2 * kept
            variance = kept * squares / (n - gain * np.arange(kept.shape[1]))
        else:
            variance = start + changed + _refitted(sample, n, strength, order, moved)
        margins = sign * ((slope + moved) * kept - reach * np.sqrt(variance.clip(0) / start))
    past = margins <= 0
    first, draws = np.maximum(past.argmax(axis=1), 1), np.arange(_DRAWS)
    before, after = margins[draws, first - 1], margins[draws, first]
    return np.where(past.any(axis=1), first - 1 + np.nan_to_num(before / (before - after)), np.inf)


def _running(values: Floats, order: np.ndarray) -> Floats:
    """The sums over the first 0, 1, 2, ... units in that order."""
    return np.pad(np.take_along_axis(values, order, axis=1).cumsum(axis=1), ((0, 0), (1, 0)))


def _variance(sample: _Sample, n: int, strength: Strength, gain: float) -> tuple[Floats, Floats]:
    """That of the numerator, and what dropping each unit adds while the slope stays as it is."""
    whole, scores = np.full((_DRAWS, 1), float(n)), sample.scores
    if strength.errors == "count":
        return whole, -sample.information
    if strength.errors == "squares":
        return whole, gain * (1 - sample.information - sample.squares)
    if strength.errors == "scores":
        return sample.total(scores**2, 1), -gain * scores**2
    # The rest of a unit's cluster has a normal score. Smaller samples keep the number of clusters.
    inflation = (strength.slope / strength.t) ** 2 * strength.df
    spread = math.sqrt(max(inflation * n / strength.clusters - 1, 0))
    return inflation * whole, -gain * scores * (scores + 2 * spread * sample.others)


def _refitted(
    sample: _Sample, n: int, strength: Strength, order: np.ndarray, moved: Floats
) -> Floats:
    """What the move in the slope adds to that variance."""
    information, scores = sample.information, sample.scores
    if strength.errors == "count":
        return 0 * moved
    cross = sample.total(scores * information, 0) - _running(scores * information, order)
    fourth = sample.total(information**2, 1 + 2 / max(strength.size, 1))
    return moved * (moved * (fourth - _running(information**2, order)) - 2 * cross)
