"""A coefficient's two-sided test on any subsample, with the corrections that its library applies.

`Inference.tests_from_scores` computes every coefficient's robust variance. Its callers differ only
in how they come by the scores. A figure that is undefined is NaN, never zero or infinite.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Partition, column_norms, ratio, top_sum
from ..controls.span import NOISE, orthonormalise
from ..problem import SAFETY, Partialled, Problem
from ..subsamples.residuals import Residuals
from .cutoff import Cutoff
from .levels import ColumnCount
from .shape import Holders, Rules, Shape

# The power of 1 - leverage by which each heteroscedasticity-robust covariance divides.
LEVERAGE_POWERS = {"HC0": 0, "HC1": 0, "HC2": 1, "HC3": 2}
COVARIANCES = ("nonrobust", *LEVERAGE_POWERS, "cluster")
# A row with less than this share of the estimate's weights, in length, has no influence.
_NO_INFLUENCE = 1e-10


class Covariance(NamedTuple):
    """How a fit tests a coefficient.

    Attributes
    ----------
    kind
        One of `COVARIANCES`.
    clusters
        Cluster codes of every row: one column, or two and their intersection.
    corrected, cluster_df
        Whether clusters bring a small-sample factor, and set the degrees of freedom.
    projected
        Whether a two-stage fit's scores use the fitted regressors, as theory asks.
    rules
        What the corrections count, if not what statsmodels does.
    """

    kind: str
    use_t: bool
    clusters: Ints | None = None
    corrected: bool = False
    cluster_df: bool = False
    projected: bool = False
    rules: Rules | None = None


class Clustering(NamedTuple):
    """One term of a cluster covariance. Rows of zero weight count towards `holders` alone."""

    sign: int
    live: Partition
    holders: Holders


class Estimates(NamedTuple):
    """Fits from cross-products. The audited regressor comes first on each last axis.

    `bread` is the audited row of the inverse Gram matrix of the fitted regressors.
    """

    coefficients: Floats
    bread: Floats
    residual_squares: Floats


class Tests(NamedTuple):
    """Tests on several subsamples.

    Attributes
    ----------
    gross
        The variance with every term counted as positive; its rounding is relative to this.
    exposure
        How much an error of length 1 in the residuals can move the root of `gross`.
    """

    fit: Estimates
    variance: Floats
    df: Floats
    gross: Floats
    exposure: Floats


class FreshTest(NamedTuple):
    """One test from the raw columns. All but `exact_rows` are NaN if it is undefined.

    Attributes
    ----------
    least, most
        The range of |t| over the critical value that rounding leaves open.
    exact_rows
        The rows that are fitted exactly, if the covariance would divide by zero on them.
    """

    error: float
    df: float
    least: float
    most: float
    exact_rows: Ints


def estimates(moments: Floats, n_regressors: int) -> Estimates:
    """Fit from the cross-products of `Problem.variables`, held on the last two axes."""
    split = 1 + n_regressors
    fitted = own = moments[..., :split, :split]
    if moments.shape[-1] > split:
        cross = moments[..., split:, :split]
        fitted = np.swapaxes(cross, -1, -2) @ _inverse(moments[..., split:, split:]) @ cross
    return estimates_given(fitted, own)


def estimates_given(fitted: Floats, own: Floats) -> Estimates:
    """From the cross-products of the outcome and regressors, as fitted and as they are."""
    inverse = _inverse(fitted[..., 1:, 1:])
    coefficients = (inverse * fitted[..., None, 0, 1:]).sum(axis=-1)
    explained = 2 * own[..., 0, 1:] - (own[..., 1:, 1:] * coefficients[..., None, :]).sum(axis=-1)
    return Estimates(
        coefficients, inverse[..., 0, :], own[..., 0, 0] - (coefficients * explained).sum(axis=-1)
    )


def _inverse(matrices: Floats) -> Floats:
    if matrices.shape[-1] == 1:
        return 1 / np.maximum(matrices, 1e-22)
    return np.linalg.inv(matrices + 1e-14 * np.eye(matrices.shape[-1]))


def _positive(values: Floats) -> Floats:
    return np.where(values > 0, values, np.nan)


class Inference:
    """A fit's two-sided test of one coefficient, on any subsample.

    Parameters
    ----------
    n_columns
        Gives the columns that the cluster correction counts; None if it counts the rank.
    unit_of_row
        For every row of the design matrix, zero weights included: its unit, or -1 if it has none.
    live_rows
        The rows of positive weight.
    """

    def __init__(
        self,
        covariance: Covariance,
        cutoff: Cutoff,
        n_columns: ColumnCount | None,
        unit_of_row: Ints,
        live_rows: Ints,
    ) -> None:
        self.cov_type, self.use_t, clusters = covariance.kind, covariance.use_t, covariance.clusters
        self._corrected, self._cluster_df = covariance.corrected, covariance.cluster_df
        self.projected = covariance.projected
        self.cutoff, self._n_columns = cutoff, n_columns
        self.n_rows = len(unit_of_row)
        n_units = int(unit_of_row.max()) + 1
        self.unit_sizes = np.bincount(unit_of_row + 1, minlength=n_units + 1)[1:] * 1.0
        self.clusterings = [
            Clustering(
                sign,
                Partition.from_labels(codes[live_rows]),
                Holders(codes, unit_of_row, int(codes.max()) + 1, n_units),
            )
            for sign, codes in zip((1, 1, -1), () if clusters is None else clusters.T, strict=False)
        ]

    def critical(self, df: Floats | float) -> Floats:
        """The critical value of |t|; NaN without degrees of freedom."""
        if not self.use_t:
            return np.where(np.asarray(df) > 0, self._critical_in_the_limit, np.nan)
        distinct, index = np.unique(df, return_inverse=True)
        critical = np.where(distinct > 0, self.cutoff.critical(distinct), np.nan)
        return critical[index].reshape(np.shape(df))

    @cached_property
    def _critical_in_the_limit(self) -> float:
        return float(self.cutoff.critical(np.array(math.inf)))

    def without(self, sets: Ints) -> Shape:
        """The shape that is left without each of some equal-sized sets."""
        rows = self.n_rows - self.unit_sizes[sets].sum(axis=1)
        if self.cov_type != "cluster":
            return Shape(rows, [], None)
        counts = [c.holders.count - c.holders.emptied(sets) for c in self.clusterings]
        return Shape(rows, counts, self._n_columns(sets) if self._n_columns else None)

    def loses_columns(self, dropped: Ints) -> bool:
        """Whether a formula would make fewer columns without these units."""
        count = self._n_columns
        return bool(count and count(dropped[None])[0] < count.width)

    def extreme_shapes(self, k: int) -> tuple[Shape, Shape]:
        """Over removals of `k` units: the most rows and clusters with the fewest columns, and the
        opposite. The first has the least corrections, and the second the most."""
        count = self._n_columns if self.cov_type == "cluster" else None
        holders = [c.holders for c in self.clusterings]
        rows = np.array([[self.n_rows], [self.n_rows - top_sum(self.unit_sizes, k)]])
        clusters = np.array([[[h.count], [h.count - h.most_emptied(k)]] for h in holders])
        columns = [np.array([max(count.fewest(k), 1)]), np.array([count.width])] if count else None
        least, most = (
            Shape(rows[end], [c[end] for c in clusters], columns[end] if columns else None)
            for end in (0, 1)
        )
        return least, most

    def regressors_in_effects(self, problem: Problem) -> float:
        """The most of the problem's fixed effects that the test counts as regressors."""
        return math.inf

    def rank_without(self, problem: Problem, emptied: Any) -> Any:
        """The rank to test with, where `emptied` directions of the effects go, and no others."""
        return problem.rank - emptied * bool(self.regressors_in_effects(problem))

    def most_df(self, rank: int) -> int:
        """No removal leaves a nonrobust test a larger divisor or more degrees of freedom."""
        return self.n_rows - rank

    def fewest_df(self, k: int, rank: int) -> float:
        """No removal of `k` units leaves it a smaller divisor or fewer degrees of freedom."""
        return float(self.extreme_shapes(k)[1].rows[0]) - rank

    def corrections(self, shape: Shape, rank: Any) -> list[Floats]:
        """The signed small-sample factor on each term of a robust covariance."""
        rows = shape.rows
        if self.cov_type != "cluster":
            return [rows / _positive(rows - rank) if self.cov_type == "HC1" else np.ones_like(rows)]
        if not self._corrected:
            return [c.sign * np.ones_like(rows) for c in self.clusterings]
        shared = (rows - 1) / _positive(rows - (rank if shape.columns is None else shape.columns))
        return [
            c.sign * count / _positive(count - 1) * shared
            for c, count in zip(self.clusterings, shape.clusters, strict=True)
        ]

    def degrees_of_freedom(self, shape: Shape, rank: Any) -> Floats:
        residual = shape.rows - rank
        if self.cov_type == "cluster" and self._cluster_df and self.use_t:
            return np.where(residual > 0, np.min(shape.clusters[:2], axis=0) - 1, 0)
        return residual

    def tests_from_moments(self, fit: Estimates, shape: Shape, rank: Any) -> Tests:
        """Nonrobust tests, which need no rows."""
        df = self.degrees_of_freedom(shape, rank)
        exposure = np.sqrt(fit.bread[:, 0] / _positive(df))
        variance = exposure**2 * fit.residual_squares
        return Tests(fit, variance, df, variance, exposure)

    def tests_from_scores(
        self, fit: Estimates, scores: list[Floats], shape: Shape, rank: Any, length: Any = np.nan
    ) -> Tests:
        """From each clustering's scores, clusters by subsamples, and the influence's `length`."""
        factors = np.array(self.corrections(shape, rank))
        terms = factors * [np.einsum("nb,nb->b", s, s) for s in scores]
        exposure = np.sqrt(np.abs(factors).sum(axis=0)) * length
        df = self.degrees_of_freedom(shape, rank)
        return Tests(fit, terms.sum(axis=0), df, np.abs(terms).sum(axis=0), exposure)

    def tests(
        self,
        fit: Estimates,
        residuals: Floats,
        leverage: Floats,
        shape: Shape,
        rank: Any,
        least_room: float = 1e-6,
    ) -> Tests:
        """Tests from each subsample's residuals on its controls.

        `residuals` is variables by rows by subsamples and `leverage` is that of the controls, both
        zero on dropped rows. A row whose leverage is within `least_room` of 1 adds nothing if it
        has no influence, and otherwise leaves HC2 and HC3 undefined.
        """
        regressors = residuals[1 : 1 + fit.bread.shape[1]]
        errors = residuals[0] - np.einsum("anb,ba->nb", regressors, fit.coefficients)
        if self.cov_type == "nonrobust":
            squares = np.einsum("nb,nb->b", errors, errors)
            return self.tests_from_moments(fit._replace(residual_squares=squares), shape, rank)
        instruments = residuals[1 + len(regressors) :]
        if self.projected and len(instruments):
            gram, cross = (
                np.einsum("anb,cnb->bac", instruments, s) for s in (instruments, regressors)
            )
            regressors = np.einsum("anb,bac->cnb", instruments, _inverse(gram) @ cross)
        influence = np.einsum("anb,ba->nb", regressors, fit.bread)
        if power := LEVERAGE_POWERS.get(self.cov_type):
            room = 1 - leverage - influence * regressors[0]
            idle = np.abs(influence) <= _NO_INFLUENCE * column_norms(influence)
            room = np.where(room > least_room, room, np.where(idle, np.inf, np.nan))
            influence = influence / room ** (power / 2)
        scores = influence * errors
        sums = [c.live.total(scores) for c in self.clusterings] or [scores]
        return self.tests_from_scores(fit, sums, shape, rank, column_norms(influence))

    def batch_work(self, problem: Problem) -> float:
        """For each set; infinite if a batch would not fit in memory."""
        width, n_rows = problem.controls.basis.rank, len(problem.y)
        work = 2e3 + 3 * width**3 + n_rows * (50 + 30 * len(self.clusterings) + width**2 / 8)
        return work if n_rows * width**2 <= 2e7 else math.inf

    def batch(self, problem: Problem, sets: Ints, rank: Ints) -> Tests:
        """Without each of some sets. Meaningless where the controls turn collinear."""
        stacked, leverage = self.batch_residuals(problem, sets)
        fit = estimates(np.einsum("anb,cnb->bac", stacked, stacked), problem.regressors.shape[1])
        return self.tests(fit, stacked, leverage, self.without(sets), rank)

    def batch_residuals(self, problem: Problem, sets: Ints) -> tuple[Floats, Floats]:
        """The `residuals` and `leverage` that `tests` takes."""
        controls, variables = problem.controls.basis.dense_vectors(), problem.variables
        kept = np.ones((problem.n_units, len(sets)))
        kept[sets, np.arange(len(sets))[:, None]] = 0.0
        width, weights = controls.shape[1], problem.per_row(kept)
        outer = (controls[:, :, None] * controls[:, None, :]).reshape(len(controls), -1)
        grams = (weights.T @ outer).reshape(len(sets), width, width)
        inverses = np.linalg.inv(grams + 1e-14 * np.eye(width))
        residuals = []
        for column in variables.T:
            fitted = (inverses @ (weights.T @ (controls * column[:, None]))[:, :, None])[:, :, 0]
            residuals.append(weights * (column[:, None] - controls @ fitted.T))
        leverage: Floats = np.zeros(1)
        if LEVERAGE_POWERS.get(self.cov_type):
            leverage = weights * (outer @ inverses.reshape(len(sets), -1).T)
        return np.array(residuals), leverage

    def alone(self, subsample: Residuals, lenient: bool = False) -> Tests:
        """One test. `lenient` lets a search pass over rows that are fitted almost exactly."""
        n_regressors = subsample.problem.regressors.shape[1]
        rank, shape = subsample.rank + n_regressors, self.without(subsample.dropped[None])
        fit = estimates(subsample.moments[None], n_regressors)
        if self.cov_type == "nonrobust":
            return self.tests_from_moments(fit, shape, rank)
        counted = subsample.kept_rows
        if lenient and LEVERAGE_POWERS.get(self.cov_type):
            counted = counted * (subsample.leverage < 1 - 1e-6)
        residuals = (subsample.residuals * counted)[:, :, None]
        return self.tests(fit, residuals, (subsample.leverage * counted)[:, None], shape, rank)

    def fresh(
        self,
        problem: Problem,
        kept: Floats,
        projected: bool = False,
        done: Partialled | None = None,
    ) -> FreshTest:
        """The test under unit weights that leave the coefficient identified.

        `projected` forms the scores from the first stage's fitted values, as theory asks.
        `done` is as for `Problem.refit`.
        """
        basis, residuals, magnitudes = done or problem.partialled(kept)
        split, lengths = 1 + problem.regressors.shape[1], column_norms(residuals[:, :2])
        others, instruments = (
            orthonormalise(residuals[:, part], magnitudes[part])[0]
            for part in (slice(2, split), slice(split, None))
        )
        variables = np.hstack([ratio(residuals[:, :2], lengths), others, instruments])
        split = 2 + others.shape[1]
        fit = estimates((variables.T @ variables)[None], split - 1)
        if projected:
            fitted = instruments @ (instruments.T @ variables[:, 1:split])
            variables[:, 0] -= (variables[:, 1:split] - fitted) @ fit.coefficients[0]
            variables[:, 1:split] = fitted
        leverage = basis.leverage() if LEVERAGE_POWERS.get(self.cov_type) else np.zeros(1)
        rank = basis.rank + split - 1
        shape = self.without(np.flatnonzero(kept == 0)[None])
        test = self.tests(fit, variables.T[:, :, None], leverage[:, None], shape, rank, 1e-9)
        slope, variance, gross = abs(fit.coefficients[0, 0]), test.variance[0], test.gross[0]

        noise = (
            SAFETY * NOISE * (magnitudes[:2] / np.maximum(lengths, 1e-13 * magnitudes[:2])).sum()
        )
        noise *= 1 + np.abs(fit.coefficients).sum()
        blur = noise * test.exposure[0]
        blur = blur * (2 * np.sqrt(gross) + blur) + 1e-13 * gross
        shift = noise * np.sqrt(fit.bread[0, 0])
        if variance < gross and not variance > blur:  # Two-way errors can be negative.
            variance = math.nan
        critical = self.critical(test.df[0])
        return FreshTest(
            float(np.sqrt(variance) * lengths[0] / lengths[1]) if critical > 0 else math.nan,
            float(test.df[0]) if self.use_t else math.inf,
            float(np.maximum(slope - shift, 0) / np.sqrt(variance + blur) / critical),
            float((slope + shift) / np.sqrt(np.maximum(variance - blur, 0)) / critical),
            np.flatnonzero(leverage > 1 - 1e-9),
        )
