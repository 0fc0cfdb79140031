"""Say when small levels of a fixed effect are the likely cause of a wide gap."""

import numpy as np

from ..models.prepared import PreparedModel
from ..search.ledger import Bounds


def small_level_notes(prepared: PreparedModel, bounds: Bounds) -> list[str]:
    """The largest set is followed exactly, so only the others can be at fault."""
    model, unit = prepared.model, "group" if prepared.grouping else "row"
    if model.effects is None or not max(3 * bounds.lower, 4) <= bounds.upper < np.inf:
        return []
    units = prepared.unit_of_row
    kept = (
        np.zeros(len(units), dtype=bool)
        if prepared.protected is None
        else prepared.protected[units]
    )
    sets = sorted(zip(model.effect_names, model.effects.T, strict=False), key=lambda s: -s[1].max())
    limit = max(3 * bounds.lower, 10)
    for name, codes in sets[1:]:
        holders = np.bincount(np.unique(codes * prepared.n_units + units) // prepared.n_units)
        small = (holders > 1) & (holders <= limit) & (np.bincount(codes, kept) == 0)
        if count := int(small.sum()):
            cause = (
                "The bounds are far apart, probably because the proof must allow for emptying a "
                f"level of {name!r}: {count:,} {'has' if count == 1 else 'have'} at most {limit:,} "
                f"{unit}s, and the smallest has {holders[small].min():,}."
            )
            rows = int(small[codes].sum())
            remedy = f" With those {rows:,} rows in `protect=`, it need not."
            return [cause + remedy * (10 * rows <= len(codes))]
    return []
