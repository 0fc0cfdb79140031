"""The audit of one coefficient, in the user's terms."""

import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .arrays import Floats, Ints
from .extract.refitting import refit
from .lower.certificates import Proof
from .report import wording
from .report.comparison import compare_rows

if TYPE_CHECKING:
    from .bounds import Bounds
    from .study import Study

MISTAKEN_ERRORS = (
    "statsmodels' cluster errors for IV2SLS use the regressors where their fitted values belong."
)


@dataclass(frozen=True, eq=False, repr=False)
class CoefficientStability:
    """How many observations must be dropped to overturn one coefficient.

    Attributes
    ----------
    name : str
        The coefficient.
    target : str
        The conclusion that was audited.
    value, alpha : float
        The null value, and the level of the test.
    estimate : float
        The fitted coefficient; NaN if it is not identified.
    nobs : int
        The rows, or groups, that could be dropped. Rows of zero weight do not count.
    unit : {"row", "group"}
        What `nobs` and the bounds count.
    lower : int
        Dropping fewer than this cannot overturn the conclusion.
    upper : int or None
        Dropping the `upper` units in `dropped` does. None if no such set was found.
    exact : bool
        Whether `lower == upper`.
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
        or the name of the significance target that is met.
    route : {"reduced form", "first stage"} or None
        For a just-identified instrumental-variables fit, which of the two changes sign.
    estimate_after : float or None
        The coefficient without them; NaN if it is not identified.
    pvalue, pvalue_after : float or None
        For the significance targets, the p-value against `value` with and without them.
    lower_method, upper_method : str or None
        The method that gave each bound.
    stopped : str
        Why the work ended: "exact", "gap", "effort", "time_limit" or "exhausted".
    note : str
        Anything unusual about this audit, or "".
    """

    name: str
    target: str
    value: float
    alpha: float
    estimate: float
    nobs: int
    unit: str
    lower: int
    upper: int | None
    fractional_lower: float | None
    fractional_upper: float | None
    weights: Floats | None
    dropped: pd.Index | None
    dropped_positions: Ints | None
    outcome: str | None
    route: str | None
    estimate_after: float | None
    pvalue: float | None
    pvalue_after: float | None
    lower_method: str
    upper_method: str | None
    stopped: str
    note: str
    _column: int
    _proof: Proof | None = None
    _study: "Study | None" = None

    def __post_init__(self) -> None:
        for array in (self.weights, self.dropped_positions):
            if array is not None:
                array.flags.writeable = False

    @property
    def exact(self) -> bool:
        return self.lower == self.upper

    def refit(self) -> Any:
        """Fit the same model, with the same covariance type, without the dropped rows.

        Returns
        -------
        RegressionResults
            What the user's own call gives on the other rows. Where the coefficient is
            unidentified, statsmodels may still print a number, which means nothing.

        Warns
        -----
        RuntimeWarning
            If statsmodels loses precision, so that it disagrees with `estimate_after`.
        """
        study, positions = self._witnessed()
        kept = study.subsample(np.unique(study.unit_of_row[positions]))
        results, columns = refit(study.regression, kept, with_formula=True)
        after, position = self.estimate_after, columns[self._column]
        if after is not None and not math.isnan(after) and position >= 0:
            shown = float(np.asarray(results.params)[position])
            near = abs(shown - after) <= 1e-7 * abs(self.estimate - self.value)
            if not (near or study.regression.agrees(self._column, shown, after, 1e-3)):
                warnings.warn(
                    f"statsmodels lost precision in the refit: it gives {shown:.6g} for "
                    f"{self.name!r}, where {after:.6g} is accurate. Centre and rescale the "
                    "columns, or drop the nearly collinear ones.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        return results

    def compare_dropped(self) -> pd.DataFrame:
        """Compare the dropped rows with the kept ones, to see who drives the result.

        Returns
        -------
        DataFrame
            For the outcome, each excluded instrument and each regressor but the fixed effects:
            the unweighted mean and standard deviation among dropped and kept rows, and the
            difference of the means in standard deviations of the whole sample.
        """
        study, positions = self._witnessed()
        return compare_rows(study.regression, positions, self._column, study.roles.excluded)

    def plot(self, ax: Any = None) -> Any:
        """Plot the estimate as the dropped units go, most influential first.

        The shaded zone holds the counts at which no set at all can overturn the conclusion.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from .report import plots

        study, units = self._plottable()
        return plots.path(self, study.problem(self._column), units, ax)

    def plot_dropped(self, ax: Any = None) -> Any:
        """Mark the dropped rows in the partial-regression plot.

        Rows are scaled by the root of any weight. With instruments, the regressor is as fitted by
        the first stage.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from .report import plots

        study, units = self._plottable()
        outcome = study.regression.outcome_name
        return plots.partial_regression(self, study.problem(self._column), units, outcome, ax)

    def _plottable(self) -> tuple["Study", Ints]:
        study, positions = self._witnessed()
        if not len(positions):
            raise ValueError(f"There is nothing to plot for {self.name!r}. {self.note}")
        return study, np.unique(study.unit_of_row[positions])

    def _witnessed(self) -> tuple["Study", Ints]:
        if self._study is None:
            raise ValueError(
                "A saved audit holds no data. Call its `verify(results)` first to supply them."
            )
        if self.dropped_positions is None:
            raise ValueError(
                f"No set that overturns {self.name!r} was found. Try a larger `effort`."
            )
        return self._study, self.dropped_positions

    def __str__(self) -> str:
        return wording.sentence(self)

    def __repr__(self) -> str:
        return (
            f"CoefficientStability({self.name!r}, target={self.target!r}, lower={self.lower}, "
            f"upper={self.upper}, nobs={self.nobs}, outcome={self.outcome!r})"
        )


def build_record(study: "Study", column: int, bounds: "Bounds") -> CoefficientStability:
    settings, dropped, verdict = study.settings, bounds.dropped, bounds.verdict
    name = study.regression.names[column]
    fitted = float(study.regression.params[column])
    agrees = study.regression.agrees(column, fitted, bounds.estimate)
    return CoefficientStability(
        name=name,
        target=settings.target,
        value=settings.value,
        alpha=settings.alpha,
        estimate=fitted if agrees else bounds.estimate,
        nobs=study.n_units,
        unit="group" if study.grouping else "row",
        lower=int(bounds.lower),
        upper=None if dropped is None else len(dropped),
        fractional_lower=bounds.fractional_lower,
        fractional_upper=None if bounds.kept is None else float(np.sum(1 - bounds.kept)),
        weights=None if bounds.kept is None else study.row_weights(bounds.kept),
        dropped=None if dropped is None else study.labels(dropped),
        dropped_positions=None if dropped is None else study.positions(dropped),
        outcome=verdict.outcome if verdict else None,
        route=verdict.route if verdict else None,
        estimate_after=verdict.estimate if verdict else None,
        pvalue=study.pvalue(column) if not math.isnan(bounds.estimate) else None,
        pvalue_after=verdict.pvalue if verdict else None,
        lower_method=bounds.lower_method,
        upper_method=bounds.upper_method,
        stopped=bounds.stopped,
        note=" ".join(_notes(study, column, bounds, None if agrees else fitted)),
        _column=column,
        _proof=bounds.proof,
        _study=study,
    )


def _notes(study: "Study", column: int, bounds: "Bounds", disputed: float | None) -> list[str]:
    if math.isnan(bounds.estimate):
        return ["Not identified on the full sample, so there is no conclusion to overturn."]
    notes = []
    if (
        study.settings.target == "significance"
        and (study.pvalue(column) or 0) >= study.settings.alpha
    ):
        notes.append("Not significant on the full sample, so audited for becoming significant.")
    if bounds.lower == 0:
        notes.append(f"The estimate is already at {study.settings.value:g}.")
    elif bounds.lower == 1 and bounds.stopped != "exact":
        notes.append("No lower bound above 1 was proved.")
    if bounds.verdict is None:
        everything = bounds.lower > study.n_units
        notes.append("No set can overturn it." if everything else "No overturning set was found.")
    elif bounds.dropped is not None and 1 < len(bounds.dropped) == study.n_units:
        proved = bounds.lower == study.n_units
        notes.append(
            f"No set short of the whole sample {'overturns it' if proved else 'was found'}."
        )
    if bounds.obstacle and bounds.stopped != "exact" and bounds.lower <= study.n_units:
        notes.append(bounds.obstacle)
    if bounds.verdict and bounds.verdict.route:
        notes.append(f"The dropped set acts through the {bounds.verdict.route}.")
    if len(study.roles.endogenous) > 1:
        names = ", ".join(study.regression.names[column] for column in study.roles.endogenous)
        notes.append(f"Treated as endogenous, since `instrument` lacks them: {names}.")
    if disputed is not None:
        notes.append(
            f"statsmodels reports {disputed:.4g}, so it lost precision to the scales of the "
            "columns. The audit uses its own estimate."
        )
    if (error := study.textbook_error(column)) is not None:
        notes.append(
            f"{MISTAKEN_ERRORS} The audit follows its standard error of "
            f"{study.printed[column].error:.4g}; the right one is {error:.4g}."
        )
    if bounds.stopped == "time_limit":
        notes.append("The time limit ended the search; the bounds are valid.")
    return notes
