"""Turn the bounds on a coefficient into its record, with notes on anything unusual."""

import math

import numpy as np

from ..design.arrays import Ints
from ..models.prepared import PreparedModel
from ..models.questions import Question
from ..models.rerun_notes import held_as_fitted
from ..proofs.range_end import End
from ..report.finding import Scope
from ..report.wording import MISTAKEN_ERRORS, protection
from ..search.ledger import Bounds
from ..support.refusal import refusing
from .coefficient_stability import CoefficientStability
from .range_record import RangeRecord
from .reported import reported_estimate, reported_outcome
from .scope import scope_of
from .small_levels import small_level_notes


def rerun_notes(prepared: PreparedModel, dropped: Ints, identified: bool) -> list[str]:
    with refusing():
        return prepared.model.rerun_notes(prepared.subsample(dropped), identified)


def model_notes(prepared: PreparedModel) -> list[str]:
    return [*held_as_fitted(prepared.model.held), *prepared.model.remarks]


def range_notes(prepared: PreparedModel, records: list[RangeRecord]) -> list[str]:
    sets = {end.dropped.tobytes(): end.dropped for r in records for end in (r.low, r.high)}
    notes = [note for s in sets.values() if len(s) for note in rerun_notes(prepared, s, True)]
    notes = [note.replace("This set", "A set that was found") for note in notes]
    return list(dict.fromkeys([*model_notes(prepared), *notes]))


def build_ranges(
    question: Question, counts: list[int], estimate: float, lows: list[End], highs: list[End]
) -> list[RangeRecord]:
    prepared, column = question
    return [
        RangeRecord(
            question.name,
            column,
            question.contrast,
            count,
            estimate,
            low,
            high,
            tuple(prepared.labels(end.dropped) for end in (low, high)),
            tuple(prepared.positions(end.dropped) for end in (low, high)),
        )
        for count, low, high in zip(counts, lows, highs, strict=True)
    ]


def build_record(question: Question, bounds: Bounds) -> CoefficientStability:
    prepared, column = question
    settings, dropped, verdict = prepared.settings, bounds.dropped, bounds.verdict
    name = prepared.model.names[column]
    fitted = float(prepared.model.params[column])
    agrees = prepared.model.agrees(column, fitted, bounds.estimate)
    scope = scope_of(prepared, name, question.contrast)
    # An iterative demeaner stops a little short, which is no loss worth a note.
    disputed = not prepared.model.agrees(column, fitted, bounds.estimate, 1e-4)
    disputed &= not prepared.cutoff.restrictions
    return CoefficientStability(
        name=name,
        target=(prepared.whole or prepared).settings.target,
        value=settings.value,
        alpha=settings.alpha,
        threshold=settings.threshold,
        estimate=reported_estimate(prepared, column, fitted if agrees else bounds.estimate),
        nobs=prepared.n_droppable,
        unit="group" if prepared.grouping else "row",
        lower=min(int(bounds.lower), prepared.n_droppable + 1),
        upper=None if dropped is None else len(dropped),
        fractional_lower=bounds.fractional_lower,
        fractional_upper=None if bounds.kept is None else float(np.sum(1 - bounds.kept)),
        weights=None if bounds.kept is None else prepared.row_weights(bounds.kept),
        dropped=None if dropped is None else prepared.labels(dropped),
        dropped_positions=None if dropped is None else prepared.positions(dropped),
        outcome=verdict and reported_outcome(prepared, verdict.outcome),
        route=verdict.route if verdict else None,
        estimate_after=verdict and reported_estimate(prepared, column, verdict.estimate, dropped),
        pvalue=prepared.pvalue(column) if not math.isnan(bounds.estimate) else None,
        pvalue_after=verdict.pvalue if verdict else None,
        statistic=prepared.statistic(column) if not math.isnan(bounds.estimate) else None,
        statistic_after=verdict.statistic if verdict else None,
        lower_method=bounds.lower_method,
        upper_method=bounds.upper_method,
        stopped=bounds.stopped,
        note=" ".join(_notes(prepared, column, bounds, scope, fitted if disputed else None)),
        _scope=scope,
        _strength=bounds.strength,
        _column=column,
        _proof=bounds.proof,
        _prepared=prepared,
        _contrast=question.contrast,
    )


def _notes(
    prepared: PreparedModel, column: int, bounds: Bounds, scope: Scope, disputed: float | None
) -> list[str]:
    if math.isnan(bounds.estimate):
        return ["Not identified on the full sample, so there is no conclusion to overturn."]
    notes = []
    settings, cutoff = prepared.settings, prepared.cutoff
    if (
        settings.target == "significance"
        and cutoff.rejects(prepared.printed[column], settings.value) is False
    ):
        notes.append(
            "Not significant on the full sample, so audited for becoming significant."
            if cutoff.threshold is None
            else f"F is below {cutoff.threshold:g} on the full sample, so audited for reaching it."
        )
    if bounds.lower == 0:
        notes.append(f"The estimate is already at {prepared.settings.value:g}.")
    elif bounds.lower == 1 and bounds.stopped != "exact":
        notes.append("No lower bound above 1 was proved.")
    if bounds.verdict is None:
        everything = bounds.lower > prepared.n_droppable
        notes.append("No set can overturn it." if everything else "No overturning set was found.")
    elif bounds.dropped is not None and 1 < len(bounds.dropped) == prepared.n_units:
        proved = bounds.lower == prepared.n_units
        notes.append(
            f"No set short of the whole sample {'overturns it' if proved else 'was found'}."
        )
    elif bounds.verdict.outcome == "unidentified":
        notes.append("This set only ends identification. Use `protect=` to ask about the rest.")
    if scope.protected:
        notes.append(protection("group" if prepared.grouping else "row", scope))
    if bounds.verdict and bounds.dropped is not None and len(bounds.dropped):
        notes += rerun_notes(prepared, bounds.dropped, bounds.verdict.outcome != "unidentified")
    notes += model_notes(prepared)
    if bounds.obstacle and bounds.stopped != "exact" and bounds.lower <= prepared.n_droppable:
        notes.append(bounds.obstacle)
    notes += small_level_notes(prepared, bounds)
    if bounds.verdict and bounds.verdict.route:
        notes.append(f"The dropped set acts through the {bounds.verdict.route}.")
    if len(prepared.roles.endogenous) > 1:
        names = ", ".join(prepared.model.names[column] for column in prepared.roles.endogenous)
        notes.append(f"Treated as endogenous, since the instruments lack them: {names}.")
    if disputed is not None:
        notes.append(
            f"{prepared.model.library} reports {disputed:.4g}, so it lost precision to the "
            "scales of the columns. The audit uses its own estimate."
        )
    if (error := prepared.textbook_error(column)) is not None:
        notes.append(
            f"{MISTAKEN_ERRORS} The audit follows its standard error of "
            f"{prepared.printed[column].error:.4g}; the right one is {error:.4g}."
        )
    if bounds.stopped == "time_limit":
        notes.append("The time limit ended the search; the bounds are valid.")
    if bounds.stopped == "interrupted":
        notes.append("The search was interrupted; the bounds are valid.")
    return notes
