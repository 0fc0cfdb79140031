"""The free choices of a quadratic certificate, and the order in which changes to them are tried."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

# By level: rows with leverage above this over k, and cells that hold this much of a direction.
SPARING = {1: (4.0, 0.15), 2: (1.5, 0.05)}

_LARGE_CELL = 50

_RANGES = {
    "scale": (0.1, 10),
    "slack_share": (0.05, 0.9),
    "stretch": (0.02, 8),
    "allowance": (0.003, 0.4),
    "rarity": (0.5, 40),
    "damping": (0, 7),
    "sparing": (0, max(SPARING)),
    "rung_offset": (-99, 99),
}


@dataclass(frozen=True)
class Tuning:
    """The free choices of a certificate that do not depend on `k`.

    Attributes
    ----------
    rarity
        Directions that touch at most this many times `k` units become cells.
    sparing
        How readily rows of high leverage are given up as cells of their own.
    damping
        From 1 up, how far such rows are down-weighted instead.
    scale
        Balances the two sides of the polarisation.
    allowance, stretch
        How the link between cell means and controls is paid for; see `floor_terms`.
    rough
        Whether to take the first floor that comes, and go to the checker without a rehearsal.
    slack_share
        The share of the rows' slack left to the controls' term; cell means get the rest.
    """

    pairs: bool
    rarity: float = 1.5
    sparing: int = 1
    scale: float = 1.0
    allowance: float = 0.15
    stretch: float = 3.0
    slack_share: float = 0.8
    shifted: bool = True
    rung_offset: int = 0
    damping: int = 0
    rough: bool = False


def for_cells(tuning: Tuning, mean_size: float) -> Tuning:
    """Where to start if every row is in a cell. The means of small cells move far."""
    if mean_size >= _LARGE_CELL:
        return replace(tuning, stretch=1.0, slack_share=0.6, allowance=0.1)
    if tuning.pairs:
        return replace(tuning, stretch=1.0, slack_share=0.35)
    # On many rows they matter more than the floor does.
    return replace(tuning, stretch=1.0, slack_share=0.25, allowance=0.25)


class Move(NamedTuple):
    """A change to one choice: a step for a level, and a factor for the others."""

    name: str
    by: float

    def __call__(self, tuning: Tuning) -> Tuning:
        if self.name == "shifted":
            return replace(tuning, shifted=not tuning.shifted)
        if self == _PLUNGE:
            return tuning if tuning.damping > 2 else replace(tuning, damping=6, sparing=0)
        value, (low, high) = getattr(tuning, self.name), _RANGES[self.name]
        value = value + self.by if self.name in _LEVELS else value * self.by
        changes: dict[str, Any] = {self.name: min(max(value, low), high)}
        if self.name == "damping" and self.by > 0:
            changes["sparing"] = 0
        return replace(tuning, **changes)


_LEVELS = ("damping", "sparing", "rung_offset")
# With heavy tails a little damping gives no floor at all, where much gives a good one.
_PLUNGE = Move("damping", 6)


def _moves(name: str, *amounts: float) -> list[Move]:
    return [Move(name, by) for by in amounts]


class Moves:
    """A move that has failed waits behind those that have not, from one count to the next."""

    def __init__(self) -> None:
        self._failures: Counter[Move] = Counter()

    def record(self, move: Move, paid: bool) -> None:
        self._failures[move] = -1 if paid else self._failures[move] + 1

    def in_order(self, means_move: bool, damps_first: bool, spares_first: bool) -> list[Move]:
        tunings = _moves("scale", 0.8, 1.25)
        if means_move:
            tunings += _moves("slack_share", 1.5, 1 / 1.5)
            tunings += _moves("stretch", 2, 0.5) + _moves("allowance", 2, 0.5)
        dampings = [*_moves("damping", 1, -1), _PLUNGE]
        sparings = [Move("sparing", 1), *_moves("rarity", 2, 0.5)]
        moves = [
            *(sparings if spares_first else []),
            *(dampings + tunings if damps_first else tunings + dampings),
            *_moves("sparing", 1, -1),
            *_moves("rung_offset", 1, -1),
            *_moves("rarity", 3, 1 / 3),
            *_moves("scale", 0.92, 1.08),
            Move("shifted", 0),
        ]
        return sorted(dict.fromkeys(moves), key=lambda move: self._failures[move])
