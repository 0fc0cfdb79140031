"""Box the dense controls' coefficients without a Gram floor, so that fixed effects may be emptied.

Let `x`, `y` and the orthonormal dense controls `C` be demeaned in cells, and `e = y - Cλ`. Dropping
`T` takes `a'Ke` from a within-cell cross-product `a·e`, where `K` is a projection. With `w` the
roots of the rows' shares of their cell's weight, each cell adds

    Σ_T a_i (e_i + w_i s),    s = Σ_T w e / Σ_kept w² = -Σ_kept w e / Σ_kept w²

to `a'Ke`. A cell's last row changes nothing, so no cell need be emptied. The normal equations say
`λ = -C'Ke`, and for any of their solutions `T` breaks the condition exactly when `x'Ke >= x·y`.

Bound
    Limits on `d·λ`, for some directions `d`, give a range for each `e_i`, and so for `s` given the
    count `j` that its cell loses. The `j` largest terms have a sum that is convex in `s`, so it is
    largest at an end of that range, and lies under its chords on a grid. For small `j` each row
    also has its own range for `e_i + w_i s`. A knapsack over the cells then bounds `a'Ke`.
Enclose
    If that bound on `-d'C'Ke` is within the limit of every `d`, then `λ -> -C'Ke` maps a compact
    convex set into itself. By Brouwer's theorem the set holds a solution, whatever `T` is.
Narrow
    If `T` breaks the condition then `d·λ <= (ωx - Cd)'Ke - ω x·y` for any `ω >= 0`. No such `T`
    exists once the limits cross, or `x'Ke` cannot reach `x·y`.

Limits that hold for `k` rows hold for fewer, so later passes may be against fewer.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...design.arrays import Floats, Ints, row_squares, running_top, signed_qr
from ...design.problem import Problem
from ..allowance import Allowance
from ..certificate import Certificate, Checked, require, require_positions, require_reals
from ..conditions import Condition, Determinant
from ..lemmas.blocks import NEVER, buckets, knapsack, stacked

WIDEST_LIMIT = 1e3
_LEAST_SHARE = 1e-8
_LARGEST_TABLE = 2e7
_GRID = np.array([-1, -0.3, -0.06, 0.06, 0.3, 1])
_COUNTS_WITH_OWN_RANGES = 2
_PURSUIT_STEPS = 6
_BATCH = 2**16


def most_dropped(problem: Problem) -> int:
    """The most rows that these boxes may be against. Their tables grow with that times the rows."""
    return min(200, len(problem.y) - 1, 1_000_000 // len(problem.y))


def can_absorb(condition: Determinant) -> bool:
    problem = condition.problem
    basis, n_rows = problem.controls.basis, len(problem.y)
    if not condition.is_product or problem.units or not basis.block:
        return False
    return bool(
        len(basis.block.covered) == n_rows
        and basis.block.sizes.max() > 1
        and most_dropped(problem) > 0
        and 4 * n_rows * basis.vectors.shape[1] <= _LARGEST_TABLE
        and (basis.root**2 > _LEAST_SHARE * basis.block.spread(basis.mass)).all()
    )


def frame_work(problem: Problem, n_directions: int) -> float:
    return 1e6 + len(problem.y) * n_directions * (15 + problem.width / 2)


def pass_work(problem: Problem, n_directions: int, k: int) -> float:
    block = problem.controls.block
    assert block
    depth = min(k, int(block.sizes.max()))
    each = max(40, depth) * len(problem.y) + block.count * (300 + k * depth / 2)
    # Cells of different sizes are padded, and tabled apart.
    kinds = 1 + 1.4 * math.log2(block.sizes.max() / max(block.sizes.min(), 2))
    return (
        1e6 * kinds
        + (200 + 30 * depth) * len(problem.y)
        + n_directions * each * (0.9 + 0.05 * kinds)
    )


@dataclass(frozen=True, eq=False)
class AbsorbedBoxes(Certificate):
    """Limits that enclose the controls' coefficients, and each pass's `ω` to empty them.

    `sizes` holds the rows that may be dropped at the start, and after each pass.
    """

    method = "absorbed boxes"
    anchors: Ints
    corrections: Ints
    limits: Floats
    sizes: Ints
    multipliers: Floats

    def __post_init__(self) -> None:
        require_positions("anchors", self.anchors, 1)
        require_positions("corrections", self.corrections, 1)
        require_reals("limits", self.limits, 1, 0, 1e3)
        require_positions("sizes", self.sizes, 1)
        require_reals("multipliers", self.multipliers, 2, 0, 1e3)
        shape = len(self.sizes) - 1, len(self.limits)
        no_passes = len(self.multipliers) == shape[0] == 0
        require(
            no_passes or self.multipliers.shape == shape, "each pass needs one multiplier a limit"
        )
        require(self.units > 0 and (np.diff(self.sizes) <= 0).all(), "`sizes` must not rise")

    @property
    def units(self) -> int:
        return int(self.sizes[-1])

    def work(self, problem: Problem) -> float:
        """Of checking it."""
        passes = sum(pass_work(problem, len(self.limits), k) for k in self.sizes.tolist())
        return passes + frame_work(problem, len(self.limits))

    def _check(self, condition: Condition, allowance: Allowance, done: Any) -> Checked:
        """Repeat the recorded passes."""
        condition = self.as_product(condition)
        known = isinstance(done, Enclosure) and done.certificate is self
        if not (known and done.region.frame.condition is condition):
            done = self._repeated(condition, allowance)
        return Checked(self.units + 1 if done and done.empty else 1)

    def _repeated(self, condition: Determinant, allowance: Allowance) -> "Enclosure | None":
        problem, sizes = condition.problem, self.sizes.tolist()
        n_rows, width = problem.controls.basis.vectors.shape
        require(can_absorb(condition), "absorbed boxes do not apply here")
        require(sizes[0] <= most_dropped(problem), "absorbed boxes are against too many rows")
        named = np.r_[self.anchors, self.corrections]
        fitting = width <= len(self.anchors) and len(named) * n_rows <= _LARGEST_TABLE
        require(fitting and (named < n_rows).all(), "its anchors do not fit the problem")
        require(len(self.limits) == 2 * (width + len(named)), "it needs one limit a direction")
        allowance.spend(self.work(problem))
        frame = Frame(condition, self.anchors, self.corrections)
        enclosure = enclose(frame, self.limits, sizes[0])[0]
        for multipliers, k in zip(self.multipliers, sizes[1:], strict=True):
            if enclosure and not enclosure.empty:
                enclosure = enclosure.narrowed(multipliers[None], k)
        return enclosure


class _Bucket:
    """Cells of similar size, padded to one width, with a range for the `e` of each row."""

    def __init__(self, frame: "Frame", rows: Ints, low: Floats, high: Floats, k: int) -> None:
        self._rows, real, roots = rows, rows >= 0, frame.roots
        w, sizes = np.where(real, roots[rows], 0), real.sum(axis=1)[:, None]
        self.depth = depth = min(k, rows.shape[1] - 1)
        counts = np.arange(1, depth + 1)
        kept = np.maximum(sizes - counts, 1)
        lightest = -np.take_along_axis(running_top(-w * w, real=real), kept, axis=1)
        heaviest = np.take_along_axis(running_top(w * w, real=real), kept, axis=1)
        shifts, own = [], []
        for most, least in ((high[rows], low[rows]), (-low[rows], -high[rows])):
            dropped = running_top(w * most, real=real)
            total = np.take_along_axis(running_top(-w * least, real=real), kept, axis=1)
            total = np.minimum(total, dropped[:, counts])
            # The shift is also minus a weighted mean over the kept rows.
            mean = np.where(real, -least / roots[rows], -np.inf).max(axis=1, keepdims=True)
            shifts.append(np.minimum(np.maximum(total / lightest, total / heaviest), mean))
            ends = []
            for j in range(min(depth, _COUNTS_WITH_OWN_RANGES)):
                total = np.minimum(w * most + dropped[:, [j]], dropped[:, [j + 1]])
                ends.append(
                    most + w * np.maximum(total / lightest[:, [j]], total / heaviest[:, [j]])
                )
            own.append(np.where(real, ends, 0))
        possible = counts < sizes
        shift = np.where(possible, [shifts[0], -shifts[1]], 0)
        reach = np.abs(shift).max(axis=(0, 2))[:, None] + 1e-30
        # From the sorted terms at each grid point to the chords' values at both ends of each range.
        chords = np.array([np.interp(shift / reach, _GRID, hat) for hat in np.eye(len(_GRID))])
        summed = counts[::-1, None] <= counts
        self._chords = (chords[:, :, :, None, :] * summed).transpose(0, 2, 3, 1, 4)
        self._chords = self._chords.reshape(len(_GRID), len(rows), depth, -1).astype(np.float32)
        middle, half = (high + low)[rows] / 2, (high - low)[rows] / 2
        centres = middle + _GRID[:, None, None] * w * reach
        self._centres = centres[:, :, None].astype(np.float32)
        self._half = half[:, None].astype(np.float32)
        self._own = (np.array([own[0] - own[1], own[0] + own[1]]) / 2).astype(np.float32)
        droppable = real & frame.condition.problem.droppable[rows]
        self._padding = np.where(droppable, 0, NEVER)[:, None].astype(np.float32)
        self._impossible = ~possible.T
        sizes_of_terms = np.maximum(
            np.abs(centres).max(axis=0) + half, np.abs(own).max(axis=(0, 1))
        )
        self.magnitudes = rows[real], sizes_of_terms[real]

    def tables(self, a: Floats) -> Floats:
        """The most that a cell adds to `a'Ke`: by count, then cell, then row of `a`."""
        a = np.ascontiguousarray(a[:, self._rows].transpose(1, 0, 2))
        size, depth = np.abs(a), self.depth
        base = size * self._half + self._padding
        ends = np.zeros((*a.shape[:2], 2 * depth), dtype=np.float32)
        for centre, chords in zip(self._centres, self._chords, strict=True):
            terms = a * centre
            terms += base
            terms.sort(axis=2)
            ends += terms[:, :, -depth:] @ chords
        tables = np.maximum(ends[:, :, :depth], ends[:, :, depth:]).transpose(2, 0, 1)
        for j, (middle, half) in enumerate(zip(*self._own, strict=True)):
            terms = a * middle[:, None] + size * half[:, None] + self._padding
            terms.sort(axis=2)
            np.minimum(tables[j], sum(terms[:, :, -1 - i] for i in range(j + 1)), out=tables[j])
        tables[self._impossible] = NEVER
        return np.concatenate([np.zeros_like(tables[:1]), tables])


def _unit(rows: Floats) -> Floats:
    return rows / np.maximum(np.sqrt(row_squares(rows)), 1e-30)[:, None]


def _pursue(rows: Floats, directions: Floats) -> tuple[Ints, Floats, Floats]:
    """Each row's nearest direction, its length along that, and the rest of it."""
    inner = rows @ directions.T
    # The tilt breaks ties alike on every machine.
    nearest = (np.abs(inner) * (1 + 1e-9 * np.arange(len(directions)))).argmax(axis=1)
    amounts = inner[np.arange(len(rows)), nearest]
    return nearest, amounts, rows - amounts[:, None] * directions[nearest]


