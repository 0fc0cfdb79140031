"""The first cones for one control, where a step of the search is nearly all overhead."""

import math

import numpy as np

from ....design.arrays import Floats
from ....proofs.methods.cones import System

_HALVINGS_EVERYWHERE = 4
_HALVINGS_AT_THE_WITNESS = 5


def planar_start(system: System, kept: Floats | None) -> tuple[list[list[int]], Floats]:
    """Splits and their generators, finest around the line that fits the rows under `kept`."""
    angles, line, splits = [0.0, math.pi / 2, -math.pi / 2], [2, 0, 1], []

    def halve(places: range) -> None:
        for place in reversed(places):
            splits.append(ends := line[place - 1 : place + 1])
            line.insert(place, len(angles))
            angles.append((angles[ends[0]] + angles[ends[1]]) / 2)

    for _ in range(_HALVINGS_EVERYWHERE):
        halve(range(1, len(line)))
    if kept is not None and system.counts is None and len(kept) == system.products.shape[1]:
        with_outcome, with_itself = (system.products @ kept).reshape(2, -1)[:, -1].tolist()
        fitted = math.atan2(-with_outcome, with_itself)
        for _ in range(_HALVINGS_AT_THE_WITNESS * (with_itself > 0)):
            nearest = line.index(min(line, key=lambda index: abs(angles[index] - fitted)))
            halve(range(1, len(line))[max(nearest - 1, 0) : nearest + 1])
    generators = np.array([np.cos(angles), np.sin(angles)]).T
    generators[1:3, 0] = 0.0
    return splits, generators
