"""What a report needs to know about one coefficient's audit."""

from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from ..design.arrays import Floats, Ints
from ..design.strength import Strength
from .typical import Typical, typical_count


class Scope(NamedTuple):
    """The parts of a question that a record's public fields leave out.

    Attributes
    ----------
    protected, protected_groups
        How many units may not be dropped, and their labels if they are a few groups.
    weights
        A contrast or a joint test written out, unless its name does that.
    mistaken_errors
        Whether the test is one that its library is known to compute wrongly.
    is_joint
        Whether it is a joint test.
    """

    protected: int = 0
    protected_groups: tuple[str, ...] = ()
    weights: str = ""
    mistaken_errors: bool = False
    is_joint: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Finding:
    """The plain fields of `CoefficientStability`, which documents them."""

    name: str
    target: str
    value: float
    alpha: float
    estimate: float
    nobs: int
    unit: str
    lower: int
    upper: int | None
    fractional_lower: float | None
    fractional_upper: float | None
    weights: Floats | None
    dropped: pd.Index | None
    dropped_positions: Ints | None
    outcome: str | None
    route: str | None
    estimate_after: float | None
    pvalue: float | None
    pvalue_after: float | None
    lower_method: str
    upper_method: str | None
    stopped: str
    note: str
    statistic: float | None = field(default=None, kw_only=True)
    statistic_after: float | None = field(default=None, kw_only=True)
    threshold: float | None = field(default=None, kw_only=True)
    _scope: Scope = field(default=Scope(), kw_only=True)
    _strength: Strength | None = field(default=None, kw_only=True)

    @property
    def exact(self) -> bool:
        return self.lower == self.upper

    @property
    def _is_wald(self) -> bool:
        """Whether it is about an F statistic."""
        return self._scope.is_joint or self.threshold is not None

    @property
    def _gains(self) -> bool:
        """Whether the test does not reject, and the dropped units are to make it."""
        if self.threshold is not None:
            return self.statistic is not None and self.statistic < self.threshold
        return self.target == "significance" and (self.pvalue or 0) >= self.alpha

    @property
    def _found(self) -> int | None:
        """`upper`, unless it only says that dropping the whole sample leaves nothing to fit."""
        is_all = self.upper == self.nobs > 1 and not self._scope.protected
        return None if is_all and self.outcome == "unidentified" else self.upper

    @property
    def _is_impossible(self) -> bool:
        """Whether it is proved that no set short of the whole sample overturns it."""
        return self._found is None and self.lower >= self.nobs + bool(self._scope.protected)

    @property
    def _typical(self) -> Typical | None:
        target = self.target if self.threshold is None else "significance"
        return typical_count(self._strength, target) if self._strength and self.lower else None

    @property
    def typical(self) -> int | None:
        return self._typical and self._typical.median

    @property
    def typical_range(self) -> tuple[int, int] | None:
        return self._typical and (self._typical.low, self._typical.high)

    @property
    def _is_fragile(self) -> bool:
        """Whether fewer suffice than in 95% of well-behaved samples."""
        return bool(self._typical and self.upper is not None and self.upper < self._typical.low)
