"""Re-prove an audit's bounds from the data. No search runs, and no solver is loaded."""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .. import budgets
from ..design.arrays import Floats, Ints
from ..design.inference.levels import Levels
from ..design.problem import Problem
from ..models.contrasts import passes_for_coefficient
from ..models.prepared import PreparedModel
from ..models.questions import asking
from ..models.rerun_notes import held_as_fitted
from ..proofs.allowance import Allowance, TooMuchWork
from ..proofs.certificate import InvalidCertificate
from ..proofs.conclusions.base import Conclusion
from ..proofs.conclusions.building import conclusion_about
from ..proofs.listing import Listing
from ..proofs.lower_bound import LowerBound, NotProved
from ..proofs.proof import Proof
from ..proofs.replay import conclusion_of, replay
from ..report import wording
from ..report.finding import Scope
from .coefficient_stability import CoefficientStability
from .reported import reported_estimate, reported_outcome
from .saving.labels import label_texts, same_labels
from .saving.provenance import Match


class StabilityVerification:
    """The report of `StabilityResults.verify`. It is true, since a bound that fails raises.

    Attributes
    ----------
    complete : bool
        Whether every lower bound was re-proved in full. False if one rests on SCIP's search.
    identical_data : bool
        Whether the data match bit for bit, and not just to rounding.
    """

    _notes: Sequence[str] = ()  # A report that release 0.1.0 pickled has none.

    def __init__(
        self, frame: pd.DataFrame, identical_data: bool, notes: Iterable[str] = ()
    ) -> None:
        self._frame, self._notes = frame, list(notes)
        self.complete = "lower" not in frame or bool((frame.checked_lower == frame.lower).all())
        self.identical_data = identical_data

    def summary_frame(self) -> pd.DataFrame:
        """The bounds beside what was checked.

        Returns
        -------
        DataFrame
            For each coefficient: `lower`, `checked_lower`, `upper` and `lower_method`. For a
            range, its own frame.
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


def _require(holds: Any, otherwise: str) -> None:
    if not holds:
        raise NotProved(otherwise)


def verify(
    records: Sequence[CoefficientStability], match: Match, version: int, effort: float
) -> StabilityVerification:
    whole, identical, rows, notes = match.prepared, match.identical, {}, []
    whole.steady_doubt, kind = version >= 4, LowerBound
    if version < 4:
        from ..proofs.legacy.lower_bound import EarlierLowerBound as kind

    def failure(record: CoefficientStability, reason: str) -> ValueError:
        return refutation(f"The audit of {record.name!r}", reason, identical)

    for record in records:
        try:
            prepared = question_of(
                whole, record.name, record._column, record._contrast, record.value
            )
            proof = record._proof or Proof()
            with np.errstate(all="ignore"):
                about = conclusion_of(prepared, record._column, proof)
        except NotProved as error:
            raise failure(record, str(error)) from None
        except InvalidCertificate as error:
            raise failure(record, f"its certificate is invalid ({error})") from None
        conclusion = conclusion_about(prepared, record._column) if proof.unprotected else about
        settings = prepared.settings
        claimed = max(1.0, settings.effort) * (1 if settings.gap else budgets.EXACT_EFFORT)
        is_exhausted = conclusion.is_exhaustive and record.lower <= budgets.EXHAUSTED_UNITS
        claimed *= budgets.EXHAUSTIVE_EFFORT if is_exhausted else 1
        allowance = Allowance(budgets.verifying_budget(conclusion.problem, min(claimed, effort)))
        try:
            with np.errstate(all="ignore"):
                notes += _check_witness(record, prepared, conclusion, version)
                checked = _check_lower(record, prepared, kind(about, allowance), identical)
        except TooMuchWork:
            if claimed <= effort:
                raise failure(record, "its proof needs more work than its audit did") from None
            raise ValueError(
                f"Checking {record.name!r} would take more work than `effort={effort:g}` allows. "
                f"If you trust the file and can wait, pass `effort={claimed:g}` to `verify`."
            ) from None
        except NotProved as error:
            raise failure(record, str(error)) from None
        except ValueError as error:
            raise failure(record, f"its certificate is invalid ({error})") from None
        rows[record.name] = record.lower, checked, record.upper, record.lower_method
    frame = pd.DataFrame.from_dict(
        rows, "index", columns=["lower", "checked_lower", "upper", "lower_method"]
    )
    shown = [record._given(whole) for record in records]
    asked: dict[str, list[str]] = {}
    for record in shown:
        asked.setdefault(wording.question(record), []).append(record.name)
    questions = [f"{', '.join(names)}: {question}" for question, names in asked.items()]
    scopes = {record.name: record._scope for record in shown}
    moved = [
        check_labels(f"The audit of {record.name!r}", record.dropped, own.dropped, match)
        for record, own in zip(records, shown, strict=True)
        if record.dropped is not None
    ]
    notes = [*questions, *data_notes(whole, scopes, any(moved)), *notes]
    return StabilityVerification(frame, identical, notes)


def data_notes(whole: PreparedModel, scopes: dict[str, Scope], relabelled: bool) -> list[str]:
    """What a report must say about the question and the data, whatever the file says."""
    unit = "group" if whole.grouping else "row"
    notes = wording.scope_notes(unit, scopes) + held_as_fitted(whole.model.held)
    if whole.protected is not None and not next(iter(scopes.values())).protected_groups:
        labels = label_texts(whole.labels(np.flatnonzero(whole.protected)[:11]))
        notes.append(f"Protected: {', '.join(labels[:10])}{', ...' * (len(labels) > 10)}.")
    if relabelled:
        notes.append(f"The {unit}s have other labels than in the file. The sets now have yours.")
    return notes


def check_labels(subject: str, saved: pd.Index, own: pd.Index, match: Match) -> bool:
    """Return whether a set's labels differ from those of its positions, as another index may."""
    if same_labels(saved, own):
        return False
    if match.relabelled is False:
        raise refutation(subject, "its labels are not those of its positions", True)
    known = match.prepared.model.labels.to_flat_index()
    if match.relabelled is None and saved.to_flat_index().isin(known).all():
        raise ValueError(
            f"{subject} names labels that these data have on other rows, and its file does not "
            "say whether it had another index. Fit the data with the index of the audit."
        )
    return True


