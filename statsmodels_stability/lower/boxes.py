"""Box the control coefficients of any small set that breaks a product condition, and fix rows.

Let `λ` regress `y` on the orthonormal controls over the kept rows, and `r = y - Cλ`. A dropped set
`T` breaks the condition exactly when `Σ_T x_i r_i >= x·y`, and the normal equations say
`λ = -Σ_T C_i r_i`. So for any direction `e` and any `ω >= 0`,

    e·λ <= Σ_T (ω x_i - e·C_i) r_i - ω x·y.

Given a range for each `r_i`, one sort bounds the right side. A Gram floor gives the first ranges,
and each pass narrows them. A row is fixed once no set that treats it otherwise can reach `x·y`.
"""

from collections.abc import Iterator

import numpy as np

from ..arrays import Floats, Ints, largest, row_squares, top_sum
from ..span import independent_columns
from .allowance import Allowance
from .cells import Cells
from .certificates import require
from .conditions import Determinant
from .floor import FloorLadder, floor_terms
from .floor_check import safe_floor
from .polarise import inverse_root

# The values of ω that a pass tries, as multiples of each direction's best so far.
_FIRST_FACTORS = (0.05, 0.2, 0.6, 2.0)
_FACTORS = (1.0, 1.8, 0.6)
_WORK_A_PAIR = 35
_MOST_ROWS_ONE_BY_ONE = 600
_LARGEST_DESIGN = 5e6


