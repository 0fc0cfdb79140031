"""One coefficient of one regression as arrays, and the fresh refit that judges a dropped set."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .arrays import Floats, Ints, Mask, Partition, column_norms, identical_rows
from .controls.dummies import SparseDirection, sparse_directions
from .controls.span import NOISE, Basis, Span, orthonormalise
from .controls.touched import Touched

# Proofs keep this many times the refit's noise in hand, so a tie is never ruled out.
SAFETY = 30.0
_MANY_ROWS = 30_000


def in_range(magnitudes: Floats) -> bool:
    """Whether products of vectors this long, and their rounding, stay within a double."""
    return all(size == 0 or 1e-130 < size < 1e130 for size in magnitudes.tolist())


class Fit(NamedTuple):
    """The audited coefficient under some weights.

    Attributes
    ----------
    estimate
        NaN if the coefficient is not identified.
    excess
        The estimate's distance from `value` in units of rounding noise; zero if unidentified, and
        NaN if the fit failed, which is evidence of nothing.
    """

    estimate: float
    excess: float

    @property
    def identified(self) -> bool:
        return not np.isnan(self.estimate)


class Partialled(NamedTuple):
    """A basis of the controls under some weights, and what `Problem.partial_out` gives for it."""

    basis: Basis
    residuals: Floats
    magnitudes: Floats


@dataclass(frozen=True)
class Problem:
    """The audit of `regressors[:, 0]`, or in a joint test of the first few regressors.

    Attributes
    ----------
    y
        The outcome.
    regressors
        The audited column, then any other endogenous ones. A joint test has several audited
        columns, and takes its fits from `WaldTests`.
    instruments
        The instruments that are not controls, or None for least squares.
    controls
        The other exogenous columns, and the row weights.
    units
        The groups that are dropped whole, or None when rows are dropped.
    protected
        The units that may not be dropped, if any. A bound may ignore this, and is then looser.
    summarised
        How many rows of a larger sample the protected ones stand for, if they do.
    """

    y: Floats
    regressors: Floats
    instruments: Floats | None
    controls: Span
    value: float = 0.0
    units: Partition | None = None
    protected: Mask | None = None
    summarised: int = 0

    @cached_property
    def droppable(self) -> Mask:
        return np.ones(self.n_units, dtype=bool) if self.protected is None else ~self.protected

    @cached_property
    def n_units(self) -> int:
        return self.units.count if self.units else len(self.y)

    @cached_property
    def n_droppable(self) -> int:
        return int(self.droppable.sum())

    @property
    def rank(self) -> int:
        """The rank of the design, if the audited coefficient is identified."""
        return self.controls.basis.rank + self.regressors.shape[1]

    @property
    def width(self) -> int:
        """The controls that are columns, and not absorbed."""
        return self.controls.basis.vectors.shape[1]

    @property
    def refit_work(self) -> float:
        """Work is counted in units of about a nanosecond."""
        width = self.controls.dense.shape[1] + self.variables.shape[1]
        effects = self.controls.effects_work
        return 2e5 + effects + len(self.y) * width * (25 + width / 3 + 100 * bool(effects))

    @cached_property
    def full_fit(self) -> Fit:
        return self._fit(*self._partialled)

    @property
    def direction(self) -> float:
        """+1 if the estimate lies above `value`, otherwise -1."""
        return 1.0 if self.full_fit.excess > 0 else -1.0

    @cached_property
    def _partialled(self) -> tuple[Floats, Floats]:
        return self.partial_out(self.controls.basis)

    @cached_property
    def lengths(self) -> Floats:
        """The lengths by which the columns of `variables` were divided."""
        residuals, magnitudes = self._partialled
        lengths = column_norms(residuals)
        return np.where(lengths > NOISE * magnitudes, lengths, np.inf)

    @cached_property
    def variables(self) -> Floats:
        """`y - value * x`, regressors and instruments, off the controls and of length 1."""
        return np.divide(self._partialled[0], self.lengths, order="F")

    @property
    def cancellation(self) -> float:
        """How much larger than `variables` the terms were that cancelled to form them."""
        return float((self._partialled[1] / self.lengths).sum())

    @cached_property
    def rounding(self) -> float:
        """A bound on the rounding error in `variables` and in the basis of the controls."""
        long_sums = 1e-15 * (len(self.y) + self.summarised)
        return SAFETY * NOISE * (self.cancellation + self.controls.basis.condition) + long_sums

    @cached_property
    def sparse_directions(self) -> list[SparseDirection]:
        # A dummy is not rare for having few rows on a list.
        return [] if self.summarised else sparse_directions(self.controls)

    @cached_property
    def repeats(self) -> Partition | None:
        """The classes of identical rows, if rows are dropped and most are repeats."""
        span = self.controls
        if self.units or len(self.y) < 1000 or self.protected is not None:
            return None
        extra = [span.block.codes] if span.block else []
        extra += [] if self.instruments is None else list(self.instruments.T)
        return identical_rows([self.y, span.root, *self.regressors.T, *span.dense.T, *extra])

    @cached_property
    def nests_block(self) -> bool:
        """Whether each fixed effect leaves whole with a unit, so that no group mean ever moves."""
        components = self.controls.components
        return bool(components and self.units and components.is_nested_in(self.units))

    @property
    def crosses(self) -> bool:
        """Whether it has effects that `block` and the dense columns leave out, and that move."""
        return self.controls.is_crossed and not self.nests_block

    @cached_property
    def demeaned(self) -> "Problem":
        """With further sets of effects taken out once, where all of them leave with the units.

        Every removal then leaves the same residuals as it does here, though not the same rank.
        """
        span = self.controls
        if self.crosses or not span.is_crossed:
            return self
        root, split = span.root[:, None], 1 + self.regressors.shape[1]
        variables = self.variables * np.nan_to_num(self.lengths, posinf=0.0) / root
        instruments = None if self.instruments is None else variables[:, split:]
        plain = Span(span.basis.vectors / root, span.block, span.root)
        parts = variables[:, 0], variables[:, 1:split], instruments, plain
        return Problem(*parts, 0.0, self.units, self.protected)

    @cached_property
    def for_proofs(self) -> "Problem":
        """An easier problem whose lower bounds hold for this one.

        With fixed effects of at most two rows, dropping one row of a pair is dropping the pair.
        In part, the pair keeps at least the product of its rows' weights.
        """
        block = self.controls.block
        if self.units or not block or block.sizes.max() > 2 or self.crosses:
            return self.demeaned
        alone = block.count + np.arange(len(self.y))
        pairs = Partition.from_labels(np.where(block.codes < 0, alone, block.codes))
        return replace(self, units=pairs, protected=pairs.total(1.0 * self.droppable) == 0)

    def with_dense_controls(self, extra: Floats | None = None) -> "Problem":
        """The same problem with its fixed effects as columns, and any `extra` weighted controls."""
        span = self.controls
        if span.block is None and extra is None:
            return self
        columns = [span.columns(independent=True)] + (
            [] if extra is None else [extra / span.root[:, None]]
        )
        return replace(self, controls=Span(np.hstack(columns), None, span.root))

    @cached_property
    def unit_of_row(self) -> Ints:
        return self.units.codes if self.units else np.arange(len(self.y))

    @cached_property
    def effects_in_units(self) -> Ints:
        """For each unit, the rank of the fixed effects that leave with it, if all leave whole."""
        if not self.nests_block:
            return np.zeros(self.n_units, dtype=np.intp)
        basis = self.controls.basis
        # The projection on the effects has a block for each unit, whose trace is its rank.
        return np.rint(self.per_unit(basis.leverage() - basis.dense_leverage)).astype(np.intp)

    def per_unit(self, per_row: Floats) -> Floats:
        return self.units.total(per_row) if self.units else per_row

    def per_row(self, per_unit: Any) -> Any:
        return per_unit[self.units.codes] if self.units else per_unit

    def kept(self, dropped: Ints) -> Floats:
        """Unit weights that are zero on `dropped` and one elsewhere."""
        weights = np.ones(self.n_units)
        weights[dropped] = 0.0
        return weights

    def refit(self, kept: Floats, done: Partialled | None = None) -> Fit:
        """Fit afresh, with each unit's weight multiplied by `kept`.

        `done` is `partialled(kept)`, if the caller has it.
        """
        if not kept.any():
            return Fit(np.nan, 0.0)
        return self._fit(*(done[1:] if done else self.kept_residuals(kept)))

    def partialled(self, kept: Floats) -> Partialled:
        """What a refit and its test share."""
        if (kept == 1).all():
            return Partialled(self.controls.basis, *self._partialled)
        basis = self.controls.reweighted(self.per_row(kept))
        return Partialled(basis, *self.partial_out(basis))

    def kept_residuals(self, kept: Floats) -> tuple[Floats, Floats]:
        """`partial_out` under those unit weights, or any columns with the same cross-products."""
        weights = self.per_row(kept)
        return self._downdated(weights) or self.partial_out(self.controls.reweighted(weights))

    def _downdated(self, weights: Floats) -> tuple[Floats, Floats] | None:
        """From the rows that go, if they are few and leave every direction well determined."""
        basis = self.controls.basis
        if self.controls.is_crossed or len(weights) < _MANY_ROWS:
            return None
        touched, width = Touched.if_few(basis, weights), basis.vectors.shape[1]
        if not (touched and np.isfinite(self.lengths).all()):
            return None
        own = np.hstack([basis.vectors[touched.rows], self.variables[touched.rows]])
        gram = linalg.block_diag(np.eye(width), self._products) - touched.lost(own)
        least = np.linalg.eigvalsh(gram)[0]
        if not least > 0.01:
            return None
        factor = np.linalg.cholesky(gram).T[width:, width:]
        return factor * self.lengths, self._partialled[1] / math.sqrt(least)

    @cached_property
    def _products(self) -> Floats:
        return self.variables.T @ self.variables

    def partial_out(self, basis: Basis) -> tuple[Floats, Floats]:
        """The weighted variables off the controls, and the magnitudes that their rounding has."""
        columns = [self.y - self.value * self.regressors[:, 0], self.regressors]
        if self.instruments is not None:
            columns.append(self.instruments)
        weighted = np.column_stack(columns) * basis.root[:, None]
        magnitudes = basis.magnitude(weighted)
        magnitudes[0] += abs(self.value) * np.linalg.norm(weighted[:, 1])
        return basis.residual(weighted), magnitudes

    def _fit(self, residuals: Floats, magnitudes: Floats) -> Fit:
        if not in_range(magnitudes):
            return Fit(np.nan, np.nan)
        y, x = residuals[:, 0], residuals[:, 1]
        noise_y, noise_x = NOISE * magnitudes[:2]
        if self.instruments is not None:
            split = 1 + self.regressors.shape[1]
            vectors, triangle = orthonormalise(residuals[:, split:], magnitudes[split:])
            fitted = vectors.T @ residuals[:, :split]
            others, pivots = orthonormalise(fitted[:, 2:], magnitudes[2:split])
            for factor in (triangle, pivots):
                magnified = NOISE / np.abs(np.diag(factor)).min(initial=np.inf)
                noise_y += magnified * np.linalg.norm(y)
                noise_x += magnified * np.linalg.norm(x)
            y, x = (fitted[:, :2] - others @ (others.T @ fitted[:, :2])).T
        length = float(np.linalg.norm(x))
        if length <= noise_x:
            return Fit(np.nan, 0.0)
        noise = noise_y * length + noise_x * float(np.linalg.norm(y))
        product = float(x @ y)
        return Fit(self.value + product / length**2, product / noise if noise else 0.0)
