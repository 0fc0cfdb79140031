"""A floor for whole groups that charges each direction by itself.

For any `N ⪰ 0`, each group's Gram matrix is at most `N + (G_g - N)₊`, where the positive part
may be taken in any metric. So `k` groups take at most `k N + Σ_g (G_g - N)₊`. In a panel every unit
holds the same share of each year, and `N` pays for the years exactly, however uneven the other
controls are.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ...design.arrays import Floats, row_squares, signed_qr
from ...design.problem import Problem

LARGEST_STACK = 4e5


def can_price(problem: Problem, width: int) -> bool:
    return bool(problem.units) and 0 < problem.n_units * width**2 <= LARGEST_STACK


class GroupGrams:
    """The groups' Gram matrices of `rows`. Positive parts are taken after `metric_root`.

    A price is given as a factor of `N`, on axes that do not depend on the basis of `rows`.
    """

    def __init__(self, problem: Problem, rows: Floats, metric_root: Floats) -> None:
        whitened = rows @ metric_root
        grams = np.stack(
            [problem.per_unit(column[:, None] * whitened) for column in whitened.T], axis=1
        )
        self._total, self.grams = grams.sum(axis=0), grams[problem.droppable]
        self._restore = np.linalg.inv(metric_root)
        self._axes = signed_qr(whitened.T @ _scattered(*whitened.shape))[0]

    def factor(self, price: Floats) -> Floats:
        variances, axes = np.linalg.eigh(price)
        return self._axes.T @ axes * np.sqrt(np.maximum(variances, 0))

    def trial(self, factor: Floats, k: int) -> "Trial":
        root = self._axes @ factor.astype(np.float64)
        price = root @ root.T
        values, axes = np.linalg.eigh(self.grams - price)
        flat = axes.transpose(1, 0, 2).reshape(len(price), -1)
        taken = k * price + (flat * np.maximum(values, 0).ravel()) @ flat.T
        blur = 1e-12 * np.trace(self._total) + 1e-13 * len(values) * np.trace(price)
        floor = self._restore.T @ (self._total - taken - blur * np.eye(len(price))) @ self._restore
        # The price is right when k groups exceed it in every direction.
        width = 0.15 * row_squares(flat.T @ root) + 1e-30
        exceeding = (flat * special.expit(values.ravel() / width)) @ flat.T / k
        counts, directions = np.linalg.eigh(exceeding)
        step = (directions * np.clip(counts, 0.1, 10) ** 0.15) @ directions.T
        return Trial(float(np.trace(taken)), factor, floor, step @ price @ step)


class Trial(NamedTuple):
    """The trace that a price lets `k` groups take, the floor under the rest, and a better price."""

    taken: float
    factor: Floats
    floor: Floats
    next_price: Floats


def _scattered(n_rows: int, width: int) -> Floats:
    """Numbers without a pattern, which are the same on every machine."""
    places = np.arange(1, n_rows * width + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    places = (places ^ (places >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return (places >> np.uint64(40)).reshape(n_rows, width) / 2**24 - 0.5
