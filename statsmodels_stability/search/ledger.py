"""The bounds on one conclusion, while they are being tightened and once they are final."""

import math
import warnings
from dataclasses import dataclass
from typing import NamedTuple

from ..design.arrays import Floats, Ints
from ..design.strength import Strength
from ..proofs.claim import Claim
from ..proofs.conclusions.base import Conclusion, Verdict
from ..proofs.lower_bound import LowerBound
from ..proofs.proof import Proof
from . import costs
from .upper.fractional import FractionalWitness
from .upper.witness import Witness


@dataclass(frozen=True)
class Bounds:
    """The outcome of one audit, in units rather than the user's labels."""

    estimate: float
    lower: int
    lower_method: str
    dropped: Ints | None
    verdict: Verdict | None
    upper_method: str | None
    stopped: str
    fractional_lower: float | None = None
    kept: Floats | None = None
    obstacle: str = ""
    proof: Proof | None = None
    # The part of `lower` that does not rest on SCIP.
    checked: int = 0
    strength: Strength | None = None

    @property
    def upper(self) -> float:
        return math.inf if self.dropped is None else len(self.dropped)


class Wanted(NamedTuple):
    """An audit may stop once its lower bound is `enough`, or can no longer be `least`."""

    least: int = 0
    enough: int | None = None


ANY = Wanted()


class Ledger:
    """Everything found and proved so far. Tasks write to it and read their goals from it."""

    def __init__(self, conclusion: Conclusion, gap: float, wanted: Wanted = ANY) -> None:
        self.conclusion = conclusion
        self.gap, self.wanted = gap, wanted
        # A slow library refits only the set that is to be reported.
        self._library_work = conclusion.asks_library * costs.library_refit(conclusion.problem)
        self._provisional = self._library_work > costs.SLOW_LIBRARY_REFIT
        self.witness = self._new_witness(self._provisional)
        numerator = None if wanted.enough else conclusion.numerator
        self.fractional = FractionalWitness(numerator) if numerator else None
        self.proved = LowerBound(conclusion)

    def _new_witness(self, provisional: bool) -> Witness:
        conclusion = self.conclusion
        confirm = conclusion.own_verdict if provisional else conclusion.verdict
        work = conclusion.verdict_work + (not provisional) * self._library_work
        return Witness(confirm, conclusion.problem.droppable, work, conclusion.widened)

    def _confirm_witness(self) -> None:
        if self._provisional:
            history, self.witness = self.witness.history, self._new_witness(False)
            any(self.witness.offer(*entry) for entry in [*history[:-4:-1], *history[:1]])

    @property
    def lower(self) -> int:
        return self.proved.units

    @property
    def goal(self) -> int:
        """The lower bound that is close enough to the upper one."""
        if self.wanted.enough:
            return min(self.wanted.enough, self.witness.size)
        return max(1, math.ceil((1 - self.gap) * self.witness.size - 1e-9))

    @property
    def is_pointless(self) -> bool:
        return self.witness.size < self.wanted.least

    @property
    def closed(self) -> bool:
        return self.lower >= self.goal

    def is_numerator(self, claim: Claim) -> bool:
        """Whether the claim also bounds the fractional stability."""
        return self.fractional is not None and claim is self.proved.claims[0]

    def whole_goal(self, claim: Claim) -> int:
        """The whole-unit bound to aim for on one condition."""
        if self.fractional and self.is_numerator(claim):
            return max(self.goal, math.ceil((1 - self.gap) * self.fractional.size - 1e-6))
        return min(self.goal, self.proved.horizon)

    def weight_goal(self, claim: Claim, ceiling: float) -> float:
        """The fractional bound to aim for, when none above `ceiling` can be proved."""
        fraction = 0.0
        if self.fractional and self.is_numerator(claim):
            ceiling = min(ceiling, self.fractional.size)
            fraction = ceiling / (1 + 0.98 * max(self.gap, 1e-3))
        whole = min(self.goal, self.proved.horizon, math.ceil(ceiling * (1 - 3e-4))) - 1
        return max(fraction, whole * (1 + 1e-4) + 1e-6)

    def consistent(self) -> LowerBound:
        """The lower bound, unless a witness contradicts it."""
        witness, fractional = self.witness, self.fractional
        weight = self.proved.weight
        if self.lower > witness.size or (fractional and weight > fractional.size * (1 + 1e-6)):
            warnings.warn(
                "A lower bound contradicted a confirmed refit and was discarded. The design is "
                "probably close to singular; centre or drop the nearly collinear columns.",
                RuntimeWarning,
                stacklevel=1,
            )
            self.proved = LowerBound(self.conclusion)
        return self.proved

    def bounds(self, stopped: str) -> Bounds:
        self._confirm_witness()
        witness, fractional, weight = self.witness, self.fractional, self.consistent().weight
        if self.closed and witness.verdict:
            stopped = "exact" if self.lower == witness.size else "gap"
        return Bounds(
            estimate=self.conclusion.problem.full_fit.estimate,
            lower=self.lower,
            lower_method=self.proved.method,
            dropped=witness.dropped,
            verdict=witness.verdict,
            upper_method=witness.method,
            stopped=stopped,
            fractional_lower=min(weight, fractional.size) if fractional else None,
            kept=fractional.kept if fractional else None,
            obstacle=self.conclusion.obstacle if self.proved.certified == 1 else "",
            proof=self.proved.proof,
            checked=self.proved.checked,
        )