def remainders(rows: Floats, anchors: Floats) -> Floats:
    """What its nearest anchor leaves of each row."""
    return _pursue(rows, _unit(anchors))[2] if len(anchors) else rows


class Frame:
    """Directions for `λ`, which do not depend on the basis that a library chose for `C`.

    They are axes made from the first `anchors`, the anchors' rows of `C`, the remainders of the
    rows `corrections`, and minus each.
    """

    def __init__(self, condition: Determinant, anchors: Ints, corrections: Ints) -> None:
        self.condition, self.anchors, self.corrections = condition, anchors, corrections
        basis = condition.problem.controls.basis
        assert basis.block
        controls, block = basis.vectors, basis.block
        self.width = width = controls.shape[1]
        self.x, self.y = condition.left[:, 0], condition.right[:, 0]
        self.margin = float(self.x @ self.y)
        self.roots = basis.root / np.sqrt(block.spread(basis.mass))
        self.buckets = [rows for _, rows in buckets(block, 2 ** (1 / 1.4), least_size=2)]
        chosen = _unit(controls[anchors])
        axes = signed_qr(chosen[:width].T)[0]
        directions = np.vstack([axes.T, chosen, _unit(remainders(controls[corrections], chosen))])
        self.pulls = np.vstack([directions, -directions]) @ controls.T
        # Each row as a few directions and a remainder on the axes. Every stage gives a range.
        self._stages: list[tuple[Ints, Floats, Floats]] = []
        rest = controls
        for _ in range(_PURSUIT_STEPS if width else 0):
            nearest, amounts, rest = _pursue(rest, directions)
            self._stages.append((nearest, amounts, rest @ axes))

    def ranges(self, limits: Floats) -> tuple[Floats, Floats]:
        """The range of each row's `e`, when `λ` is within these limits."""
        upper, lower = limits.reshape(2, -1)
        middle, half = (upper - lower) / 2, (upper + lower) / 2
        low, high = np.outer([-1, 1], np.full(len(self.y), np.inf if self.width else 0.0))
        centre, spread = np.zeros((2, len(self.y)))
        for nearest, amounts, rest in self._stages:
            centre += amounts * middle[nearest]
            spread += np.abs(amounts) * half[nearest]
            at, reach = centre + rest @ middle[: self.width], np.abs(rest) @ half[: self.width]
            low, high = np.maximum(low, at - spread - reach), np.minimum(high, at + spread + reach)
        # Ranges that cross hold nothing, so any range will do for them.
        return self.y - np.maximum(low, high), self.y - low


