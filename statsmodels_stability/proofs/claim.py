"""What has been proved about one condition. A bound enters only through its checker."""

from typing import Any

from .allowance import Allowance
from .certificate import Certificate
from .conditions import Condition


class Claim:
    """The best bounds on the removal that can break one condition.

    Attributes
    ----------
    checked, weight
        In whole units and in total weight, without a solver's word.
    """

    def __init__(self, condition: Condition, allowance: Allowance | None = None) -> None:
        self.condition, self._allowance = condition, allowance or Allowance()
        self.checked, self.weight, self._on_trust = 1, 0.0, 1
        self._for_units: Certificate | None = None
        self._for_weight: Certificate | None = None
        self._trusted: Certificate | None = None

    def offer(self, certificate: Certificate, done: Any = None) -> None:
        """Check a certificate, and keep it if it proves something new."""
        units, weight, _, on_trust = certificate.check(self.condition, self._allowance, done)
        if units > self.checked or (self._for_units is None and weight > 0):
            self.checked, self._for_units = units, certificate
        if weight > self.weight:
            self.weight, self._for_weight = weight, certificate
        if on_trust > self.units:
            self._on_trust, self._trusted = on_trust, certificate

    @property
    def units(self) -> int:
        return max(self.checked, self._on_trust)

    @property
    def method(self) -> str:
        best = self._trusted if self.units > self.checked else self._for_units
        return best.method if best else "none"

    @property
    def certificates(self) -> tuple[Certificate, ...]:
        kept = (self._for_units, self._for_weight, self._trusted)
        return tuple({id(c): c for c in kept if c is not None}.values())
