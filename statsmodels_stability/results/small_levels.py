"""Say when small levels of a fixed effect are the likely cause of a wide gap."""

import re
from collections.abc import Iterator

import numpy as np

from ..design.arrays import Ints, Mask
from ..design.controls.dummies import LEAST_BLOCK, dummy_families, dummy_supports, row_patterns
from ..models.fitted import FittedModel
from ..models.prepared import PreparedModel
from ..search.ledger import Bounds


def small_level_notes(prepared: PreparedModel, bounds: Bounds) -> list[str]:
    if bounds.dropped is None or bounds.upper < max(3 * bounds.lower, 4):
        return []
    model, unit = (prepared.whole or prepared).model, "group" if prepared.grouping else "row"
    units = prepared.unit_of_row[model.rows]
    kept = np.zeros(len(units)) if prepared.protected is None else prepared.protected[units]
    limit = max(3 * bounds.lower, 10)
    for name, codes in _suspects(model):
        holders = np.bincount(np.unique(codes * prepared.n_units + units) // prepared.n_units)
        can_empty = (holders > 1) & (np.bincount(codes, kept) == 0)
        small = can_empty & (holders <= limit)
        if count := int(small.sum()):
            cause = (
                "The bounds are far apart, probably because the proof must allow for emptying a "
                f"level of {name}: {count:,} {'has' if count == 1 else 'have'} at most {limit:,} "
                f"{unit}s, and the smallest has {holders[small].min():,}."
            )
            protected = np.isin(units, units[small[codes]])
            if 10 * protected.sum() > len(codes):
                return [cause]
            left = holders[can_empty & (np.bincount(codes, protected) == 0)]
            return [cause + _remedy(unit, units, protected, left, bounds.dropped)]
    return []


def _remedy(unit: str, units: Ints, protected: Mask, left: Ints, dropped: Ints) -> str:
    """Only what is certain. The bound that protection gives would take a second audit."""
    count = len(np.unique(units[protected]))
    gain = f"the next smallest has {left.min():,}" if len(left) else "no larger one can be emptied"
    shared = int(np.isin(dropped, units[protected]).sum())
    answer = "may rise too" if shared else f"stays at most {len(dropped):,}"
    return (
        f" With their {count:,} {unit}s in `protect=`, {gain}. The set that was found has "
        f"{shared or 'none'} of those, so the answer {answer}."
    )


def _suspects(model: FittedModel) -> list[tuple[str, Ints]]:
    """Each set of effects by name, but for a largest one whose means are followed exactly."""
    absorbed = [] if model.effects is None else list(model.effects.T)
    sets = [*zip(map(repr, model.effect_names), absorbed, strict=False), *_in_columns(model)]
    sets.sort(key=lambda named: -named[1].max())
    is_followed = bool(sets) and (model.effects is not None or sets[0][1].max() >= LEAST_BLOCK)
    return sets[1:] if is_followed else sets


def _in_columns(model: FittedModel) -> Iterator[tuple[str, Ints]]:
    """A formula names a term's columns alike but for brackets. Other dummies go by their values."""
    exog = model.live(model.exog)
    terms: dict[str, list[int]] = {}
    for column, name in enumerate(model.names):
        terms.setdefault(re.sub(r"\[[^\[\]]*\](?=:|$)", "", name), []).append(column)
    loose = [columns[0] for columns in terms.values() if len(columns) == 1]
    for family in dummy_families(dummy_supports(exog[:, loose]), len(exog)):
        columns = sorted(loose[place] for place in family)
        first, last = model.names[columns[0]], model.names[columns[-1]]
        if len(columns) > 1:
            yield f"the dummies from {first!r} to {last!r}", row_patterns(exog[:, columns])[1]
    for term, columns in terms.items():
        if len(columns) > 1:
            firsts, codes = row_patterns(exog[:, columns])
            if len(firsts) <= len(columns) + 1:
                yield repr(term), codes
