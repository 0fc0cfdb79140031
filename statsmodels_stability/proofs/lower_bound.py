"""A lower bound, which only checked certificates and finished enumerations can raise.

An audit fills one in as its searches go, and `verify` fills one in from a saved proof.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from ..design.arrays import Ints
from .allowance import Allowance
from .certificate import Guide, require
from .claim import Claim
from .conclusions.base import Conclusion
from .methods.cases import Branching, Cases, Leaf
from .methods.enumeration import batch_size, enumeration_work, subsets, try_sets
from .proof import Proof


class NotProved(Exception):
    """A saved proof does not hold."""


class LowerBound:
    """No set of fewer than `units` overturns the conclusion.

    Attributes
    ----------
    claims
        One for each condition that upholds the conclusion against fewer than `horizon` units.
    inherited
        The bound on a conclusion that must fall first.
    """

    def __init__(self, conclusion: Conclusion, allowance: Allowance | None = None) -> None:
        self.conclusion, self._allowance = conclusion, allowance or Allowance()
        self.horizon = 0
        self._guide: Guide | None = ()
        self._argument = ""
        self._cases: Cases | None = None
        self.claims: list[Claim] = []
        self.inherited: LowerBound | None = None
        self._enumerated = self._enumerated_without_scip = 1

    def open_claims(self, horizon: int, guide: Guide | None, argument: str = "") -> None:
        conditions = self.conclusion.conditions_by(argument, horizon, guide or ())
        self.horizon, self._guide, self._argument = horizon, guide, argument
        self.claims = [Claim(condition, self._allowance) for condition in conditions]

    def branch(self, k: int) -> Branching:
        return Branching(self.conclusion, k, self._allowance)

    def offer_cases(self, branching: Branching) -> None:
        """Keep a proof by cases, if it is complete and proves more."""
        complete = branching.conclusion is self.conclusion and branching.case is None
        if complete and branching.k >= self._by_cases:
            self._cases = branching.certificate

    @property
    def _by_cases(self) -> int:
        return self._cases.units + 1 if self._cases else 1

    def _least(self, bounds: list[int]) -> int:
        return max(1, min(self.horizon, *bounds)) if bounds else 1

    @property
    def certified(self) -> int:
        """The bound from the conditions alone."""
        return self._least([claim.units for claim in self.claims])

    @property
    def units(self) -> int:
        inherited = self.inherited.units if self.inherited else 1
        return max(self.certified, self._by_cases, self._enumerated, inherited)

    @property
    def checked(self) -> int:
        """The part of `units` that does not rest on SCIP."""
        return max(
            self._least([claim.checked for claim in self.claims]),
            self._by_cases,
            self._enumerated_without_scip,
            self.inherited.checked if self.inherited else 1,
        )

    @property
    def weight(self) -> float:
        """The least total weight that can break the first condition."""
        return self.claims[0].weight if self.claims else 0.0

    @property
    def method(self) -> str:
        if self.units == self.certified:
            return min(self.claims, key=lambda claim: claim.units).method if self.claims else "none"
        if self.units == self._by_cases:
            return "cases"
        inherited = self.inherited if self.units > self._enumerated else None
        return inherited.method if inherited else "enumeration"

    @property
    def proof(self) -> Proof:
        certificates = tuple(claim.certificates for claim in self.claims)
        prerequisite = self.inherited.proof if self.inherited else None
        return Proof(
            self.horizon,
            certificates,
            self._enumerated,
            prerequisite,
            self._guide,
            self._cases,
            argument=self._argument,
            sparse=self.conclusion.problem.controls.is_crossed,
        )

    def try_every_set(self) -> Iterator[float | Ints]:
        """Try the sets of `units` units, and raise the bound if the conclusion stands on all.

        Yields the work as it goes, and each set on which it may not stand.
        """
        conclusion, size, proved = self.conclusion, self.units, True
        batch = batch_size(conclusion, size)
        units = np.flatnonzero(conclusion.problem.droppable)
        batches = (units[sets] for sets in subsets(len(units), size, batch))
        wanted = itertools.takewhile(lambda _: self.units == size, batches)
        for step in try_sets(conclusion, wanted, self._allowance):
            proved &= not isinstance(step, np.ndarray)
            yield step
        if proved and self.units == size:
            if self.checked == size:
                self._enumerated_without_scip = size + 1
            self._enumerated = size + 1

    def replay(self, proof: Proof, claimed: int) -> None:
        """Check a saved proof, repeating its enumeration as far as `claimed` needs."""
        conclusion = self.conclusion
        if any(proof.conditions):  # Without a certificate, no condition proves anything.
            self.open_claims(
                min(proof.horizon, conclusion.problem.n_units + 1), proof.guide, proof.argument
            )
            require(len(self.claims) == len(proof.conditions), "it has other conditions")
            for claim, certificates in zip(self.claims, proof.conditions, strict=True):
                for certificate in certificates:
                    claim.offer(certificate)
        if proof.prerequisite and conclusion.prerequisite:
            self.inherited = type(self)(conclusion.prerequisite, self._allowance)
            self.inherited.replay(proof.prerequisite, claimed)
        if proof.cases and self.units < claimed:
            branching = self.branch(proof.cases.units)
            for step in proof.cases.steps:
                if isinstance(step, Leaf):
                    _expect_to_stand(branching.close(step))
                else:
                    branching.split(step)
            self.offer_cases(branching)
        sizes = range(self.units, min(claimed, proof.enumerated))
        for size in sizes:
            self._allowance.spend(enumeration_work(conclusion, size))
        for _ in sizes:
            _expect_to_stand(self.try_every_set())


def _expect_to_stand(steps: Iterator[float | Ints]) -> None:
    for step in steps:
        if isinstance(step, np.ndarray):
            raise NotProved(
                f"a set of {len(step)} overturns it, or leaves a test that cannot be computed"
            )