class Region:
    """Bounds over every set of at most `k` rows, and every `λ` within `limits`."""

    def __init__(self, frame: Frame, limits: Floats, k: int) -> None:
        self.frame, self.limits, self.k = frame, limits, k
        low, high = frame.ranges(limits)
        self._buckets = [_Bucket(frame, rows, low, high, k) for rows in frame.buckets]
        self._magnitudes = np.zeros(len(low))
        for bucket in self._buckets:
            rows, magnitudes = bucket.magnitudes
            self._magnitudes[rows] = magnitudes
        # `K` is a projection, so errors in the data grow only with `|λ|`. A light kept row also
        # magnifies what demeaning left of the cell's sums.
        length = np.sqrt(frame.width) * np.abs(limits).max(initial=0.0)
        self._rounding = 10 * frame.condition.rounding * (1 + length) / frame.roots.min()

    def most(self, multipliers: Floats, among: Ints | slice = slice(None)) -> Floats:
        """Bound `d·λ` for each of these directions, given its `ω`."""
        frame, bounds = self.frame, np.zeros(len(multipliers))
        pulls = frame.pulls[among]
        step = max(16, _BATCH // len(frame.x))
        for start in range(0, len(multipliers), step):
            part = slice(start, start + step)
            bounds[part] = self._bound(np.outer(multipliers[part], frame.x) - pulls[part])
        return bounds - multipliers * frame.margin + (1 + multipliers) * self._rounding

    def reach(self) -> float:
        """The most that `x'Ke` can be, as a multiple of `x·y`."""
        most = float(self._bound(self.frame.x[None])[0]) + self._rounding
        return most / max(self.frame.margin, 1e-300)

    def _bound(self, a: Floats) -> Floats:
        single = a.astype(np.float32)
        tables = stacked([bucket.tables(single) for bucket in self._buckets])
        # In single precision each of `k` terms passes through fewer than `k + 60` roundings.
        error = 1.2e-7 * (self.k + 60) * self.k * (np.abs(a) * self._magnitudes).max(axis=1)
        return knapsack(tables, self.k).max(axis=0) + error


class Enclosure(NamedTuple):
    """Limits on `λ` for every set of at most `certificate.units` rows that breaks the condition.

    Only `enclose` and `narrowed` make one. `certificate` records their arguments.
    """

    region: Region
    certificate: AbsorbedBoxes
    reach: float

    @property
    def empty(self) -> bool:
        """Whether there is no such set."""
        return bool(self.reach < 1 or (self.region.limits.reshape(2, -1).sum(axis=0) < 0).any())

    def narrowed(self, trials: Floats, k: int) -> "Enclosure":
        """One more pass, with the best of each direction's `ω`, then against `k` rows."""
        old, before, trials = self.certificate, self.region, trials.astype(np.float32)
        require(k <= before.k and (trials >= 0).all(), "a pass is out of range")
        bounds = np.array([before.most(trial.astype(np.float64)) for trial in trials])
        best = np.take_along_axis(trials, bounds.argmin(axis=0)[None], axis=0)
        limits = np.fmax(np.fmin(before.limits, bounds.min(axis=0)), -WIDEST_LIMIT)
        region = Region(before.frame, limits, k)
        sizes, passes = np.append(old.sizes, k), np.vstack([old.multipliers, best])
        return Enclosure(region, replace(old, sizes=sizes, multipliers=passes), region.reach())


def enclose(frame: Frame, limits: Floats, k: int) -> tuple[Enclosure | None, Floats]:
    """The enclosure, if these limits hold their own image, and the limits of that image."""
    require(((limits >= 0) & (limits <= WIDEST_LIMIT)).all(), "a limit is out of range")
    limits = limits.astype(np.float32)  # As a file holds them.
    image = Region(frame, limits.astype(np.float64), k).most(np.zeros(len(limits)))
    if not (image <= limits).all():
        return None, image
    region, passes = Region(frame, image, k), np.zeros((0, len(limits)), dtype=np.float32)
    certificate = AbsorbedBoxes(frame.anchors, frame.corrections, limits, np.array([k]), passes)
    return Enclosure(region, certificate, region.reach()), image
