"""Estimate the size of a tree of cases while it is searched depth first.

This is the weighted backtrack estimate of Kilby, Slaney, Thiébaux and Walsh: the leaves that have
been met, over the share of the tree that their paths stand for.
"""

# Of the leaves below a split, about this share lie where the unit is dropped.
_SHARE_DROPPING = 0.55


class TreeSize:
    """`cases` and `work` are those so far. The open case counts as a leaf until it is split."""

    def __init__(self) -> None:
        self.cases, self.work = 0, 0.0
        self._closed, self._share_closed, self._share_open = 0, 0.0, 1.0

    def opens(self, dropped: int, kept: int) -> None:
        self.cases += 1
        self._share_open = _SHARE_DROPPING**dropped * (1 - _SHARE_DROPPING) ** kept

    def closes(self) -> None:
        self._closed += 1
        self._share_closed += self._share_open
        self._share_open = 0.0

    @property
    def expected_cases(self) -> float:
        leaves = (self._closed + bool(self._share_open)) / (self._share_closed + self._share_open)
        return max(2 * leaves - 1, self.cases)

    @property
    def work_ahead(self) -> float:
        return self.work * (self.expected_cases / self.cases - 1) if self.cases else 0.0
