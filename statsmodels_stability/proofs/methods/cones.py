"""Check a cone certificate.

With `A = [right, controls]` and `Z = [left, controls]`, the determinant vanishes under weights `w`
when `Z' W A θ = 0` for some θ that is not a pure combination of controls. Cones cover every
direction θ, and each generator `θ_a` has a multiplier `u_a`. Inside a cone `θ = Σ t_a θ_a` with
`t >= 0`; take `u = Σ t_a u_a`. Then

    u' Z' W A θ = Σ_ab t_a t_b Σ_i w_i s_i(a, b),    s(a, b) = (Z u_a * A θ_b + Z u_b * A θ_a) / 2.

If no removal below `k` makes any pair's inner sum negative, or a generator's own sum zero, the
total is positive and θ is no solution. A generator made of controls alone need not be strict.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...design.arrays import Floats, Ints, Mask, Partition, column_norms, ratio, row_squares
from ...design.controls.span import NOISE
from ..allowance import Allowance
from ..certificate import (
    SMALLEST,
    Certificate,
    Checked,
    InvalidCertificate,
    require,
    require_reals,
    require_splits,
)
from ..conditions import Condition, Determinant
from ..lemmas.cover import Fan, between

# Entries in one batch of pair sums; small enough to stay in the processor's cache.
BATCH = 2**16
_PAIRS_A_BATCH = 1024
_MOST_COLUMNS = 9
_PROTECTED_COUNT = 2.0**24
_LARGEST_SYSTEM = 2e7


def can_cover(condition: Determinant) -> bool:
    """Whether the problem is small enough for cones."""
    dimension = condition.left.shape[1] + condition.n_controls
    return dimension <= _MOST_COLUMNS and dimension**2 * len(condition.left) <= _LARGEST_SYSTEM


class System:
    """The products `A_j * Z_l`, summed within each unit, in a basis that the data alone fix.

    Identical rows share one entry, and `counts` then says how many each stands for. The protected
    units share one too, cut into so many parts that dropping a few changes nothing.
    """

    def __init__(self, condition: Determinant) -> None:
        self.condition = condition
        controls, exact = _control_generators(condition)
        self.free = condition.right.shape[1]
        self.residual_basis = np.hstack([condition.right, controls])
        self.instrument_basis = np.hstack([condition.left, controls])
        self.dimension = self.residual_basis.shape[1]
        self.n_instruments = self.instrument_basis.shape[1]
        # Computed columns err even where they are near zero; sparse generators do not.
        self._blurs = [
            np.r_[np.ones(side.shape[1]), ~exact] / np.sqrt(len(controls))
            for side in (condition.right, condition.left)
        ]
        self.n_units, self.repeats = condition.problem.n_units, condition.problem.repeats
        self.counts = self.repeats.sizes * 1.0 if self.repeats else None
        if self.repeats:
            self.residual_basis = _class_means(self.residual_basis, self.repeats)
            self.instrument_basis = _class_means(self.instrument_basis, self.repeats)
        self.droppable = condition.problem.droppable
        if not self.droppable.all():
            self.counts = np.append(np.ones(condition.problem.n_droppable), _PROTECTED_COUNT)
        self.products = self._outer(self.residual_basis, self.instrument_basis)

    def total(self, terms: Floats) -> Floats:
        """Sums over the units, which are on the last axis."""
        return terms.sum(axis=-1) if self.counts is None else terms @ self.counts

    def _outer(self, first: Floats, second: Floats) -> Floats:
        per_unit = self.condition.problem.per_unit
        products = np.vstack([per_unit(column[:, None] * second).T for column in first.T])
        if not self.droppable.all():
            share = products[:, ~self.droppable].sum(axis=1) / _PROTECTED_COUNT
            products = np.column_stack([products[:, self.droppable], share])
        return np.ascontiguousarray(products)

    @property
    def _count(self) -> float:
        return self.n_units if self.counts is None else float(self.counts.sum())

    def errors(self, rounding: float) -> Floats:
        """A bound on the rounding in each product."""
        first, second = np.abs(self.residual_basis), np.abs(self.instrument_basis)
        return rounding * self._outer(first + self._blurs[0], second + self._blurs[1])

    @cached_property
    def _spread(self) -> tuple[Floats, Floats, Floats]:
        """The products' totals, a factor of their covariance, and their lengths."""
        totals, roots = self.total(self.products), 1 if self.counts is None else self.counts**0.5
        centred = (self.products - totals[:, None] / self._count) * roots
        factor = np.asarray(np.linalg.qr(centred.T, mode="r"))
        return totals, factor.T, np.sqrt(self.total(self.products**2))

    def removal_by_spread(
        self, generators: Floats, multipliers: Floats, pairs: Ints, total_errors: Floats
    ) -> Floats:
        """For each pair, a lower bound on `least_removal` that needs no pass over the units.

        By Cauchy-Schwarz, removing `k` of `n` leaves at least `(n - k) mean - sqrt(k (1 - k/n)) S`,
        where `S` is the length of the centred terms.
        """
        bounds = np.zeros(len(pairs))
        if self.dimension <= 3:  # There are then too few pairs for it to pay.
            return bounds
        (totals, factor, lengths), count = self._spread, self._count
        blur = (total_errors + 1e-12 * lengths).reshape(self.dimension, -1)
        errors, sizes = np.abs(generators) @ blur / 2, np.abs(multipliers)
        for start in range(0, len(pairs), _PAIRS_A_BATCH):
            batch = pairs[start : start + _PAIRS_A_BATCH]
            error = np.einsum("pab,pab->p", errors[batch], sizes[batch[:, ::-1]])
            (coefficients,) = pair_coefficients(generators, multipliers, batch, sized=False)
            spread = np.sqrt(row_squares(coefficients @ factor)) + error
            squared = np.maximum(coefficients @ totals - error, 0) ** 2 / count
            bounds[start : start + _PAIRS_A_BATCH] = count * ratio(squared, squared + spread**2)
        return bounds * (1 - 1e-9)

    def strict(self, generators: Floats) -> Mask:
        return (generators[:, : self.free] != 0).any(axis=1)


