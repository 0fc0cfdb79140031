"""The worst removal when the loss has terms that belong to one cell or one cluster.

Besides a score for each unit, dropping the set `T` costs

    Σ_cells Σ_c coefficient_c P_c² / kept weight    and    Σ_clusters price (offset - Σ_T z)²,

where `P_c` sums a vector over the cell's dropped rows. Each can be bounded by a table of the worst
cost for every count, which a knapsack joins, or by a price on each unit, which is looser but tells
one set from another.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...design.arrays import Floats, Ints, ratio, row_squares, top_sum
from .blocks import Atoms, worst_split
from .floor import group_leverage

_CHORD_KNOTS = np.array([-1.0, -0.6, -0.33, -0.15, -0.05, 0.0, 0.05, 0.15, 0.33, 0.6, 1.0])


class ClusterSquares(NamedTuple):
    """`price` times the sum over clusters of `(offsets - Σ_T values)²`."""

    atoms: Atoms
    price: float
    offsets: Floats
    values: Floats

    def linear(self, k: int) -> tuple[float, Floats]:
        """A constant and a price on each unit that bound it."""
        atoms, values, prices = self.atoms, self.values, np.zeros(len(self.values))
        for sign in (1, -1):
            own = np.maximum(sign * values, 0)
            together = np.minimum(
                atoms.most(own, k)[atoms.group], own + atoms.most(own, k - 1)[atoms.group]
            )
            prices += own * together
        prices -= 2 * self.offsets[atoms.group] * values
        return self.price * float(self.offsets @ self.offsets), self.price * atoms.per_unit(prices)

    def table(self, scores: Floats, members: Ints, index: Ints, k: int) -> Floats:
        """With the atoms' scores, for one bucket. A convex function lies under its chords."""
        atoms, offsets = self.atoms, self.offsets[members]
        high, low = (atoms.running_top(s * self.values, index, k).max(axis=-1) for s in (1, -1))
        knots = _CHORD_KNOTS[:, None] * np.where(_CHORD_KNOTS[:, None] > 0, high, low)
        table: Floats = np.array(-np.inf)
        slopes = np.zeros(atoms.groups.count)
        for start, end in itertools.pairwise(knots):
            slopes[members] = start + end - 2 * offsets
            rows = scores + self.price * slopes[atoms.group] * self.values
            constant = self.price * (offsets**2 - start * end)
            table = np.maximum(table, atoms.running_top(rows, index, k) + constant[:, None])
        return table


class CellLoss(NamedTuple):
    """The cost of moving cell means, as tables and as prices on the units."""

    atoms: Atoms
    tables: list[Floats]
    prices: Floats


class LocalLoss(NamedTuple):
    """For any set of at most `k`, the local terms are under `constant`, its `prices` and the values
    `shared` by its pairs. With the units' scores added they are under `worst`."""

    constant: float
    prices: Floats
    shared: tuple[Ints, Ints, Floats] | None
    worst: float


def linear_loss(
    scores: Floats, cells: CellLoss | None, squares: Sequence[ClusterSquares], k: int
) -> tuple[float, Floats]:
    """A constant and unit prices whose sum over any set of at most `k` bounds its loss."""
    constant = 0.0
    if cells:
        scores = scores + cells.prices
    for term in squares:
        own, prices = term.linear(k)
        constant, scores = constant + own, scores + prices
    return constant, scores


def tabled_loss(
    scores: Floats, cells: CellLoss | None, squares: Sequence[ClusterSquares], k: int
) -> float:
    """A bound on the loss of any set of at most `k`, with tables over one partition."""
    tabled = next((term for term in squares if term.atoms.nested), None)
    if not (cells and cells.atoms.nested):
        return _over(tabled.atoms, None, scores, cells, squares, k) if tabled else np.inf
    worst = _over(cells.atoms, cells.tables, scores, None, squares, k)
    coarser = tabled.atoms if tabled and tabled.atoms is not cells.atoms else None
    if coarser and cells.atoms.groups.is_nested_in(coarser.groups):
        worst = min(worst, _over(coarser, _merged(cells, coarser, k), scores, None, squares, k))
    return worst


def _merged(cells: CellLoss, clusters: Atoms, k: int) -> list[Floats]:
    """Tables for clusters that hold the cells. `j` units cost at most `j` times the dearest mean
    cost that any of its cells has up to that count."""
    homes = clusters.groups.codes[cells.atoms.groups.firsts]
    means = np.zeros((clusters.groups.count, min(k, clusters.sizes.max(initial=0)) + 1))
    for (members, _), table in zip(cells.atoms.buckets, cells.tables, strict=True):
        depth = min(table.shape[1], means.shape[1])
        np.maximum.at(means[:, 1:depth], homes[members], table[:, 1:depth] / np.arange(1, depth))
    tables = np.maximum.accumulate(means, axis=1) * np.arange(means.shape[1])
    # With nothing dropped a cell's table holds only its allowance for rounding.
    tables += sum(float(table[:, 0].clip(0).sum()) for table in cells.tables)
    return [tables[members, : index.shape[1] + 1] for members, index in clusters.buckets]


def _over(
    atoms: Atoms,
    given: list[Floats] | None,
    scores: Floats,
    cells: CellLoss | None,
    squares: Sequence[ClusterSquares],
    k: int,
) -> float:
    """With the `given` tables, and those of any squares on these atoms. The rest is priced."""
    tabled = next((term for term in squares if term.atoms is atoms), None)
    others = [term for term in squares if term is not tabled]
    constant, scores = linear_loss(scores, cells, others, k)
    outside = np.sort(np.maximum(np.delete(scores, atoms.unit), 0))[::-1][:k]
    tables, scores = [np.r_[0, np.cumsum(outside)][None]], scores[atoms.unit]
    for bucket, (members, index) in enumerate(atoms.buckets):
        table = (
            tabled.table(scores, members, index, k)
            if tabled
            else atoms.running_top(scores, index, k)
        )
        tables.append(table + given[bucket] if given else table)
    if tabled:  # Clusters that nothing can be dropped from.
        constant += tabled.price * float(np.sum(tabled.offsets[atoms.sizes == 0] ** 2))
    return constant + worst_split(tables, k)


class WorstGram:
    """A matrix over `Σ_groups (Σ_T price) X_g'X_g` for every set `T` of at most `k` units.

    Any share of a group may be priced by its top eigenvalue, and the rest charged outright.
    """

    def __init__(self, atoms: Atoms, design: Floats) -> None:
        self._atoms, self._design = atoms, design
        self.leverage = group_leverage(design, atoms.groups)
        self._traces = atoms.groups.total(row_squares(design))

    def __call__(self, row_prices: Floats, k: int) -> Floats:
        atoms, design = self._atoms, self._design
        prices = np.maximum(atoms.total(row_prices), 0)
        exposure, dearest = atoms.most(prices, k), atoms.most(prices, 1) * self.leverage
        best = float(exposure @ self._traces), 0.0, exposure
        for cap in np.quantile(dearest, [1, 0.9, 0.5]).tolist():
            priced = np.where(dearest > cap, ratio(np.array(cap), dearest), 1.0)
            level = top_sum(atoms.per_unit(prices * (priced * self.leverage)[atoms.group]), k)
            charged = (1 - priced) * exposure
            trace = level * design.shape[1] + charged @ self._traces
            best = min(best, (trace, level, charged), key=lambda option: option[0])
        _, level, charged = best
        return (design.T * atoms.groups.spread(charged)) @ design + level * np.eye(design.shape[1])
