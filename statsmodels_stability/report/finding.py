"""What a report needs to know about one coefficient's audit."""

from dataclasses import dataclass

import pandas as pd

from ..design.arrays import Floats, Ints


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

    @property
    def exact(self) -> bool:
        return self.lower == self.upper
