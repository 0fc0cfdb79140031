"""What `repair` needs to know of the controls: the leverages of each of its steps."""

import hashlib
from functools import cached_property

import numpy as np

from ...design.arrays import Floats, Ints, Partition, largest, ratio, row_squares
from ...design.controls.crossed import CrossedBasis
from ...design.controls.span import NOISE
from ...design.problem import SAFETY, Problem
from ..certificate import InvalidCertificate, require
from .blocks import Atoms

# Past these, atoms keep the trace for an eigenvalue, and Cauchy-Schwarz for a pull.
_MOST_EIGENVALUES, _MOST_EIGENVALUE_WORK, _MOST_PULL_WORK = 30, 1e9, 3e8


class Stages:
    """The controls without some rows, and the leverages of each step. None of it depends on `k`."""

    def __init__(self, problem: Problem, spared: Ints) -> None:
        require(
            (spared < len(problem.y)).all(), "a spared row does not fit the size of the problem"
        )
        self.problem, self.spared = problem, spared
        self.live = np.ones(len(problem.y))
        self.live[spared] = 0.0
        span = problem.controls
        self.basis = basis = span.reweighted(self.live) if len(spared) else span.basis
        self.rounding = problem.rounding + SAFETY * NOISE * basis.condition
        self.cells = Atoms(problem, basis.block) if basis.block else None
        self.further: Floats | None = None
        self._pulls: dict[bytes, Floats] = {}
        if isinstance(basis, CrossedBasis):
            if basis.fitting is None:
                raise InvalidCertificate("the effects cannot be factorised without those rows")
            self.fitting, self.network = basis.fitting, basis.network
            self.further = self.fitting.leverage
            self.components = Atoms(problem, self.network.components)

    def paired(self, columns: Floats) -> Floats:
        """Columns that are off the controls, stacked on their residuals without the spared rows."""
        if not len(self.spared):
            return np.broadcast_to(columns, (2, *columns.shape))
        return np.array([columns, self.basis.residual(columns * self.live[:, None])])

    def steps_within(self, clusterings: list[Partition | None]) -> int:
        """How many steps, from the first, have their blocks within the clusters of each."""
        if len(self.spared) or not self.cells:
            return 0
        steps = [self.cells] + ([] if self.further is None else [self.components])
        # A component holds whole cells, so it is nested only if they are.
        return sum(all(c and step.groups.is_nested_in(c) for c in clusterings) for step in steps)

    @cached_property
    def shares(self) -> Floats:
        """Each row's, of the weight of its cell."""
        assert self.basis.block
        return ratio(self.basis.root**2, self.basis.block.spread(self.basis.mass))

    def typical(self, values: Floats) -> Floats:
        """By cell, a measure for comparing prices. Either choice that it leads to is valid."""
        assert self.cells
        return (self.cells.groups.total if self.problem.units else self.cells.groups.largest)(
            values
        )

    @cached_property
    def typical_share(self) -> Floats:
        return self.typical(self.shares)

    @cached_property
    def largest_part(self) -> Floats:
        """The largest share that a removal can take of each cell, short of all of it."""
        assert self.cells
        parts = np.where(self.cells.codes < 0, self.shares, self.cells.totals_by_row(self.shares))
        return 1 + self.cells.groups.largest(np.where(parts > 0, -parts, -1.0))

    @cached_property
    def _nested(self) -> Partition | None:
        """A further set whose levels leave whole, if there is one."""
        units = self.problem.units
        return next((s for s in self.network.others if units and s.is_nested_in(units)), None)

    @cached_property
    def further_if_dropped(self) -> Floats:
        """The leverage that counts on a dropped row.

        A level that leaves whole has no say in the fit, so `θ` may be taken to give its rows a
        weighted sum of zero. Then `C` may be demeaned within it.
        """
        assert self.further is not None
        levels, cells, weights = self._nested, self.network.block, self.basis.root**2
        if not levels:
            return self.further
        pairs = Partition.from_labels(levels.codes.astype(np.int64) * cells.count + cells.codes)
        own = ratio(weights, levels.spread(levels.total(weights)))
        # The level's dummy is in the span, so its projection on C is that dummy demeaned in cells.
        left = 1 - pairs.spread(pairs.total(self.shares))
        return np.maximum(
            self.further - own * (2 * left - levels.spread(levels.total(own * left))), 0
        )

    @cached_property
    def _atom_rows(self) -> Partition:
        return Partition(self.components.codes)

    @cached_property
    def further_by_atom(self) -> Floats:
        """For each atom of the `components`, the most that it holds of `|Cθ|²`, if `|θ| = 1`."""
        found = self.components.total(self.further_if_dropped)
        for atom in self._heaviest[0]:
            found[atom] = self._top_eigenvalue(self._atom_rows.rows(atom))
        return found

    @property
    def eigenvalue_work(self) -> float:
        return self._heaviest[1]

    @cached_property
    def _heaviest(self) -> tuple[Ints, float]:
        """The atoms whose eigenvalues are worth their work, and that work."""
        none = np.zeros(0, dtype=np.intp), 0.0
        if self.further is None or not self.problem.units or not len(self.components.unit):
            return none
        traces, rank = self.components.total(self.further_if_dropped), self.fitting.rank
        order = largest(traces, _MOST_EIGENVALUES + 1)
        sizes = 1.0 * self._atom_rows.sizes[order]
        work = np.cumsum(2e6 + sizes * rank * (30 + np.minimum(sizes, rank) / 8))
        count = min(int(np.searchsorted(work, _MOST_EIGENVALUE_WORK)), _MOST_EIGENVALUES)
        # They are of little use if an atom that keeps its trace is nearly as heavy as any.
        if not count or (count < len(order) and traces[order[count]] > 0.7 * traces[order[0]]):
            return none
        return order[:count], float(work[count - 1])

    def _top_eigenvalue(self, rows: Ints) -> float:
        vectors, root = self.fitting.vectors(rows), self.basis.root[rows, None]
        if self._nested:  # Demean, as for `further_if_dropped`.
            levels = Partition.from_labels(self._nested.codes[rows])
            means = ratio(levels.total(root * vectors), levels.total(root**2))
            vectors = vectors - root * levels.spread(means)
        gram = vectors @ vectors.T if len(vectors) <= vectors.shape[1] else vectors.T @ vectors
        return float(np.linalg.eigvalsh(gram).max(initial=0.0))

    @cached_property
    def pull_work(self) -> float:
        """Of `further_pulls`, or zero if it declines."""
        if self.further is None or not self.problem.units:
            return 0.0
        work = self.fitting.sums_work(len(self.components.unit))
        return work * (work < _MOST_PULL_WORK)

    def further_pulls(self, z: Floats) -> Floats | float:
        """For each atom, a bound on `|Σ z C|` over its rows.

        `z` is one column off the controls. So demeaning `C` in a level does not change the sum.
        """
        if not self.pull_work:
            return np.inf
        key = hashlib.sha1(z.tobytes(), usedforsecurity=False).digest()
        if (pulls := self._pulls.get(key)) is None:
            pulls = self.fitting.lengths_of_sums(z, self._atom_rows) + self._slip(z)
        if len(self._pulls) < 8:  # The first columns come again at every count.
            self._pulls[key] = pulls
        return pulls

    def dense_pulls(self, z: Floats) -> Floats | float:
        """Likewise for the dense columns, by unit."""
        if not self.problem.units:
            return np.inf
        sums = self.problem.units.weighted_total(self.basis.vectors, z)
        return np.sqrt(row_squares(sums)) + self._slip(z)

    def _slip(self, z: Floats) -> float:
        return 10 * self.rounding * float(np.linalg.norm(z))
