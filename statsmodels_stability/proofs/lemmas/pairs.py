"""For each unit, the sum of its `k` largest inner products with the units, in single precision."""

import math
from typing import NamedTuple

import numpy as np

from ...design.arrays import Floats, Ints, kth_largest, largest, row_squares, top_sum

# Past this only single rows have the bound, and only some of them take products.
MOST_UNITS_FOR_PAIRS = 12_000
_MOST_PRODUCTS = 60_000_000
_BLOCK = 2**17
# A rough sum below this share of the `k`th largest is left as it is.
_NEGLIGIBLE = 0.85


class RowSums(NamedTuple):
    """Bounds on the sums at `k`, and the slopes at which they extend to fewer and to more."""

    k: int
    sums: Floats
    to_fewer: Floats
    to_more: Floats

    def at(self, k: int) -> Floats:
        return self.sums + (k - self.k) * (self.to_more if k > self.k else self.to_fewer)


class Pairs:
    """The inner products of some features, or their squares."""

    def __init__(self, features: Floats, squared: bool) -> None:
        self._features, self._squared = features.astype(np.float32), squared
        self._columns = np.ascontiguousarray(self._features.T)
        self._step = max(8, _BLOCK // len(features))
        self._lengths = row_squares(self._features).astype(np.float64) ** (1 if squared else 0.5)
        # Single precision errs by a few ulps a term, relative to the product of the lengths.
        self._precision = 3e-7 * (features.shape[1] + 4)
        self._errors = self._precision * self._lengths * self._lengths.max()

    def sums(self, units: Ints, k: int) -> tuple[Floats, Floats]:
        """For some units: the sum, and its `k`th term."""
        count = len(self._features)
        k, (sums, levels) = min(k, count), np.zeros((2, len(units)))
        for start in range(0, len(units), self._step):
            part = slice(start, start + self._step)
            inner = self._features[units[part]] @ self._columns
            if self._squared:
                inner *= inner
            inner.partition(count - k, axis=1)
            sums[part], levels[part] = inner[:, -k:].sum(axis=1, dtype=np.float64), inner[:, -k]
        return sums + k * self._errors[units], np.maximum(levels, 0) + self._errors[units]

    def all_sums(self, k: int) -> RowSums:
        """A top-`k` sum is concave in `k`, so its tangent bounds it at every other count."""
        if len(self._features) > MOST_UNITS_FOR_PAIRS:
            return self._by_leverage(k, np.zeros(0, dtype=np.intp), 0.0)
        k = min(k, len(self._features))
        sums, slopes = self.sums(np.arange(len(self._features)), k)
        return RowSums(k, sums, slopes, slopes)

    def large_sums(self, k: int, wanted: Ints) -> RowSums:
        """`all_sums` where they are large or `wanted`, and elsewhere a bound without products."""
        count = len(self._features)
        if count > MOST_UNITS_FOR_PAIRS:
            return self._by_leverage(k, wanted[:0], _NEGLIGIBLE)
        if count < max(1000, 5 * k, 2 * len(wanted)) or not self._squared:
            return self.all_sums(k)
        return self._by_leverage(k, wanted, _NEGLIGIBLE)

    def _by_leverage(self, k: int, wanted: Ints, negligible: float) -> RowSums:
        """For squares. Products are taken for the `wanted` rows, and those of highest leverage.

        A row's squared products with any `k` rows add up to at most its leverage times their top
        eigenvalue. The sums bound that eigenvalue in turn, so the two narrow each other.
        """
        assert self._squared
        count, leverage = len(self._features), self._lengths * (1 + self._precision) + 1e-30
        top, exact = top_sum(leverage, k), np.zeros(count, dtype=bool)
        sums, slopes = leverage * top, np.zeros(count)

        def narrow(rounds: int) -> None:
            nonlocal top, sums
            for _ in range(rounds):
                top = min(top, math.sqrt(top_sum(sums, k)) * (1 + 1e-12))
                sums = np.where(exact, sums, leverage * top)

        highest = largest(leverage, rows_with_products(count))
        for units in np.array_split(highest, 1 + len(highest) // max(k, 200)):
            if sums[units[0]] < negligible * kth_largest(sums, k):
                break
            (sums[units], slopes[units]), exact[units] = self.sums(units, k), True
            narrow(3)
        else:  # To its limit, so that the result does not depend on the batches.
            narrow(20)
        units = wanted[~exact[wanted]]
        (sums[units], slopes[units]), exact[units] = self.sums(units, k), True
        return RowSums(k, sums, slopes, np.where(exact, slopes, sums / k))


def rows_with_products(count: int) -> int:
    """The most rows, of that many, whose sums are computed."""
    return count if count <= MOST_UNITS_FOR_PAIRS else 1 + _MOST_PRODUCTS // count
