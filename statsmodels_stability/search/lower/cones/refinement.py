"""Search for a cone certificate: split the weakest edges until every pair reaches the goal.

A new generator starts from the mean of its parents' multipliers and improves it by smoothed
Newton steps, in batches. Where that leaves the generator short of the goal SCIP solves its LP,
whose primal solution then lowers the upper bound.
"""

from collections.abc import Callable

import numpy as np

from ....design.arrays import Floats, Ints, Mask, largest
from ....proofs.conditions import Determinant
from ....proofs.lemmas.cover import Fan, between
from ....proofs.methods.cones import BATCH, Cones, System, least_removal, pair_coefficients
from .planar_start import planar_start
from .removal import smoothed_ascent, solve_removal
from .slivers import Slivers

# Smoothing widths for the Newton steps, and the share of the goal below which each run is made.
# Wide smoothing varies gently between neighbours, which helps their edges more than optimality.
_SHARP = (0.5, 0.25, 0.12, 0.06)
_ASCENTS = (((1.0, 1.0), 1.5), (_SHARP, 1.003), (_SHARP[2:], 1.0))
_MOST_LPS_A_STEP = 12


FAILED_LP = 1e7


class ConeRefinement:
    """An anytime search. Single precision guides it; only the checker's figure is reported.

    Parameters
    ----------
    goal
        Given a known ceiling on the bound, returns the bound at which the search may stop.
    offer
        Receives the removal that solves each LP.
    kept
        Unit weights under which the condition just fails, if any are known.
    """

    def __init__(
        self,
        condition: Determinant,
        goal: Callable[[float], float],
        offer: Callable[[Floats], None],
        kept: Floats | None = None,
    ) -> None:
        self.system = system = System(condition)
        self._goal_under, self._offer = goal, offer
        self._products = system.products.astype(np.float32)
        self._errors = system.errors(max(condition.rounding, 1e-7)).astype(np.float32)
        self._total_errors, self._counts = system.total(self._errors), system.counts
        self._n_units = system.products.shape[1]
        self._fan = Fan(system.dimension)
        self._splits: list[list[int]] = []
        self._generators = self._fan.axes
        self._multipliers: Floats = np.zeros((0, system.n_instruments), dtype=np.float32)
        self._weak: Ints = np.zeros((0, 2), dtype=np.intp)
        self._weak_bounds: Floats = np.zeros(0)
        self._ceiling = self._least_own = float(self.system.n_units)
        self._best_splits = 0
        self._slivers = Slivers(self._fan)
        self.bound = 0.0
        self.work = cone_setup(system.products.size)

        if system.dimension == 2:
            splits, self._generators = planar_start(system, kept)
            self._record(splits)
        moments = system.total(system.products).reshape(system.dimension, -1)
        self._add_multipliers(self._generators, self._generators @ moments)
        self._add_edges(self._fan.edges())

    @property
    def finished(self) -> bool:
        weak = self._weak[self._weak_bounds < self._goal]
        if 0 < len(weak) < 1000:  # Edges this short are beyond what single precision can improve.
            return bool(np.ptp(self._generators[weak], axis=1).max() < 1e-7)
        return not len(weak)

    @property
    def _goal(self) -> float:
        return self._goal_under(self._ceiling)

    def certificate(self) -> Cones:
        splits = np.array(self._splits[: self._best_splits], dtype=np.intp).reshape(-1, 2)
        return Cones(splits, np.nan_to_num(self._multipliers[: len(self._fan.axes) + len(splits)]))

    def reopen(self) -> None:
        """Judge every edge again, after the goal has risen."""
        self._weak, self._weak_bounds = self._weak[:0], self._weak_bounds[:0]
        self._ceiling = self._least_own = float(self.system.n_units)
        own = np.arange(len(self._generators)).repeat(2).reshape(-1, 2)
        strict = self.system.strict(self._generators)
        self._least_own = float(
            self._pair_bounds(self._generators, self._multipliers, own, strict).min()
        )
        self._ceiling = (
            min(self._ceiling, self._least_own) if self._least_own < self._goal else self._ceiling
        )
        self._add_edges(self._fan.edges())

    def step(self) -> None:
        """Split a batch of the weakest edges."""
        most = max(2, min(1000, 2_000_000 // self._products.size * self.system.dimension))
        weakest = largest(-self._weak_bounds, min(max(16, len(self._weak) // 4), most))
        chosen = self._slivers.to_split(self._weak[weakest], self._generators)
        known = len(self._generators)
        self._add_multipliers(self._split(chosen), self._multipliers[chosen].mean(axis=1))

        alive = np.ones(len(self._weak), dtype=bool)
        alive[weakest] = False
        if len(chosen) > len(weakest):
            alive = ~np.isin(self._weak @ [known, 1], chosen @ [known, 1])
        self._weak, self._weak_bounds = self._weak[alive], self._weak_bounds[alive]
        self._add_edges(self._fan.edges(known))
        self.work += cone_splits(len(chosen), len(alive))

    def _split(self, edges: Ints) -> Floats:
        """Add the generator between the ends of each edge, and return those generators."""
        self._record(edges.tolist())
        added = between(*self._generators[edges.T])
        self._generators = np.concatenate([self._generators, added])
        return added

    def _record(self, splits: list[list[int]]) -> None:
        for first, second in splits:
            self._fan.split(first, second)
        self._splits += splits

    def _add_multipliers(self, generators: Floats, start: Floats) -> None:
        dimension, width = self.system.dimension, self.system.n_instruments
        strict = self.system.strict(generators)
        # Controls are their own instruments, which makes every term a square.
        multipliers = np.zeros((len(generators), width), dtype=np.float32)
        multipliers[:, width - dimension :] = generators
        multipliers[strict] = start[strict]
        step = max(1, 4 * BATCH // (dimension * self._n_units))
        for begin in range(0, len(generators), step):
            part = slice(begin, begin + step)
            terms = generators[part].astype(np.float32) @ self._products.reshape(dimension, -1)
            multipliers[part] = self._ascend(
                terms.reshape(-1, width, self._n_units), multipliers[part], strict[part]
            )
        multipliers[~strict] *= 2

        # Judge generators with the same margin as edges, or edges would chase them without end.
        own = np.repeat(np.arange(len(generators)), 2).reshape(-1, 2)
        bounds = self._pair_bounds(generators, multipliers, own, strict)
        for index in largest(-bounds, _MOST_LPS_A_STEP * (bounds.min() < self._goal)):
            if bounds[index] >= self._goal:
                break
            terms = generators[index] @ self.system.products.reshape(dimension, -1)
            solved = solve_removal(
                terms.reshape(width, -1), multipliers[index].astype(float), self._counts
            )
            self.work += solved.work if solved else FAILED_LP
            if solved:
                exact = solved.multiplier[None].clip(-1e30, 1e30).astype(np.float32)
                (value,) = self._pair_bounds(generators[[index]], exact, own[:1], strict[[index]])
                if value > bounds[index]:
                    multipliers[index], bounds[index] = exact, value
                self._offer(self._per_unit(solved.removed))
            self._ceiling = min(self._ceiling, float(bounds[index]))
        self._least_own = min(self._least_own, float(bounds.min()))
        if self._least_own < self._goal:
            self._ceiling = self._least_own
        self._multipliers = np.concatenate([self._multipliers, multipliers])

    def _per_unit(self, shares: Floats) -> Floats:
        """Take each class's share from its first rows."""
        repeats = self.system.repeats
        removed, droppable = np.zeros(self.system.n_units), self.system.droppable
        if repeats is None:
            removed[droppable] = shares[: droppable.sum()]
            return removed
        for entry in np.flatnonzero(shares).tolist():
            rows = repeats.rows(entry)
            removed[rows] = np.clip(shares[entry] * len(rows) - np.arange(len(rows)), 0, 1)
        return removed

    def _ascend(self, terms: Floats, start: Floats, strict: Mask) -> Floats:
        multipliers, bounds = self._rescaled(terms, start, strict)
        goal = max(self._goal, 1e-9)
        for widths, share in _ASCENTS:
            (short,) = (strict & (bounds < share * goal)).nonzero()
            if len(short):
                own = terms[short]
                trial = smoothed_ascent(own, multipliers[short], widths, self._counts)
                trial, reached = self._rescaled(own, trial, strict[short])
                better = reached > bounds[short]
                multipliers[short[better]], bounds[short[better]] = trial[better], reached[better]
                self.work += cone_ascent(len(widths), len(short) * terms[0].size)
        return multipliers

    def _rescaled(self, terms: Floats, multipliers: Floats, strict: Mask) -> tuple[Floats, Floats]:
        """Scale each multiplier as the LP would, so that the last term to be removed is 1."""
        values = (multipliers[:, None, :] @ terms)[:, 0]
        ordered = np.sort(values, axis=1)
        plain = self._counts is None
        bounds = least_removal(ordered if plain else values, strict, self._counts, plain)
        rank = np.minimum(bounds, self._goal)
        if self._counts is not None:
            above = np.cumsum(self._counts[np.argsort(-values, axis=1)], axis=1)
            rank = (above <= rank[:, None]).sum(axis=1)
        rank = np.minimum(rank, np.add.reduce(ordered > 0, 1, np.int32) - 1)
        threshold = ordered[np.arange(len(ordered)), -1 - np.maximum(rank, 0).astype(int)]
        threshold = np.maximum(threshold, 1e-4 * np.maximum(-ordered[:, 0], ordered[:, -1]))
        return multipliers / np.where(threshold > 1e-20, threshold, 1)[:, None], bounds

    def _pair_bounds(
        self, generators: Floats, multipliers: Floats, pairs: Ints, strict: Mask
    ) -> Floats:
        """The bound on each pair; where it is above the goal, possibly less than the full bound."""
        bounds = self.system.removal_by_spread(generators, multipliers, pairs, self._total_errors)
        enough = 1.001 * self._goal
        (unclear,) = (~(bounds >= enough)).nonzero()
        coefficients, sizes = pair_coefficients(generators, multipliers, pairs[unclear], np.float32)
        strict = strict[unclear]
        step = max(1, 2 * BATCH // self._n_units)
        for start in range(0, len(unclear), step):
            batch = slice(start, start + step)
            terms = coefficients[batch] @ self._products
            # Weak duality saves most of the sorts.
            quick = self.system.total(np.minimum(terms, 1)) - sizes[batch] @ self._total_errors
            short = ~(quick >= enough)
            if short.any():
                terms = terms[short] - sizes[batch][short] @ self._errors
                quick[short] = least_removal(terms, strict[batch][short], self._counts)
            bounds[unclear[batch]] = np.where(quick == quick, quick, 0)
        self.work += cone_pairs(len(pairs), len(unclear), self._n_units)
        return bounds

    def _add_edges(self, edges: Ints) -> None:
        goal, weak = self._goal, np.zeros(len(edges), dtype=bool)
        bounds = self._pair_bounds(self._generators, self._multipliers, edges, weak)
        edges = np.concatenate([self._weak, edges])
        bounds = np.concatenate([self._weak_bounds, bounds])
        self._weak, self._weak_bounds = edges[bounds < goal], bounds[bounds < goal]
        reached = min(self._least_own, float(self._weak_bounds.min(initial=goal)))
        # Gains below single precision could be lost in the check, and so loosen the bound.
        if reached > self.bound * 1.0001 or (self.finished and reached >= self.bound):
            self.bound, self._best_splits = reached, len(self._splits)


def cone_setup(n_products: int) -> float:
    return 20.0 * n_products


def cone_splits(n_splits: int, n_weak_edges: int) -> float:
    return 6e5 + 5e4 * n_splits + 60 * n_weak_edges


def cone_ascent(steps: int, n_terms: int) -> float:
    return steps * (1e5 + 4 * n_terms)


def cone_pairs(n_pairs: int, n_unclear: int, n_units: int) -> float:
    """The search's work, and that of the check to come."""
    return n_pairs * 2500 + n_unclear * 7 * n_units
