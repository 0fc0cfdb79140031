"""One end of the range that an estimate can take when at most some count of units goes."""

import math
from dataclasses import dataclass

from ..design.arrays import Ints
from ..models.prepared import PreparedModel
from .allowance import Allowance
from .lower_bound import LowerBound, NotProved
from .proof import Proof
from .replay import conclusion_of, replay


@dataclass(frozen=True)
class End:
    """Dropping `dropped` gives `found`. By `proof`, no set gets as far as `proved`."""

    dropped: Ints
    found: float
    proved: float
    proof: Proof | None = None


def check_proved_end(
    prepared: PreparedModel, column: int, k: int, side: int, end: End, allowance: Allowance
) -> None:
    """A proved end is the null value of a sign that `k` units cannot overturn."""
    if end.proved == side * math.inf:
        return
    proof, misplaced = (
        end.proof or Proof(),
        f"the end {end.proved:.6g} is on the wrong side of the estimate",
    )
    if not math.isfinite(end.proved):
        raise NotProved(misplaced)
    conclusion = conclusion_of(prepared.against(end.proved), column, proof)
    if conclusion.settled() or conclusion.problem.direction == side:
        raise NotProved(misplaced)
    if replay(LowerBound(conclusion, allowance), proof, k + 1).checked <= k:
        raise NotProved(f"the end {end.proved:.6g} is not proved against {k}")
