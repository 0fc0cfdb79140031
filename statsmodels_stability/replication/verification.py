"""Re-prove an audit's bounds from the data. No search runs, and no solver is loaded."""

import copy
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..extract.refitting import printed_on
from ..levels import Levels
from ..lower.allowance import Allowance, TooMuchWork
from ..lower.certificates import Proof, Solved
from ..lower.claims import check
from ..lower.enumeration import enumeration_work, undecided_sets
from ..records import CoefficientStability
from ..schedule import work_limit
from ..study import Study
from ..targets.base import Target
from ..upper.weights import FractionalWitness
from .labels import encode_index


class StabilityVerification:
    """The report of `StabilityResults.verify`. It is true, since a bound that fails raises.

    Attributes
    ----------
    complete : bool
        Whether every lower bound was re-proved in full. False if one rests on SCIP's search.
    identical_data : bool
        Whether the data match bit for bit, and not just to rounding.
    """

    def __init__(
        self, frame: pd.DataFrame, identical_data: bool, notes: Iterable[str] = ()
    ) -> None:
        self._frame, self._notes = frame, list(notes)
        self.complete = bool((frame["checked_lower"] == frame["lower"]).all())
        self.identical_data = identical_data

    def summary_frame(self) -> pd.DataFrame:
        """The bounds beside what was checked.

        Returns
        -------
        DataFrame
            For each coefficient: `lower`, `checked_lower`, `upper` and `lower_method`.
        """
        return self._frame.copy()

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        lines = ["Every bound was re-proved from the data."]
        if not self.complete:
            lines = ["Re-proved as far as checked_lower. The rest rests on SCIP's global search."]
        if not self.identical_data:
            lines.append("The data match those of the audit to rounding, not bit for bit.")
        return "\n".join([*lines, *self._notes, self._frame.to_string()])


class _Refuted(Exception):
    """A record claims something that does not follow."""


def _require(holds: Any, otherwise: str) -> None:
    if not holds:
        raise _Refuted(otherwise)


def verify(
    records: Iterable[CoefficientStability],
    study: Study,
    identical: bool,
    version: int,
    effort: float,
) -> StabilityVerification:
    rows, notes = {}, []
    for record in records:
        columns = range(len(study.regression.names))
        if record._column not in columns or study.regression.names[record._column] != record.name:
            raise _failure(record, "it names another column")
        target = study.target(record._column)
        settings = study.settings
        claimed = max(1.0, settings.effort) * (1 if settings.gap else 25)
        # Enumeration, the certificates and a prerequisite may each have had a budget.
        allowance = Allowance(3 * work_limit(target.problem.refit_work, min(claimed, effort), 1))
        try:
            with np.errstate(all="ignore"):
                notes += _check_witness(record, study, target, version)
                checked = _check_lower(record, study, target, allowance)
        except TooMuchWork:
            if claimed <= effort:
                raise _failure(record, "its proof needs more work than its audit did") from None
            raise ValueError(
                f"Checking {record.name!r} would take more work than `effort={effort:g}` allows. "
                f"If you trust the file and can wait, pass `effort={claimed:g}` to `verify`."
            ) from None
        except _Refuted as error:
            raise _failure(record, str(error)) from None
        except ValueError as error:
            raise _failure(record, f"its certificate is invalid ({error})") from None
        rows[record.name] = record.lower, checked, record.upper, record.lower_method
    frame = pd.DataFrame.from_dict(
        rows, "index", columns=["lower", "checked_lower", "upper", "lower_method"]
    )
    return StabilityVerification(frame, identical, notes)


def _failure(record: CoefficientStability, reason: str) -> ValueError:
    return ValueError(
        f"The audit of {record.name!r} does not follow from the data: {reason}. "
        "Do not rely on it; run the audit again."
    )


def _check_lower(
    record: CoefficientStability, study: Study, target: Target, allowance: Allowance
) -> int:
    """Return the part of `lower` that was re-proved."""
    if target.settled():
        _require(not (record.lower or record.fractional_lower), "there is nothing to overturn")
        return 0
    checked, with_scip, weight = _proved(target, record._proof or Proof(), record.lower, allowance)
    allowed = with_scip if record.lower_method in ("scip", "enumeration") else checked
    _require(record.lower <= allowed, f"lower is {record.lower}, but only {checked} is proved")
    _check_fractional(record, study, target, weight)
    return min(checked, record.lower)


