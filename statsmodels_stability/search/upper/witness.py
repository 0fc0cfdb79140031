"""The smallest confirmed set found so far."""

from collections.abc import Callable

import numpy as np

from ...design.arrays import Ints, Mask
from ...proofs.conclusions.base import Verdict


class Witness:
    """Accepts a set only if it is smaller than the best so far and `confirm` upholds it."""

    def __init__(
        self,
        confirm: Callable[[Ints], Verdict | None],
        droppable: Mask,
        confirm_work: float,
        widen: Callable[[Ints], Ints] | None = None,
    ) -> None:
        self._confirm, self._widen = confirm, widen
        self._confirm_work, self._droppable = confirm_work, droppable
        self._refused: set[bytes] = set()
        self._work = 0.0
        # Every set that was the witness in its time, and how it was found.
        self.history: list[tuple[Ints, str]] = []
        self.size = int(droppable.sum()) + 1
        self.dropped: Ints | None = None
        self.verdict: Verdict | None = None
        self.method: str | None = None

    def offer(self, dropped: Ints, method: str) -> bool:
        """Return whether the set became the witness."""
        dropped = np.sort(dropped[self._droppable[dropped]]).astype(np.intp)
        if len(dropped) >= self.size or dropped.tobytes() in self._refused:
            return False
        self._work += self._confirm_work
        verdict = self._confirm(dropped)
        if verdict is None:
            self._refused.add(dropped.tobytes())
            return self._widen is not None and self.offer(self._widen(dropped), method)
        self.size, self.dropped, self.verdict, self.method = len(dropped), dropped, verdict, method
        self.history.append((dropped, method))
        return True

    def take_work(self) -> float:
        """The work of the refits since the last call."""
        work, self._work = self._work, 0.0
        return work
