"""The priced floor of format version 2, which named no price."""

from ...design.arrays import Floats
from ..lemmas.floor import Floor, GramFloor

_ROUNDS = 8


class UnpricedFloor(GramFloor):
    def matrix(self, floor: Floor, k: int) -> Floats:
        """From the best price of a fixed run, which starts at the groups' mean."""
        groups = floor.group_grams()
        trials = [groups.trial(groups.factor(groups.grams.mean(axis=0)), k)]
        for _ in range(_ROUNDS - 1):
            trials.append(groups.trial(groups.factor(trials[-1].next_price), k))
        return min(trials, key=lambda trial: trial.taken).floor
