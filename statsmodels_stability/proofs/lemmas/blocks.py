"""Bound a loss that is a sum over blocks of rows, each of which depends on its own units alone.

A table has, for each block, the most that dropping 0, 1, 2, ... of its units can cost. The worst
removal of `k` units then costs no more than the best way of sharing `k` among the tables.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...design.arrays import Floats, Ints, Partition, kth_largest, running_top
from ...design.problem import Problem

# The entry for a count that a block cannot lose. It is within single precision.
NEVER = -1e30
_MANY_ENTRIES = 10_000


def buckets(blocks: Partition, base: float, least_size: int = 1) -> list[tuple[Ints, Ints]]:
    """Blocks whose sizes are within `base` of each other, and their rows, padded with -1."""
    classes = np.ceil(np.log(np.maximum(blocks.sizes, 1)) / math.log(base))
    classes[blocks.sizes < least_size] = -1
    alike = (np.flatnonzero(classes == own) for own in np.unique(classes[classes >= 0]))
    return [(members, blocks.padded(members)) for members in alike]


class Atoms:
    """The droppable parts of some groups of rows: one for each unit that meets a group.

    Attributes
    ----------
    unit, group
        Those of each atom.
    nested
        Whether every unit has at most one atom.
    """

    def __init__(self, problem: Problem, groups: Partition) -> None:
        unit = problem.unit_of_row
        live = (groups.codes >= 0) & problem.droppable[unit]
        keys = unit[live].astype(np.int64) * groups.count + groups.codes[live]
        if problem.units:
            distinct, inverse = np.unique(keys, return_inverse=True)
        else:  # Each row is an atom, and they are in order.
            distinct, inverse = keys, np.arange(len(keys))
        codes = np.full(len(unit), -1)
        codes[live] = inverse
        self._rows, self.groups, self.n_units = Partition(codes), groups, problem.n_units
        self.unit, self.group = np.divmod(distinct, groups.count)
        self.nested = bool((np.diff(self.unit) > 0).all())
        self.sizes = np.bincount(self.group, minlength=groups.count)
        self.buckets = buckets(Partition(self.group), 3)

    def total(self, per_row: Floats) -> Floats:
        return self._rows.total(per_row)

    @property
    def codes(self) -> Ints:
        """Each row's atom, or -1 if it cannot be dropped."""
        return self._rows.codes

    def totals_by_row(self, per_row: Floats) -> Floats:
        """Give each row the total of its atom."""
        return self._rows.spread(self.total(per_row))

    def per_unit(self, per_atom: Floats) -> Floats:
        return np.bincount(self.unit, per_atom, self.n_units).astype(float)

    def running_top(self, values: Floats, index: Ints, k: int) -> Floats:
        """For one bucket, the sums of each group's 0, 1, ..., k largest atoms."""
        return running_top(values[..., index], k, index >= 0)

    def most(self, values: Floats, k: int) -> Floats:
        """For each group, the largest sum of at most `k` atoms."""
        found = np.zeros(self.groups.count)
        if k >= self.sizes.max(initial=0):
            return found + np.bincount(self.group, np.maximum(values, 0), len(found))
        for members, index in self.buckets:
            found[members] = self.running_top(values, index, k).max(axis=-1)
        return found


def worst_split(tables: list[Floats], k: int) -> float:
    """An upper bound on the total cost when `k` rows are shared among the cells."""
    tables = [table[:, : k + 1] for table in tables if len(table)]
    if not all(np.isfinite(table).all() for table in tables):
        return np.inf
    if sum(map(len, tables)) <= 1000 and k * sum(table.size for table in tables) <= 1e7:
        return _one_by_one(tables, k)
    # Charge a price for each row. Any price gives a bound; bisection finds a good one.
    low, bound = 0.0, np.inf
    high = max(float((t[:, 1:] / np.arange(1, t.shape[1])).max(initial=0.0)) for t in tables)
    least, fixed, tables = _contenders(tables, k)
    for _ in range(20):
        middle = (low + high) / 2
        price = max(middle, least)
        net = [table - price * np.arange(table.shape[1]) for table in tables]
        bound = min(bound, price * k + sum(float(gains.max(axis=1).sum()) for gains in net))
        if middle < least or sum(int(gains.argmax(axis=1).sum()) for gains in net) > k:
            low = middle
        else:
            high = middle
    return fixed + bound


def _contenders(tables: list[Floats], k: int) -> tuple[float, float, list[Floats]]:
    """A price below which more than `k` blocks lose rows, and what matters at any higher one.

    A block that gains at most that price a row is best left whole. Returns the price, the total of
    those blocks at the count 0, and the tables of the rest.
    """
    if sum(table.size for table in tables) < _MANY_ENTRIES:
        return 0.0, 0.0, tables
    rates = [(t[:, 1:] - t[:, :1]) / np.arange(1, t.shape[1]) for t in tables]
    entries = np.concatenate([own.max(axis=1, initial=0.0) for own in rates])
    least = float(kth_largest(entries, k + 1)) if len(entries) > k else 0.0
    fixed, left = 0.0, []
    for table, own in zip(tables, rates, strict=True):
        wanted = (own > least).any(axis=1)
        fixed += float(table[~wanted, 0].sum(dtype=float))
        left.append(table[wanted])
    return least, fixed, left


def _one_by_one(tables: list[Floats], k: int) -> float:
    """As `knapsack`, and quicker for a few deep tables."""
    padded = np.r_[np.full(k, -np.inf), np.zeros(k + 1)]
    for table in tables:
        windows = sliding_window_view(padded[k + 1 - table.shape[1] :], table.shape[1])
        for costs in table[:, ::-1]:
            padded[k:] = (windows + costs).max(axis=1)
    return float(padded[-1])


def stacked(tables: list[Floats]) -> Floats:
    """Tables whose first two axes are counts and blocks, as one."""
    depth, count = max(map(len, tables)), sum(table.shape[1] for table in tables)
    joined, start = np.full((depth, count, *tables[0].shape[2:]), NEVER, tables[0].dtype), 0
    for table in tables:
        joined[: len(table), start : start + table.shape[1]] = table
        start += table.shape[1]
    return joined


def knapsack(tables: Floats, k: int) -> Floats:
    """By counts, then blocks: the best totals for counts up to `k`. It merges blocks in pairs."""
    while tables.shape[1] > 1:
        pairs, depth = tables.shape[1] // 2, len(tables)
        first, second = tables[:, :pairs].copy(), tables[:, pairs : 2 * pairs].copy()
        shape = min(2 * depth - 1, k + 1), *tables[0, pairs:].shape
        merged = np.full(shape, NEVER, tables.dtype)
        merged[:depth, pairs:] = tables[:, 2 * pairs :]
        for j in range(depth):
            target = merged[j : j + depth, :pairs]
            np.maximum(target, first[: len(target)] + second[j], out=target)
        tables = merged
    return tables[:, 0]
