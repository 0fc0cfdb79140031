"""For each unit, the sum of its `k` largest inner products with the units, in single precision.

For any level `t >= 0` that sum is at most `k t` plus the products' excesses over `t`, with equality
at the `k`th. So each bound comes with its level, and extends to any other `k` at that slope.
"""

import numpy as np

from ...design.arrays import Floats, Ints, kth_largest, largest, row_squares

_BLOCK = 2**17
_SAMPLE = 64
# A rough sum below this share of the `k`th largest is left as it is.
_NEGLIGIBLE = 0.9


class Pairs:
    """The inner products of some features, or their squares."""

    def __init__(self, features: Floats, squared: bool) -> None:
        self._features, self._squared = features.astype(np.float32), squared
        self._columns = np.ascontiguousarray(self._features.T)
        self._step = max(8, _BLOCK // len(features))
        self._lengths = row_squares(self._features).astype(np.float64) ** (1 if squared else 0.5)
        # Single precision errs by a few ulps a term, relative to the product of the lengths.
        self._errors = 3e-7 * (features.shape[1] + 4) * self._lengths * self._lengths.max()

    def sums(self, units: Ints, k: int) -> tuple[Floats, Floats]:
        """For some units: the sum, and its level."""
        count = len(self._features)
        k, (sums, levels) = min(k, count), np.zeros((2, len(units)))
        for start in range(0, len(units), self._step):
            part = slice(start, start + self._step)
            inner = self._inner(self._features[units[part]])
            inner.partition(count - k, axis=1)
            sums[part], levels[part] = inner[:, -k:].sum(axis=1, dtype=np.float64), inner[:, -k]
        return sums + k * self._errors[units], np.maximum(levels, 0) + self._errors[units]

    def bounded_sums(self, k: int) -> tuple[Floats, Floats]:
        """`sums` for the units where it is large, and for the rest a bound that needs no sort."""
        count = len(self._features)
        if count < max(2000, 10 * k) or not self._squared:
            return self.sums(np.arange(count), k)
        sums, levels = self._rough_sums(k)
        exact = np.zeros(count, dtype=bool)
        while len(units := self._unsettled(sums, exact, k)):
            sums[units], levels[units] = self.sums(units, k)
            exact[units] = True
        return sums, levels

    def _unsettled(self, sums: Floats, exact: np.ndarray, k: int) -> Ints:
        least = _NEGLIGIBLE * kth_largest(sums[exact], k) if exact.sum() >= k else -np.inf
        units = np.flatnonzero(~exact & (sums > least))
        return units[largest(sums[units], max(2 * k, 200))]

    def _rough_sums(self, k: int) -> tuple[Floats, Floats]:
        """With each unit's level at one multiple of its length, which a sample suggests."""
        count, lengths = len(self._features), np.maximum(self._lengths, 1e-30)
        sample = largest(lengths, count // 3)[:: 1 + count // (3 * _SAMPLE)]
        level = np.float32(np.median(self.sums(sample, k)[1] / lengths[sample]))
        directions = (self._features / np.sqrt(lengths)[:, None]).astype(np.float32)
        ones, floor, totals = np.ones(count, np.float32), np.full(count, level), np.zeros(count)
        for start in range(0, count, self._step):
            inner = self._inner(directions[start : start + self._step])
            np.maximum(inner, floor, out=inner)
            inner -= level
            totals[start : start + self._step] = inner @ ones
        # The terms are positive, so their sum errs by at most an ulp of itself for each.
        sums = (k * float(level) + totals * (1 + 1.3e-7 * count)) * lengths
        return sums + 2 * k * self._errors, float(level) * lengths + 2 * self._errors

    def _inner(self, rows: Floats) -> Floats:
        inner = rows @ self._columns
        return np.square(inner, out=inner) if self._squared else inner
