"""Controls with more than one large set of fixed effects."""

from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Partition, ratio
from .network import Fitting, Network
from .span import Basis, Span

_MOST_STEPS = 2000
_POOREST_CONDITION = 1e11


class CrossedBasis(Basis):
    """Also projects off the further sets. `vectors` spans only the dense columns.

    Attributes
    ----------
    fitting
        None where the sets are too large or too badly weighted to factorise. They are then
        projected off by conjugate gradients, and `leverage` leaves them out.
    has_failed
        Whether that is so though only `exact` fits are wanted. They are then NaN, and evidence of
        nothing.
    """

    def __init__(
        self,
        dense: Floats,
        network: Network,
        root: Floats,
        exact: bool = False,
        whole: Fitting | None = None,
    ) -> None:
        self.network = network
        fitting = None if network.is_too_large else Fitting(network, root**2, whole)
        self.further_rank = fitting.rank if fitting else 0
        self.fitting = fitting if fitting and fitting.condition < _POOREST_CONDITION else None
        self.has_failed = exact and self.fitting is None
        super().__init__(dense, network.block, root)
        if self.fitting:  # Against `NOISE`, this is 300 times the error of the normal equations.
            self.condition += self.fitting.condition / 100

    def magnitude(self, weighted: Floats) -> Floats:
        return super().magnitude(weighted) * (np.nan if self.has_failed else 1.0)

    def leverage(self) -> Floats:
        return super().leverage() + (self.fitting.leverage if self.fitting else 0.0)

    def dense_vectors(self) -> Floats:
        return np.hstack([Basis(dummies_of(self.network), None, self.root).vectors, self.vectors])

    def demean(self, weighted: Floats) -> Floats:
        if self.has_failed:
            return super().demean(weighted)
        return self._off(weighted, None) if self.fitting else self._by_gradients(weighted)

    def residual(self, weighted: Floats) -> Floats:
        return self._off(weighted, self.vectors) if self.fitting else super().residual(weighted)

    def _off(self, weighted: Floats, vectors: Floats | None) -> Floats:
        assert self.fitting
        root, condition = self.root[:, None], self.fitting.condition
        # Each pass leaves a share of the last one's error, about the condition times 1e-16.
        for _ in range(2 + (condition > 1e7) + (condition > 1e9)):
            if vectors is not None:
                weighted = weighted - vectors @ (vectors.T @ weighted)
            weighted = weighted - root * self.fitting.fitted(root * weighted)
        return weighted

    def _by_gradients(self, weighted: Floats) -> Floats:
        root, off_block = self.root[:, None], super().demean
        sets = [(levels, levels.total(root**2)) for levels in self.network.others]

        def means(columns: Floats) -> Floats:
            each = (s.spread(ratio(s.total(root * columns), mass)) for s, mass in sets)
            return off_block(root * sum(each))

        left = off_block(weighted)
        enough = 1e-27 * (left**2).sum(axis=0)
        # With P the sum of the projections, solve P f = P left for the part f that they fit.
        step = gap = means(left)
        size = (gap**2).sum(axis=0)
        for _ in range(_MOST_STEPS):
            if not (active := size > enough).any():
                break
            image = means(step)
            length = active * ratio(size, (step * image).sum(axis=0))
            left, gap = left - length * step, gap - length * image
            size, before = (gap**2).sum(axis=0), size
            step = gap + active * ratio(size, before) * step
        return left


def dummies_of(network: Network) -> Floats:
    sets = [network.block, *network.others]
    return 1.0 * np.hstack([s.codes[:, None] == np.arange(s.count) for s in sets])


class CrossedSpan(Span):
    """`dense` and `block` alone do not describe it; see `Problem.crosses`.

    If `exact`, it is of no use unless it is factorised.
    """

    is_crossed = True

    def __init__(self, dense: Floats, network: Network, root: Floats, exact: bool = False) -> None:
        super().__init__(dense, network.block, root)
        self.network, self._exact = network, exact

    @cached_property
    def _factorised(self) -> tuple[Floats, Basis]:
        return self.dense, CrossedBasis(self.dense, self.network, self.root, self._exact)

    @property
    def is_factorised(self) -> bool:
        return isinstance(self.basis, CrossedBasis) and self.basis.fitting is not None

    @property
    def components(self) -> Partition:
        return self.network.components

    @property
    def effects_work(self) -> float:
        return self.network.work

    def _dummies(self) -> Floats:
        return dummies_of(self.network)

    def with_columns(self, columns: Floats) -> Span:
        return CrossedSpan(np.hstack([self.dense, columns]), self.network, self.root, True)

    def with_root(self, root: Floats) -> Span:
        return CrossedSpan(self.dense, self.network, root)

    def reweighted(self, kept: Floats) -> Basis:
        assert isinstance(self.basis, CrossedBasis)
        root, whole = self.root * np.sqrt(kept), self.basis.fitting
        return CrossedBasis(self.dense, self.network, root, self.is_factorised, whole)

    def on_rows(self, rows: Ints) -> Span:
        sets = [self.network.block, *self.network.others]
        block, *others = (Partition.from_labels(levels.codes[rows]) for levels in sets)
        network = Network(block, others)
        return CrossedSpan(self.dense[rows], network, self.root[rows], self.is_factorised)
