"""Keep the cones from degenerating into slivers.

Halving a weak edge makes new edges to the neighbours, and one of those may be as weak and as long.
Such a line of descent closes in on an edge that passes, and never ends unless that is split too.
"""

import math

import numpy as np

from ....design.arrays import Floats, Ints, row_squares
from ....proofs.lemmas.cover import Fan

_PATIENCE = 3
_FRESH = 0, math.inf


class Slivers:
    """Follows each line of descent: its splits since it last got shorter, and its length then."""

    def __init__(self, fan: Fan) -> None:
        self._fan = fan
        self._descent: dict[int, tuple[int, float]] = {}
        self._parents: dict[int, list[int]] = {}

    def to_split(self, weak: Ints, generators: Floats) -> Ints:
        """These edges and the long sides that they need, longest first. All must then be split."""
        lengths = row_squares(generators[weak[:, 0]] - generators[weak[:, 1]]).tolist()
        descent, sides = {}, set()
        for (earlier, later), length in zip(weak.tolist(), lengths, strict=True):
            steps, before = self._descent.get(later, _FRESH)
            stuck = length > before / 2
            descent[earlier, later] = (steps + 1, before) if stuck else (0, length)
            for parent in self._parents[later] if stuck and steps >= _PATIENCE else ():
                side = generators[parent] - generators[earlier]
                if parent in self._fan.neighbours[earlier] and side @ side > length:
                    sides.add((min(parent, earlier), max(parent, earlier)))
        edges = np.array([*descent, *sorted(sides - descent.keys())])
        ends = generators[edges]
        edges = edges[np.argsort((ends[:, 0] * ends[:, 1]).sum(axis=1), kind="stable")]
        for new, edge in enumerate(edges.tolist(), len(generators)):
            self._descent[new], self._parents[new] = descent.get(tuple(edge), _FRESH), edge
        return edges
