"""Iterate a majorant on the few units near its threshold, and give the rest one rule."""

import numpy as np

from ....design.arrays import Floats, largest, row_squares
from ....design.tall import weighted_gram
from ....proofs.lemmas.majorant import Rest, ruled_weights
from ..shared.majorants import Majorant

_STEPS = 12
_MOST_BACKGROUND = 0.4
# The share of its distance from the threshold that a unit outside the list may use.
_SLOPE = 0.97


class Shortlist:
    """A centre and weights that are zero outside the list, and the rule for the weights there."""

    def __init__(self, linear: Floats, k: int) -> None:
        self._k, self.centre, self.weights = k, np.zeros(len(linear)), np.zeros(len(linear))
        self.centre[largest(linear, k)] = 1.0
        self.rest = Rest(0.0, 1.0)

    def settle(
        self, vectors: Floats, linear: Floats, field: Floats | float, slack_share: float
    ) -> None:
        """One pass over all units. `field` is what terms outside `linear` add to each."""
        k, moving = self._k, np.flatnonzero(self.centre)
        mean = self.centre[moving] @ vectors[moving]
        pulled = linear + vectors @ (2 * mean)
        scores = pulled + field
        listed = largest(scores, shortlist_length(len(scores), k))
        level, slope = float(scores[listed[k]]), _SLOPE * slack_share
        loads = 1 / ruled_weights(pulled, Rest(level, slope))
        loads[listed] = 0.0
        background = weighted_gram(vectors, loads)
        taken = np.linalg.eigvalsh(background).max(initial=0.0)
        if taken > _MOST_BACKGROUND:  # List those too that take most of what all units share.
            sizes = loads * row_squares(vectors)
            order = largest(sizes, len(sizes) // 3)
            order = order[np.cumsum(sizes[order]) <= (1 - _MOST_BACKGROUND / taken) * sizes.sum()]
            listed, loads[order] = np.union1d(listed, order), 0.0
            background = weighted_gram(vectors, loads)

        own, prices = vectors[listed], (linear + field)[listed]
        majorant = Majorant(own, prices, k, None, self.centre[listed], background)
        for _ in range(_STEPS):
            majorant.step(own, prices, slack_share)
        self.centre, self.weights = np.zeros((2, len(linear)))
        self.centre[listed], self.weights[listed] = majorant.centre, majorant.weights
        self.rest = Rest(min(level, majorant.price / slack_share), slope)


def shortlist_length(n_units: int, k: int) -> int:
    return min(4 * k + 300, n_units)
