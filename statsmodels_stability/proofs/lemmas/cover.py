"""Cones that cover every direction whose first coordinate is not negative.

They start as the orthants. Splitting an edge at its middle halves every cone that has it, so any
sequence of splits leaves all directions covered. `Cover` lists the cones. `Fan` keeps only the
graph of their edges, whose cliques they are, and so serves where the cones are too many to list.
"""

import itertools

import numpy as np

from ...design.arrays import Floats, Ints, Mask
from ..certificate import require

MOST_CONES = 50_000


def _axes(dimension: int) -> Floats:
    axes = np.eye(dimension)
    return np.vstack([axes, -axes[1:]])


def between(first: Floats, second: Floats) -> Floats:
    middle = first + second
    return middle / np.sqrt(np.add.reduce(middle * middle, -1, keepdims=True))


class Cover:
    """The cones, as rows of positions among the unit vectors `generators`."""

    def __init__(self, dimension: int) -> None:
        self.generators = _axes(dimension)
        sides = [(axis, axis + dimension - 1) for axis in range(1, dimension)]
        self.cones: Ints = np.array(list(itertools.product([0], *sides)))

    def split(self, first: int, second: int) -> None:
        cut = (self.cones == first).any(axis=1) & (self.cones == second).any(axis=1)
        require(first != second and cut.any(), "a split names no edge")
        new = len(self.generators)
        self.generators = np.vstack([self.generators, between(*self.generators[[first, second]])])
        parts = [np.where(self.cones[cut] == end, new, self.cones[cut]) for end in (first, second)]
        self.cones = np.vstack([self.cones[~cut], *parts])
        require(len(self.cones) <= MOST_CONES, "there are too many cones")

    def reach(self, norms: Floats) -> Floats:
        """For each cone, the length of some `ℓ` with `ℓ·g >= norms` at its generators.

        A convex function of degree one that is within those norms is within `ℓ·z` on the cone.
        """
        corners, needed = self.generators[self.cones], norms[self.cones][:, :, None] + 1e-9
        cosines = corners @ corners.transpose(0, 2, 1)
        mix = np.linalg.solve(cosines + 1e-12 * np.eye(corners.shape[1]), needed)
        functional = corners.transpose(0, 2, 1) @ mix
        attained = (corners @ functional / needed).min(axis=(1, 2))
        return np.linalg.norm(functional, axis=(1, 2)) / np.maximum(attained, 1e-30)

    def holds(self, norms: Floats) -> Mask:
        """On which cones the root of a semidefinite form is below `|z|`, given these bounds on it.

        Besides `reach`, it is enough that each pair of generators has `g·h > norm(g) norm(h)`.
        """
        norms = np.fmin(norms, 2.0)
        corners, own = self.generators[self.cones], norms[self.cones][:, :, None] + 1e-9
        by_pairs = corners @ corners.transpose(0, 2, 1) > own * own.transpose(0, 2, 1)
        return by_pairs.all(axis=(1, 2)) | (self.reach(norms) < 1)


class Fan:
    """The cones as the graph of their generators."""

    def __init__(self, dimension: int) -> None:
        self.axes = _axes(dimension)
        apart = self.axes @ self.axes.T == 0
        self.neighbours = [set(np.flatnonzero(row).tolist()) for row in apart]

    def split(self, first: int, second: int) -> set[int]:
        """Add a generator between two joined ones, and return its neighbours."""
        graph, new = self.neighbours, len(self.neighbours)
        graph[first].remove(second)
        graph[second].remove(first)
        around = graph[first] & graph[second]
        around.update((first, second))
        for other in around:
            graph[other].add(new)
        graph.append(around)
        return around

    def edges(self, newest: int = 0) -> Ints:
        """Every edge whose later end is `newest` or after, in order."""
        graph = self.neighbours[newest:]
        later = np.repeat(np.arange(newest, len(self.neighbours)), list(map(len, graph)))
        earlier = np.fromiter(itertools.chain.from_iterable(graph), np.intp, len(later))
        keys = np.sort((later * len(self.neighbours) + earlier)[earlier < later])
        return np.column_stack(np.divmod(keys, len(self.neighbours))[::-1])

    def pairs(self) -> Ints:
        """Every generator with itself, and every edge once."""
        return np.vstack([np.arange(len(self.neighbours)).repeat(2).reshape(-1, 2), self.edges()])
