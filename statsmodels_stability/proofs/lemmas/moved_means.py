"""The worst removal when dropping rows also moves the means of their cells.

Dropping the set `T` from a cell costs `Σ_T score + (P² - Q²) / kept weight`, where `P` and `Q` sum
the weighted `p` and `q` over `T`. Each cell gets a table that bounds this for every size of `T`,
and a knapsack joins the tables. With `q = 0` the cost is convex in the removal, so its maximum is
at whole rows and the bound covers fractional removals too.

`cell_tables` bounds the scores and the means together. `MovedMeans` bounds the means alone, for
several vectors, and for units that are groups.
"""

import math

import numpy as np
from scipy import sparse, special

from ...design.arrays import (
    Floats,
    Mask,
    kth_largest,
    largest,
    ratio,
    row_squares,
    running_top,
    top_sum,
)
from ...design.controls.span import Basis
from .blocks import Atoms

_CHORD_RATIO = 0.6
_TANGENTS = (0.0, -0.1, 0.1, -0.3, 0.3, -0.8, 0.8)
_LARGE = 30_000
_MOST_UNITS_FOR_PAIRS = 2000


def cell_tables(basis: Basis, scores: Floats, p: Floats, q: Floats, k: int) -> list[Floats]:
    """Arrays with one row a cell, whose column `j` bounds the cost of dropping `j` of its rows.

    The rows outside every cell count as one cell, and so may many cells that hardly matter.
    """
    assert basis.block
    tables = [running_top(scores[basis.block.codes < 0][None], k)]
    for _, rows in basis.block.by_size():
        count, size = rows.shape
        if size <= 4 or (size <= 10 and count * 2**size < 1e6):
            bound = _enumerated
        else:
            bound = _by_chords if len(scores) < _LARGE else _by_chords_alone
        if bound is _by_chords_alone and count > 8 * (k + 1):
            quiet, pooled = _pooled(scores[rows], p[rows], basis.root[rows], k)
            tables.append(pooled)
            if not (count := len(rows := rows[~quiet])):
                continue
        parts = np.array_split(rows, min(count, 1 + rows.size // _LARGE))
        tables.append(np.vstack([bound(scores[r], p[r], q[r], basis.root[r], k) for r in parts]))
    return tables


def _pooled(scores: Floats, p: Floats, root: Floats, k: int) -> tuple[Mask, Floats]:
    """Which cells are too quiet to be in the worst set, and one table for all of those.

    The dropped and the kept rows have the sums `P` and `-P`, so by Cauchy-Schwarz on each part
    `P² / dropped weight + P² / kept weight <= Σ p²`. Hence `P² / kept weight` is at most the
    dropped share of the cell's weight times its `Σ p²`, which is a price for each row.
    """
    variances = (1 + 1e-9) * row_squares(p) / row_squares(root)
    prices = scores + variances[:, None] * root**2
    quiet = prices.max(axis=1) < kth_largest(scores.max(axis=1), k + 1)
    prices = prices[quiet].ravel()
    return quiet, running_top(prices[largest(prices, k)][None], k)


def _enumerated(scores: Floats, p: Floats, q: Floats, root: Floats, k: int) -> Floats:
    size = scores.shape[1]
    dropped = (np.arange(2**size) >> np.arange(size)[:, None]) & 1
    dropped = dropped[:, np.argsort(dropped.sum(axis=0), kind="stable")]
    starts = np.searchsorted(dropped.sum(axis=0), np.arange(size + 1))
    kept = 1.0 - dropped
    # A cell's sums are zero, so the kept rows give P and Q; that stays accurate as it empties.
    moved = ratio(((root * p) @ kept) ** 2 - ((root * q) @ kept) ** 2, root**2 @ kept)
    return np.maximum.reduceat(scores @ (1 - kept) + moved, starts, axis=1)[:, : k + 1]


def _by_chords_alone(scores: Floats, p: Floats, q: Floats, root: Floats, k: int) -> Floats:
    return _by_chords(scores, p, np.zeros_like(q), root, k)


def _by_chords(scores: Floats, p: Floats, q: Floats, root: Floats, k: int) -> Floats:
    """Bound `P²` by a chord for each range of the kept mean, and `-Q²` by tangents."""
    size, weight = scores.shape[1], root**2
    mass = weight.sum(axis=1, keepdims=True)
    least_mass = mass * (1 - 1e-12) - running_top(weight, k)
    most_sum = np.maximum(running_top(root * p, k), running_top(-root * p, k))
    most_mean = np.where(least_mass > 0, most_sum / np.maximum(least_mass, 1e-300), np.inf)
    most_mean = np.minimum(most_mean, np.abs(p / root).max(axis=1, keepdims=True))
    decoupled = running_top(scores, k) + most_mean * most_sum

    reach = most_mean.max(axis=1, keepdims=True)
    finest = np.sqrt((p * p).sum(axis=1, keepdims=True) / mass / size) / 2
    steps = math.log(max(1.0, ratio(reach, finest).max())) / -math.log(_CHORD_RATIO)
    knots = np.r_[_CHORD_RATIO ** np.arange(min(math.ceil(steps), 16) + 1), 0.0]
    knots = np.r_[-knots[:-1], knots[::-1]][:, None, None] * reach
    low, high = knots[:-1], knots[1:]
    spread = np.sqrt((q * q).sum(axis=1, keepdims=True) / mass) * min(1.0, 4 * k / size)
    bounds = np.inf
    for tangent in _TANGENTS if q.any() else (0.0,):
        mean = tangent * spread
        curvature = mean**2 - low * high
        rows = scores - (low + high) * root * p + 2 * mean * root * q - curvature * weight
        bounds = np.minimum(bounds, running_top(rows, k) + curvature * mass)
    rounding = 1e-15 * size * mass * reach**2
    return np.minimum(np.max(bounds, axis=0) + rounding, decoupled)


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
