"""The one bound with no certificate. `docs/methods/scip.md` says what it rests on."""

from dataclasses import dataclass
from typing import Any

from ..allowance import Allowance
from ..certificate import Certificate, Checked, require_count
from ..conditions import Condition


@dataclass(frozen=True)
class Scip(Certificate):
    """SCIP's word that no set of at most `units` rows exists. Nothing here can check it."""

    method = "scip"
    units: int

    def __post_init__(self) -> None:
        require_count("units", self.units, 1)

    def _check(self, condition: Condition, allowance: Allowance, done: Any) -> Checked:
        self.as_product(condition)
        return Checked(on_trust=self.units + 1)