def _class_means(rows: Floats, classes: Partition) -> Floats:
    """No one row may stand for its class: a QR leaves most of its rounding in the first few."""
    first = rows[classes.firsts]
    return first + classes.total(rows - classes.spread(first)) / classes.sizes[:, None]


def _control_generators(condition: Determinant) -> tuple[Floats, Mask]:
    """A basis of the controls: sparse directions as they are, then the rest orthonormalised."""
    problem, span = condition.problem, condition.problem.controls
    n_rows = len(span.root)
    dense: Floats = span.recoded * span.root[:, None]
    sparse = []
    lengths = list(column_norms(dense))
    if problem.nests_block:
        dense = span.basis.demean(dense)
    else:
        sparse = list(span.basis.dense_vectors().T[: span.block.count]) if span.block else []
        for rows, values in problem.sparse_directions:
            sparse.append(np.zeros(n_rows))
            sparse[-1][rows] = values * span.root[rows]
    candidates = [(column, np.linalg.norm(column), True) for column in sparse]
    candidates += [(column, length, False) for column, length in zip(dense.T, lengths, strict=True)]
    seen = np.zeros((n_rows, 0))
    chosen: list[Floats] = []
    exact = []
    for column, length, is_sparse in candidates:
        novel = column - seen @ (seen.T @ column)
        novel -= seen @ (seen.T @ novel)
        least = 0.1 if is_sparse else max(NOISE, 0.01 / span.basis.condition)
        if len(chosen) < condition.n_controls and np.linalg.norm(novel) > least * length:
            seen = np.column_stack([seen, novel / np.linalg.norm(novel)])
            chosen.append(column / length if is_sparse else seen[:, -1])
            exact.append(is_sparse and np.abs(column[column != 0]).min() > SMALLEST * length)
    if len(chosen) < condition.n_controls:
        raise np.linalg.LinAlgError("the controls are too close to collinear for cones")
    return np.reshape(chosen, (len(chosen), n_rows)).T, np.array(exact, dtype=bool)


def pair_coefficients(
    generators: Floats,
    multipliers: Floats,
    pairs: Ints,
    kind: type = np.float64,
    sized: bool = True,
) -> tuple[Floats, ...]:
    """The weights on `System.products` that give `s(a, b)` for each pair; then their sizes."""
    # With the pairs on the last axis, each product is one long loop.
    ends, own = (
        np.ascontiguousarray(values[pairs].transpose(1, 2, 0))
        for values in (generators, multipliers)
    )
    first, second = ends[:, :, None] / 2 * own[::-1, None]
    sums = [first + second] + ([np.abs(first) + np.abs(second)] if sized else [])
    length = generators.shape[1] * multipliers.shape[1]
    return tuple(outer.reshape(length, len(pairs)).T.astype(kind, copy=False) for outer in sums)


