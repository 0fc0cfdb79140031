"""The bounds on one conclusion, while they are being tightened and once they are final."""

import math
import warnings
from dataclasses import dataclass

from .arrays import Floats, Ints
from .lower.certificates import Proof
from .lower.claims import Claim
from .targets.base import Target
from .upper.weights import FractionalWitness
from .upper.witness import Verdict, Witness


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


class Ledger:
    """Everything found and proved so far. Tasks write to it and read their goals from it."""

    def __init__(self, target: Target, gap: float) -> None:
        self.target = target
        self.gap = gap
        self.witness = Witness(
            target.verdict, target.problem.n_units, target.verdict_work, target.widened
        )
        numerator = target.numerator
        self.fractional = FractionalWitness(target.problem, *numerator) if numerator else None
        self.horizon = 0
        self.claims: list[Claim] = []
        # The bound on the conclusion itself, from trying every set that the claims leave.
        self.enumerated = 1
        self.inherited: Bounds | None = None

    def open_claims(self) -> None:
        """Fix the conditions to prove, for sets smaller than the witness found so far."""
        self.horizon = int(self.target.horizon(self.witness.size))
        self.claims = [Claim(condition) for condition in self.target.conditions(self.horizon)]

    @property
    def certified(self) -> int:
        return max(
            1, min([self.horizon, *(claim.units for claim in self.claims)]) if self.claims else 1
        )

    @property
    def lower(self) -> int:
        return max(self.certified, self.enumerated, self.inherited.lower if self.inherited else 1)

    @property
    def goal(self) -> int:
        """The lower bound that is close enough to the upper one."""
        return max(1, math.ceil((1 - self.gap) * self.witness.size - 1e-9))

    @property
    def closed(self) -> bool:
        return self.lower >= self.goal

    def is_numerator(self, claim: Claim) -> bool:
        """Whether the claim also bounds the fractional stability."""
        return self.fractional is not None and claim is self.claims[0]

    def whole_goal(self, claim: Claim) -> int:
        """The whole-unit bound to aim for on one condition."""
        if self.fractional and self.is_numerator(claim):
            return max(self.goal, math.ceil((1 - self.gap) * self.fractional.size - 1e-6))
        return min(self.goal, self.horizon)

    def weight_goal(self, claim: Claim, ceiling: float) -> float:
        """The fractional bound to aim for, when none above `ceiling` can be proved."""
        fraction = 0.0
        if self.fractional and self.is_numerator(claim):
            ceiling = min(ceiling, self.fractional.size)
            fraction = ceiling / (1 + 0.98 * max(self.gap, 1e-3))
        whole = min(self.goal, self.horizon, math.ceil(ceiling * (1 - 3e-4))) - 1
        return max(fraction, whole * (1 + 1e-4) + 1e-6)

    def bounds(self, stopped: str) -> Bounds:
        witness, fractional = self.witness, self.fractional
        weight = self.claims[0].weight if self.claims else 0.0
        if self.lower > witness.size or (fractional and weight > fractional.size * (1 + 1e-6)):
            warnings.warn(
                "A lower bound contradicted a confirmed refit and was discarded. The design is "
                "probably close to singular; centre or drop the nearly collinear columns.",
                RuntimeWarning,
                stacklevel=1,
            )
            self.claims, self.enumerated, self.inherited, weight = [], 1, None, 0.0
        if self.closed and witness.verdict:
            stopped = "exact" if self.lower == witness.size else "gap"
        method = min(self.claims, key=lambda claim: claim.units).method if self.claims else "none"
        if self.lower > self.certified:
            inherited = self.inherited if self.lower > self.enumerated else None
            method = inherited.lower_method if inherited else "enumeration"
        return Bounds(
            estimate=self.target.problem.full_fit.estimate,
            lower=self.lower,
            lower_method=method,
            dropped=witness.dropped,
            verdict=witness.verdict,
            upper_method=witness.method,
            stopped=stopped,
            fractional_lower=min(weight, fractional.size) if fractional else None,
            kept=fractional.kept if fractional else None,
            obstacle=self.target.obstacle if self.certified == 1 else "",
            proof=Proof(
                self.horizon,
                tuple(claim.certificates for claim in self.claims),
                int(self.enumerated),
                self.inherited.proof if self.inherited else None,
            ),
        )
