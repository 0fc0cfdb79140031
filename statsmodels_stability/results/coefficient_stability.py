"""The audit of one coefficient, in the user's terms."""

import math
import warnings
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from ..design.arrays import Floats, Ints
from ..design.strength import Strength
from ..models.own_rows import own_rows
from ..models.prepared import PreparedModel
from ..models.questions import asking
from ..proofs.proof import Proof
from ..report import plots, wording
from ..report.finding import Finding, Scope
from .comparison import compare_rows
from .leave_one_out import without_each
from .saving import migration, pickling
from .saving.labels import label_texts
from .saving.proof_format import decode_proof, encode_proof
from .scope import scope_of


@dataclass(frozen=True, eq=False, repr=False)
class CoefficientStability(Finding):
    """How many observations must be dropped to overturn one coefficient.

    Attributes
    ----------
    name : str
        The coefficient, contrast or joint test.
    target : str
        The conclusion that was audited.
    value, alpha : float
        The null value, and the level of the test.
    threshold : float or None
        For a first stage, the F to cross.
    estimate : float
        The fitted coefficient; NaN if it is not identified, and for a joint test.
    nobs : int
        The rows, or groups, that could be dropped. Protected ones, and rows of zero weight, do
        not count.
    unit : {"row", "group"}
        What `nobs` and the bounds count.
    lower : int
        Dropping fewer than this cannot overturn the conclusion.
    upper : int or None
        Dropping the `upper` units in `dropped` does. None if no such set was found.
    exact : bool
        Whether `lower == upper`.
    typical : int or None
        The median count that overturns a result of this size and strength in well-behaved data.
        None under `protect`, for several restrictions, and where there is nothing to overturn.
    typical_range : (int, int) or None
        Its 5th and 95th percentiles. An `upper` below them marks the result as fragile.
    fractional_lower, fractional_upper : float or None
        Bounds on the least total weight to remove, when units may be dropped in part, that brings
        the estimate to `value`. None where that is not defined.
    weights : ndarray or None
        One factor in [0, 1] for the weight of each row of `model.exog`, attaining
        `fractional_upper`.
    dropped : Index or None
        Labels of the rows, or groups, to drop.
    dropped_positions : ndarray or None
        Their row positions in `model.exog`.
    outcome : str or None
        What dropping them does: "sign" (the estimate reaches or crosses `value`), "unidentified",
        or the name of the other target that is met.
    route : {"reduced form", "first stage"} or None
        For a just-identified instrumental-variables fit, which of the two changes sign.
    estimate_after : float or None
        The coefficient without them; NaN if it is not identified.
    pvalue, pvalue_after : float or None
        For a test, the p-value against `value` with and without them.
    statistic, statistic_after : float or None
        Likewise t, or for a joint test or a first stage F: the Wald statistic over the number of
        restrictions. None in audits that release 0.2.0 or earlier saved.
    lower_method, upper_method : str or None
        The method that gave each bound.
    stopped : str
        Why the work ended: "exact", "gap", "effort", "time_limit", "interrupted" or "exhausted".
    note : str
        Anything unusual about this audit, or "".
    """

    _column: int
    _proof: Proof | None = None
    _prepared: PreparedModel | None = None
    _contrast: Floats | None = None

    def __post_init__(self) -> None:
        for array in (self.weights, self.dropped_positions):
            if array is not None:
                array.flags.writeable = False

    def refit(self) -> Any:
        """Fit the same model, with the same covariance type, without the dropped rows.

        Returns
        -------
        RegressionResults
            What the user's own call gives on the other rows. Where the coefficient is
            unidentified, statsmodels may still print a number, which means nothing.

        Raises
        ------
        ValueError
            If nothing is left to fit, as when only singletons remain.

        Warns
        -----
        RuntimeWarning
            If statsmodels loses precision, so that it disagrees with `estimate_after`.
        """
        prepared, positions = self._witnessed()
        kept = prepared.subsample(np.unique(prepared.unit_of_row[positions]))
        if prepared.whole and self._is_wald:
            return prepared.whole.model.refit(kept).results
        results, columns = prepared.model.refit(kept)
        after, position = self.estimate_after, columns[self._column]
        if after is not None and not math.isnan(after) and position >= 0:
            shown = float(prepared.model.params_of(results)[position])
            near = abs(shown - after) <= 1e-7 * abs(self.estimate - self.value)
            if not (near or prepared.model.agrees(self._column, shown, after, 1e-3)):
                warnings.warn(
                    f"The refit lost precision: it gives {shown:.6g} for "
                    f"{self.name!r}, where {after:.6g} is accurate. Centre and rescale the "
                    "columns, or drop the nearly collinear ones.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        return results

    def dropped_data(self) -> pd.DataFrame:
        """The dropped rows of your own table.

        Returns
        -------
        DataFrame
            With all of the table's columns, where the library keeps it. Otherwise it has the
            outcome, the regressors and the instruments. pyfixest discards the index, so there it
            holds positions.
        """
        prepared, positions = self._witnessed()
        whole = prepared.whole or prepared
        return own_rows(whole.model, whole.roles.excluded, positions)

    def leave_one_out(self) -> pd.DataFrame:
        """The result without each unit in turn, from updates of the fit.

        Returns
        -------
        DataFrame
            For each row or group, protected ones too: the `estimate`, and the `pvalue` against
            `value` under the fit's own covariance. Both are NaN where it is left unidentified.
            A joint test has its F as `statistic` and no `estimate`. A first stage has the two-stage
            `estimate`, beside its own `statistic` and `pvalue`.

        Warns
        -----
        RuntimeWarning
            If p-values are left out, because the covariance is not covered or they would take
            minutes. Those that are computed are of the units that move the estimate most.
        """
        return without_each(self._with_data(), self._column)

    def compare_dropped(self, data: pd.DataFrame | None = None) -> pd.DataFrame:
        """Compare the dropped rows with the kept ones, to see who drives the result.

        Parameters
        ----------
        data : DataFrame, optional
            Other characteristics, matched to the rows as `groups` is. A categorical gives the
            share of each of its 20 commonest levels, as "name: level".

        Returns
        -------
        DataFrame
            For the outcome, each excluded instrument and each regressor but the fixed effects, and
            then for `data`: the unweighted mean and standard deviation among dropped and kept
            rows, and the difference of the means in standard deviations of the whole sample.

        Warns
        -----
        UserWarning
            If `data` is matched by position, and none of its columns confirms the order.
        """
        prepared, positions = self._witnessed()
        whole = prepared.whole or prepared
        audited = [self._column]
        if self._contrast is not None:
            weights = np.atleast_2d(self._contrast)[:, : len(whole.model.names)]
            audited = np.flatnonzero(weights.any(axis=0)).tolist()
        return compare_rows(whole.model, positions, audited, whole.roles.excluded, data)

    def plot(self, ax: Any = None) -> Any:
        """Plot the estimate as the dropped units go, most influential first.

        The shaded zone holds the counts at which no set at all can overturn the conclusion. For a
        test the plot adds the confidence interval, and the p-value at each end. A joint test or a
        first stage plots F against its critical value.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from .plot_data import estimate_path, statistic_path  # It ranks units as the searches do.

        prepared, units = self._plottable()
        if self._is_wald:
            order, counts, figures = statistic_path(prepared, self._column, units)
        else:
            gains = self.target == "significant_reversal" or self._gains
            side = math.copysign(gains, (self.estimate_after or 0) - self.value)
            problem = prepared.problem(self._column)
            order, counts, figures = estimate_path(problem, units, prepared.inference, side)
        labels = label_texts(prepared.labels(order[: plots.MOST_NAMED]))
        return plots.path(self, labels, counts, figures, ax)

    def plot_dropped(self, ax: Any = None) -> Any:
        """Mark the dropped rows in the partial-regression plot.

        The axes are in the data's own units, and a marker's area shows any weight. With
        instruments, the regressor is as fitted by the first stage. A test of several columns
        plots their fitted combination.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from .plot_data import added_variable, tested_combination

        prepared, units = self._plottable()
        problem = prepared.problem(self._column)
        slopes, subject = (self.estimate, self.estimate_after or 0.0), self.name
        if self._is_wald:
            problem = tested_combination(problem, prepared.cutoff.restrictions)
            slopes = problem.full_fit.estimate, problem.refit(problem.kept(units)).estimate
            subject = "the tested terms" if self.threshold is None else "the instruments"
        (x, y), root = added_variable(problem), problem.controls.root
        points = x / root, y / root, root**2, problem.per_row(problem.kept(units)) == 0
        regressor = ("fitted " if problem.instruments is not None else "") + subject
        # Each unit is named at the row with which it pulls the slope hardest.
        pulls, named = np.abs(x * (y - slopes[0] * x)), {}
        if len(units) <= plots.MOST_NAMED:
            for unit, label in zip(units, label_texts(prepared.labels(units)), strict=True):
                rows = np.flatnonzero(problem.unit_of_row == unit)
                named[int(rows[pulls[rows].argmax()])] = label
        names = regressor, prepared.model.outcome_name
        return plots.partial_regression(
            slopes if self.outcome != "unidentified" else (slopes[0], math.nan),
            points,
            names,
            named,
            ax,
        )

    def _plottable(self) -> tuple[PreparedModel, Ints]:
        prepared, positions = self._witnessed()
        if not len(positions):
            raise ValueError(f"There is nothing to plot for {self.name!r}. {self.note}")
        return prepared, np.unique(prepared.unit_of_row[positions])

    def _with_data(self) -> PreparedModel:
        if self._prepared is None:
            raise ValueError(
                "A saved audit holds no data. Call its `verify(results)` first to supply them."
            )
        return self._prepared

    def _witnessed(self) -> tuple[PreparedModel, Ints]:
        prepared = self._with_data()
        if self.dropped_positions is None:
            raise ValueError(
                f"No set that overturns {self.name!r} was found. Try a larger `effort`."
            )
        return prepared, self.dropped_positions

    def _within(self, whole: PreparedModel | None) -> PreparedModel | None:
        """The prepared model that this record is about, given the one that was fitted."""
        return whole and asking(whole, self.name, self._column, self._contrast, self.value)

    def _given(self, whole: PreparedModel) -> "CoefficientStability":
        """The record with its data, in their labels."""
        dropped, positions = self.dropped, self.dropped_positions
        if positions is not None:
            dropped = whole.labels(np.unique(whole.unit_of_row[positions]))
        scope = scope_of(whole, self.name, self._contrast)
        return replace(self, dropped=dropped, _prepared=self._within(whole), _scope=scope)

    def _state(self, with_model: bool) -> dict[str, Any]:
        public = (field.name for field in fields(Finding) if not field.name.startswith("_"))
        return pickling.stamped(
            fields={name: getattr(self, name) for name in public},
            scope=tuple(self._scope),
            strength=self._strength and tuple(self._strength),
            column=self._column,
            contrast=self._contrast,
            proof=encode_proof(self._proof),
            model=pickling.encode_model(self._prepared if with_model else None),
        )

    def __getstate__(self) -> dict[str, Any]:
        return self._state(with_model=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = state if "version" in state else migration.upgrade_record(state)
        pickling.check_version(state)
        own = {"_proof": decode_proof(state["proof"]), "_contrast": state.get("contrast")}
        vars(self).update(state["fields"], _column=state["column"], **own)
        whole = pickling.decode_model(state["model"])
        scope = (
            scope_of(whole, self.name, self._contrast) if whole else Scope(*state.get("scope", ()))
        )
        vars(self).update(_prepared=self._within(whole), _scope=scope)
        vars(self)["_strength"] = state.get("strength") and Strength(*state["strength"])
        self.__post_init__()

    def __str__(self) -> str:
        return wording.sentence(self)

    def __repr__(self) -> str:
        return (
            f"CoefficientStability({self.name!r}, target={self.target!r}, lower={self.lower}, "
            f"upper={self.upper}, nobs={self.nobs}, outcome={self.outcome!r})"
        )
