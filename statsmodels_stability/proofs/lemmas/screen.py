"""List the few sets on which a certificate fails.

A certificate that does not cover every set of `k` units still bounds each one's loss by a sum over
its units and its pairs. Only the sets on which that reaches the margin need to be tried.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...design.arrays import Floats, Ints, Mask, row_squares, top_sum

MOST_UNITS_FOR_PAIRS_TABLE = 1500
_ENTRIES_A_BATCH = 100_000


class TooManySets(Exception):
    """Listing the sets would take more than was allowed."""


@dataclass(frozen=True, eq=False)
class Screen:
    """A set of at most `k` units is harmless unless this reaches `threshold`:

        Σ prices + |Σ vectors|² + the sum of `shared` over its pairs.

    `shared` holds two arrays of units and one of values.
    """

    k: int
    threshold: float
    prices: Floats
    vectors: Floats
    shared: tuple[Ints, Ints, Floats] | None = None

    @classmethod
    def passing_all(cls, k: int, n_units: int) -> "Screen":
        return cls(k, 0.0, np.zeros(n_units), np.zeros((n_units, 0)))

    @property
    def harm(self) -> Floats:
        """About how much each unit adds."""
        return self.prices + self.k * row_squares(self.vectors)

    def sets(
        self, free: Mask, most_sets: float, most_work: float, narrowed: bool = True
    ) -> tuple[list[Ints], float]:
        """Those of the `free` units that may be harmful, a matrix for each size, and the work.

        Pairs are tabled if the units are few: all of them, or if `narrowed` those that can matter.
        """
        units, most = np.flatnonzero(free), self.harm
        margin = self.threshold - 1e-12 * (abs(self.threshold) + np.abs(most).max() * self.k)
        if np.isnan(margin):
            raise TooManySets
        units = units[np.argsort(-most[units], kind="stable")]
        if self.shared:
            most = most + np.bincount(self.shared[0], self.shared[2].clip(0), len(most))
        # No unit adds more than `most`, so one that falls short in the worst company can be left.
        units = units[~(most[units] + top_sum(most[units], self.k - 1) < margin)]
        by_pairs = self.k > 1 and len(units if narrowed else most) <= MOST_UNITS_FOR_PAIRS_TABLE
        own, pairs = self._tables(units) if by_pairs else (most[units], None)
        listing = _Listing(own, pairs, most_sets, most_work)
        sizes = range(min(self.k, len(units)), 0, -1)
        found = [units[listing.of_size(size, margin)] for size in sizes]
        return [*found, np.zeros((int(margin <= 0), 0), dtype=np.intp)], listing.work

    def _tables(self, units: Ints) -> tuple[Floats, Floats]:
        """Each unit's own term, and each pair's."""
        vectors = self.vectors[units]
        pairs = 2 * vectors @ vectors.T
        if self.shared:
            places = np.full(len(self.prices), -1)
            places[units] = np.arange(len(units))
            first, second = places[self.shared[0]], places[self.shared[1]]
            both = (first >= 0) & (second >= 0)
            pairs[first[both], second[both]] += self.shared[2][both]
            pairs[second[both], first[both]] += self.shared[2][both]
        return self.prices[units] + row_squares(vectors), pairs


def _work(entries: int) -> float:
    return 5e4 + 5 * entries


class _Listing:
    """Extends sets by ever later units, while the best that could follow reaches the margin."""

    def __init__(
        self, own: Floats, pairs: Floats | None, most_sets: float, most_work: float
    ) -> None:
        self._own, self._pairs, self._sets_left, self._most_work = own, pairs, most_sets, most_work
        self._best_later = (
            np.zeros(len(own)) if pairs is None else np.triu(pairs, 1).max(axis=1, initial=0)
        )
        self.work = 0.0 if pairs is None else _work(pairs.size)

    def of_size(self, size: int, margin: float) -> Ints:
        start = np.full((1, 1), -1), np.array([-margin]), self._own[None]
        return np.vstack([np.zeros((0, size), dtype=np.intp), *self._extend(*start, size)])

    def _extend(self, sets: Ints, values: Floats, fields: Floats, left: int) -> Iterator[Ints]:
        """`fields` has what each of the last units would add to each set."""
        self.work += _work(fields.size * min(left, 2))
        if self.work > self._most_work:
            raise TooManySets
        first = len(self._own) - fields.shape[1]
        reach = fields
        if left > 1:
            later = self._best_later[first:]
            best = np.maximum.accumulate((fields + (left - 2) * later)[:, :0:-1], axis=1)[:, ::-1]
            reach = fields[:, :-1] + (left - 1) * (later[:-1] + best)
        places = first + np.arange(reach.shape[1])
        # By columns, so that a batch holds sets that end alike and can skip the same units.
        passing = (reach >= -values[:, None]) & (places > sets[:, -1:])
        parents, columns = np.divmod(np.flatnonzero(passing), max(len(places), 1))
        order = np.argsort(columns.astype(np.min_scalar_type(len(places))), kind="stable")
        parents, columns = parents[order], columns[order]
        if left == 1:
            self._sets_left -= len(parents)
            if self._sets_left < 0:
                raise TooManySets
            yield np.column_stack([sets[parents, 1:], places[columns]])
            return
        step = max(1, _ENTRIES_A_BATCH // fields.shape[1])
        for start in range(0, len(parents), step):
            rows, chosen = parents[start : start + step], columns[start : start + step]
            rest = fields[rows, chosen[0] + 1 :]
            if self._pairs is not None:
                rest += self._pairs[first + chosen, first + chosen[0] + 1 :]
            longer = np.column_stack([sets[rows], first + chosen])
            yield from self._extend(longer, values[rows] + fields[rows, chosen], rest, left - 1)