class Boxes:
    """What is proved about every set of at most `k` rows that breaks the condition.

    Attributes
    ----------
    rows
        The rows that may be in the set.
    forced
        Which of `rows` must be.
    low, high
        The range of `r` on each of `rows`.
    coefficients
        The lower and upper limits of `λ`.
    state
        "unbounded" if no box was proved, "empty" if there is no such set, otherwise "open".
    """

    def __init__(self, condition: Determinant, k: int) -> None:
        problem = condition.problem
        self.k = k
        self._cells = Cells(problem.with_dense_controls(), 0, np.zeros(0, dtype=np.intp))
        # Axes in the order of the columns, which do not depend on how a library pivots.
        span, vectors = self._cells.problem.controls, self._cells.basis.vectors
        placed = vectors.T @ (span.dense * span.root[:, None])
        self._axes = np.linalg.qr(placed[:, independent_columns(placed)], mode="complete")[0]
        self.controls = vectors @ self._axes
        self._axis_multipliers = np.zeros((2, vectors.shape[1]))
        self._row_multipliers = np.zeros((2, len(vectors)))
        self.x, self.y = condition.left[:, 0], condition.right[:, 0]
        self.rounding = condition.rounding + self._cells.rounding
        self.margin = float(self.x @ self.y)
        self.rows: Ints = np.arange(len(self.y))
        self.forced = np.zeros(len(self.y), dtype=bool)
        self.low, self.high = np.full((2, len(self.y)), [[-np.inf], [np.inf]])
        self.coefficients = np.full((2, self.controls.shape[1]), [[-np.inf], [np.inf]])
        self.state = "unbounded"

    def steps(self, least_gain: float = 0.02) -> Iterator[float]:
        yield self._start()
        width = np.inf
        while self.state == "open":
            before, width = width, float((self.high - self.low).sum())
            if not width < (1 - least_gain) * before:
                return
            yield from self._narrow()
            self._fix_rows()

    def gains(self) -> Floats:
        """The most that dropping each of `rows` can add to `Σ x r`."""
        x = self.x[self.rows]
        return np.maximum(x * self.low, x * self.high)

    def _start(self) -> float:
        ladder = FloorLadder(self._cells, self.y**2)
        floor, method = ladder.best(self.k, len(self.y) <= 5000, 0)
        terms = floor_terms(floor, method, self.k, 0, 1)
        matrix, least = safe_floor(floor, terms, self.k, self.rounding)
        if least > 1e-4 and self.margin > 20 * self.rounding / least:
            self.rounding *= 10 / least
            self.margin -= self.rounding
            # λ'Gλ = g'G⁻¹g with g = Σ_T y C, and it cannot exceed the kept sum of squares.
            radius = np.sqrt(min(1.0, top_sum(self.y**2, self.k) * (1 / least - 1)))
            root = self._axes.T @ inverse_root(matrix)
            reach = radius * np.sqrt(row_squares(self.controls @ root)) + self.rounding
            self.low, self.high = self.y - reach, self.y + reach
            self.coefficients = np.outer(
                [-1, 1], radius * np.sqrt(row_squares(root)) + self.rounding
            )
            self.state = "open"
        return ladder.work

    def _most(self, directions: Floats, multipliers: Floats) -> Floats:
        """Bound `e·λ` for each row `e` of `directions`. Improves their `ω` in place."""
        order = np.argsort(~self.forced, kind="stable")
        x, n_forced = self.x[self.rows[order]], int(self.forced.sum())
        middle, half = (self.high + self.low)[order] / 2, (self.high - self.low)[order] / 2
        pulls = directions @ self.controls[self.rows[order]].T
        first = ~(multipliers > 0)
        multipliers[first] = np.abs(pulls[first]).max(axis=1) / max(np.abs(x).max(), 1e-150)
        best = np.full(len(directions), np.inf)
        for trial in np.outer(_FIRST_FACTORS if first.any() else _FACTORS, multipliers):
            terms = np.outer(trial, x) - pulls
            terms = terms * middle + np.abs(terms) * half
            total = terms[:, :n_forced].sum(axis=1) - trial * self.margin
            optional, passed = terms[:, n_forced:], max(0, len(x) - self.k)
            if 0 < passed < optional.shape[1]:
                optional.partition(passed, axis=1)
            total += np.maximum(optional[:, passed:], 0).sum(axis=1)
            multipliers[total < best] = trial[total < best]
            best = np.minimum(best, total)
        return best + self.rounding * np.sqrt(row_squares(directions))

    def _narrow(self) -> Iterator[float]:
        width, controls, y = self.controls.shape[1], self.controls[self.rows], self.y[self.rows]
        for side, sign in enumerate((-1, 1)):
            most = self._most(sign * np.eye(width), self._axis_multipliers[side])
            self.coefficients[side] = sign * np.minimum(sign * self.coefficients[side], most)
        lowest, highest = self.coefficients
        middle, half = controls @ (highest + lowest) / 2, np.abs(controls) @ (highest - lowest) / 2
        self.low = np.maximum(self.low, y - middle - half)
        self.high = np.minimum(self.high, y - middle + half)
        yield 1e6 + 60 * width * len(y)
        # The box is loose by the root of its dimension, so the likeliest rows get their own bounds.
        chosen = largest(self.gains(), _MOST_ROWS_ONE_BY_ONE)
        for batch in np.array_split(chosen, 1 + len(chosen) * len(y) // 20_000):
            for side, (sign, ends) in enumerate(((1, self.low), (-1, self.high))):
                multipliers = self._row_multipliers[side, self.rows[batch]]
                most = self._most(sign * controls[batch], multipliers)
                self._row_multipliers[side, self.rows[batch]] = multipliers
                ends[batch] = sign * np.maximum(sign * ends[batch], sign * y[batch] - most)
            if (self.low > self.high).any():
                return
            yield 3e5 + _WORK_A_PAIR * len(batch) * len(y)

    def _fix_rows(self) -> None:
        gains, free = self.gains(), self.k - int(self.forced.sum())
        optional = np.r_[np.sort(np.maximum(gains[~self.forced], 0))[::-1], np.zeros(self.k + 1)]
        spare = gains[self.forced].sum() + optional[:free].sum() - self.margin
        if not np.isfinite(gains).all():  # A row must not be fixed by a comparison with NaN.
            self.state = "unbounded"
            return
        if spare < 0 or free < 0 or (self.low > self.high).any():
            self.state = "empty"
            return
        possible = self.forced | ((free > 0) & (gains >= optional[max(free - 1, 0)] - spare))
        self.forced = (self.forced | (gains - optional[free] > spare))[possible]
        self.rows, self.low, self.high = (
            self.rows[possible],
            self.low[possible],
            self.high[possible],
        )


def pass_work(n_rows: int) -> float:
    return 2e6 + _WORK_A_PAIR * n_rows * min(n_rows, _MOST_ROWS_ONE_BY_ONE)


def can_box(condition: Determinant) -> bool:
    problem = condition.problem
    small = len(problem.y) * problem.controls.basis.rank <= _LARGEST_DESIGN
    return condition.is_product and small and not problem.units


def check_boxes(condition: Determinant, k: int, allowance: Allowance | None = None) -> int:
    """Repeat the passes, with more patience than the search had, and return the bound."""
    require(can_box(condition) and 0 < k < len(condition.left), "boxes do not apply here")
    boxes = Boxes(condition, k)
    for work in boxes.steps(least_gain=0.001):
        (allowance or Allowance()).spend(work)
    return k + 1 if boxes.state == "empty" else 1
