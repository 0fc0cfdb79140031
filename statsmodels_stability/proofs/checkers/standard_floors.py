"""Floors for boxes that were saved in format version 1, which named none.

The list is fixed, and spans those that the audit chose among. The boxes use them all.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..certificates import GramFloor
from .cells import Cells
from .floor import MOST_COLUMNS_FOR_QUARTIC, Floor, pair_radius

_MOST_ROWS_FOR_PAIRS = 5000


def standard_floors(cells: Cells, k: int) -> Iterator[tuple[Floor, GramFloor]]:
    """Floors that hold against `k` rows, with leverages capped at 6 / k down to 0.1 / k."""
    count, width = cells.basis.vectors.shape
    floor, nothing = Floor(cells, np.ones(count)), np.zeros(0)
    bounds = ["leverage"] + ["pairs"] * (width > 0 and count <= _MOST_ROWS_FOR_PAIRS)
    bounds += ["quartic"] * (0 < width <= MOST_COLUMNS_FOR_QUARTIC)
    for cap in [math.inf, *(np.geomspace(6, 0.1, 13) / k)]:
        if cap < math.inf:
            cap = max(cap, 1.1 * width / count)
            for _ in range(3):
                floor = Floor(cells, np.fmax(cap / np.maximum(floor.unshrunk_leverage, cap), 1e-30))
        if not floor.least_variance > 1e-12:
            return
        radius = pair_radius(floor, k) if "pairs" in bounds else 1.0
        share, bound = min((floor.share(bound, k, radius), bound) for bound in bounds)
        if share < 1:
            yield floor, GramFloor(floor.shrink, bound, radius, share + 1e-12, nothing, nothing)
