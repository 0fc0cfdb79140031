"""A floor for whole groups that charges each direction by itself.

For any `N ⪰ 0`, each group's Gram matrix is at most `N + (G_g - N)₊`, where the positive part
may be taken in any metric. So `k` groups take at most `k N + Σ_g (G_g - N)₊`. In a panel every unit
holds the same share of each year, and `N` pays for the years exactly, however uneven the other
controls are.
"""

import numpy as np
from scipy import special

from ...design.arrays import Floats
from ...design.problem import Problem

LARGEST_STACK = 4e5
_ROUNDS = 8


def can_price(problem: Problem, width: int) -> bool:
    return bool(problem.units) and 0 < problem.n_units * width**2 <= LARGEST_STACK


def priced_floor(problem: Problem, rows: Floats, metric_root: Floats, k: int) -> Floats:
    """Under the kept Gram matrix of `rows`. Positive parts are taken after `metric_root`."""
    whitened = rows @ metric_root
    grams = np.stack(
        [problem.per_unit(column[:, None] * whitened) for column in whitened.T], axis=1
    )
    total, grams = grams.sum(axis=0), grams[problem.droppable]
    price, best, least_size = grams.mean(axis=0), total, np.inf
    for _ in range(_ROUNDS):
        values, axes = np.linalg.eigh(grams - price)
        flat = axes.transpose(1, 0, 2).reshape(len(total), -1)
        taken = k * price + (flat * np.maximum(values, 0).ravel()) @ flat.T
        if np.trace(taken) < least_size:
            best, least_size = taken, np.trace(taken)
        # The price is right when k groups exceed it in every direction.
        width = 0.15 * np.einsum("ij,ik,kj->j", flat, price, flat, optimize=True) + 1e-30
        exceeding = (flat * special.expit(values.ravel() / width)) @ flat.T / k
        counts, directions = np.linalg.eigh(exceeding)
        step = (directions * np.clip(counts, 0.1, 10) ** 0.15) @ directions.T
        price = step @ price @ step
    restore = np.linalg.inv(metric_root)
    blur = 1e-12 * np.trace(total) * np.eye(len(total))
    return restore.T @ (total - best - blur) @ restore
