"""Floors for boxes that were saved in format version 1, which named none.

The list is fixed, and spans those that the audit chose among. The boxes use them all.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..lemmas.floor import MOST_COLUMNS_FOR_QUARTIC, Floor, GramFloor, pair_radius
from ..lemmas.layout import Layout
from ..methods.boxes import Boxes

_MOST_ROWS_FOR_PAIRS = 5000


@dataclass(frozen=True, eq=False)
class UnflooredBoxes(Boxes):
    floor: Any = None

    def floors(self, layout: Layout, done: Any = None) -> Iterator[tuple[Floor, GramFloor]]:
        return standard_floors(layout, self.units)


def standard_floors(layout: Layout, k: int) -> Iterator[tuple[Floor, GramFloor]]:
    """Floors that hold against `k` rows, with leverages capped at 6 / k down to 0.1 / k."""
    count, width = layout.basis.vectors.shape
    floor, nothing = Floor(layout, np.ones(count)), np.zeros(0)
    bounds = ["leverage"] + ["pairs"] * (width > 0 and count <= _MOST_ROWS_FOR_PAIRS)
    bounds += ["quartic"] * (0 < width <= MOST_COLUMNS_FOR_QUARTIC)
    for cap in [math.inf, *(np.geomspace(6, 0.1, 13) / k)]:
        if cap < math.inf:
            cap = max(cap, 1.1 * width / count)
            for _ in range(3):
                floor = Floor(
                    layout, np.fmax(cap / np.maximum(floor.unshrunk_leverage, cap), 1e-30)
                )
        if not floor.least_variance > 1e-12:
            return
        radius = pair_radius(floor, k) if "pairs" in bounds else 1.0
        share, bound = min((floor.share(bound, k, radius), bound) for bound in bounds)
        if share < 1:
            yield floor, GramFloor(floor.shrink, bound, radius, share + 1e-12, nothing, nothing)
