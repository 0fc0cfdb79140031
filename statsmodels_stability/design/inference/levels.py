"""The columns that a formula loses with the levels of its categoricals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..arrays import Floats, Ints, Mask
from .shape import Holders


class Factor(NamedTuple):
    """A categorical whose levels the formula takes from the data.

    Attributes
    ----------
    codes
        The level of each fitted row.
    lost_codes
        The level of each row that was lost to a missing value but still declares one; else -1.
    """

    size: int
    codes: Ints
    lost_codes: Ints


class Coding(NamedTuple):
    """One variable of a product of columns.

    `factor` is None if its `width` never changes. `contrasts` is None for dummies, of which
    `omitted` names the level that has none.
    """

    width: int
    factor: int | None = None
    contrasts: Floats | None = None
    omitted: int | None = None


class Product(NamedTuple):
    """Adjacent columns that multiply some codings. The first varies fastest."""

    start: int
    codings: list[Coding]


class Levels:
    """How the width of a design depends on the rows that its formula is given."""

    def __init__(
        self, width: int, factors: Sequence[Factor] = (), products: Sequence[Product] = ()
    ) -> None:
        self.width, self.factors, self.products = width, factors, products

    def columns(self, kept_rows: Ints, kept_lost: Mask) -> Ints:
        """As many columns as the formula would make, with the same span and audited meaning."""
        present = []
        for factor in self.factors:
            codes = np.r_[factor.codes[kept_rows], factor.lost_codes[kept_lost]]
            present.append(np.bincount(codes[codes >= 0], minlength=factor.size) > 0)
        stays = np.ones(self.width, dtype=bool)
        for start, codings in self.products:
            mask = np.ones(1, dtype=bool)
            for coding in codings:
                own = np.ones(coding.width, dtype=bool)
                if coding.factor is not None and not present[coding.factor].all():
                    own = _surviving(coding, present[coding.factor])
                mask = np.outer(own, mask).ravel()
            stays[start : start + len(mask)] = mask
        return np.flatnonzero(stays)

    def emptied(self, counts: Sequence[Floats]) -> Floats:
        """The columns lost when each factor loses that many levels."""
        lost: Floats = np.zeros(1)
        for _, codings in self.products:
            before, after = 1, np.ones(1)
            for coding in codings:
                gone = 0 if coding.factor is None else counts[coding.factor]
                before, after = before * coding.width, after * np.maximum(coding.width - gone, 0)
            lost = lost + before - after
        return lost


class ColumnCount:
    """The width of the design once some units are gone. A row of unit -1 never goes."""

    def __init__(self, levels: Levels, unit_of_row: Ints, unit_of_lost: Ints) -> None:
        self._levels, self.width = levels, levels.width
        units, n_units = np.r_[unit_of_row, unit_of_lost], int(unit_of_row.max()) + 1
        self._holders = [
            Holders(np.r_[factor.codes, factor.lost_codes], units, factor.size, n_units)
            for factor in levels.factors
        ]

    def fewest(self, k: int) -> float:
        """A lower bound on the width after `k` units go."""
        gone = [np.array([holders.most_emptied(k)]) for holders in self._holders]
        return float(self.width - self._levels.emptied(gone)[0])

    def __call__(self, sets: Ints) -> Floats:
        """For each of some equal-sized sets of units."""
        return self.width - self._levels.emptied([h.emptied(sets) for h in self._holders])


def _surviving(coding: Coding, present: Mask) -> Mask:
    reduced = coding.width < len(present)
    if coding.contrasts is None:
        stays = present.copy() if coding.omitted is None else np.delete(present, coding.omitted)
        if coding.omitted is not None and not present[coding.omitted]:
            stays[stays.argmax()] = False  # The first level left becomes the reference.
        return stays
    rows = coding.contrasts[present]
    order = linalg.qr(rows - rows.mean(axis=0) * reduced, mode="r", pivoting=True)[1]
    return np.isin(np.arange(coding.width), order[: len(rows) - reduced])
