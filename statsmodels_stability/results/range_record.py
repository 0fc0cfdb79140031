"""The range of one estimate at one count, and its check against the data."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .. import costs
from ..design.arrays import Floats, Ints
from ..models.prepared import PreparedModel
from ..proofs.allowance import Allowance, TooMuchWork
from ..proofs.conclusions.building import conclusion_about
from ..proofs.lower_bound import NotProved
from ..proofs.range_end import End, check_proved_end
from ..support.process import one_thread
from .verification import check_estimate_is, check_set, question_of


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


def check_range(record: RangeRecord, whole: PreparedModel, nobs: int, effort: float) -> None:
    try:
        prepared = question_of(whole, record.name, record.column, record.contrast, 0.0)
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
                allowance = Allowance(costs.verifying_budget(problem, effort))
                check_proved_end(problem, record.count, side, end, allowance)
    except (NotProved, TooMuchWork, ValueError) as error:
        reason = (
            "its proof needs more work than `effort` allows"
            if isinstance(error, TooMuchWork)
            else error
        )
        raise ValueError(
            f"The range of {record.name!r} does not follow from the data: {reason}. "
            "Do not rely on it; compute the range again."
        ) from None
