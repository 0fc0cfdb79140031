"""Check that a list of rows holds the worst removal of every size up to `k`.

Let `c_i` be the rows of orthonormal controls, with `x` and `y` orthogonal to them. Under a removal
`v`, the numerator falls with `v_i` at the rate `x_i(v) y_i(v)`, the product of the row's residuals.
With `D = Σ v c c'`,

    x_i(v) = x_i + c_i' (I - D)⁻¹ Σ v_j c_j x_j,

so a floor under `I - D` and the `k` largest `|c_j x_j|` confine each rate to an interval, whatever
`v` is. Take the `k` rows whose intervals start highest. If a removal touches a row whose interval
ends below all of theirs, it has room among them, and moving its weight there lowers the numerator.
"""

from dataclasses import dataclass

import numpy as np

from ..design.arrays import Floats, Ints, Mask, kth_largest, largest, passed_by, sample_of, top_sum
from ..design.condensing import Factorisation
from ..design.problem import Problem
from ..models.prepared import PreparedModel
from .certificate import InvalidCertificate, require, require_count, require_positions

_LEAST_FLOOR = 0.05
_BLOCK = 2**14
# `|c x|` and `|c y|` are at most half of a row's size, and `|c|²` all of it, but for rounding.
_SLACK = 1.01


@dataclass(frozen=True, eq=False)
class Listing:
    """Every removal of at most `units` is matched or outdone by one among these rows."""

    units: int
    rows: Ints

    def __post_init__(self) -> None:
        require_count("units", self.units, 1)
        require_positions("rows", self.rows, 1)
        require(len(self.rows) and (np.diff(self.rows) > 0).all(), "`rows` must rise")

    def places(self, rows: Ints) -> Ints:
        """Where some rows are in the list."""
        require(np.isin(rows, self.rows).all(), "it drops a row that is not on its list")
        return np.searchsorted(self.rows, rows)


class Rates:
    """How fast dropping each row lowers one coefficient's numerator.

    Attributes
    ----------
    first_order
        The rates on the whole sample; minus infinity for a protected row.
    margin
        The numerator, which is oriented to start positive.
    """

    def __init__(
        self, factors: Factorisation, column: int, value: float, protected: Mask | None
    ) -> None:
        self._factors, self._column, self._value = factors, column, value
        along = np.append(factors.inverse[column, :-1], 0.0)
        along /= np.linalg.norm(along)
        outcome = factors.triangle[:, -1] - value * factors.triangle[:, column]
        length = float(np.hypot(along @ outcome, outcome[-1]))
        slope = float(along @ outcome) / length
        self.margin = abs(slope)
        self._x = factors.sample.combined(factors.inverse @ along)
        self._unexplained = np.copysign(outcome[-1] / length, slope)
        self._parts = [slice(start, start + _BLOCK) for start in range(0, len(self._x), _BLOCK)]
        self.first_order: Floats = np.empty_like(self._x)
        for part in self._parts:
            np.multiply(self._x[part], self._y(part), out=self.first_order[part])
        if protected is not None:
            self.first_order[protected] = -np.inf
        sizes = np.linalg.norm(factors.triangle[:, [-1, column]], axis=0) @ [1, abs(value)]
        self._rounding = factors.rounding + 1e-14 * sizes / length

    def needed(self, k: int, room: float = 0.0) -> Ints | None:
        """The rows that must be listed and any within the share `room` of it, if a list will do."""
        floor, error = self._floor(k), self._rounding
        if not (floor > _LEAST_FLOOR and error < 1e-4 and self.margin > error):
            return None
        moves = (self._largest_pulls(k) + error * len(self._factors.triangle)) / floor

        def widths(rows: Ints) -> Floats:
            squares, (x, y) = self._pulls(rows)
            # The rounding in a row is relative to that row's own length.
            blur = 10 * error / floor * self._factors.row_sizes[rows]
            return moves[0] * y + moves[1] * x + moves.prod() * squares + blur

        strong = largest(self.first_order, 2 * k)
        level = kth_largest(self.first_order[strong] - widths(strong), k)
        if not np.isfinite(level):
            return None
        level -= room * abs(level)
        # Most rows are cleared by their length alone.
        rate = _SLACK * (moves.sum() / 2 + moves.prod()) + 10 * error / floor
        sizes = self._factors.row_sizes
        below = [self.first_order[part] + rate * sizes[part] < level for part in self._parts]
        rows = np.flatnonzero(~np.concatenate(below))
        return rows[~(self.first_order[rows] + widths(rows) < level)]

    def _y(self, rows: Ints | slice) -> Floats:
        return self._unexplained * self._factors.residual[rows] + self.margin * self._x[rows]

    def _pulls(self, rows: Ints | slice) -> tuple[Floats, tuple[Floats, Floats]]:
        """`|c|²`, then `|c x|` and `|c y|`."""
        x = self._x[rows]
        squares = np.maximum(self._factors.safe_leverage[rows] - x * x, 0)
        lengths = np.sqrt(squares)
        return squares, (np.abs(x) * lengths, np.abs(self._y(rows)) * lengths)

    def _largest_pulls(self, k: int) -> Floats:
        """For any level, `k` values add up to at most `k` levels and their excesses over it."""
        count = len(self._x)
        levels = [passed_by(k, count, side) for side in self._pulls(sample_of(count))[1]]
        rows = np.flatnonzero(self._factors.row_sizes > 2 * min(levels) / _SLACK)
        sides = zip(self._pulls(rows)[1], levels, strict=True)
        return np.array([k * level + top_sum(side - level, k) for side, level in sides])

    def _floor(self, k: int) -> float:
        """A floor for all the columns: some rows go outright, and then the `k` next highest."""
        factors = self._factors
        order, shares = factors.by_leverage, []
        for outright in (0, k // 4, k, 4 * k):
            if outright + k <= len(order):
                vectors = factors.vectors(order[:outright])[:, :-1]
                rest = factors.safe_leverage[order[outright : outright + k]].sum()
                shares.append(np.linalg.eigvalsh(vectors.T @ vectors)[-1] + rest)
        return 1 - float(min(shares, default=1.0)) - 10 * self._rounding

    def problem(self, listing: Listing) -> Problem | None:
        return self._factors.condensed(self._column, self._value, listing.rows)


def rates_of(prepared: PreparedModel, column: int) -> Rates | None:
    factors = prepared.factorisation
    return Rates(factors, column, prepared.settings.value, prepared.protected) if factors else None


def check_listing(prepared: PreparedModel, column: int, listing: Listing) -> Problem:
    """The condensed problem, whose bounds hold for the whole one as far as `listing.units`."""
    rates = rates_of(prepared, column)
    if rates is None:
        raise InvalidCertificate("no list of rows applies here")
    rows, count = listing.rows, len(rates.first_order)
    require(rows[-1] < count, "its list does not fit the size of the problem")
    require(np.isfinite(rates.first_order[rows]).all(), "its list holds a protected row")
    needed = rates.needed(listing.units) if listing.units <= count else None
    require(needed is not None and np.isin(needed, rows).all(), "its list lacks rows that matter")
    problem = rates.problem(listing)
    if problem is None:
        raise InvalidCertificate("its list holds nearly all of some direction")
    return problem
