"""Several sets of fixed effects, fitted without ever writing their dummies out.

The largest set is absorbed as cell means. The others stay sparse, and only their Gram matrix after
demeaning is dense. It has a block for each connected component of the levels.
"""

import itertools
from collections.abc import Iterator
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from ..arrays import Floats, Ints, Mask, Partition, ratio, reciprocal_condition

MOST_LEVELS = 3000
_BATCH_LEVELS = 150
_SMALL_CELL = 48
_CHUNK_ENTRIES = 4_000_000
# Far above what rounding leaves of a dependent level.
_PLAINLY_INDEPENDENT = 1e-7


class Network:
    """How the levels of the `others` meet the cells of the `block`. Each set covers every row.

    Attributes
    ----------
    codes
        Each row's level in each of the others, numbered so that a component's are together.
    components
        The rows, by connected component.
    batches
        Runs of levels that hold whole components.
    """

    def __init__(self, block: Partition, others: list[Partition]) -> None:
        self.block, self.others = block, others
        starts = np.cumsum([0, *(levels.count for levels in others)])
        codes = np.column_stack([levels.codes for levels in others]) + starts[:-1]
        self.count, size = int(starts[-1]), int(starts[-1]) + block.count
        links = codes.ravel(), self.count + block.codes.repeat(len(others))
        graph = sparse.csr_matrix((np.ones(codes.size, dtype=bool), links), shape=(size, size))
        labels = csgraph.connected_components(graph, directed=False)[1]
        self.components = Partition.from_labels(labels[self.count + block.codes])
        order = np.argsort(labels[: self.count], kind="stable")
        self.codes: Ints = np.argsort(order)[codes]
        ends = np.cumsum(np.bincount(labels[: self.count]))
        cuts = [0, *ends[np.r_[np.diff(ends // _BATCH_LEVELS) > 0, True]].tolist()]
        self.batches = [slice(*pair) for pair in itertools.pairwise(cuts)]
        self.is_too_large = bool(np.diff(ends, prepend=0).max() > MOST_LEVELS)
        self.dummies = self._by_row(self.codes, self.count, np.ones(len(codes)))

    @property
    def work(self) -> float:
        """Of factorising it."""
        cubes = sum((batch.stop - batch.start) ** 3 for batch in self.batches)
        return 1e6 + 300 * self.codes.size + min(cubes, MOST_LEVELS**3) / 16

    @staticmethod
    def _by_row(codes: Ints, count: int, values: Floats) -> Any:
        steps = np.arange(0, codes.size + 1, codes.shape[1])
        entries = values.repeat(codes.shape[1]), codes.ravel(), steps
        return sparse.csr_matrix(entries, shape=(len(codes), count))

    def joint(self, weights: Floats) -> Any:
        """Cells by levels: the weight that they share."""
        cells = self._by_row(self.block.codes[:, None], self.block.count, weights)
        return cells.T.tocsr() @ self.dummies

    def differences(self, present: Mask) -> list[Floats]:
        """For each batch, a matrix of whole numbers with the null space of `grams`.

        It is the Gram matrix of each row's dummies less those of another row in its cell.
        """
        rows, anchors = np.flatnonzero(present), np.zeros(self.block.count, dtype=np.intp)
        np.maximum.at(anchors, self.block.codes[rows], rows)
        steps = self.dummies[rows] - self.dummies[anchors[self.block.codes[rows]]]
        gram = steps.T.tocsr() @ steps
        return [gram[batch, batch].toarray() for batch in self.batches]

    def grams(self, weights: Floats) -> list[tuple[Floats, Floats]]:
        """For each batch, the Gram matrix of the demeaned dummies, and each level's weight."""
        own = self._by_row(self.codes, self.count, weights).T.tocsr() @ self.dummies
        scale = ratio(np.ones(1), np.sqrt(self.block.total(weights)))
        joint = (sparse.diags(scale) @ self.joint(weights)).tocsc()
        found = []
        for batch in self.batches:
            part, gram = joint[:, batch].tocsr(), own[batch, batch].toarray()
            counts, masses = np.diff(part.indptr), gram.diagonal().copy()
            entries = np.count_nonzero(counts) * len(gram)
            if entries < _CHUNK_ENTRIES and entries * len(gram) < 200 * (1.0 * counts) @ counts:
                dense = part[np.flatnonzero(counts)].toarray()
                found.append((gram - dense.T @ dense, masses))
            else:
                found.append((gram - (part.T @ part).toarray(), masses))
        return found


def _independent(counts: Floats) -> tuple[Ints, bool]:
    """Columns that span a Gram matrix of whole numbers, and whether they provably do.

    With three sets a real pivot can be as small as rounding. So each other column must give a null
    vector of whole numbers, which floating point checks exactly.
    """
    if not counts.any():
        return np.zeros(0, dtype=np.intp), True
    factor, order, rank, _ = lapack.dpstrf(counts, tol=1e-13 * (counts.trace() + 1000), lower=1)
    chosen, rest = order[:rank] - 1, order[rank:] - 1
    null = np.zeros((len(counts), len(rest)))
    null[rest, np.arange(len(rest))] = 1.0
    if len(rest):
        null[chosen] = -linalg.solve_triangular(
            factor[:rank, :rank], factor[rank:, :rank].T, 1, True, check_finite=False
        )
    smallest = np.where(np.abs(null) > 1e-5, np.abs(null), 1.0).min(axis=0)
    largest, proved = 2.0**53 / np.abs(counts).sum(axis=1).max(), np.zeros(len(rest), dtype=bool)
    for multiple in (1, 12, 5040):
        if not proved.all():
            whole = np.round(null * multiple * np.round(1 / smallest))
            proved |= (np.abs(whole).max(axis=0) < largest) & ~(counts @ whole).any(axis=0)
    return np.sort(chosen), bool(proved.all())


class _Factor(NamedTuple):
    """The Cholesky factor for some independent `levels`, each divided by its `length`."""

    levels: Ints
    lengths: Floats
    triangle: Floats


def _factorised(gram: Floats, masses: Floats, chosen: Ints) -> tuple[Floats, float]:
    """The triangle of a `_Factor`, and about the least eigenvalue of what it factorises."""
    if not len(chosen):
        return np.zeros((0, 0)), 1.0
    lengths = np.sqrt(masses[chosen])
    scaled = gram[np.ix_(chosen, chosen)] / lengths / lengths[:, None]
    triangle, failed = lapack.dpotrf(scaled, lower=1, overwrite_a=True)
    return triangle, 0.0 if failed else reciprocal_condition(triangle, 1.0, uplo="L")


class Fitting:
    """Least squares on all the effects, under one weight a row.

    Attributes
    ----------
    rank
        What the others add to the rank of the block.
    condition
        How much the normal equations magnify rounding; infinite if their rank is in doubt.
    """

    def __init__(self, network: Network, weights: Floats, whole: "Fitting | None" = None) -> None:
        """`whole` may be the fitting under weights that are positive wherever these are."""
        self._network, self._weights = network, weights
        self._mass = network.block.total(weights)
        self._factors: list[_Factor] = []
        self.rank, self.condition = 0, 1.0
        # By batch, levels that span the others.
        self._spanning: list[Ints] = []
        differences = cache(lambda: network.differences(weights > 0))
        for place, (gram, masses) in enumerate(network.grams(weights)):
            least, start = 0.0, network.batches[place].start
            # Its levels span on fewer rows too. With two sets the matrix is a Laplacian, whose
            # inverse has no negative entry, so the estimate of its condition cannot be fooled.
            if whole and whole.condition < np.inf and len(network.others) == 1:
                chosen = whole._spanning[place][masses[whole._spanning[place]] > 0]
                triangle, least = _factorised(gram, masses, chosen)
            if not least > _PLAINLY_INDEPENDENT:
                chosen, is_sure = _independent(differences()[place])
                triangle, least = _factorised(gram, masses, chosen)
                least *= is_sure
            self.condition = max(self.condition, 1 / least if least > 0 else np.inf)
            self.rank += len(chosen)
            self._spanning.append(chosen)
            if len(chosen):
                self._factors.append(_Factor(start + chosen, np.sqrt(masses[chosen]), triangle))

    def fitted(self, moments: Floats) -> Floats:
        """From columns times their weights, the fit at every row, whatever its weight."""
        network, weights, block = self._network, self._weights[:, None], self._network.block

        def means(weighted: Floats) -> Floats:
            return block.spread(ratio(block.total(weighted), self._mass[:, None]))

        by_cells = means(moments)
        sums = network.dummies.T @ (moments - weights * by_cells)
        effects = np.zeros_like(sums)
        for levels, lengths, triangle in self._factors if moments.size else []:
            solved = lapack.dpotrs(triangle, sums[levels] / lengths[:, None], lower=1)[0]
            effects[levels] = solved / lengths[:, None]
        by_levels = network.dummies @ effects
        return by_cells + by_levels - means(weights * by_levels)

    @cached_property
    def _shares(self) -> Any:
        """Cells by levels: the mean of each dummy."""
        scale = sparse.diags(ratio(np.ones(1), self._mass))
        return (scale @ self._network.joint(self._weights)).tocsr()

    @cached_property
    def _whiteners(self) -> list[Floats]:
        inverses = (np.tril(lapack.dtrtri(f.triangle, lower=1)[0]) for f in self._factors)
        return [
            np.ascontiguousarray((i / f.lengths).T)
            for i, f in zip(inverses, self._factors, strict=True)
        ]

    def vectors(self, rows: Ints) -> Floats:
        """Some rows of an orthonormal basis of the others, once they are demeaned."""
        network = self._network
        demeaned = network.dummies[rows] - self._shares[network.block.codes[rows]]
        return self._whitened(demeaned) * np.sqrt(self._weights[rows, None])

    def _whitened(self, demeaned: Any) -> Floats:
        pairs = zip(self._factors, self._whiteners, strict=True)
        parts = [demeaned[:, factor.levels] @ whitener for factor, whitener in pairs]
        return np.hstack([np.zeros((demeaned.shape[0], 0)), *parts])

    def lengths_of_sums(self, values: Floats, groups: Partition) -> Floats:
        """For each group of rows, the length of the sum of its `vectors` times their `values`."""
        network, rows = self._network, groups.covered
        terms, own = (values * np.sqrt(self._weights))[rows], groups.codes[rows]

        def by(codes: Ints, count: int) -> Any:
            return sparse.coo_matrix((terms, (own, codes[rows])), shape=(groups.count, count))

        sums = sum(by(codes, network.count).toarray() for codes in network.codes.T)
        sums -= by(network.block.codes, network.block.count) @ self._dense_shares
        return np.linalg.norm(self._whitened(sums), axis=1)

    def sums_work(self, n_groups: int) -> float:
        """Of `lengths_of_sums`. It counts enough for memory to keep that small too."""
        network, squares = self._network, sum(len(f.levels) ** 2 for f in self._factors)
        entries = network.count * (n_groups + network.block.count)
        return 1e6 + 20 * entries + len(self._weights) * network.count / 2 + n_groups * squares / 16

    @cached_property
    def _dense_shares(self) -> Floats:
        return self._shares.toarray()

    def _inverses(self) -> Iterator[tuple[slice, Floats]]:
        """Each batch that adds to the rank, and a generalised inverse of its Gram matrix."""
        batches = self._network.batches
        starts = [batch.start for batch in batches]
        for factor, whitener in zip(self._factors, self._whiteners, strict=True):
            batch = batches[int(np.searchsorted(starts, factor.levels[0], side="right")) - 1]
            inverse = np.zeros((batch.stop - batch.start,) * 2)
            inverse[np.ix_(*[factor.levels - batch.start] * 2)] = whitener @ whitener.T
            yield batch, inverse

    @cached_property
    def leverage(self) -> Floats:
        """Each row's, in the others once they are demeaned."""
        network, found = self._network, np.zeros(len(self._weights))
        by_cell = np.argsort(network.block.codes, kind="stable")
        homes = network.codes[by_cell, 0]
        for batch, inverse in self._inverses():
            rows = by_cell[(batch.start <= homes) & (homes < batch.stop)]
            n_cells = np.count_nonzero(np.diff(network.block.codes[rows])) + 1
            for part in np.array_split(rows, 1 + n_cells * len(inverse) // _CHUNK_ENTRIES):
                # With z a row's dummies and m their means in its cell: (z - m)' inverse (z - m).
                cells, place = np.unique(network.block.codes[part], return_inverse=True)
                means, own = self._shares[cells][:, batch], network.codes[part] - batch.start
                mapped = means @ inverse
                found[part] = np.asarray(means.multiply(mapped).sum(axis=1))[place, 0]
                found[part] -= 2 * mapped[place[:, None], own].sum(axis=1)
                found[part] += inverse[own[:, :, None], own[:, None, :]].sum(axis=(1, 2))
        return np.maximum(found, 0) * self._weights

    @cached_property
    def cell_ceilings(self) -> Floats:
        """For each cell, a bound on the top eigenvalue of the Gram matrix of its `vectors`.

        It is the Frobenius norm for a small cell, and the trace for a large one.
        """
        network = self._network
        found = network.block.total(self.leverage)
        small = [pair for pair in network.block.by_size() if pair[1].shape[1] <= _SMALL_CELL]
        for batch, inverse in self._inverses():
            for cells, rows in small:
                homes = network.codes[rows[:, 0], 0]
                (inside,) = np.nonzero((batch.start <= homes) & (homes < batch.stop))
                step = _CHUNK_ENTRIES // (4 * rows.shape[1] ** 2)
                for start in range(0, len(inside), step):
                    part = inside[start : start + step]
                    found[cells[part]] = self._gram_norms(rows[part], inverse, batch.start)
        return found

    def _gram_norms(self, rows: Ints, inverse: Floats, first_level: int) -> Floats:
        """For cells of one size, given by their `rows`."""
        sets = np.moveaxis(self._network.codes[rows] - first_level, 2, 0)
        grams: Any = sum(inverse[a[:, :, None], b[:, None, :]] for a in sets for b in sets)
        weights = self._weights[rows]
        shares = ratio(weights, weights.sum(axis=1, keepdims=True))
        grams -= grams @ shares[:, :, None]
        grams -= shares[:, None, :] @ grams
        root = np.sqrt(weights)  # Before squaring, which could underflow.
        return np.linalg.norm(grams * root[:, :, None] * root[:, None, :], axis=(1, 2))