def question_of(
    whole: PreparedModel, name: str, column: int, contrast: Floats | None, value: float
) -> PreparedModel:
    """The prepared model in which `column` is the coefficient or contrast that was saved."""
    names = whole.model.names
    _require(column in range(len(names)), "it names another column")
    if contrast is None:
        _require(names[column] == name and value == whole.settings.value, "it names another column")
        stageless = whole.settings.threshold is not None and column not in whole.roles.endogenous
        _require(not stageless, "it has no first stage")
        return asking(whole, name, column, contrast, value)
    is_joint = contrast.ndim == 2
    fits = contrast.shape[is_joint:] == (len(names) + is_joint,) and np.isfinite(contrast).all()
    target = whole.settings.target
    _require(
        target == "significance" and not value if is_joint else target != "first_stage",
        "its contrast does not fit its target",
    )
    _require(fits and (is_joint or contrast[column]), "its contrast does not fit the model")
    _require(
        not passes_for_coefficient(name, contrast, names), "its contrast has a coefficient's name"
    )
    prepared = asking(whole, name, column, contrast, value)
    _require(getattr(prepared.model, "column", None) == column, "it names another column")
    return prepared


def check_set(prepared: PreparedModel, labels: pd.Index, positions: Ints) -> Ints:
    """The units at these positions, if they are whole, may be dropped and have a label each."""
    units: Ints = np.unique(prepared.unit_of_row[positions])
    whole = (units >= 0).all() and np.array_equal(prepared.positions(units), positions)
    _require(
        whole and len(units) == len(labels), f"its positions are not {len(labels)} whole units"
    )
    protected = prepared.protected is not None and prepared.protected[units].any()
    _require(not protected, "its set holds a protected unit")
    return units


def _listing(record: CoefficientStability) -> Listing | None:
    """The list of rows on which its set is judged."""
    return record._proof.listing if record._proof and not record._proof.unprotected else None


def refutation(subject: str, reason: object, identical: bool) -> ValueError:
    remedy = "Do not rely on it; run it again."
    if not identical:
        remedy = "These data match its own only to rounding, so try the unrounded data first."
    return ValueError(f"{subject} does not follow from the data: {reason}. {remedy}")


def _check_lower(
    record: CoefficientStability,
    prepared: PreparedModel,
    empty: LowerBound,
    identical: bool,
) -> int:
    """Return the part of `lower` that was re-proved."""
    if (conclusion := empty.conclusion).settled():
        _require(not (record.lower or record.fractional_lower), "there is nothing to overturn")
        return 0
    proof = record._proof or Proof()
    proved = replay(empty, proof, record.lower)
    allowed = proved.units if record.lower_method in ("scip", "enumeration") else proved.checked
    _require(not proof.unprotected or record.weights is None, "it has weights for another question")
    _require(record.lower <= allowed, f"lower is {record.lower}, but only {allowed} is proved")
    # Rounded data move a fractional bound in its last digits.
    _check_fractional(record, prepared, conclusion, proved.weight, 1 if identical else 300)
    return min(proved.checked, record.lower)