def _proved(
    target: Target, proof: Proof, claimed: int, allowance: Allowance
) -> tuple[int, int, float]:
    """The whole bound proved, the same if SCIP is believed, and the fractional one."""
    checked = with_scip = 1
    weight, n_units = 0.0, target.problem.n_units
    # Conditions without a certificate prove nothing, whatever they are.
    if any(proof.conditions):
        horizon, found = min(proof.horizon, n_units + 1), []
        for condition, certificates in zip(
            target.conditions(horizon), proof.conditions, strict=True
        ):
            units, weights = zip(
                (1, 0.0), *(check(condition, c, allowance) for c in certificates), strict=True
            )
            solved = [c.units + 1 for c in certificates if isinstance(c, Solved)]
            found.append((max(units), max([*units, *solved]), max(weights)))
        checked, with_scip = (max(1, min(horizon, *(f[i] for f in found))) for i in (0, 1))
        weight = found[0][2]
    if proof.prerequisite and target.prerequisite:
        inherited = _proved(target.prerequisite, proof.prerequisite, claimed, allowance)
        checked, with_scip = max(checked, inherited[0]), max(with_scip, inherited[1])
    sizes = range(with_scip, min(claimed, proof.enumerated))
    for size in sizes:
        allowance.spend(enumeration_work(n_units, size, target.clearing_work(size)))
    for size in sizes:
        each = target.clearing_work(size)
        for _, undecided in undecided_sets(target.clears, n_units, size, each):
            allowance.spend(len(undecided) * target.problem.refit_work)
            _require(
                all(map(target.stands, undecided)),
                f"a set of {size} overturns it, or leaves a test that cannot be computed",
            )
        checked += checked == with_scip
        with_scip += 1
    return checked, with_scip, weight


def _check_witness(
    record: CoefficientStability, study: Study, target: Target, version: int
) -> list[str]:
    """Check the full fit and the dropped set. Returns a note on any figure that is outdated."""
    _require(record.nobs == study.n_units, f"there are {study.n_units} units, not {record.nobs}")
    fit = target.problem.full_fit
    _check_estimate(record.estimate, fit.estimate, target, "estimate")
    _check_pvalue(record.pvalue, study.pvalue(record._column) if fit.identified else None)
    if record.dropped is None or record.dropped_positions is None:
        _require(record.estimate_after is record.pvalue_after is None, "it has no set")
        return []
    units: Ints = np.unique(study.unit_of_row[record.dropped_positions])
    whole = (units >= 0).all() and np.array_equal(study.positions(units), record.dropped_positions)
    _require(
        whole and len(units) == record.upper, f"its positions are not {record.upper} whole units"
    )
    labels = (encode_index(index)["labels"] for index in (record.dropped, study.labels(units)))
    _require(
        next(labels) == next(labels), "its labels are not those of its positions in these data"
    )
    verdict = target.saved_verdict(units) if len(units) else target.settled()
    if verdict is None:
        raise _Refuted(f"dropping its set of {record.upper} does not overturn the conclusion")
    _require(
        (verdict.outcome, verdict.route) == (record.outcome, record.route),
        "its set has another outcome",
    )
    _check_estimate(record.estimate_after, verdict.estimate, target, "estimate_after")
    try:
        _check_pvalue(record.pvalue_after, verdict.pvalue)
    except _Refuted:
        if version > 1 or verdict.pvalue is None:
            raise
        # Version 1 kept the columns of emptied levels in the cluster correction.
        unchanging = copy.copy(study.regression)
        unchanging.levels = Levels(len(unchanging.names))
        earlier = printed_on(unchanging, study.subsample(units))[record._column]
        _check_pvalue(record.pvalue_after, earlier.pvalue(record.value))
        return [
            f"{record.name}: rerunning the formula gives a p-value of {verdict.pvalue:.4g}, not "
            f"the {record.pvalue_after:.4g} that was saved. The bounds hold."
        ]
    return []


def _check_estimate(claimed: float | None, found: float, target: Target, name: str) -> None:
    problem = target.problem
    noise = 1e-9 * np.abs(problem.y).max() / max(np.abs(problem.regressors[:, 0]).max(), 1e-300)
    slack = noise + 1e-5 * np.nan_to_num(abs(problem.full_fit.estimate))
    close = claimed is not None and np.isclose(
        claimed, found, rtol=1e-5, atol=slack, equal_nan=True
    )
    _require(close, f"{name} is {found:.6g}, not {claimed}")


def _check_pvalue(claimed: float | None, found: float | None) -> None:
    close = claimed is found or (
        None not in (claimed, found) and np.isclose(claimed or 0, found or 0, 1e-3)
    )
    _require(close, f"a p-value is {found}, not {claimed}")


def _check_fractional(
    record: CoefficientStability, study: Study, target: Target, proved: float
) -> None:
    claims = record.fractional_lower, record.fractional_upper, record.weights
    if all(claim is None for claim in claims):
        return
    lower, upper, weights = claims
    if target.numerator is None or lower is None or upper is None or weights is None:
        raise _Refuted("its fractional bounds are incomplete or not defined")
    _require(
        0 <= lower <= proved * (1 + 1e-6),
        f"fractional_lower is {lower}, but only {proved} is proved",
    )
    live, kept = study.regression.rows, np.ones(study.n_units)
    kept[study.unit_of_row[live]] = weights[live]
    valid = ((kept >= 0) & (kept <= 1)).all() and (study.row_weights(kept) == weights).all()
    attained = valid and FractionalWitness(target.problem, *target.numerator).vanishes(
        kept, slack=100
    )
    removed = float((1 - kept).sum())
    _require(
        attained and math.isclose(removed, upper), "its weights do not attain fractional_upper"
    )
