"""Sort an instrumental-variables design into endogenous columns, controls and instruments."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from .arrays import Floats, ratio
from .controls.dummies import Design
from .controls.span import NOISE


class Roles(NamedTuple):
    """Columns of `exog` that are endogenous, and independent excluded columns of `instrument`."""

    endogenous: list[int]
    excluded: list[int]


def assign_roles(exog: Floats, instrument: Floats, names: list[str]) -> Roles:
    """A regressor is exogenous if the instruments span it. Names play no part."""
    ones = np.ones(len(exog))
    twins = {_fingerprint(column): index for index, column in enumerate(instrument.T)}
    shared = {}
    for index, column in enumerate(exog.T):
        twin = twins.get(_fingerprint(column))
        if twin is not None and np.array_equal(column, instrument[:, twin]):
            shared[index] = twin
    unmatched = [index for index in range(exog.shape[1]) if index not in shared]
    outside = ~Design(instrument, ones).controls().basis.contains(exog[:, unmatched])
    endogenous = [index for index, is_outside in zip(unmatched, outside, strict=True) if is_outside]
    if not endogenous:
        return Roles([], [])
    _check_row_order(exog, instrument, endogenous, list(shared.values()))

    controls = Design(np.delete(exog, endogenous, axis=1), ones).controls().basis
    others = np.delete(np.arange(instrument.shape[1]), list(shared.values()))
    columns, excluded = instrument[:, others], []
    if len(others):
        scaled = ratio(controls.residual(columns), controls.magnitude(columns))
        triangle, order = linalg.qr(scaled, mode="r", pivoting=True)
        rank = np.count_nonzero(np.abs(np.diag(triangle)) > NOISE)
        excluded = sorted(others[order[:rank]].tolist())
    if len(excluded) < len(endogenous):
        listed = ", ".join(repr(names[index]) for index in endogenous[:8])
        raise ValueError(
            f"There are too few instruments: {len(excluded)} excluded for the {len(endogenous)} "
            f"regressors that are not in `instrument` ({listed}). `instrument` must hold the "
            "intercept and every exogenous control as well as the excluded instruments."
        )
    return Roles(endogenous, excluded)


def _fingerprint(column: Floats) -> int:
    return hash((column + 0.0).tobytes())  # Adding zero turns -0.0 into 0.0.


def _check_row_order(
    exog: Floats, instrument: Floats, unmatched: list[int], shared: list[int]
) -> None:
    """Refuse controls that appear among the instruments with their rows in another order.

    One such column proves nothing: a spouse's schooling is a reordering of one's own.
    """
    if len(unmatched) < 2 or np.ptp(instrument[:, shared], axis=0).any():
        return
    reordered = {_fingerprint(np.sort(column)) for column in instrument.T}
    varied = (column for column in exog[:, unmatched].T if len(np.unique(column)) > 4)
    if sum(_fingerprint(np.sort(column)) in reordered for column in varied) >= 2:
        raise ValueError(
            "The rows of `instrument` do not match those of `exog`: it holds the controls in "
            "another order. Build both from the same data frame and fit again."
        )