def _check_witness(
    record: CoefficientStability, prepared: PreparedModel, conclusion: Conclusion, version: int
) -> list[str]:
    """Check the full fit and the dropped set. Returns a note on any figure that is outdated."""
    _require(
        record.nobs == prepared.n_droppable,
        f"there are {prepared.n_droppable} units, not {record.nobs}",
    )
    fit = conclusion.problem.full_fit
    column, settled = record._column, conclusion.settled()
    identified = fit.identified and not (settled and settled.outcome == "unidentified")
    about = (
        prepared.whole.problem(column)
        if prepared.whole and record.threshold
        else conclusion.problem
    )
    check_estimate_is(
        record.estimate, reported_estimate(prepared, column, fit.estimate), about, "estimate"
    )
    _check_pvalue(record.pvalue, prepared.pvalue(column) if identified else None)
    _check_statistic(record.statistic, prepared.statistic(column))
    if record._strength:
        strength = prepared.strength(record._column, conclusion.problem)
        _require(strength and strength.is_close(record._strength), "it has another strength")
    if record.dropped is None or record.dropped_positions is None:
        _require(
            record.estimate_after is record.pvalue_after is record.statistic_after is None,
            "it has no set",
        )
        return []
    units = check_set(prepared, record.dropped, record.dropped_positions)
    _require(len(units) == record.upper, f"its positions are not {record.upper} whole units")
    places = listing.places(units) if (listing := _listing(record)) else units
    verdict = conclusion.saved_verdict(places) if len(units) else conclusion.settled()
    if verdict is None:
        raise NotProved(f"dropping its set of {record.upper} does not overturn the conclusion")
    _require(
        (reported_outcome(prepared, verdict.outcome), verdict.route)
        == (record.outcome, record.route),
        "its set has another outcome",
    )
    after = reported_estimate(prepared, column, verdict.estimate, units)
    check_estimate_is(record.estimate_after, after, about, "estimate_after")
    _check_statistic(record.statistic_after, verdict.statistic)
    try:
        _check_pvalue(record.pvalue_after, verdict.pvalue)
    except NotProved:
        if version > 1 or verdict.pvalue is None:
            raise
        # Version 1 kept the columns of emptied levels in the cluster correction.
        unchanging = copy.copy(prepared.model)
        unchanging.levels = Levels(len(unchanging.names))
        earlier = unchanging.printed_on(prepared.subsample(units))[record._column]
        _check_pvalue(record.pvalue_after, earlier.pvalue(record.value))
        return [
            f"{record.name}: rerunning the formula gives a p-value of {verdict.pvalue:.4g}, not "
            f"the {record.pvalue_after:.4g} that was saved. The bounds hold."
        ]
    return []


def check_estimate_is(claimed: float | None, found: float, problem: Problem, name: str) -> None:
    noise = 1e-9 * np.abs(problem.y).max() / max(np.abs(problem.regressors[:, 0]).max(), 1e-300)
    slack = noise + 1e-4 * np.nan_to_num(abs(problem.full_fit.estimate))
    close = claimed is not None and np.isclose(
        claimed, found, rtol=1e-4, atol=slack, equal_nan=True
    )
    _require(close, f"{name} is {found:.6g}, not {claimed}")


def _check_pvalue(claimed: float | None, found: float | None) -> None:
    close = claimed is found or (
        None not in (claimed, found) and np.isclose(claimed or 0, found or 0, 1e-3)
    )
    _require(close, f"a p-value is {found}, not {claimed}")


def _check_statistic(claimed: float | None, found: float | None) -> None:
    """A file before version 4 has none."""
    close = claimed is None or (
        found is not None and math.isclose(claimed, found, rel_tol=1e-3, abs_tol=1e-3)
    )
    # Past this size it is rounding over rounding.
    perfect = min(abs(claimed or 0), abs(found or 0)) > 1e6
    _require(close or perfect, f"a statistic is {found}, not {claimed}")


def _check_fractional(
    record: CoefficientStability,
    prepared: PreparedModel,
    conclusion: Conclusion,
    proved: float,
    slack: float,
) -> None:
    claims = record.fractional_lower, record.fractional_upper, record.weights
    if all(claim is None for claim in claims):
        return
    lower, upper, weights = claims
    if conclusion.numerator is None or lower is None or upper is None or weights is None:
        raise NotProved("its fractional bounds are incomplete or not defined")
    _require(
        0 <= lower <= proved * (1 + 1e-6 * slack),
        f"fractional_lower is {lower}, but only {proved} is proved",
    )
    rows = np.flatnonzero(weights != 1)
    units, kept = prepared.unit_of_row[rows], np.ones(prepared.n_units)
    kept[units[units >= 0]] = weights[rows[units >= 0]]
    shares = weights[rows]
    valid = ((shares >= 0) & (shares <= 1)).all() and (prepared.row_weights(kept) == weights).all()
    units = np.unique(units[units >= 0])
    removed = float((1 - kept[units]).sum())
    if listing := _listing(record):
        shares, anything = kept[units], kept.any()
        kept = np.full(conclusion.problem.n_units, float(anything))
        if anything:
            kept[listing.places(units)] = shares
    attained = valid and conclusion.numerator.vanishes(kept, 100 * slack**1.2)
    _require(
        attained and math.isclose(removed, upper), "its weights do not attain fractional_upper"
    )
