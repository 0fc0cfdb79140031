"""A statsmodels fit behind the adapter interface."""

import numpy as np

from ...design.inference.cutoff import Printed
from ...design.inference.standard_errors import COVARIANCES, Covariance
from ...support.process import silenced
from ..fitted import FAILED, Figures, Refit, Subsample
from ..rerun_notes import emptied_reference, held_as_fitted, lost_columns
from ..row_wise import is_plain
from . import reading
from .data import StatsmodelsData
from .refitting import refit, table_rows


class StatsmodelsFit(StatsmodelsData):
    """OLS, WLS or IV2SLS."""

    def plainly_differs(self, column: int, value: float) -> bool:
        variances = np.diag(self.inverse_gram)
        if not (variances[column] > 0 and (variances * self._column_lengths**2).max() < 1e12):
            return False
        influence = self.weights * (self.exog @ self.inverse_gram[column])
        identified = self.instrument is not None or abs(influence @ self.exog[:, column] - 1) < 1e-9
        distance = abs(self.params[column] - value) / np.sqrt(variances[column])
        return bool(identified and distance > 1e-6 * self._outcome_length)

    def covariance(self) -> Covariance | None:
        if self.cov_type.lower() in reading.LAGGED_COVARIANCES:
            return None
        kind = next((c for c in COVARIANCES if c.lower() == self.cov_type.lower()), None)
        if kind is None:
            raise ValueError(
                f"Significance cannot be audited under cov_type={self.cov_type!r}: "
                "dropping rows from it is not well defined here. Refit with nonrobust, HC0 to HC3, "
                "HAC or cluster errors, or audit `target='sign'`, which works with any covariance."
            )
        if kind != "cluster":
            return Covariance(kind, self.use_t)
        corrected = bool(self.cov_kwds.get("use_correction", True))
        if self.levels is None and corrected:
            raise ValueError(
                "The cluster correction counts the formula's columns, and its categoricals cannot "
                "be evaluated again: the data have changed since the fit, or they use variables "
                "from outside the data. Put each in a column of the data, and fit again."
            )
        clusters = reading.cluster_terms(self.cov_kwds["groups"], len(self.endog))
        adjusted = bool(self.cov_kwds.get("adjust_df", True))
        return Covariance(kind, self.use_t, clusters, corrected, adjusted)

    def refit(self, kept: Subsample) -> Refit:
        return refit(self, kept, with_formula=True)

    def rerun_notes(self, kept: Subsample, identified: bool) -> list[str]:
        if not identified:
            return []
        if self.instrument is not None:
            return lost_columns(self, kept.rows)
        terms = [term for term in self.expressions if "," in term or not is_plain(term)]
        if not (terms and (found := table_rows(self, kept))):
            return []
        notes = held_as_fitted([term for term in self.moving(found[0]) if term not in self.held])
        emptied = self.levels and len(self.levels.columns(*kept)) < len(self.names)
        if emptied and not self._can_evaluate(kept):
            notes += emptied_reference(terms) * self._can_evaluate(self.everything)
        return notes

    def _can_evaluate(self, kept: Subsample) -> bool:
        found = table_rows(self, kept)
        assert self.right_side and found
        try:
            with silenced():
                self.right_side.evaluate(self.table.iloc[found[0]], np.flatnonzero(found[1]))
        except Exception:  # A formula runs the user's code, which may raise anything.
            return False
        return True

    def printed_on(self, kept: Subsample, quick: bool = True) -> list[Printed]:
        try:
            with silenced():
                results, positions = self._refit_for_figures(kept, quick)
                found = [*reading.printed(results), FAILED]
        except (ValueError, ZeroDivisionError):  # LinAlgError is a ValueError.
            return [FAILED] * len(self.names)
        return [found[position] for position in positions]

    def figures_on(self, kept: Subsample | None, quick: bool = True) -> Figures | None:
        if kept is None:
            if self.covariance_matrix is None:
                return None
            places = np.arange(len(self.names))
            return Figures(self.params, self.covariance_matrix, self.printed[0].df, places)
        try:
            with silenced():
                results, positions = self._refit_for_figures(kept, quick)
                params, covariance = np.asarray(results.params), np.asarray(results.cov_params())
                return Figures(params, covariance, reading.printed(results)[0].df, positions)
        except (ValueError, ZeroDivisionError):
            return None

    def forget_formula(self) -> None:
        self.right_side, self.formula, self.expressions = None, {}, []
        self.dtypes = self.endog.dtype, self.exog.dtype

    def _refit_for_figures(self, kept: Subsample, quick: bool) -> Refit:
        # Other contrasts than dummies change with their levels, and so does the rounding.
        products = self.levels.products if self.levels else []
        recoded = any(coding.contrasts is not None for _, codings in products for coding in codings)
        has_slow_svd = self.exog.size * (30 + self.exog.shape[1]) > 2e7
        return refit(self, kept, recoded, quick and has_slow_svd)
