"""Lay out an audit's records as a table with notes."""

import math
from collections.abc import Sequence
from dataclasses import replace

from . import wording
from .finding import Finding
from .table import StabilitySummary

_WIDEST_LIST = 24


def stability_section(
    records: Sequence[Finding],
    names: Sequence[str],
    slim: bool = False,
    more: Sequence[str] = (),
    noun: str = "",
) -> StabilitySummary:
    """`noun` is the user's word for the units."""
    records, names = zip(*map(_abridged, records, names), strict=True)
    plain = [record for record in records if not record._is_wald]
    first, mixed = (plain or records)[0], len({record.value for record in plain}) > 1
    if mixed:
        first = replace(first, value=math.nan)
        names = [
            f"{n} (null {r.value:g})" if r.value and not n.endswith(f"= {r.value:g}") else n
            for n, r in zip(map(str, names), records, strict=True)
        ]
    title = f"Finite-Sample Stability: {wording.conclusion(first)}"
    title += f", dropping {wording.units(first.unit, noun)}" * (first.unit == "group")
    figure, prefix = ("coef", "F = ") if plain else ("F", "")
    rows = [[str(name), *_cells(r, prefix)] for name, r in zip(names, records, strict=True)]
    notes = [_explanation(first, slim, figure, noun)]
    notes += ['A row with "F =" is a joint test.'] * (0 < len(plain) < len(records))
    if any(r.outcome == "unidentified" and r._found is not None for r in records):
        notes.append(
            '"unidentified": the remaining rows cannot separate this coefficient from the others, '
            "which also counts as overturning it."
        )
    if any(record._is_impossible for record in records):
        notes.append('"none": provably, no set short of the whole sample overturns it.')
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
    header = ["", figure, "must drop", "suffices", "share", f"{figure} after"]
    header += ["p after"] * _has_pvalue(first) + ["exact"]
    return StabilitySummary(title, header, rows, [*notes, *more])


def _abridged(record: Finding, name: str) -> tuple[Finding, str]:
    """A joint test that is named by its many restrictions lists them in a note."""
    scope = record._scope
    if scope.is_joint and not scope.weights and name == record.name and len(name) > _WIDEST_LIST:
        shown = name[: _WIDEST_LIST - 3] + "..."
        return replace(record, _scope=scope._replace(weights=name)), shown
    return record, name


def _has_pvalue(record: Finding) -> bool:
    return record.target not in ("sign", "first_stage")


def _cells(record: Finding, prefix: str) -> list[str]:
    """`prefix` marks an F statistic among coefficients."""

    def figure(estimate: float | None, statistic: float | None) -> str:
        if estimate is None:
            return "-"
        if record._is_wald:
            return "unidentified" if statistic is None else prefix + wording.statistic(statistic)
        return "unidentified" if math.isnan(estimate) else wording.estimate(estimate)

    found, impossible = record._found, record._is_impossible
    pvalue = "-" if record.pvalue_after is None else f"{record.pvalue_after:.4f}"
    return [
        figure(record.estimate, record.statistic),
        "-" if impossible else str(record.lower),
        "none" if impossible else "not found" if found is None else str(found),
        "-" if found is None else wording.share(found, record.nobs) + " (f)" * record._is_fragile,
        "-" if found is None else figure(record.estimate_after, record.statistic_after),
        *[pvalue] * _has_pvalue(record),
        "yes" if record.exact or impossible else "no",
    ]


def _typical_note(records: Sequence[Finding], names: Sequence[str]) -> list[str]:
    pairs = zip(names, map(wording.typical, records), strict=True)
    listed = "; ".join(f"{name} {counts}" for name, counts in pairs if counts)
    note = f"Typical count for a result as strong in well-behaved data (90% range): {listed}."
    if any(record._is_fragile for record in records):
        note += " (f): unusually fragile, since fewer suffice."
    return [note] * bool(listed)


def _explanation(record: Finding, slim: bool, figure: str, noun: str) -> str:
    question = wording.question(record, noun)
    if slim:
        return f'{question} At least "must drop" (proved), at most "suffices".'
    return (
        f'{question} It is proved that no set smaller than "must drop" can. A set of "suffices" '
        f"{wording.units(record.unit, noun)}, that share of the sample, does: "
        f'refitting without it gives "{figure} after". '
        "The answer is exact when the two counts meet."
    )
