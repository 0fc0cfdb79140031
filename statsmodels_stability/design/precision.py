"""Refuse a problem in which double precision cannot tell a real quantity from zero."""

from dataclasses import replace

import numpy as np

from .problem import Problem

_MOST_CANCELLATION = 1e10


def check_precision(problem: Problem, name: str) -> None:
    with np.errstate(all="ignore"):
        try:
            failed = np.isnan(problem.full_fit.excess)
        except np.linalg.LinAlgError:
            failed = True
    if failed:
        raise ValueError(
            f"The audit of {name!r} would overflow or underflow: a column, the weights or `value` "
            "is beyond 1e130 in size, or below 1e-130. Rescale it, and fit again."
        )
    if problem.cancellation > _MOST_CANCELLATION or _is_swamped(problem):
        raise ValueError(
            f"Too few digits are left to audit {name!r}: some columns nearly cancel, or a few "
            "values dwarf the rest. Look for missing-value codes such as 1e15, centre columns "
            "with a large offset, drop nearly collinear ones, and fit again."
        )


def _is_swamped(problem: Problem) -> bool:
    """Whether something counts as zero only because a few huge rows set the scale.

    Scaling rows changes no exact dependence, so one that evening them out removes is false.
    """
    span, vanished = problem.controls, np.isinf(problem.lengths)
    if span.basis.vectors.shape[1] == span.dense.shape[1] and not vanished.any():
        return False
    extra = [] if problem.instruments is None else [problem.instruments]
    sizes = np.ones(len(problem.y))
    for column in np.abs(np.column_stack([problem.y, problem.regressors, span.dense, *extra])).T:
        if column.any():
            sizes = np.maximum(
                sizes, column / np.quantile(column[column > 0], 0.75, method="lower")
            )
    even = replace(problem, controls=span.with_root(1 / sizes))
    # A wide margin, because data that are collinear to rounding sit near the threshold.
    hidden_control = (
        even.controls.basis.rank > span.basis.rank and even.controls.basis.condition < 1e10
    )
    hidden_variable = (vanished & np.isfinite(even.lengths)).any()
    return bool(hidden_control or (hidden_variable and even.cancellation < _MOST_CANCELLATION))
