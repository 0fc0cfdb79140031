"""The Wald test that a problem's first few regressors have no effect, on any subsample.

The statistic is the same in any basis of those regressors, so each route takes the one that is best
conditioned. It is reported by its root, which for one restriction would be |t|.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints, column_norms, ratio
from ..controls.span import NOISE, orthonormalise
from ..problem import SAFETY, Partialled, Problem
from ..subsamples.cluster_moments import (
    ClusterMoments,
    are_shortened,
    cluster_work,
    has_cluster_moments,
)
from ..subsamples.downdates import Downdates
from .shape import Shape
from .standard_errors import LEVERAGE_POWERS, Estimates, Inference

# A library inverts the covariance as it stands. It takes a direction for none once the condition
# number, times the number of restrictions, is a few times this.
MOST_CONDITION = 1e15


class Walds(NamedTuple):
    """Tests on several subsamples.

    Attributes
    ----------
    root
        NaN unless the covariance is positive definite.
    magnified
        How much it magnifies a relative error in the kept cross-products. NaN if a library might
        take the covariance for singular.
    contrast
        The combination of the coefficients whose t statistic is `root`.
    """

    root: Floats
    df: Floats
    magnified: Floats
    contrast: Floats


def _turned(matrices: Floats) -> Floats:
    return np.swapaxes(matrices, -1, -2)


def _inverse_root(matrices: Floats) -> tuple[Floats, Floats]:
    """`R` with `R R'` the inverse, and the least eigenvalue. Both are NaN unless it is positive."""
    values, axes = np.linalg.eigh(
        np.where(np.isfinite(matrices).all((1, 2), keepdims=True), matrices, 0)
    )
    values = np.where(values[:, :1] > 0, values, np.nan)
    return axes / np.sqrt(values)[:, None, :], values[:, 0]


def is_identified(problem: Problem, count: int, done: Partialled) -> bool:
    """Whether none of the first `count` regressors, as fitted, lies in the span of the rest."""
    split, (_, residuals, magnitudes) = 1 + problem.regressors.shape[1], done
    fitted = residuals[:, 1:split]
    if problem.instruments is not None:
        fitted = orthonormalise(residuals[:, split:], magnitudes[split:])[0].T @ fitted
    whole, rest = (
        orthonormalise(fitted[:, first:], magnitudes[1 + first : split])[0].shape[1]
        for first in (0, count)
    )
    return whole - rest == count


class WaldTests:
    """`inference.cutoff` says how many regressors are tested."""

    def __init__(self, problem: Problem, inference: Inference) -> None:
        self.problem, self.inference = problem, inference
        self.count = inference.cutoff.restrictions
        self._is_robust = inference.cov_type != "nonrobust"
        self._by_clusters = has_cluster_moments(problem, inference)

    def fresh(self, kept: Floats, done: Partialled) -> tuple[Walds, float]:
        """From the raw columns, with the relative rounding of its cross-products."""
        (basis, residuals, magnitudes), split = done, 1 + self.problem.regressors.shape[1]
        lengths = column_norms(residuals[:, :split])
        instruments, triangle = orthonormalise(residuals[:, split:], magnitudes[split:])
        variables = np.hstack([ratio(residuals[:, :split], lengths), instruments])
        cancelled = (magnitudes[:split] / lengths).sum() + (1 / np.abs(np.diag(triangle))).sum()
        leverage = basis.leverage() if LEVERAGE_POWERS.get(self.inference.cov_type) else np.zeros(1)
        shape = self.inference.without(np.flatnonzero(kept == 0)[None])
        tests = self.of_rows(variables[None], leverage[None], shape, basis.rank + split - 1)
        return self._if_invertible(tests, lengths), SAFETY * NOISE * float(cancelled)

    def _if_invertible(self, tests: Walds, lengths: Floats, skew: float = 1.0) -> Walds:
        """The variables were divided by `lengths`, and any further change of basis had that `skew`.

        In the basis that was used, `magnified` times the count bounds the condition number.
        """
        own = lengths[1 : 1 + self.count]
        condition = (skew * own.max() / own.min()) ** 2 * self.count * tests.magnified
        is_clear = self.count * condition < MOST_CONDITION
        return tests._replace(magnified=np.where(is_clear, tests.magnified, np.nan))

    def of_rows(self, variables: Floats, leverage: Floats, shape: Shape, rank: Any) -> Walds:
        """From subsamples by rows by variables, off the controls and zero on dropped rows."""
        return self._solved(_turned(variables) @ variables, shape, rank, variables, leverage)

    def _solved(
        self, moments: Floats, shape: Shape, rank: Any, variables: Any = None, leverage: Any = None
    ) -> Walds:
        """Nonrobust errors need only the `moments`."""
        inference, split = self.inference, 1 + self.problem.regressors.shape[1]
        fitted, stage = moments[:, :split, :split], None
        least: Floats = np.ones(len(moments))
        if self.problem.instruments is not None:
            root, least = _inverse_root(moments[:, split:, split:])
            stage = root @ _turned(root) @ moments[:, split:, :split]
            fitted = moments[:, :split, split:] @ stage
        root, own = _inverse_root(fitted[:, 1:, 1:])
        inverse, least = root @ _turned(root), np.minimum(least, 1) * np.minimum(own, 1)
        coefficients = inverse @ fitted[:, 1:, :1]
        to_errors = np.concatenate([np.ones((len(moments), 1, 1)), -coefficients], axis=1)
        squares = (_turned(to_errors) @ moments[:, :split, :split] @ to_errors)[:, 0, 0]
        least = least * np.minimum(squares / (to_errors**2).sum(axis=(1, 2)), 1)

        # In this basis the nonrobust covariance is a multiple of the identity.
        basis = _inverse_root(inverse[:, : self.count, : self.count])[0]
        if self._is_robust:
            regressors = variables[:, :, 1:split]
            if inference.projected and stage is not None:
                regressors = variables[:, :, split:] @ stage[:, :, 1:]
            errors = variables[:, :, :split] @ to_errors
            if power := LEVERAGE_POWERS.get(inference.cov_type):
                room = 1 - leverage - ((regressors @ root) ** 2).sum(axis=2)
                errors = errors / np.where(room > 1e-6, room, np.nan)[:, :, None] ** (power / 2)
            scores = regressors @ (inverse[:, :, : self.count] @ basis) * errors
            terms = list(zip(inference.corrections(shape, rank), self._summed(scores), strict=True))
        else:
            fit = Estimates(coefficients[:, :, 0], np.ones((len(moments), 1)), squares)
            variance = inference.tests_from_moments(fit, shape, rank).variance
            terms = [(variance, np.eye(self.count)[None])]
        placed = (_turned(basis) @ coefficients[:, : self.count])[:, :, 0]
        tests = self._tests(
            placed, terms, squares, least, inference.degrees_of_freedom(shape, rank)
        )
        return tests._replace(contrast=(basis @ tests.contrast[:, :, None])[:, :, 0])

    def _summed(self, scores: Floats) -> list[Floats]:
        """By each clustering, from subsamples by rows by regressors."""
        count, n_rows, width = scores.shape
        flat = np.moveaxis(scores, 1, 0).reshape(n_rows, -1)
        sums = (c.live.total(flat).reshape(-1, count, width) for c in self.inference.clusterings)
        return [np.moveaxis(own, 0, 1) for own in sums] or [scores]

    def _tests(
        self,
        coefficients: Floats,
        terms: list[tuple[Floats, Floats]],
        squares: Floats,
        least: Floats,
        df: Floats,
    ) -> Walds:
        """The covariance adds up each term's factor times the cross-products of its scores."""
        parts = np.array([f[:, None, None] * (_turned(scores) @ scores) for f, scores in terms])
        gross = np.abs(np.trace(parts, axis1=2, axis2=3)).sum(axis=0)
        root, variance = _inverse_root(parts.sum(axis=0))
        whitened = _turned(root) @ coefficients[:, :, None]
        magnified = np.maximum(gross, squares / len(self.problem.y)) / variance / least
        return Walds(
            np.linalg.norm(whitened, axis=(1, 2)),
            df,
            np.where(least > 0, magnified, np.nan),
            (root @ whitened)[:, :, 0],
        )

    @cached_property
    def _downdates(self) -> Downdates:
        return Downdates(self.problem)

    @cached_property
    def _cluster_moments(self) -> ClusterMoments:
        return ClusterMoments(self.problem, self.inference)

    def update_work(self, size: int) -> float:
        """Of `updated` for one set; infinite where it does not apply."""
        problem, inference, count = self.problem, self.inference, self.count
        solving = 1000 + 250 * count**2
        if self._by_clusters:
            clusters = inference.clusterings[0].live.count
            shown = (
                (problem.width + count + 1) ** 2 if are_shortened(problem, clusters) else clusters
            )
            return solving + cluster_work(problem, shown) * (1 + count) / 2.5
        work = self._downdates.work(size) + 3 * solving
        if not self._is_robust:
            return work
        rows = math.inf if problem.controls.is_crossed else inference.batch_work(problem)
        return work + rows * (1 + problem.variables.shape[1]) / 3

    def updated(self, sets: Ints) -> tuple[Walds, Floats]:
        """The tests without each set, and the relative rounding of their cross-products."""
        route = self._from_clusters if self._by_clusters else self._from_downdates
        tests, rounding = route(sets, self.inference.without(sets))
        skew = self._collinearity if self._by_clusters else 1.0
        return self._if_invertible(tests, self.problem.lengths, skew), rounding

    def _from_downdates(self, sets: Ints, shape: Shape) -> tuple[Walds, Floats]:
        problem, inference = self.problem, self.inference
        hat = self._downdates.by_hat if self._downdates.needs_hat(sets.shape[1]) else None
        updates = hat.updates(sets) if hat else []
        moments, rounding = hat.moments(updates) if hat else self._downdates.moments(sets)
        # The rank is unchanged wherever the rounding is small, except for emptied fixed effects.
        emptied = [u.emptied for u in updates] or problem.effects_in_units[sets].sum(axis=1)
        rank = inference.rank_without(problem, np.asarray(emptied))
        if not self._is_robust:
            return self._solved(np.moveaxis(moments, -1, 0), shape, rank), rounding
        residuals, leverage = inference.batch_residuals(problem, sets)
        return self.of_rows(np.ascontiguousarray(residuals.T), leverage.T, shape, rank), rounding

    def _from_clusters(self, sets: Ints, shape: Shape) -> tuple[Walds, Floats]:
        problem, inference, moments = self.problem, self.inference, self._cluster_moments
        fits = moments.fits(sets)
        rank = moments.rank(fits, sets)
        (factor,) = inference.corrections(shape, rank)
        if are_shortened(problem, inference.clusterings[0].live.count):
            signed = list(zip((factor, -factor), moments.short_scores(fits, sets), strict=True))
        else:
            signed = [(factor, moments.scores(fits, sets))]
        terms = [(sign, np.moveaxis(scores, 0, -1)) for sign, scores in signed]
        coefficients = -fits.combinations[-1, :, -self.count - 1 : -1]
        least = np.maximum(fits.least, 0) ** 2 * np.maximum(fits.squares, 0)
        tests = self._tests(
            coefficients, terms, fits.squares, least, inference.degrees_of_freedom(shape, rank)
        )
        return tests, np.full(len(sets), 10 * problem.rounding * self._collinearity)

    @cached_property
    def _collinearity(self) -> float:
        """How much taking a basis of the regressors magnifies their rounding."""
        return 1 / np.linalg.svd(self.problem.variables[:, 1:], compute_uv=False)[-1]
