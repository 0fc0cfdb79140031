"""Choose the rows to which the audit of a sign is confined, and carry its bounds back."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import costs
from ..design.arrays import largest
from ..design.problem import Problem
from ..models.prepared import PreparedModel
from ..proofs.certificates import Listing, Proof
from ..proofs.checkers.listing import Rates, rates_of
from ..proofs.conclusions.sign import Sign
from .ledger import Bounds
from .upper.local import first_order_count

# Rows this close to mattering are listed too, so that the list also serves rounded data.
_ROOM = 0.01


class Condensed(NamedTuple):
    listing: Listing
    problem: Problem

    def on_whole_sample(self, bounds: Bounds, prepared: PreparedModel) -> Bounds:
        """The same bounds in the model's own units, as far as the list is complete."""
        k, rows = self.listing.units, self.listing.rows
        weight, kept = None, None
        if prepared.protected is None and bounds.fractional_lower is not None:
            weight = min(bounds.fractional_lower, float(k))
        if prepared.protected is None and bounds.kept is not None:
            kept = np.ones(prepared.n_units)
            kept[rows] = bounds.kept[: len(rows)]
        return replace(
            bounds,
            lower=min(bounds.lower, k + 1),
            dropped=None if bounds.dropped is None else rows[bounds.dropped],
            fractional_lower=weight,
            kept=kept,
            proof=replace(bounds.proof or Proof(), listing=self.listing),
        )


def condense(prepared: PreparedModel, column: int) -> Condensed | None:
    """A small problem with the same answer, if few rows overturn the sign of many."""
    if not costs.is_worth_condensing(*prepared.model.exog.shape):
        return None
    rates = rates_of(prepared, column)
    if rates is None:
        return None
    k = first_order_count(rates.margin, rates.first_order)
    for stretch in (1.05, 1.5):
        if (found := _listed(rates, math.ceil(stretch * k) + 3)) is None:
            return None
        # Past `units` the list proves nothing, so the answer must lie within them.
        first = largest(rates.first_order[found.listing.rows], found.listing.units)
        if Sign(found.problem).verdict(first):
            return found
    return None


def _listed(rates: Rates, k: int) -> Condensed | None:
    longest = costs.longest_list(len(rates.first_order))
    rows = rates.needed(k, _ROOM) if k < longest else None
    if rows is None or len(rows) > longest:
        return None
    listing = Listing(k, rows)
    problem = rates.problem(listing)
    return Condensed(listing, problem) if problem else None
