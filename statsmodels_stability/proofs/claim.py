"""What has been proved about one condition. A bound enters through its checker, or names SCIP."""

import math

from .allowance import Allowance
from .certificates import (
    Boxed,
    Certificate,
    Cones,
    InvalidCertificate,
    Quadratic,
    Scored,
    Solved,
    Trapped,
    TwoWay,
    WeakCones,
    require,
)
from .checkers.boxes import Boxes, check_boxes
from .checkers.cones import can_cover, check_cones
from .checkers.quadratic import check_quadratic
from .checkers.robust_test import check_scores
from .checkers.screen import Screen
from .checkers.trap import Trap, check_trap
from .checkers.two_way import check_two_way
from .checkers.weak_cones import check_weak_cones
from .conditions import Condition, Determinant, RobustTest


def check(
    condition: Condition, certificate: Certificate, allowance: Allowance | None = None
) -> tuple[int, float, Screen | None]:
    """The least whole units and weight that the certificate does not rule out, and any screen."""
    if (
        isinstance(certificate, Scored)
        and isinstance(condition, Determinant)
        and condition.is_product
    ):
        condition = RobustTest.of_product(condition)
    if isinstance(condition, RobustTest) and isinstance(certificate, Scored):
        units, screen = check_scores(condition, certificate)
        return units, 0.0, screen
    if isinstance(certificate, Quadratic) and not isinstance(condition, RobustTest):
        return check_quadratic(condition, certificate)
    if not isinstance(condition, Determinant) or isinstance(certificate, Scored):
        raise InvalidCertificate(f"no certificate called {certificate.method!r} applies here")
    if isinstance(certificate, Cones):
        require(can_cover(condition), "the problem is too large for cones")
        weight = check_cones(condition, certificate, allowance)
        return math.ceil(weight), weight, None
    if isinstance(certificate, Boxed):
        return check_boxes(condition, certificate, allowance), 0.0, None
    if isinstance(certificate, TwoWay):
        return check_two_way(condition, certificate, allowance), 0.0, None
    if isinstance(certificate, WeakCones):
        return check_weak_cones(condition, certificate, allowance), 0.0, None
    if isinstance(certificate, Trapped):
        return check_trap(condition, certificate, allowance), 0.0, None
    return 1, 0.0, None  # A solver's word, which nothing here can check.


class Claim:
    """The best bounds on the removal that can break one condition.

    Attributes
    ----------
    checked, weight
        In whole units and in total weight, without SCIP's word.
    """

    def __init__(self, condition: Condition, allowance: Allowance | None = None) -> None:
        self.condition, self._allowance = condition, allowance
        self.checked, self.weight = 1, 0.0
        self._solved: Solved | None = None
        self._for_units: Certificate | None = None
        self._for_weight: Certificate | None = None

    def offer(self, certificate: Certificate) -> None:
        """Check a certificate, and keep it if it proves something new."""
        units, weight, _ = check(self.condition, certificate, self._allowance)
        if units > self.checked or (self._for_units is None and weight > 0):
            self.checked, self._for_units = units, certificate
        if weight > self.weight:
            self.weight, self._for_weight = weight, certificate
        if isinstance(certificate, Solved) and certificate.units >= self.units:
            self._solved = certificate

    def offer_boxes(self, boxes: Boxes) -> None:
        """Keep the result of a checker that has already run."""
        if boxes.condition is self.condition and boxes.state == "empty" and boxes.k >= self.units:
            self.checked, self._for_units = boxes.k + 1, boxes.certificate

    def offer_trap(self, trap: Trap) -> None:
        """Keep the result of a checker that has already run."""
        region = trap.region
        if region.frame.condition is self.condition and trap.empty and region.k >= self.units:
            self.checked, self._for_units = region.k + 1, trap.certificate

    @property
    def units(self) -> int:
        return max(self.checked, self._solved.units + 1 if self._solved else 1)

    @property
    def method(self) -> str:
        if self.units > self.checked:
            return "scip"
        return self._for_units.method if self._for_units else "none"

    @property
    def certificates(self) -> tuple[Certificate, ...]:
        kept = (self._for_units, self._for_weight, self._solved)
        return tuple({id(c): c for c in kept if c is not None}.values())
