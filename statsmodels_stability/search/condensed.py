"""Audit the sign of a large sample on a list of its rows, or on all if that falls short."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..design.arrays import Ints, identical_rows, largest
from ..design.problem import Problem
from ..models.prepared import PreparedModel
from ..proofs.conclusions.base import Conclusion
from ..proofs.conclusions.building import conclusion_about
from ..proofs.conclusions.sign import Sign
from ..proofs.listing import Listing, Rates, rates_of
from ..proofs.proof import Proof
from .interruption import keeping
from .ledger import Bounds, Wanted
from .one_coefficient import audit
from .upper.local import most_harmful

# Rows this close to mattering are listed too, so that the list also serves rounded data.
_ROOM = 0.01


# What a list of rows is given, before the audit turns to the whole sample.
LIST_EFFORT = 0.3


class Condensed(NamedTuple):
    """A list of rows, its problem, and a set of its units that overturns the sign."""

    listing: Listing
    problem: Problem
    witness: Ints


def audit_listed(
    prepared: PreparedModel,
    column: int,
    deadline: float,
    report: Callable[[int, int | None], None] | None,
    wanted: Wanted,
) -> Bounds:
    effort, gap = prepared.settings.effort, prepared.settings.gap

    def audited(conclusion: Conclusion, effort: float, start: Ints | None = None) -> Bounds:
        found = audit(conclusion, effort, gap, deadline, report, start, wanted)
        strength = None if wanted.enough else prepared.strength(column, conclusion.problem)
        return replace(found, strength=strength)

    if (condensed := condense(prepared, column)) is None:
        return audited(conclusion_about(prepared, column), effort)
    # At a fixed effort, because what follows must not depend on the budget.
    small = conclusion_about(prepared, column, condensed.problem)
    with keeping(lambda found: found and _on_whole_sample(found, condensed.listing, prepared)):
        found = audited(small, LIST_EFFORT, condensed.witness)
    listed = _on_whole_sample(found, condensed.listing, prepared)
    crosses = listed.kept is None or listed.kept.any()
    closed = found.stopped in ("exact", "gap") and listed.lower == found.lower and crosses
    decided = listed.lower >= (wanted.enough or math.inf) or listed.upper < wanted.least
    if closed or decided or found.stopped == "time_limit":
        return listed
    with keeping(lambda _: listed):
        whole = audited(conclusion_about(prepared, column), effort, listed.dropped)
    if whole.lower >= listed.lower:
        return whole
    return replace(listed, stopped="time_limit") if whole.stopped == "time_limit" else listed


def _on_whole_sample(bounds: Bounds, listing: Listing, prepared: PreparedModel) -> Bounds:
    """The same bounds in the model's own units, as far as the list is complete."""
    k, rows = listing.units, listing.rows
    weight, kept = None, None
    if prepared.protected is None and not (bounds.fractional_lower is None or bounds.kept is None):
        weight, kept = min(bounds.fractional_lower, float(k)), np.ones(prepared.n_units)
        kept[rows] = bounds.kept[: len(rows)]
        if (bounds.kept[len(rows) :] != 1).any():  # No crossing was found, so all rows must go.
            kept[:] = 0.0
    return replace(
        bounds,
        lower=min(bounds.lower, k + 1),
        checked=min(bounds.checked, k + 1),
        dropped=None if bounds.dropped is None else rows[bounds.dropped],
        fractional_lower=weight,
        kept=kept,
        proof=replace(bounds.proof or Proof(), listing=listing),
    )


def condense(prepared: PreparedModel, column: int) -> Condensed | None:
    """A small problem with the same answer, if few rows overturn the sign of many."""
    worthwhile = is_worth_condensing(*prepared.model.exog.shape)
    if not (worthwhile and (rates := rates_of(prepared, column))):
        return None
    needed = most_harmful(rates.margin, rates.first_order)[1]
    for stretch in (1.05, 1.5):
        listing = _listing(rates, math.ceil(stretch * needed) + 3)
        if not (listing and (problem := rates.problem(listing))):
            return None
        # Cones on the whole sample count identical rows once, and do better.
        columns = [problem.y, *problem.regressors.T, *problem.controls.dense.T]
        if problem.rank <= 5 and identical_rows(columns):
            return None
        # Past `units` the list proves nothing, so the answer must lie within them.
        first = largest(rates.first_order[listing.rows], listing.units)
        if Sign(problem).verdict(first):
            return Condensed(listing, problem, first)
    return None


def _listing(rates: Rates, k: int) -> Listing | None:
    longest = longest_list(len(rates.first_order), k)
    rows = rates.needed(k, _ROOM) if k < longest else None
    return None if rows is None or len(rows) > longest else Listing(k, rows)


def is_worth_condensing(n_rows: int, n_columns: int) -> bool:
    """Whether a short list of rows may be shown to hold the answer."""
    return n_rows >= max(30_000, 300 * n_columns)


def longest_list(n_rows: int, k: int) -> int:
    """A longer one is mostly ties, on which the whole sample's methods do better."""
    return min(n_rows // 4, 2000 + 20 * k)
