"""Find the centre and weights that make a quadratic certificate tight.

The iteration is a fixed point of the semidefinite relaxation. With `z = linear + 2 a·μ - τ`:
`d = sqrt(z² + 4 a'Γa)`, `m = (1 + z / d) / 2` with τ such that `Σ m = k`, then `μ <- Σ m a` and
`Γ <- KΓK`, where `K = Σ a a' / d`.
"""

import numpy as np

from ....design.arrays import Floats, kth_largest, largest
from ....design.problem import Problem

_LARGE = 20_000


class Majorant:
    """The iteration's state. It may start from that of a similar problem on the same units."""

    def __init__(
        self,
        vectors: Floats,
        linear: Floats,
        k: int,
        start: "Majorant | None",
        centre: Floats | None = None,
        background: Floats | float = 0.0,
    ) -> None:
        """`background` is the part of `K` from units that are left out."""
        self._vectors, self._k, self._background = vectors, k, background
        self.weights = np.ones(len(linear))
        self.centre: Floats = np.zeros(len(linear))
        if centre is not None:
            self.centre = centre
        elif start is None:
            self.centre[largest(linear, k)] = 1.0
        else:
            self.centre = start.centre * min(1.0, k / max(start.centre.sum(), 1e-300))
        covariance = 0.3 * (vectors.T * (self.centre + 1e-3 * k / len(linear))) @ vectors
        if start is not None:
            # Γ only ever loses directions, so a little of the cold start is mixed back in.
            carried = (vectors.T / start.weights) @ start._vectors @ start._factor
            covariance = 0.02 * covariance + carried @ carried.T
        variances, axes = np.linalg.eigh(covariance)
        self._factor: Floats = axes * np.sqrt(np.maximum(variances, 0))
        self._price: float | None = None
        self._columns: Floats | None = None

    @property
    def price(self) -> float:
        return self._price or 0.0

    @property
    def factor(self) -> Floats:
        """A square root of `Γ`."""
        return self._factor

    def step(self, vectors: Floats, linear: Floats, slack_share: float) -> None:
        """One round. Only `slack_share` of each unit's distance from the threshold is used up."""
        if vectors is not self._vectors or self._columns is None:
            # On large data single precision is several times as fast, and good enough for a guide.
            self._vectors, large = vectors, vectors.size > _LARGE
            self._columns = np.ascontiguousarray(vectors.T, np.float32) if large else vectors.T
        columns, kind = self._columns, self._columns.dtype
        scores = slack_share * (linear + (2 * columns.dot(self.centre.astype(kind))) @ columns)
        factor = (
            np.where(np.abs(self._factor) > 1e-15, self._factor, 0)
            if kind.itemsize < 8
            else self._factor
        )
        mapped = (2 * factor.T).astype(kind) @ columns
        variance = np.einsum("ij,ij->j", mapped, mapped).astype(np.float64, copy=False)
        variance += (1e-4 * np.abs(scores) @ (variance > 0) / len(scores)) ** 2 + 1e-60
        self._price = threshold(scores, variance, self._k, self._price)
        scores -= self._price
        self.weights = np.sqrt(scores * scores + variance)
        inverse = 1 / self.weights
        self.centre = 0.5 + 0.5 * scores * inverse
        scaled = np.multiply(columns, np.minimum(inverse, 1e30).astype(kind), out=mapped)
        self._factor = (scaled @ columns.T + self._background) @ self._factor


def threshold(scores: Floats, variance: Floats, k: int, price: float | None) -> float:
    """The price at which the centre sums to `k`, by safeguarded Newton steps."""
    count = len(scores)
    if price is None:
        price = float(kth_largest(scores, k))
    low, high = 0.0, float(scores.max() + np.sqrt(variance).sum() / k) + 1e-30
    for _ in range(30):
        price = min(max(price, low), high)
        over = scores - price
        inverse = 1 / np.sqrt(over * over + variance)
        excess = (count + over @ inverse) / 2 - k
        if abs(excess) < 0.02 + 1e-3 * k or (price == 0 and excess < 0):
            break
        low, high = (price, high) if excess > 0 else (low, price)
        trial = price + 2 * excess / ((variance * inverse) @ (inverse * inverse))
        price = trial if low < trial < high or low == 0 > trial else (low + high) / 2
    return max(price, 0.0)


def majorant_round(problem: Problem, width: int, means_move: bool) -> float:
    work = 2e5 + len(problem.y) * (30 + 2 * width + 40 * means_move)
    return work + (problem.n_units * (30 + 3 * width + width**2 / 8) + width**3 / 10)
