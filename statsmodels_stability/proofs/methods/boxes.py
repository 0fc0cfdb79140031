"""Box the control coefficients of any small set that breaks a product condition, and fix rows.

Let `λ` regress `y` on the orthonormal controls over the kept rows, and `r = y - Cλ`. A dropped set
`T` breaks the condition exactly when `Σ_T x_i r_i >= x·y`, and the normal equations say
`λ = -Σ_T C_i r_i`. So for any direction `e` and any `ω >= 0`,

    e·λ <= Σ_T (ω x_i - e·C_i) r_i - ω x·y.

Given a range for each `r_i`, one sort bounds the right side. A Gram floor gives the first ranges,
and each pass narrows them. A row is fixed once no set that treats it otherwise can reach `x·y`.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...design.arrays import Floats, Ints, largest, row_squares, top_sum
from ...design.controls.span import independent_columns
from ..allowance import Allowance
from ..certificate import Certificate, Checked, require, require_count, require_positions
from ..conditions import Condition, Determinant
from ..lemmas.floor import Floor, GramFloor, checked_floor, safe_floor
from ..lemmas.layout import Layout, enlarged
from ..lemmas.polarisation import inverse_root

# The values of ω that a direction's first pass tries, as multiples of a rough guess.
_FIRST_FACTORS = (0.05, 0.2, 0.6, 2.0)
# The range of the logarithm of the steps that ω then takes, down the slope of its bound.
_LEAST_STEP, _MOST_STEP = 0.05, 0.6
_ENTRIES_A_BATCH = 40_000
_MOST_ROWS_ONE_BY_ONE = 600
_LARGEST_DESIGN = 5e6
ENTRY_WORK = 7


@dataclass(frozen=True, eq=False)
class Boxes(Certificate):
    """From this floor, the boxes around any set of at most `units` rows come out empty.

    The first passes are made for the larger `counts`, whose boxes hold for smaller sets too.
    """

    method = "boxes"
    units: int
    floor: GramFloor
    counts: Ints | None = None

    def __post_init__(self) -> None:
        require_count("units", self.units, 1)
        if self.counts is not None:
            require_positions("counts", self.counts, 1)
            falling = (np.diff(np.r_[self.counts, self.units]) <= 0).all()
            require(falling, "`counts` must fall to `units`")

    @property
    def first_count(self) -> int:
        return self.units if self.counts is None else int(self.counts.max(initial=self.units))

    def floors(self, layout: Layout, done: Any = None) -> Iterator[tuple[Floor, GramFloor]]:
        """Those that hold."""
        if floor := checked_floor(layout, self.floor, self.first_count, done):
            yield floor, self.floor

    def _check(self, condition: Condition, allowance: Allowance, done: Any) -> Checked:
        """Repeat the passes, with more patience than the search had."""
        condition = self.as_product(condition)
        require(
            can_box(condition) and self.first_count < len(condition.left), "boxes do not apply here"
        )
        if not (
            isinstance(done, Narrowing) and (done.condition, done.certificate) == (condition, self)
        ):
            done = Narrowing(condition, plain_layout(condition), self)
            for work in done.steps(least_gain=0.001):
                allowance.spend(work)
        return Checked(self.units + 1 if done.state == "empty" else 1)


class Narrowing:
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

    def __init__(self, condition: Determinant, layout: Layout, certificate: Boxes) -> None:
        """`layout` must be the condition's `plain_layout`."""
        self.condition, self.certificate, self.k = condition, certificate, certificate.first_count
        self._layout = layout
        # Axes in the order of the columns, which do not depend on how a library pivots.
        span, vectors = self._layout.problem.controls, self._layout.basis.vectors
        placed = vectors.T @ (span.recoded * span.root[:, None])
        self._axes = np.linalg.qr(placed[:, independent_columns(placed)], mode="complete")[0]
        self.controls = vectors @ self._axes
        self._axis_tuning = np.zeros((2, 2 * vectors.shape[1]))
        self._row_tuning = np.zeros((2, 2, len(vectors)))
        self.x, self.y = condition.left[:, 0], condition.right[:, 0]
        self.rounding = condition.rounding + self._layout.rounding
        self.margin = float(self.x @ self.y)
        self.rows: Ints = np.arange(len(self.y))
        self.forced = np.zeros(len(self.y), dtype=bool)
        self.low, self.high = np.full((2, len(self.y)), [[-np.inf], [np.inf]])
        self.coefficients = np.full((2, self.controls.shape[1]), [[-np.inf], [np.inf]])
        self.state = "unbounded"
        self._counts: list[int] = []

    def steps(self, least_gain: float = 0.02, done: Any = None) -> Iterator[float]:
        """Make the certificate's passes, and go on until two gain too little. Yields the work."""
        units, counts = self.certificate.units, self.certificate.counts
        self.start(done)
        for self.k in [] if counts is None else counts.tolist():
            yield from self.one_pass()
        self.k = units
        yield from self.settle(least_gain)

    def settle(self, least_gain: float) -> Generator[float, None, float]:
        """Returns the share by which each of the last two passes narrowed the ranges."""
        widths = [np.inf, np.inf]
        while self.state == "open":
            widths.append(float((self.high - self.low).sum()))
            if not widths[-1] < (1 - least_gain) ** 2 * widths[-3]:
                return 1 - math.sqrt(widths[-1] / widths[-3]) if widths[-3] > 0 else 0.0
            yield from self.one_pass()
        return 1.0

    def one_pass(self) -> Iterator[float]:
        if self.state == "open" and self.forced.sum() > self.k:  # The count has fallen.
            self.state = "empty"
        if self.state == "open":
            self._counts.append(self.k)
            yield from self._narrow()
            self._fix_rows()

    def lower_to(self, k: int) -> None:
        """Go on against at most `k` rows, with the passes so far in the certificate."""
        counts = np.array(self._counts or [self.k], dtype=np.intp)
        self.certificate = replace(self.certificate, units=k, counts=counts)
        self.k = k

    def gains(self) -> Floats:
        """The most that dropping each of `rows` can add to `Σ x r`."""
        x = self.x[self.rows]
        return np.maximum(x * self.low, x * self.high)

    def start(self, done: Any) -> None:
        if self._layout.basis.rank != self.condition.problem.controls.basis.rank:
            return  # As columns, the effects leave the rank in doubt.
        floors = self.certificate.floors(self._layout, done)
        usable = [
            (matrix, least)
            for matrix, least in (safe_floor(*floor, self.k, self.rounding) for floor in floors)
            if least > 1e-4 and self.margin > 20 * self.rounding / least
        ]
        for matrix, least in usable:
            # λ'Gλ = g'G⁻¹g with g = Σ_T y C, and it cannot exceed the kept sum of squares.
            radius = np.sqrt(min(1.0, top_sum(self.y**2, self.k) * (1 / least - 1)))
            root, blur = self._axes.T @ inverse_root(matrix), self.rounding * (10 / least)
            reach = radius * np.sqrt(row_squares(self.controls @ root)) + blur
            self.low = np.maximum(self.low, self.y - reach)
            self.high = np.minimum(self.high, self.y + reach)
            limits = np.minimum(self.coefficients[1], radius * np.sqrt(row_squares(root)) + blur)
            self.coefficients = np.outer([-1, 1], limits)
        if usable:
            self.rounding *= 10 / max(least for _, least in usable)
            self.margin -= self.rounding
            self.state = "open"

    def _most(self, directions: Floats, tuning: Floats) -> tuple[Floats, float]:
        """Bounds on `e·λ` for the rows `e` of `directions`, and the work.

        `tuning` has each one's `ω` and last step, and is moved on.
        """
        (omega, step), x, passes = tuning, self._listed[0], 1
        if (first := ~(omega > 0)).any():
            pulls = np.abs(directions[first] @ self._listed[1:]).max(axis=1)
            trials = np.outer(_FIRST_FACTORS, pulls / max(np.abs(x).max(), 1e-150))
            bounds = [self._bound(directions[first], trial)[0] for trial in trials]
            omega[first] = trials[np.argmin(bounds, axis=0), np.arange(len(pulls))]
            step[first], passes = _MOST_STEP, 1 + len(trials) * first.mean()
        bound, slope = self._bound(directions, omega)
        size = np.abs(step) * np.where(step * slope < 0, 1.3, 0.5)
        step[:] = np.copysign(size.clip(_LEAST_STEP, _MOST_STEP), -slope)
        omega *= np.exp(step)
        work = passes * (1e5 + 3 * self._listed.size + ENTRY_WORK * len(directions) * len(x))
        return bound + self.rounding * np.sqrt(row_squares(directions)), work

    def _bound(self, directions: Floats, omega: Floats) -> tuple[Floats, Floats]:
        """The bound for each direction, and its slope in `ω`."""
        low, high, listed = self.low[self._order], self.high[self._order], self._listed
        combined, n_forced = np.column_stack([omega, -directions]), int(self.forced.sum())
        terms, at_high = combined @ (listed * low), combined @ (listed * high)
        np.maximum(terms, at_high, out=terms)
        # For any price, the best `free` of the optional terms add at most this.
        free, price = self.k - n_forced, np.zeros(len(omega))
        if free < len(low) - n_forced:
            price = np.partition(terms[:, n_forced:], -free - 1, axis=1)[:, -free - 1].clip(0)
        counts = ~(terms <= price[:, None])
        counts[:, :n_forced] = True
        places = np.flatnonzero(counts)
        owners, rows = np.divmod(places, len(low))
        chosen = terms.take(places)
        bound = np.bincount(owners, chosen - price[owners], len(omega)) + self.k * price
        ends = np.where(chosen == at_high.take(places), high[rows], low[rows])
        slope = np.bincount(owners, listed[0, rows] * ends, len(omega))
        return bound - omega * self.margin, slope - self.margin

    def _narrow(self) -> Iterator[float]:
        controls, y = self.controls[self.rows], self.y[self.rows]
        # `x` and the controls by columns, with the forced rows first.
        self._order = np.argsort(~self.forced, kind="stable")
        self._listed = np.vstack([self.x[self.rows], controls.T]).take(self._order, axis=1)
        axes = np.eye(controls.shape[1])
        most, work = self._most(np.vstack([-axes, axes]), self._axis_tuning)
        lowest = np.maximum(self.coefficients[0], -most[: len(axes)])
        highest = np.minimum(self.coefficients[1], most[len(axes) :])
        self.coefficients = np.array([lowest, highest])
        middle, half = controls @ (highest + lowest) / 2, np.abs(controls) @ (highest - lowest) / 2
        self.low = np.maximum(self.low, y - middle - half)
        self.high = np.minimum(self.high, y - middle + half)
        yield work + 1e5 + 10 * controls.size
        # The box is loose by the root of its dimension, so the likeliest rows get their own bounds.
        chosen = largest(self.gains(), _MOST_ROWS_ONE_BY_ONE)
        size = max(8, _ENTRIES_A_BATCH // (2 * len(y)))
        for batch in np.array_split(chosen, -(-len(chosen) // size)):
            tuning = self._row_tuning[:, :, self.rows[batch]].reshape(2, -1)
            most, work = self._most(np.vstack([controls[batch], -controls[batch]]), tuning)
            self._row_tuning[:, :, self.rows[batch]] = tuning.reshape(2, 2, -1)
            self.low[batch] = np.maximum(self.low[batch], y[batch] - most[: len(batch)])
            self.high[batch] = np.minimum(self.high[batch], y[batch] + most[len(batch) :])
            if (self.low > self.high).any():
                return
            yield work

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


def can_box(condition: Determinant) -> bool:
    problem = condition.problem
    small = len(problem.y) * problem.controls.basis.rank <= _LARGEST_DESIGN
    return condition.is_product and small and not problem.units


def plain_layout(condition: Determinant) -> Layout:
    """The controls with any fixed effects as columns, and no cells."""
    return enlarged(condition.problem.with_dense_controls())
