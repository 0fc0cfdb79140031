"""What has been proved about a condition. A bound enters only through its checker."""

import math
from typing import Any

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
    raise ValueError(f"no certificate called {certificate['method']!r} applies here")


class Claim:
    """The best checked bounds on the removal that can break one condition."""

    def __init__(self, condition: Condition) -> None:
        self.condition = condition
        self.units = 1
        self.weight = 0.0
        self._for_units: Certificate | None = None
        self._for_weight: Certificate | None = None

    def offer(self, certificate: Certificate) -> None:
        units, weight = check(self.condition, certificate)
        if units > self.units or (units == self.units and self._for_units is None and weight > 0):
            self.units, self._for_units = units, certificate
        if weight > self.weight:
            self.weight, self._for_weight = weight, certificate

    @property
    def method(self) -> str:
        return self._for_units["method"] if self._for_units else "none"

    @property
    def certificates(self) -> list[Certificate]:
        distinct = {id(c): c for c in (self._for_units, self._for_weight) if c is not None}
        return list(distinct.values())
