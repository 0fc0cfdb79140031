"""Tests whose corrections count rows, clusters and absorbed effects by a library's own rules.

With `N` rows left once any singletons are gone, the variance is multiplied by
`(N - less_one) / (N - K)`, and a cluster term by `G / (G - 1)` too. `Rules` says what `K` counts.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, Partition, top_sum
from ..controls.effects import Effects
from ..problem import Problem
from .cutoff import Cutoff
from .shape import Holders, Rules, Shape, Tally
from .standard_errors import Covariance, Estimates, Inference, Tests

_CHUNK_ENTRIES = 2_000_000


def _positive(values: Any) -> Floats:
    return np.where(values > 0, values, np.nan)


def _most_within(costs: Ints, budget: float) -> int:
    """How many of the costs a budget can pay."""
    return int(np.searchsorted(np.cumsum(np.sort(costs)), budget, side="right"))


class CountedInference(Inference):
    """Every row has positive weight, and the fit has already lost any singletons that it drops.

    Parameters
    ----------
    codes
        The level of each row in each set of effects.
    n_regressors
        The rank of the regressors once the effects are projected off.
    """

    def __init__(
        self,
        covariance: Covariance,
        cutoff: Cutoff,
        unit_of_row: Ints,
        codes: Ints | None,
        n_regressors: int,
    ) -> None:
        super().__init__(covariance, cutoff, None, unit_of_row, np.arange(len(unit_of_row)))
        assert covariance.rules is not None
        self.rules: Rules = covariance.rules
        self._units, self._width = Partition(unit_of_row), n_regressors
        self._effects = None if codes is None else Effects(codes)
        self._sets = [] if codes is None else [Partition.from_labels(c) for c in codes.T]
        self._holders = [
            Holders(s.codes, unit_of_row, s.count, self._units.count) for s in self._sets
        ]
        self._levels = np.array([s.count for s in self._sets], dtype=float)
        self._leave_whole = [s.is_nested_in(self._units) for s in self._sets]
        nests_in = self.clusterings[:2] if self.rules.nesting else []
        self._pairs = [
            [Partition.from_labels(s.codes * c.live.count + c.live.codes) for c in nests_in]
            for s in self._sets
        ]
        strays = [
            [self._strays(s, pair) for pair in pairs]
            for s, pairs in zip(self._sets, self._pairs, strict=True)
        ]
        # The fewest rows that must go before each set counts as nested.
        pick = min if self.rules.nesting == "any" else max
        self._to_nest = np.array([pick(costs, default=np.inf) for costs in strays], dtype=float)

    def _strays(self, levels: Partition, pairs: Partition) -> float:
        """The rows outside the cluster that holds most of their level."""
        return float(self.n_rows - levels.largest(1.0 * pairs.sizes[pairs.codes]).sum())

    @cached_property
    def _effects_rank(self) -> int:
        return self._effects.rank(np.ones(self.n_rows)) if self._effects else 0

    @cached_property
    def _rows_to_single(self) -> Floats:
        """For each unit, the fewest rows that must go to leave one alone in a level of its own."""
        least = np.full(self.n_rows, np.inf)
        for levels, whole in zip(self._sets, self._leave_whole, strict=True):
            if self.rules.drops_singletons and not whole:
                least = np.minimum(least, levels.sizes[levels.codes] - 1)
        return -self._units.largest(-least)

    @cached_property
    def _rows_by_level(self) -> Floats | None:
        """Each unit's rows in each level of every set, if that table is smaller than the data."""
        if not 0 < self._units.count * self._levels.sum() < self.n_rows:
            return None
        cells = (
            np.bincount(self._units.codes * s.count + s.codes, None, self._units.count * s.count)
            for s in self._sets
        )
        return np.hstack([1.0 * own.reshape(self._units.count, -1) for own in cells])

    def without(self, sets: Ints) -> Shape:
        removed = self.unit_sizes[sets].sum(axis=1)
        clusters = [c.holders.count - c.holders.emptied(sets) for c in self.clusterings]
        levels = np.array([h.count - h.emptied(sets) for h in self._holders])
        levels = levels.reshape(len(self._sets), len(sets))
        cells = levels[self._levels.argmax()].copy() if self._sets else 0 * removed
        nested = np.repeat(self._to_nest[:, None] == 0, len(sets), axis=1)
        shape = Shape(self.n_rows - removed, clusters, None, Tally(levels, nested, cells, sets))
        singled = removed >= self._rows_to_single[sets].min(axis=1, initial=np.inf)
        if self._rows_by_level is not None and singled.any():
            left = self._rows_by_level.sum(axis=0) - self._rows_by_level[sets[singled]].sum(axis=1)
            singled[singled] = (left == 1).any(axis=1)
        nesting = removed >= self._to_nest[self._to_nest > 0].min(initial=np.inf)
        unsure, step = np.flatnonzero(singled | nesting), 1 + _CHUNK_ENTRIES // self.n_rows
        for start in range(0, len(unsure), step):
            self._recount(shape, unsure[start : start + step])
        return shape

    def _kept_rows(self, sets: Ints) -> Floats:
        kept = np.ones((self._units.count, len(sets)))
        kept[sets, np.arange(len(sets))[:, None]] = 0.0
        return kept.take(self._units.codes, axis=0)

    def _recount(self, shape: Shape, chosen: Ints) -> None:
        """Count from the rows, for sets that may leave singletons or nest a set of effects."""
        tally = shape.tally
        assert tally is not None
        kept = self._kept_rows(tally.sets[chosen])
        sizes = [levels.total(kept) for levels in self._sets]
        while self.rules.drops_singletons and any((own == 1).any() for own in sizes):
            for levels, own in zip(self._sets, sizes, strict=True):
                kept *= (own > 1).take(levels.codes, axis=0)
            sizes = [levels.total(kept) for levels in self._sets]
        shape.rows[chosen] = kept.sum(axis=0)
        gone = self.n_rows - shape.rows[chosen].min()
        for counts, clustering in zip(shape.clusters, self.clusterings, strict=True):
            counts[chosen] = np.count_nonzero(clustering.live.total(kept), axis=0)
        combine = np.any if self.rules.nesting == "any" else np.all
        for index, (own, pairs) in enumerate(zip(sizes, self._pairs, strict=True)):
            left = tally.levels[index, chosen] = np.count_nonzero(own, axis=0)
            if 0 < self._to_nest[index] <= gone:
                within = [np.count_nonzero(pair.total(kept), axis=0) == left for pair in pairs]
                tally.nested[index, chosen] |= combine(within, axis=0)

    def _regressors(self, shape: Shape, rank: Any) -> Floats:
        """How many regressors are left, given the rank of the whole design."""
        tally = shape.tally
        assert tally is not None
        rank = rank + 0 * shape.rows
        if self._effects is None:
            return rank
        left = np.minimum(
            rank - tally.cells - self._effects_rank + self._effects.block.count, self._width
        )
        if self._effects.others:  # A lost direction may be theirs.
            for index in np.flatnonzero(left < self._width):
                kept = self._kept_rows(tally.sets[[index]])[:, 0]
                left[index] = rank[index] - self._effects.rank(kept)
        if self.rules.seeks_constant:  # It may take the lost one for an intercept.
            return np.where(left < self._width, np.nan, left)
        return left

    def _absorbed(self, levels: Floats) -> Any:
        return (levels - 1).sum(axis=0) + bool(self._sets)

    def _counted(self, regressors: Any, levels: Floats, nested: Any) -> Any:
        """`K`."""
        rules, effects = self.rules, self._absorbed(levels) - self.rules.constant
        if rules.nesting == "any":
            effects = effects - (nested * (levels - 1)).sum(axis=0)
        elif rules.nesting == "all":
            effects = effects * ~nested.all(axis=0)
        own = rules.counts_regressors * (regressors + rules.constant)
        return own + rules.counts_effects * effects + rules.offset

    def _factors(self, rows: Any, counted: Any, clusters: list[Any]) -> list[Floats]:
        shared = (rows - self.rules.less_one) / _positive(rows - counted)
        if not (clusters and self._corrected):
            return [sign * shared for sign in (1, 1, -1)[: len(clusters) or 1]]
        if self.rules.fewest_clusters:
            clusters = [np.min(clusters, axis=0)] * len(clusters)
        return [
            sign * shared * count / _positive(count - 1)
            for sign, count in zip((1, 1, -1), clusters, strict=False)
        ]

    def _test_df(self, rows: Any, regressors: Any, levels: Floats, clusters: list[Any]) -> Any:
        if clusters and self._cluster_df:
            return np.min(clusters, axis=0) - 1
        if not self.use_t:  # Only its being positive matters.
            return rows + 0 * regressors
        return rows - regressors - self.rules.df_counts_effects * self._absorbed(levels)

    def _counted_in(self, shape: Shape, rank: Any) -> Floats:
        assert shape.tally is not None
        return self._counted(self._regressors(shape, rank), *shape.tally[:2])

    def corrections(self, shape: Shape, rank: Any) -> list[Floats]:
        return self._factors(shape.rows, self._counted_in(shape, rank), shape.clusters)

    def degrees_of_freedom(self, shape: Shape, rank: Any) -> Floats:
        assert shape.tally is not None
        regressors = self._regressors(shape, rank)
        return self._test_df(shape.rows, regressors, shape.tally.levels, shape.clusters)

    def tests_from_moments(self, fit: Estimates, shape: Shape, rank: Any) -> Tests:
        exposure = np.sqrt(fit.bread[:, 0] / _positive(shape.rows - self._counted_in(shape, rank)))
        variance = exposure**2 * fit.residual_squares
        return Tests(fit, variance, self.degrees_of_freedom(shape, rank), variance, exposure)

    def loses_columns(self, dropped: Ints) -> bool:
        # A library may drop a collinear column and print the audited one with a new meaning.
        return self._width > 1

    def regressors_in_effects(self, problem: Problem) -> float:
        if self._effects is None:
            return super().regressors_in_effects(problem)
        # Absorbed effects are counted by their levels, but the problem may have found more sets.
        in_columns = problem.width + problem.regressors.shape[1]
        return max(self._width - in_columns, 0) if problem.controls.is_crossed else 0

    def most_df(self, rank: int) -> int:
        # Dropping a row never raises the rows less the rank of any of the columns.
        rules = self.rules
        effects = rules.counts_effects * max(self._effects_rank - 1, 0)
        if rules.counts_regressors:
            return self.n_rows - self._width - rules.counts_effects * self._effects_rank
        return self.n_rows - effects

    def fewest_df(self, k: int, rank: int) -> float:
        # Each singleton that goes takes a level with it.
        lost = top_sum(self.unit_sizes, k) + self._width + self._absorbed(self._levels)
        return float(self.n_rows - lost)

    def _most_singletons(self, removed: float) -> int:
        """A level yields at most one, once its other rows are dropped or go as singletons."""
        found = [0] * len(self._sets)
        while self.rules.drops_singletons:
            more = [
                _most_within(levels.sizes - 1, (0 if whole else removed) + sum(found) - own)
                for levels, whole, own in zip(self._sets, self._leave_whole, found, strict=True)
            ]
            if more == found:
                break
            found = more
        return sum(found)

    def ranges(self, k: int, lost: float) -> tuple[list[float], list[float]]:
        """As `Corrections.ranges`, where at most `lost` regressors turn collinear."""
        removed = top_sum(self.unit_sizes, k)
        singletons = self._most_singletons(removed)
        gone = removed + singletons

        def fewest(groups: Partition, holders: Holders) -> float:
            emptied = _most_within(groups.sizes, gone) if singletons else holders.most_emptied(k)
            return max(groups.count - emptied, 1.0)

        clusters = [np.array([c.live.count, fewest(c.live, c.holders)]) for c in self.clusterings]
        levels = np.array([fewest(*pair) for pair in zip(self._sets, self._holders, strict=True)])
        regressors = max(self._width - lost, 1)
        least = self._counted(regressors, levels, self._to_nest <= gone)
        least = max(least - bool(lost and self.rules.seeks_constant), 0)
        most = self._counted(self._width, self._levels, self._to_nest == 0)
        # Each factor is monotone in the rows, one way or the other, and rises with `K`.
        rows, counted = np.array([[self.n_rows], [self.n_rows - gone]]), np.array([least, most])
        factors = np.sqrt(np.abs(self._factors(rows, counted, clusters)))
        dfs = [
            self._test_df(self.n_rows, regressors, levels, [c[0] for c in clusters]),
            self._test_df(self.n_rows - gone, self._width, self._levels, [c[1] for c in clusters]),
        ]
        low, high = self.critical(np.array(dfs, dtype=float))
        highs = high * factors[:, :, 1].max(axis=1)
        return (low * factors[:, :, 0].min(axis=1) + 0 * highs).tolist(), highs.tolist()
