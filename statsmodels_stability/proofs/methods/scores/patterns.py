"""The same bound as in `expansion`, where every way of thinning a block can be listed.

A block is a cluster or a cell, whichever holds the other. For each pattern `o` of at most `k` of
its units, the demeaning, the scores `s_o` at `θ = 0` and their Jacobian `J_o` are computed exactly,
so the block adds `value_o + gradient_o·θ`. Two bounds remain:

- `z` holds the full sample's Jacobian `J`, and `|(J_o - J)θ|` is subtracted apart.
- A pattern's vector is the sum of its single units' plus a residue `E_o`, and
  `|Σ E_o|² <= k Σ |E_o|² / |o|`.
"""

import itertools
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ....design.arrays import Floats, Ints, Mask, Partition, ratio
from ....design.controls.span import NOISE
from ...certificate import require
from ...lemmas.blocks import Atoms, worst_split
from ...lemmas.local_loss import LocalLoss
from ...lemmas.polarisation import inverse_root
from .design import LEAST_LOCAL_SIZE, Clusters, KeptGram, ScoreDesign
from .expansion import Expansion, Multipliers, ScoreLoss

_MOST_ENTRIES = 1.5e7


class Bucket(NamedTuple):
    """Blocks with the same number of droppable units, padded with the row -1.

    `dropped` is patterns by units; it starts with the empty pattern and then the single units.
    `kept` is blocks by patterns by rows. `cells` and `clusters` are blocks by rows by indicators.
    `local` is blocks by patterns by rows by an orthonormal basis of the kept local columns.
    """

    rows: Ints
    units: Ints
    dropped: Floats
    kept: Floats
    cells: Floats
    clusters: Floats
    local: Floats | None = None


def blocks_of(design: ScoreDesign) -> Partition | None:
    """The blocks, if a one-way test is to stay significant, cells move and each unit is in one."""
    condition, clusters, units = design.condition, design.clusters[0], design.problem.units
    if condition.supporting != [False] or condition.leverage_power or not design.cells:
        return None
    blocks = clusters.groups
    if not clusters.holds_cells:
        blocks = design.cells.groups
        if (blocks.codes < 0).any() or not clusters.groups.is_nested_in(blocks):
            return None
    if design.local.size and blocks.count != design.cells.groups.count:
        return None
    return blocks if units is None or units.is_nested_in(blocks) else None


def count_entries(design: ScoreDesign, k: int) -> float:
    """The size of the largest arrays; infinite if patterns do not apply or are too many."""
    if (blocks := blocks_of(design)) is None:
        return math.inf
    sizes = Atoms(design.problem, blocks).sizes
    entries, width = 0.0, 4 + design.columns.shape[1] + 3 * design.local.shape[1]
    for size in np.unique(sizes).tolist():
        patterns = sum(math.comb(size, j) for j in range(min(size, k, 30) + 1))
        rows = blocks.sizes[sizes == size]
        entries += min(patterns, 10**9) * len(rows) * float(rows.max()) * width
    return entries if entries <= _MOST_ENTRIES else math.inf


def _indicators(codes: Ints) -> Floats:
    """For each block, one column for each non-negative code in it."""
    first = (codes[:, :, None] == codes[:, None, :]).argmax(axis=2)
    leads = (first == np.arange(codes.shape[1])) & (codes >= 0)
    numbers = np.take_along_axis(np.cumsum(leads, axis=1) - 1, first, axis=1)
    return 1.0 * (
        np.where(codes >= 0, numbers, -1)[:, :, None] == np.arange(leads.sum(axis=1).max())
    )


