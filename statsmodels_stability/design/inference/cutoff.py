"""A library's figures for a test, and the line that they are judged by."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Floats


class Printed(NamedTuple):
    """A library's own figures for a coefficient. `df` is infinite for a normal test.

    For several restrictions `estimate` is the root of their Wald statistic, and `error` is 1.
    """

    estimate: float
    error: float
    df: float

    def t(self, value: float) -> float:
        """NaN if the test failed."""
        if not (0 <= self.error < math.inf and math.isfinite(self.estimate) and self.df > 0):
            return math.nan
        with np.errstate(all="ignore"):
            return float((self.estimate - value) / np.float64(self.error))

    def pvalue(self, value: float) -> float:
        """Two-sided, against `value`; NaN if the test failed."""
        t = abs(self.t(value))
        return 2 * float(special.stdtr(self.df, -t) if self.df < math.inf else special.ndtr(-t))


class Cutoff(NamedTuple):
    """When a test rejects: at the level `alpha`, or else once F reaches `threshold`.

    Attributes
    ----------
    restrictions
        How many a Wald test has; 0 for a coefficient's t test.
    extra_df
        What a library's Wald test adds to the degrees of freedom of its t tests. It is infinite
        where that test is chi-squared.
    """

    alpha: float
    restrictions: int = 0
    extra_df: float = 0.0
    threshold: float | None = None

    def critical(self, df: Floats) -> Floats:
        """Of |t|, or of the root of the Wald statistic. It never rises with `df`."""
        count, df = max(self.restrictions, 1), df + self.extra_df
        if self.threshold is not None:
            return np.full(np.shape(df), math.sqrt(count * self.threshold))
        if count == 1:
            limit, finite = -special.ndtri(self.alpha / 2), -special.stdtrit(df, self.alpha / 2)
        else:
            limit = np.sqrt(special.chdtri(count, self.alpha))
            finite = np.sqrt(df / special.betaincinv(df / 2, count / 2, self.alpha) - df)
        return np.where(df < math.inf, finite, limit)

    def statistic(self, printed: Printed, value: float) -> float:
        """t, or for a Wald test F."""
        t = printed.t(value)
        return t * t / self.restrictions if self.restrictions else t

    def pvalue(self, printed: Printed, value: float) -> float:
        df, count = printed.df + self.extra_df, self.restrictions
        if count < 2:
            return printed._replace(df=df).pvalue(value) if printed.df > 0 else math.nan
        f = self.statistic(printed, value)
        return float(
            special.fdtrc(count, df, f) if df < math.inf else special.chdtrc(count, count * f)
        )

    def rejects(self, printed: Printed, value: float) -> bool | None:
        """None if the test failed."""
        if math.isnan(pvalue := self.pvalue(printed, value)):
            return None
        if self.threshold is None:
            return pvalue < self.alpha
        return self.statistic(printed, value) >= self.threshold

    def reach(self, printed: Printed, value: float) -> float:
        """The statistic over its critical value, on the scale of t."""
        return abs(printed.t(value)) / float(self.critical(np.array(printed.df)))
