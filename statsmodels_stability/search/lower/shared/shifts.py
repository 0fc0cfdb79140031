"""What guides the choice of a polarisation's shift and of its floor."""

import numpy as np

from ....design.arrays import Floats
from ....proofs.lemmas.explained import ExplainedShare
from ....proofs.lemmas.overidentified import Overidentified
from ....proofs.lemmas.polarisation import (
    PenalisedPolarisation,
    Polarisation,
    Relaxation,
    halves,
    project,
)


def importance(polarised: Relaxation) -> Floats:
    """Roughly how much each row's controls matter."""
    if isinstance(polarised, Overidentified):
        return halves(polarised.condition.sides, 1.0)[1] ** 2
    if isinstance(polarised, ExplainedShare):
        return polarised.condition.outcome**2
    assert isinstance(polarised, Polarisation)
    return polarised.off_cells.sum(axis=1) ** 2


def better_shift(
    polarised: Relaxation, scale: float, shift: Floats, removed: Floats, step: float
) -> Floats:
    """A step towards the shift that is best under this removal, and zero where it is."""
    if not polarised.shift_length:
        return shift
    removed = polarised.layout.problem.per_row(removed)
    if isinstance(polarised, Overidentified):
        condition, (misfit, _, b) = polarised.condition, polarised.polarised(scale, shift)
        along_instruments = project(condition.instruments, (1 - removed) * misfit)
        along_controls = project(condition.controls, (1 - removed) * b)
        return shift + 0.7 * step * (along_instruments + along_controls)
    assert isinstance(polarised, Polarisation)
    sides, moved = [halves(polarised.sides, scale)[1]], []
    sides += [polarised.penalty] if isinstance(polarised, PenalisedPolarisation) else []
    for side, own in zip(sides, shift.reshape(len(sides), -1), strict=True):
        q = side - project(polarised.controls.vectors, own)
        moved.append((1 - step) * own - step * removed * q)
    return np.concatenate(moved)