class Patterns:
    """Every pattern of at most `k` units in every block."""

    def __init__(self, design: ScoreDesign, k: int) -> None:
        blocks = blocks_of(design)
        require(blocks and count_entries(design, k) < math.inf, "patterns do not apply here")
        assert blocks and design.cells
        self.design, self.k, problem = design, k, design.problem
        self.quartic = Clusters(design, blocks).quartic
        self._whitened = design.columns @ inverse_root(self.quartic)
        atoms, unit_of_row = Atoms(problem, blocks), problem.unit_of_row
        by_block = atoms.unit[np.argsort(atoms.group, kind="stable")]
        starts, self.buckets = np.cumsum(atoms.sizes) - atoms.sizes, []
        for size in np.unique(atoms.sizes).tolist():
            members = np.flatnonzero(atoms.sizes == size)
            rows, units = blocks.padded(members), by_block[starts[members, None] + np.arange(size)]
            sets = (
                s for j in range(min(size, k) + 1) for s in itertools.combinations(range(size), j)
            )
            dropped = np.array([[unit in s for unit in range(size)] for s in sets], dtype=float)
            owned = unit_of_row[rows][:, None, :] == units[:, :, None]
            kept = (1 - dropped @ owned) * (rows >= 0)[:, None, :]

            def local(groups: Partition, rows: Ints = rows) -> Floats:
                return _indicators(np.where(rows >= 0, groups.codes[rows], -1))

            cells = local(design.cells.groups)
            bucket = Bucket(rows, units, dropped, kept, cells, local(design.clusters[0].groups))
            self.buckets.append(self._with_local_columns(bucket) if design.local.size else bucket)

    def _with_local_columns(self, bucket: Bucket) -> Bucket:
        require(bucket.cells.shape[2] == 1, "local columns need blocks of one cell")
        columns = self.project(bucket, self.design.local.T[:, bucket.rows][:, :, None, :])
        vectors, sizes, _ = np.linalg.svd(np.moveaxis(columns, 0, -1), full_matrices=False)
        present = sizes >= LEAST_LOCAL_SIZE
        bucket, ranks = bucket._replace(local=vectors * present[:, :, None, :]), present.sum(axis=2)
        lost = (ranks < ranks[:, :1]) & (ranks + 1 < bucket.kept.sum(axis=2))
        doubtful = (sizes[~present] > 1e-11).any() or not self._really_lost(bucket, lost)
        require(not doubtful, "a pattern's rank is in doubt")
        return bucket

    def _really_lost(self, bucket: Bucket, lost: Mask) -> bool:
        """Whether the `lost` patterns still fit every raw control that their whole block fits.

        A local column also seems to vanish when a row that dwarfs the others goes.
        """
        assert bucket.local is not None
        span = self.design.problem.controls

        def fits(one: Bucket, raw: Floats, tolerance: float) -> Mask:
            left, whole = np.abs(self.project(one, raw)), np.abs(raw * one.kept)
            return left.max(axis=3) <= tolerance * whole.max(axis=3)

        for block in np.flatnonzero(lost.any(axis=1)):
            rows, kept, local = bucket.rows[[block]], bucket.kept[[block]], bucket.local[[block]]
            full, thinned = (
                bucket._replace(
                    rows=rows, cells=bucket.cells[[block]], kept=kept[:, at], local=local[:, at]
                )
                for at in ([0], np.flatnonzero(lost[block]))
            )
            raw = (span.dense[rows[0]].T * span.root[rows[0]])[:, None, None, :]
            raw = raw[raw.any(axis=(1, 2, 3))]
            if not fits(thinned, raw[fits(full, raw, 100 * NOISE)[:, 0, 0]], NOISE).all():
                return False
        return True

    @cached_property
    def refitted(self) -> float:
        """With local columns, the most that refitting the blocks takes from the Gram's trace."""
        if not self.design.local.size:
            return 0.0
        tables = []
        for bucket in self.buckets:
            columns = self.design.columns.T[:, bucket.rows][:, :, None, :]
            taken = (columns * bucket.kept - self.project(bucket, columns)) ** 2
            tables.append(self.by_count(bucket, taken.sum(axis=(0, 3))))
        return worst_split(tables, self.k) + 1e-9

    def project(self, bucket: Bucket, values: Floats) -> Floats:
        """`P` under each pattern, of values that are blocks by patterns (or one) by rows."""
        values = values * bucket.kept
        root = self.design.root[bucket.rows][:, None, :] * bucket.kept
        means = ratio((root * values) @ bucket.cells, root**2 @ bucket.cells)
        values = values - root * (means @ bucket.cells.transpose(0, 2, 1))
        if bucket.local is None:
            return values
        return (
            values - (bucket.local @ (values[..., None, :] @ bucket.local)[..., 0, :, None])[..., 0]
        )

    def _jacobian(self, bucket: Bucket, other: Floats) -> Floats:
        """Blocks by patterns by clusters by columns: `<P column, other>` within each cluster."""
        by_cluster: Any = other[:, :, None, :] * bucket.clusters.transpose(0, 2, 1)[:, None]
        if bucket.clusters.shape[2] > 1:
            stacked = np.moveaxis(by_cluster, 2, 0)
            by_cluster = np.moveaxis(self.project(bucket, stacked), 0, 2)
        flat = by_cluster.reshape(len(other), -1, other.shape[2]) @ self._whitened[bucket.rows]
        return flat.reshape(*by_cluster.shape[:3], -1)

    def drift(self, bucket: Bucket, other: Floats) -> Floats:
        """`|J_o - J|²` against the quartic's metric. An emptied cluster needs no Jacobian."""
        jacobian = self._jacobian(bucket, other)
        change = ((jacobian - jacobian[:, :1]) ** 2).sum(axis=3)
        return (change * (bucket.kept @ bucket.clusters > 0)).sum(axis=2)

    def by_count(self, bucket: Bucket, values: Floats) -> Floats:
        """For each block, the largest value among the patterns of each size."""
        sizes = bucket.dropped.sum(axis=1)
        return np.maximum.reduceat(values, np.searchsorted(sizes, np.arange(sizes[-1] + 1)), axis=1)


