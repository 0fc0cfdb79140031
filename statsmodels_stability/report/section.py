"""Lay out an audit's records as a table with notes."""

import math
from collections.abc import Sequence
from dataclasses import replace

from . import wording
from .finding import Finding
from .table import StabilitySummary

_HEADER = ["", "coef", "must drop", "suffices", "share", "coef after", "exact"]


def stability_section(
    records: Sequence[Finding], names: Sequence[str], slim: bool = False, more: Sequence[str] = ()
) -> StabilitySummary:
    first, mixed = records[0], len({record.value for record in records}) > 1
    if mixed:
        first = replace(first, value=math.nan)
        names = [
            f"{n} (null {r.value:g})" if r.value and not n.endswith(f"= {r.value:g}") else n
            for n, r in zip(map(str, names), records, strict=True)
        ]
    title = f"Finite-Sample Stability: {wording.conclusion(first)}"
    title += ", dropping groups" if first.unit == "group" else ""
    rows = [[str(name), *_cells(record)] for name, record in zip(names, records, strict=True)]
    notes = [_explanation(first, slim)]
    if any(record.outcome == "unidentified" for record in records):
        notes.append(
            '"unidentified": the remaining rows cannot separate this coefficient from the others, '
            "which also counts as overturning it."
        )
    notes += _typical_note(records, names)
    scopes = {str(name): record._scope for name, record in zip(names, records, strict=True)}
    notes += (derived := wording.scope_notes(first.unit, scopes))
    shared: dict[str, list[str]] = {}
    for name, record in zip(names, records, strict=True):
        own = record.note
        for said in derived:
            own = own.replace(said, "")
        if own := " ".join(own.split()):
            shared.setdefault(own, []).append(str(name))
    notes += [f"{', '.join(affected)}: {note}" for note, affected in shared.items()]
    header = _HEADER if first.target == "sign" else [*_HEADER[:-1], "p after", _HEADER[-1]]
    return StabilitySummary(title, header, rows, [*notes, *more])


def _cells(record: Finding) -> list[str]:
    def coefficient(value: float | None) -> str:
        if value is None:
            return "-"
        return "unidentified" if math.isnan(value) else wording.estimate(value)

    impossible = record.lower > record.nobs
    pvalue = "-" if record.pvalue_after is None else f"{record.pvalue_after:.4f}"
    return [
        coefficient(record.estimate),
        "-" if impossible else str(record.lower),
        "none" if impossible else "not found" if record.upper is None else str(record.upper),
        "-"
        if record.upper is None
        else wording.share(record.upper, record.nobs) + " (f)" * record._is_fragile,
        coefficient(record.estimate_after),
        *([] if record.target == "sign" else [pvalue]),
        "yes" if record.exact or impossible else "no",
    ]


def _typical_note(records: Sequence[Finding], names: Sequence[str]) -> list[str]:
    pairs = zip(names, map(wording.typical, records), strict=True)
    listed = "; ".join(f"{name} {counts}" for name, counts in pairs if counts)
    note = f"Typical count for a result as strong in well-behaved data (90% range): {listed}."
    if any(record._is_fragile for record in records):
        note += " (f): unusually fragile, since fewer suffice."
    return [note] * bool(listed)


def _explanation(record: Finding, slim: bool) -> str:
    question = wording.question(record)
    if slim:
        return f'{question} At least "must drop" (proved), at most "suffices".'
    return (
        f'{question} It is proved that no set smaller than "must drop" can. A set of "suffices" '
        f"{wording.units(record)}, that share of the sample, does: refitting without it gives "
        '"coef after". The answer is exact when the two counts meet.'
    )
