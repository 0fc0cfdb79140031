"""GenerateRegions: the cells that hyperplanes cut from the space of control coefficients.

The paper finds each cell's extent along a direction by two LPs. Here a cell keeps its vertices and
rays, as the generators `(1, λ)` and `(0, λ)` of a cone, so an extent is a matrix product.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..design.arrays import Floats, Ints, row_squares
from .sample import Sample

_ZERO = 1e-11


class Region(NamedTuple):
    """The `λ` with `walls @ (1, λ) >= 0`. `generators` span the same cone."""

    generators: Floats
    walls: Floats

    def ranges(self, forms: Floats) -> tuple[Floats, Floats]:
        """The infimum and supremum over the region of each `form @ (1, λ)`."""
        values = self.generators @ forms.T
        values[np.abs(values) < _ZERO * np.sqrt(row_squares(forms))] = 0.0
        finite = self.generators[:, 0] > 0
        at_vertices, along_rays = values[finite] / self.generators[finite, :1], values[~finite]
        return (
            np.where((along_rays < 0).any(axis=0), -np.inf, at_vertices.min(axis=0)),
            np.where((along_rays > 0).any(axis=0), np.inf, at_vertices.max(axis=0)),
        )

    def inner_point(self) -> Floats:
        total = self.generators.sum(axis=0)
        return total / total[0]


def residual_forms(sample: Sample) -> Floats:
    """Rows that give each residual as `form @ (1, λ)`."""
    return np.column_stack([-sample.response, sample.controls])


def level_planes(forms: Floats, levels: Floats) -> Floats:
    """The hyperplanes on which each form takes each level."""
    planes = np.repeat(forms, len(levels), axis=0)
    planes[:, 0] -= np.tile(levels, len(forms))
    return planes


def most_regions(n_planes: float, dimension: int) -> float:
    return float(min(sum(math.comb(int(n_planes), j) for j in range(dimension + 1)), 10**300))


def generate_regions(planes: Floats) -> Iterator[Region]:
    """Every cell of the arrangement.

    If the planes leave some direction uncut, planes through the origin are added across it.
    """
    dimension = planes.shape[1] - 1
    planes = planes[row_squares(planes[:, 1:]) > _ZERO**2 * row_squares(planes)]
    if dimension == 0:
        yield Region(np.ones((1, 1)), np.zeros((0, 1)))
        return
    planes = np.vstack(
        [planes / np.sqrt(row_squares(planes))[:, None], 1e-6 * np.eye(dimension + 1)[1:]]
    )
    first = planes[linalg.qr(planes[:, 1:].T, mode="r", pivoting=True)[1][:dimension]]
    planes = planes[:-dimension]
    for signs in itertools.product((1.0, -1.0), repeat=dimension):
        walls = np.array(signs)[:, None] * first / np.sqrt(row_squares(first))[:, None]
        generators = np.linalg.inv(np.vstack([np.eye(dimension + 1)[0], walls])).T
        generators[1:, 0] = 0.0
        generators /= np.sqrt(row_squares(generators))[:, None]
        # Bit j of a generator's mask says that it lies on wall j; wall 0 is infinity.
        masks = [(1 << dimension + 1) - 1 - (1 << own) for own in range(dimension + 1)]
        yield from _split(Region(generators, walls), masks, planes)


def _split(region: Region, masks: list[int], planes: Floats) -> Iterator[Region]:
    stack = [(region, masks, planes)]
    while stack:
        region, masks, planes = stack.pop()
        values = region.generators @ planes.T
        cutting = np.flatnonzero((values > _ZERO).any(axis=0) & (values < -_ZERO).any(axis=0))
        if not len(cutting):
            yield region
            continue
        chosen = cutting[len(cutting) // 2]
        values, bit = values[:, chosen], 1 << len(region.walls) + 1
        above, below = np.flatnonzero(values > _ZERO), np.flatnonzero(values < -_ZERO)
        on = np.flatnonzero(np.abs(values) <= _ZERO)
        edges = _edges(above, below, masks)
        cut = np.array(
            [values[a] * region.generators[b] - values[b] * region.generators[a] for a, b in edges]
        )
        cut = cut.reshape(-1, planes.shape[1])
        shared = np.vstack([region.generators[on], cut / np.sqrt(row_squares(cut))[:, None]])
        shared_masks = [masks[a] | bit for a in on] + [masks[a] & masks[b] | bit for a, b in edges]
        for sign, side in ((1, above), (-1, below)):
            generators = np.vstack([region.generators[side], shared])
            half = Region(generators, np.vstack([region.walls, sign * planes[chosen]]))
            stack.append((half, [masks[a] for a in side] + shared_masks, planes[cutting]))


def _edges(above: Ints, below: Ints, masks: list[int]) -> list[tuple[int, int]]:
    """Pairs across the cut that are adjacent: no third generator lies on all their shared walls."""
    return [
        (a, b)
        for a, b in itertools.product(above.tolist(), below.tolist())
        if sum(masks[a] & masks[b] & ~mask == 0 for mask in masks) == 2
    ]