class PatternExpansion(Expansion):
    """Of the parent's terms, the vectors only guide the multipliers here."""

    def __init__(
        self, patterns: Patterns, floor: KeptGram, centre: Floats, split: float, widening: float
    ) -> None:
        self.patterns, self._split = patterns, split
        super().__init__(floor, centre, split, widening)

    @property
    def link(self) -> Floats:
        return 0 * self.floor.link

    def subtract_scores(self, clusters: Clusters, weight: Any, price: float) -> None:
        patterns, terms = self.patterns, self.terms
        self._price = price * weight**2
        terms.cross += weight * patterns.quartic
        terms.cross_if_kept += weight
        terms.drift_metric += patterns.quartic
        self._thinned, self.unit_drift = [], np.zeros((2, self.design.problem.n_units))
        for bucket in patterns.buckets:
            a, r = (patterns.project(bucket, v[bucket.rows][:, None, :]) for v in (self.a, self.r))
            drifts = weight**2 * np.array([patterns.drift(bucket, other) for other in (r, a)])
            self._thinned.append((a, r, drifts))
            self.unit_drift[:, bucket.units] = drifts[:, :, 1 : 1 + bucket.units.shape[1]]
        jacobian = clusters.jacobian(np.array([self.r, self.a]))
        self._jacobian = clusters.spread(jacobian)
        terms.curvature += self._price * jacobian.T @ jacobian
        terms.pull += 2 * self._price * (self.a * self.r)[:, None] * self._jacobian

    def gains_and_gradients(self, multipliers: Multipliers) -> tuple[float, Floats, Floats, Floats]:
        patterns, design, mixing = self.patterns, self.design, self.mixing(multipliers)
        fixed = self.constant_multipliers + np.outer([1, 0], design.condition.outcome)
        carried = fixed + mixing @ np.array([self.a, self.r])
        n_units, width = design.problem.n_units, 2 * design.columns.shape[1]
        total, gradient = 0.0, np.zeros(width)
        losses, vectors = np.zeros(n_units), np.zeros((n_units, width))
        self.residues = []
        for bucket, (a, r, drifts) in zip(patterns.buckets, self._thinned, strict=True):
            rows, singles = bucket.rows, slice(1, 1 + bucket.units.shape[1])
            sums = (a * r) @ bucket.clusters
            values = (a @ fixed[0][rows][:, :, None] + r @ fixed[1][rows][:, :, None])[:, :, 0]
            values -= self._price * (sums * sums).sum(axis=2)
            values -= np.tensordot(0.5 / multipliers.drift_rates, drifts, 1)
            slopes = 2 * self._price * (a * r) @ self._jacobian[rows]
            for side, own in enumerate(carried):
                thinned = patterns.project(bucket, own[rows][:, None, :])
                slopes[:, :, side * width // 2 : (side + 1) * width // 2] -= (
                    thinned @ design.columns[rows]
                )
            total, gradient = total + values[:, 0].sum(), gradient + slopes[:, 0].sum(axis=0)
            values, slopes = values[:, :1] - values, slopes - slopes[:, :1]
            losses[bucket.units], vectors[bucket.units] = values[:, singles], slopes[:, singles]
            self.residues.append(
                (
                    values - values[:, singles] @ bucket.dropped.T,
                    slopes - bucket.dropped @ slopes[:, singles],
                )
            )
        return total, losses, gradient, vectors

    def whitening(self, whiten: Floats) -> Floats:
        self._whiten = whiten
        return whiten * math.sqrt(1 + self._split * (self.k > 1))

    def local_loss(self, scores: Floats, loss: ScoreLoss, multipliers: Multipliers) -> LocalLoss:
        patterns, tables = self.patterns, []
        shared = [(np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp), np.zeros(0))]
        for bucket, (values, slopes) in zip(patterns.buckets, self.residues, strict=True):
            sizes = np.maximum(bucket.dropped.sum(axis=1), 1)
            squares = ((slopes @ self._whiten) ** 2).sum(axis=2)
            extra = values + (1 + 1 / self._split) * self.k * squares / sizes
            tables.append(
                patterns.by_count(bucket, extra + scores[bucket.units] @ bucket.dropped.T)
            )
            each_pair = extra / np.maximum(sizes * (sizes - 1) / 2, 1)
            for first, second in itertools.combinations(
                range(bucket.units.shape[1] * (self.k > 1)), 2
            ):
                holds = bucket.dropped[:, first] * bucket.dropped[:, second] > 0
                shared.append((*bucket.units.T[[first, second]], each_pair[:, holds].max(axis=1)))
        firsts, seconds, values = map(np.concatenate, zip(*shared, strict=True))
        return LocalLoss(0.0, 0 * scores, (firsts, seconds, values), worst_split(tables, self.k))
