"""The few rows that a removal changes: those that lose weight, and the rest of their cells."""

import numpy as np

from ..arrays import Floats, Ints, Partition, ratio
from .span import Basis


class Touched:
    """Columns that are off the block need be demeaned again only on `rows`."""

    def __init__(self, basis: Basis, kept: Floats, rows: Ints) -> None:
        self.rows, self._kept, self._root = rows, kept[rows], basis.root[rows]
        self._cells = basis.block and Partition.from_labels(basis.block.codes[rows])

    @classmethod
    def if_few(cls, basis: Basis, kept: Floats) -> "Touched | None":
        """`kept` multiplies each row's weight."""
        touched = kept != 1
        if basis.block:
            hit = np.zeros(basis.block.count + 1, dtype=bool)
            hit[basis.block.codes[touched]] = True
            hit[-1] = False  # It stands for the rows outside every cell.
            touched |= hit[basis.block.codes]
        rows = np.flatnonzero(touched)
        return cls(basis, kept, rows) if 8 * len(rows) < len(kept) else None

    def means(self, own: Floats) -> Floats:
        """Given these rows of some weighted columns, the kept means of each one's cell."""
        if not self._cells:
            return np.zeros_like(own)
        weights = self._kept * self._root
        mass = self._cells.total(weights * self._root)
        means = ratio(self._cells.weighted_total(own, weights), mass[:, None])
        return self._cells.spread(means)

    def demeaned(self, own: Floats) -> Floats:
        return own - self._root[:, None] * self.means(own)

    def lost(self, own: Floats) -> Floats:
        """What the removal takes from the columns' Gram matrix, given these rows of them."""
        if not self._cells:
            return (own.T * (1 - self._kept)) @ own
        left = self.demeaned(own)
        return own.T @ own - (left.T * self._kept) @ left
