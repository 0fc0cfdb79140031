"""The worst removal when the loss has terms that belong to one cell or one cluster.

Besides a score for each unit, dropping the set `T` costs

    Σ_cells Σ_c coefficient_c P_c² / kept weight    and    Σ_clusters price (offset - Σ_T z)²,

where `P_c` sums a vector over the cell's dropped rows. Each can be bounded by a table of the worst
cost for every count, which a knapsack joins, or by a price on each unit, which is looser but tells
one set from another.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ...design.arrays import Floats, Ints, Partition, ratio, row_squares, running_top, top_sum
from ...design.problem import Problem
from .cell_loss import worst_split
from .floor import group_leverage

_MOST_UNITS_FOR_PAIRS = 2000
_CHORD_KNOTS = np.array([-1.0, -0.6, -0.33, -0.15, -0.05, 0.0, 0.05, 0.15, 0.33, 0.6, 1.0])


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
        distinct, inverse = np.unique(keys, return_inverse=True)
        codes = np.full(len(unit), -1)
        codes[live] = inverse
        self._rows, self.groups, self.n_units = Partition(codes), groups, problem.n_units
        self.unit, self.group = np.divmod(distinct, groups.count)
        self.nested = bool((np.diff(self.unit) > 0).all())
        self.sizes = np.bincount(self.group, minlength=groups.count)
        # Groups of about one size are sorted together, padded with the position -1.
        by_group = Partition(self.group)
        classes = np.ceil(np.log(np.maximum(self.sizes, 0.1)) / math.log(3))
        alike = (np.flatnonzero(classes == c) for c in np.unique(classes[self.sizes > 0]))
        self.buckets = [(members, by_group.padded(members)) for members in alike]

    def total(self, per_row: Floats) -> Floats:
        return self._rows.total(per_row)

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


class MovedMeans:
    """Bounds on `P² / kept weight` for vectors that sum to zero within each cell.

    Attributes
    ----------
    tables
        For each bucket: vectors by cells by counts.
    prices
        Vectors by atoms. They sum over any set of at most `k` to at least its value.
    """

    def __init__(self, atoms: Atoms, root: Floats, vectors: Floats, k: int) -> None:
        self._atoms, weight, cells = atoms, root**2, atoms.groups
        masses, sums = atoms.total(weight), atoms.total(vectors * root[:, None]).T
        total_mass, squares = cells.total(weight), cells.total(vectors**2).T
        dropped_squares = atoms.total(vectors**2).T
        # No mean of the kept rows exceeds the largest value.
        peaks = cells.largest(np.abs(vectors / root[:, None]))
        self.tables, self.prices = [], np.zeros_like(sums)
        left = total_mass[atoms.group] * (1 - 1e-12) - masses
        self._sums, self._rates = sums, np.zeros(cells.count)
        self._own = np.minimum(
            sums**2 / np.maximum(left, 1e-140),
            squares[:, atoms.group] + sums**2 / total_mass[atoms.group],
        )
        self._each_pair = np.zeros_like(squares)
        for members, index in atoms.buckets:
            left = total_mass[members, None] * (1 - 1e-12) - atoms.running_top(masses, index, k)
            reach = atoms.running_top(np.array([sums, -sums]), index, k).clip(0)
            means = np.where(left > 0, reach / np.maximum(left, 1e-300), np.inf)
            means = np.minimum(means, peaks[members].T[:, :, None])
            kept_squares = squares[:, members, None] + atoms.running_top(-dropped_squares, index, k)
            kept_squares += 1e-12 * squares[:, members, None]
            self.tables.append(np.minimum((means * reach).max(axis=0), kept_squares))
            if left.shape[1] > 2:
                # The value is `rate P²`, which splits into pairs, and a rest past two atoms.
                ample = left[:, 2] > 0.1 * total_mass[members]
                self._rates[members] = rate = ample / np.maximum(left[:, 2], 1e-300)
                rest = self.tables[-1] * (1 + 1e-12 - rate[:, None] * left.clip(0)).clip(0)
                counts = np.arange(2, left.shape[1])
                self._each_pair[:, members] = (rest[:, :, 2:] / special.binom(counts, 2)).max(2)
            own = sums[:, index]
            largest_means = means.max(axis=-1, keepdims=True)
            price = np.abs(own) * np.where(own > 0, largest_means[0], largest_means[1])
            self.prices[:, index[index >= 0]] = price[:, index >= 0]

    def unit_prices(self, coefficients: Floats, k: int) -> Floats:
        """For the vectors' values times each cell's `coefficients`."""
        atoms = self._atoms
        prices = atoms.per_unit((coefficients[:, atoms.group] * self.prices).sum(axis=0))
        if atoms.nested or atoms.n_units > _MOST_UNITS_FOR_PAIRS:
            return prices

        # Units that cut across cells share few of them with any other.
        def among_pairs(per_atom: Floats, per_cell: Floats) -> Floats:
            shape = atoms.n_units, atoms.groups.count
            meets = sparse.csr_matrix((per_atom, (atoms.unit, atoms.group)), shape=shape)
            return (meets @ sparse.diags(per_cell) @ meets.T).toarray()

        shared = among_pairs(np.ones(len(atoms.unit)), (coefficients * self._each_pair).sum(axis=0))
        for sums, coefficient in zip(self._sums, coefficients, strict=True):
            shared += among_pairs(sums, 2 * coefficient * self._rates)
        np.fill_diagonal(shared, 0)
        paired = np.sort(shared.clip(0), axis=1)[:, ::-1][:, : k - 1].sum(axis=1) / 2
        own = np.maximum(self._own, self._rates[atoms.group] * self._sums**2)
        paired += atoms.per_unit((coefficients[:, atoms.group] * own).sum(axis=0))
        return paired if top_sum(paired, k) < top_sum(prices, k) else prices

    def worst(self) -> Floats:
        """Vectors by cells: the largest value at any count."""
        found = np.zeros((len(self.prices), self._atoms.groups.count))
        for (members, _), table in zip(self._atoms.buckets, self.tables, strict=True):
            found[:, members] = table.max(axis=2)
        return found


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
    if cells and cells.atoms.nested:
        atoms = cells.atoms
        tabled = next((term for term in squares if term.atoms is atoms), None)
    elif tabled:
        atoms = tabled.atoms
    else:
        return np.inf
    in_tables = cells is not None and cells.atoms is atoms
    others = [term for term in squares if term is not tabled]
    constant, scores = linear_loss(scores, None if in_tables else cells, others, k)
    outside = np.sort(np.maximum(np.delete(scores, atoms.unit), 0))[::-1][:k]
    tables, scores = [np.r_[0, np.cumsum(outside)][None]], scores[atoms.unit]
    for bucket, (members, index) in enumerate(atoms.buckets):
        table = (
            tabled.table(scores, members, index, k)
            if tabled
            else atoms.running_top(scores, index, k)
        )
        tables.append(table + cells.tables[bucket] if cells and in_tables else table)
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
