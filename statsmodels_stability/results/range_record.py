"""The range of one estimate at one count, and its check against the data."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .. import budgets
from ..design.arrays import Floats, Ints
from ..models.prepared import PreparedModel
from ..proofs.allowance import Allowance, TooMuchWork
from ..proofs.conclusions.building import conclusion_about
from ..proofs.lower_bound import NotProved
from ..proofs.range_end import End, check_proved_end
from ..support.process import one_thread
from .saving.provenance import Match
from .verification import check_estimate_is, check_labels, check_set, question_of, refutation


@dataclass(frozen=True, eq=False)
class RangeRecord:
    """`labels` and `positions` give the rows behind the low end, and then the high one."""

    name: str
    column: int
    contrast: Floats | None
    count: int
    estimate: float
    low: End
    high: End
    labels: tuple[pd.Index, ...]
    positions: tuple[Ints, ...]

    def given(self, whole: PreparedModel) -> "RangeRecord":
        """The record in the labels of these data."""
        units = (np.unique(whole.unit_of_row[positions]) for positions in self.positions)
        return replace(self, labels=tuple(map(whole.labels, units)))


def check_range(record: RangeRecord, match: Match, nobs: int, effort: float) -> bool:
    """Return whether its sets have other labels in these data."""
    subject = f"The range of {record.name!r}"
    try:
        prepared = question_of(match.prepared, record.name, record.column, record.contrast, 0.0)
        if nobs != prepared.n_droppable:
            raise NotProved(f"there are {prepared.n_droppable} units, not {nobs}")
        with one_thread(), np.errstate(all="ignore"):
            problem = conclusion_about(prepared, record.column).problem
            check_estimate_is(record.estimate, problem.full_fit.estimate, problem, "estimate")
            ends = zip(
                (-1, 1), (record.low, record.high), record.labels, record.positions, strict=True
            )
            for side, end, labels, positions in ends:
                units = check_set(prepared, labels, positions)
                if len(units) > record.count:
                    raise NotProved(f"a set has more than {record.count} units")
                found = problem.refit(problem.kept(units)).estimate
                check_estimate_is(end.found, found, problem, "a found end")
                allowance = Allowance(budgets.verifying_budget(problem, effort))
                check_proved_end(prepared, record.column, record.count, side, end, allowance)
    except (NotProved, TooMuchWork, ValueError) as error:
        reason = (
            "its proof needs more work than `effort` allows"
            if isinstance(error, TooMuchWork)
            else error
        )
        raise refutation(subject, reason, match.identical) from None
    pairs = zip(record.labels, record.given(match.prepared).labels, strict=True)
    return any([check_labels(subject, *pair, match) for pair in pairs])
