"""The t statistic on subsamples, as statsmodels computes it, for many subsamples at once.

These figures steer searches and clear sets that are far from the critical value. A set is
confirmed, or a close one judged, by statsmodels itself.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .arrays import Floats, Ints, Partition, ratio
from .problem import Problem

# The power of 1 - leverage by which each heteroscedasticity-robust covariance divides.
LEVERAGE_POWERS = {"HC0": 0, "HC1": 0, "HC2": 1, "HC3": 2}
COVARIANCES = ("nonrobust", *LEVERAGE_POWERS, "cluster")


class Clustering(NamedTuple):
    """One term of a cluster covariance. Rows of zero weight count towards `everywhere` alone."""

    sign: int
    live: Partition
    everywhere: Partition


class Estimates(NamedTuple):
    """Fits from cross-products. The audited regressor comes first on each last axis.

    `bread` is the audited row of the inverse Gram matrix of the fitted regressors.
    """

    coefficients: Floats
    bread: Floats
    residual_squares: Floats


def estimates(moments: Floats, n_regressors: int) -> Estimates:
    """Fit from the cross-products of `Problem.variables`, held on the last two axes."""
    split = 1 + n_regressors
    fitted = own = moments[..., :split, :split]
    if moments.shape[-1] > split:
        cross = moments[..., split:, :split]
        fitted = np.swapaxes(cross, -1, -2) @ _inverse(moments[..., split:, split:]) @ cross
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


class Inference:
    """A fit's two-sided test of one coefficient, on any subsample.

    Parameters
    ----------
    n_columns
        The columns that the cluster correction counts; None if a refit leaves emptied ones out.
    unit_of_row
        For every row of the design matrix, zero weights included: its unit, or -1 if it has none.
    live_rows
        The rows of positive weight.
    clusters
        Cluster codes of every row, one column a dimension.
    corrected, cluster_df
        statsmodels' `use_correction` and `df_correction`.
    """

    def __init__(
        self,
        cov_type: str,
        use_t: bool,
        alpha: float,
        n_columns: int | None,
        unit_of_row: Ints,
        live_rows: Ints,
        clusters: Ints | None = None,
        corrected: bool = True,
        cluster_df: bool = True,
    ) -> None:
        self.cov_type, self.use_t, self.alpha = cov_type, use_t, alpha
        self.n_rows = len(unit_of_row)
        self.units = Partition(unit_of_row)
        self._n_columns, self._corrected, self._cluster_df = n_columns, corrected, cluster_df
        self.clusterings: list[Clustering] = []
        if clusters is not None:
            terms = [(1, codes) for codes in clusters.T]
            if len(terms) == 2:
                terms.append((-1, clusters[:, 0] * (clusters[:, 1].max() + 1) + clusters[:, 1]))
            for sign, codes in terms:
                live, everywhere = map(Partition.from_labels, (codes[live_rows], codes))
                self.clusterings.append(Clustering(sign, live, everywhere))

    def critical(self, df: Floats | float) -> Floats:
        """The critical value of |t|; NaN without degrees of freedom."""
        if not self.use_t:
            return np.where(np.asarray(df) > 0, -special.ndtri(self.alpha / 2), np.nan)
        distinct, index = np.unique(df, return_inverse=True)
        return -special.stdtrit(distinct, self.alpha / 2)[index].reshape(np.shape(df))

    def rows_left(self, kept: Floats) -> Floats:
        """For each column of unit weights, the rows that statsmodels would count."""
        return self.n_rows - self.units.sizes @ (1 - kept)

    def cluster_counts(self, kept: Floats) -> list[Floats]:
        present = 1 - self.units.spread(1 - kept)
        return [
            np.count_nonzero(c.everywhere.total(present), axis=0) * 1.0 for c in self.clusterings
        ]

    def corrections(self, kept: Floats, rank: int | Ints) -> list[Floats]:
        """The signed small-sample factor on each term of a robust covariance."""
        rows = self.rows_left(kept)
        if self.cov_type != "cluster":
            return [rows / (rows - rank) if self.cov_type == "HC1" else np.ones_like(rows)]
        if not self._corrected:
            return [c.sign * np.ones_like(rows) for c in self.clusterings]
        return [
            c.sign * count / (count - 1) * (rows - 1) / (rows - (self._n_columns or rank))
            for c, count in zip(self.clusterings, self.cluster_counts(kept), strict=True)
        ]

    def degrees_of_freedom(self, kept: Floats, rank: int | Ints) -> Floats:
        residual = self.rows_left(kept) - rank
        if self.cov_type == "cluster" and self._cluster_df:
            return np.where(residual > 0, np.min(self.cluster_counts(kept)[:2], axis=0) - 1, 0)
        return residual

    def sandwich(self, scores: Floats, leverage: Floats, kept: Floats, rank: int | Ints) -> Floats:
        """The robust variance from each kept row's score, with one column a subsample."""
        factors = self.corrections(kept, rank)
        if self.cov_type != "cluster":
            power = LEVERAGE_POWERS[self.cov_type]
            room = np.where(leverage < 1 - 1e-9, 1 - leverage, 0) ** power
            return factors[0] * ratio(scores * scores, room).sum(axis=0)
        terms = zip(factors, self.clusterings, strict=True)
        return np.sum([f * (c.live.total(scores) ** 2).sum(axis=0) for f, c in terms], axis=0)

    def batch_work(self, problem: Problem) -> float:
        """The work of `robust_statistics` for one subsample."""
        width = problem.controls.basis.rank
        if len(problem.y) * width**2 > 2e7:
            return np.inf
        return (
            2e3 + 3 * width**3 + len(problem.y) * (50 + 30 * len(self.clusterings) + width**2 / 8)
        )

    def robust_statistics(
        self, problem: Problem, kept: Floats, rank: Ints
    ) -> tuple[Floats, Floats]:
        """t under each column of unit weights, and the variance's ratio to the nonrobust one.

        Both mean nothing where the kept controls are close to collinear.
        """
        controls, variables = problem.controls.basis.dense_vectors(), problem.variables
        n_regressors, width = problem.regressors.shape[1], controls.shape[1]
        weights = problem.per_row(kept)
        outer = (controls[:, :, None] * controls[:, None, :]).reshape(len(controls), -1)
        grams = (weights.T @ outer).reshape(kept.shape[1], width, width)
        inverses = np.linalg.inv(grams + 1e-14 * np.eye(width))
        residuals = []
        for column in variables.T:
            fitted = (inverses @ (weights.T @ (controls * column[:, None]))[:, :, None])[:, :, 0]
            residuals.append(weights * (column[:, None] - controls @ fitted.T))
        stacked = np.array(residuals)
        fit = estimates(np.einsum("anb,cnb->bac", stacked, stacked), n_regressors)
        regressors = stacked[1 : 1 + n_regressors]
        errors = stacked[0] - np.einsum("anb,ba->nb", regressors, fit.coefficients)
        influence = np.einsum("anb,ba->nb", regressors, fit.bread)
        leverage: Floats = np.zeros(1)
        if LEVERAGE_POWERS.get(self.cov_type):
            leverage = weights * (outer @ inverses.reshape(kept.shape[1], -1).T)
            leverage += influence * regressors[0]
            # statsmodels divides zero by zero on a row that is fitted exactly.
            errors[:, leverage.max(axis=0) > 1 - 1e-6] = np.nan
        variance = self.sandwich(influence * errors, leverage, kept, rank)
        plain = fit.bread[:, 0] * fit.residual_squares / len(controls)
        return fit.coefficients[:, 0] / np.sqrt(variance), variance / plain
