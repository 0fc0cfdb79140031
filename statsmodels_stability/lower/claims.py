"""What has been proved about a condition. A bound enters through its checker, or names SCIP."""

import math
from typing import Any

from .boxes import check_boxes
from .conditions import Condition, Determinant
from .cones_check import check_cones
from .quadratic_check import check_quadratic

Certificate = dict[str, Any]


def check(condition: Condition, certificate: Certificate) -> tuple[int, float]:
    """The least whole units, and the least weight, that the certificate does not rule out."""
    if certificate["method"] == "cones" and isinstance(condition, Determinant):
        weight = check_cones(condition, certificate)
        return math.ceil(weight), weight
    if certificate["method"] in ("quadratic", "absorbed quadratic"):
        return check_quadratic(condition, certificate)
    if certificate["method"] == "boxes" and isinstance(condition, Determinant):
        return check_boxes(condition, certificate["units"]), 0.0
    if certificate["method"] == "scip":
        return 1, 0.0  # A solver's word, which nothing here can check.
    raise ValueError(f"no certificate called {certificate['method']!r} applies here")


class Claim:
    """The best checked bounds on the removal that can break one condition."""

    def __init__(self, condition: Condition) -> None:
        self.condition = condition
        self._checked_units = 1
        self._solved: Certificate | None = None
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

    def record(self, certificate: Certificate) -> None:
        """Keep a result that needs no second check: that of `boxes`, its own checker, or SCIP's."""
        if certificate["units"] < self.units:
            return
        if certificate["method"] == "scip":
            self._solved = certificate
        else:
            self._checked_units, self._for_units = certificate["units"] + 1, certificate

    @property
    def units(self) -> int:
        return max(self._checked_units, self._solved["units"] + 1 if self._solved else 1)

    @property
    def method(self) -> str:
        if self.units > self._checked_units:
            return "scip"
        return self._for_units["method"] if self._for_units else "none"

    @property
    def certificates(self) -> list[Certificate]:
        distinct = {
            id(c): c for c in (self._for_units, self._for_weight, self._solved) if c is not None
        }
        return list(distinct.values())
