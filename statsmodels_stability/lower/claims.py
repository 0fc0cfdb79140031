"""What has been proved about a condition. A bound enters through its checker, or names SCIP."""

import math

from .allowance import Allowance
from .boxes import check_boxes
from .certificates import Boxed, Certificate, Cones, InvalidCertificate, Quadratic, Solved, require
from .conditions import Condition, Determinant
from .cones_check import can_cover, check_cones
from .quadratic_check import check_quadratic


def check(
    condition: Condition, certificate: Certificate, allowance: Allowance | None = None
) -> tuple[int, float]:
    """The least whole units, and the least weight, that the certificate does not rule out."""
    if isinstance(certificate, Quadratic):
        return check_quadratic(condition, certificate)
    if not isinstance(condition, Determinant):
        raise InvalidCertificate(f"no certificate called {certificate.method!r} applies here")
    if isinstance(certificate, Cones):
        require(can_cover(condition), "the problem is too large for cones")
        weight = check_cones(condition, certificate, allowance)
        return math.ceil(weight), weight
    if isinstance(certificate, Boxed):
        return check_boxes(condition, certificate.units, allowance), 0.0
    return 1, 0.0  # A solver's word, which nothing here can check.


class Claim:
    """The best checked bounds on the removal that can break one condition."""

    def __init__(self, condition: Condition) -> None:
        self.condition = condition
        self._checked_units = 1
        self._solved: Solved | None = None
        self.weight = 0.0
        self._for_units: Certificate | None = None
        self._for_weight: Certificate | None = None

    def offer(self, certificate: Certificate) -> None:
        """Check a certificate, and keep it if it proves something new."""
        units, weight = check(self.condition, certificate)
        if units > self._checked_units or (self._for_units is None and weight > 0):
            self._checked_units, self._for_units = units, certificate
        if weight > self.weight:
            self.weight, self._for_weight = weight, certificate

    def record(self, certificate: Boxed | Solved) -> None:
        """Keep a result that needs no second check: that of `boxes`, its own checker, or SCIP's."""
        if certificate.units < self.units:
            return
        if isinstance(certificate, Solved):
            self._solved = certificate
        else:
            self._checked_units, self._for_units = certificate.units + 1, certificate

    @property
    def units(self) -> int:
        return max(self._checked_units, self._solved.units + 1 if self._solved else 1)

    @property
    def method(self) -> str:
        if self.units > self._checked_units:
            return "scip"
        return self._for_units.method if self._for_units else "none"

    @property
    def certificates(self) -> tuple[Certificate, ...]:
        distinct = {
            id(c): c for c in (self._for_units, self._for_weight, self._solved) if c is not None
        }
        return tuple(distinct.values())
