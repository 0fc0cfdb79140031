"""The worst removal when dropping rows also moves the means of their cells.

Dropping the set `T` from a cell costs `Σ_T score + (P² - Q²) / kept weight`, where `P` and `Q` sum
the weighted `p` and `q` over `T`. Each cell gets a table that bounds this for every size of `T`,
and a knapsack joins the tables. With `q = 0` the cost is convex in the removal, so its maximum is
at whole rows and the bound covers fractional removals too.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...design.arrays import Floats, ratio, running_top
from ...design.span import Basis

_CHORD_RATIO = 0.6
_TANGENTS = (0.0, -0.1, 0.1, -0.3, 0.3, -0.8, 0.8)
_LARGE = 30_000


def cell_tables(basis: Basis, scores: Floats, p: Floats, q: Floats, k: int) -> list[Floats]:
    """Arrays with one row a cell, whose column `j` bounds the cost of dropping `j` of its rows."""
    assert basis.block
    tables = [running_top(scores[basis.block.codes < 0][None], k)]
    for _, rows in basis.block.by_size():
        count, size = rows.shape
        if size <= 4 or (size <= 10 and count * 2**size < 1e6):
            bound = _enumerated
        else:
            bound = _by_chords if len(scores) < _LARGE else _by_chords_alone
        parts = np.array_split(rows, min(count, 1 + rows.size // _LARGE))
        tables.append(np.vstack([bound(scores[r], p[r], q[r], basis.root[r], k) for r in parts]))
    return tables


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


def worst_split(tables: list[Floats], k: int) -> float:
    """An upper bound on the total cost when `k` rows are shared among the cells."""
    tables = [table[:, : k + 1] for table in tables]
    if not all(np.isfinite(table).all() for table in tables):
        return np.inf
    if sum(map(len, tables)) <= 1000 and k * sum(table.size for table in tables) <= 1e7:
        return _knapsack(tables, k)
    # Charge a price for each row. Any price gives a bound; bisection finds a good one.
    low, bound = 0.0, np.inf
    high = max(float((t[:, 1:] / np.arange(1, t.shape[1])).max(initial=0.0)) for t in tables)
    for _ in range(20):
        price = (low + high) / 2
        net = [table - price * np.arange(table.shape[1]) for table in tables]
        bound = min(bound, price * k + sum(float(gains.max(axis=1).sum()) for gains in net))
        if sum(int(gains.argmax(axis=1).sum()) for gains in net) > k:
            low = price
        else:
            high = price
    return bound


def _knapsack(tables: list[Floats], k: int) -> float:
    padded = np.r_[np.full(k, -np.inf), np.zeros(k + 1)]
    for table in tables:
        width = table.shape[1]
        windows = sliding_window_view(padded[k + 1 - width :], width)
        for costs in table[:, ::-1]:
            padded[k:] = (windows + costs).max(axis=1)
    return float(padded[-1])
