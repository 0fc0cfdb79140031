"""One end of the range that an estimate can take when at most some count of units goes."""

import math
from dataclasses import dataclass, replace

from ..design.arrays import Ints
from ..design.effects import CrossedSpan
from ..design.problem import Problem
from .allowance import Allowance
from .certificates import Proof
from .conclusions.building import sign_of
from .lower_bound import LowerBound, NotProved


@dataclass(frozen=True)
class End:
    """Dropping `dropped` gives `found`. By `proof`, no set gets as far as `proved`."""

    dropped: Ints
    found: float
    proved: float
    proof: Proof | None = None


def check_proved_end(problem: Problem, k: int, side: int, end: End, allowance: Allowance) -> None:
    """A proved end is the null value of a sign that `k` units cannot overturn."""
    if end.proved == side * math.inf:
        return
    if isinstance(problem.controls, CrossedSpan):
        raise NotProved("no certificate covers two large sets of fixed effects")
    conclusion = sign_of(replace(problem, value=end.proved))
    if (
        not math.isfinite(end.proved)
        or conclusion.settled()
        or conclusion.problem.direction == side
    ):
        raise NotProved(f"the end {end.proved:.6g} is on the wrong side of the estimate")
    proved = LowerBound(conclusion, allowance)
    proved.replay(end.proof or Proof(), k + 1)
    if proved.checked <= k:
        raise NotProved(f"the end {end.proved:.6g} is not proved against {k}")
