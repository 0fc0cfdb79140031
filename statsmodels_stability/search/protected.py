"""Audit a question, and borrow the bound that it has without protection where that is higher."""

import math
from collections.abc import Callable
from dataclasses import replace

from ..models.prepared import PreparedModel
from .condensed import audit_listed
from .interruption import keeping
from .ledger import ANY, Bounds, Wanted


def audit_column(
    prepared: PreparedModel,
    column: int,
    deadline: float,
    report: Callable[[int, int | None], None] | None = None,
    wanted: Wanted = ANY,
) -> Bounds:
    own = audit_listed(prepared, column, deadline, report, wanted)
    least = max(own.lower + 1, wanted.least)
    room = least <= min(own.upper, wanted.enough or math.inf)
    if prepared.protected is None or not room or own.stopped == "time_limit":
        return own
    # Its searches take another path, and may get further although they face more sets.
    with keeping(lambda _: own):
        wanted = wanted._replace(least=least)
        free = audit_listed(prepared.unprotected(), column, deadline, None, wanted)
    stopped = "time_limit" if free.stopped == "time_limit" else own.stopped
    if not (free.proof and own.lower < free.lower <= own.upper):
        return replace(own, stopped=stopped)
    if free.lower >= (1 - prepared.settings.gap) * own.upper:
        stopped = "exact" if free.lower == own.upper else "gap"
    return replace(
        own,
        lower=free.lower,
        checked=free.checked,
        lower_method=free.lower_method,
        proof=replace(free.proof, unprotected=True),
        obstacle="",
        stopped=stopped,
    )