def least_removal(
    terms: Floats, strict: Mask | np.bool_, counts: Floats | None = None, in_order: bool = False
) -> Floats:
    """For each row of terms, the least weight to remove before the sum is no longer positive.

    Where `strict` is false the sum must turn negative, which needs a negative term.
    """
    count: Any = terms.shape[1]
    index, mass = np.arange(len(terms)), None
    if counts is None:
        ordered = terms if in_order else np.sort(terms, axis=1)
        running = ordered.astype(np.float64).cumsum(axis=1)
    else:
        order = np.argsort(terms, axis=1)
        ordered, mass = np.take_along_axis(terms, order, axis=1), counts[order]
        running = np.cumsum(ordered * mass, axis=1)
    whole = np.add.reduce(running <= 0, 1, np.int32)
    deficit = np.where(whole > 0, -running[index, whole - 1], 0.0)
    part = deficit / np.where(whole < count, ordered[index, np.minimum(whole, count - 1)], np.inf)
    if mass is not None:
        whole, count = (mass * (running <= 0)).sum(axis=1), mass.sum(axis=1)
    return np.where(strict | (ordered[:, 0] < 0), count - whole - part, count)


def _proved_weight(system: System, certificate: "Cones", allowance: Allowance) -> float:
    """The weight that the certificate proves must be removed before the condition can fail."""
    fan = Fan(system.dimension)
    splits, multipliers = certificate.splits, certificate.multipliers.astype(np.float64)
    generators = np.vstack([fan.axes, np.zeros((len(splits), system.dimension))])
    require(
        multipliers.shape == (len(generators), system.n_instruments),
        "a cone is left uncovered: each generator needs one multiplier",
    )
    depths, each = [0] * len(fan.axes), 1000 + system.products.shape[1] / 4
    for new, (first, second) in enumerate(splits.tolist(), len(fan.axes)):
        if not (first < new and second in fan.neighbours[first]):
            raise InvalidCertificate("a cone is left uncovered: a split names no edge of the cones")
        allowance.spend(each * len(fan.split(first, second)))
        depths.append(max(depths[first], depths[second]) + 1)
    order, ends = np.argsort(depths, kind="stable"), np.cumsum(np.bincount(depths)).tolist()
    for start, stop in itertools.pairwise(ends):
        generators[order[start:stop]] = between(
            *generators[splits[order[start:stop] - len(fan.axes)].T]
        )
    # A split at most halves an entry, so none reaches zero without being caught here.
    require(np.abs(generators[generators != 0]).min() >= SMALLEST, "the cones are too narrow")

    pairs = fan.pairs()
    strict = (pairs[:, 0] == pairs[:, 1]) & system.strict(generators)[pairs[:, 0]]
    errors = system.errors(system.condition.rounding)
    total_errors = system.total(errors)
    bound = float(system.n_units)
    step = max(1, BATCH // system.products.shape[1])
    quick = system.removal_by_spread(generators, multipliers, pairs, total_errors)
    quick[~np.isfinite(quick)] = 0.0
    order = np.argsort(quick)
    for start in range(0, len(pairs), 16 * step):
        chunk = order[start : start + 16 * step]
        chunk = chunk[~(quick[chunk] > bound)]
        if not len(chunk):
            break
        coefficients, magnitudes = pair_coefficients(generators, multipliers, pairs[chunk])
        signs = strict[chunk]
        for offset in range(0, len(coefficients), step):
            batch = slice(offset, offset + step)
            terms = coefficients[batch] @ system.products
            # By weak duality the terms, capped at 1, sum to a lower bound. That saves most sorts.
            capped = system.total(np.minimum(terms, 1)) - magnitudes[batch] @ total_errors
            lowest_first = capped.argsort()
            for rows in (lowest_first[:4], lowest_first[4:]):
                if not len(short := rows[~(capped[rows] >= bound)]):
                    continue
                least = terms[short] - magnitudes[batch][short] @ errors
                if not np.isfinite(least).all():
                    return 0.0
                bound = least_removal(least, signs[batch][short], system.counts).min(initial=bound)
    return max(
        0.0, float(bound) * (1 - 1e-12) - 1e-14 * _PROTECTED_COUNT * (not system.droppable.all())
    )


@dataclass(frozen=True, eq=False)
class Cones(Certificate):
    """The edges that were split, in order, and a multiplier for each generator."""

    method = "cones"
    splits: Ints
    multipliers: Floats

    def __post_init__(self) -> None:
        require_splits(self.splits)
        require_reals("multipliers", self.multipliers, 2)

    def _check(self, condition: Condition, allowance: Allowance, done: Any) -> Checked:
        if not (isinstance(condition, Determinant) and can_cover(condition)):
            raise InvalidCertificate(
                "cones do not apply here, or the problem is too large for them"
            )
        known = isinstance(done, System) and done.condition is condition
        weight = _proved_weight(done if known else System(condition), self, allowance)
        return Checked(math.ceil(weight), weight)
