"""Refuse a fit whose own figures the audit cannot reproduce.

Bounds are proved in this package's arithmetic and judged by the user's refit. They are about the
user's model only if both give the figures that the user saw.
"""

import math
from collections.abc import Callable

import numpy as np

from ..design.inference.cutoff import Printed
from ..design.inference.standard_errors import FreshTest
from .fitted import FittedModel
from .views import Restricted

# The share by which a library's standard error may be off through rounding, and the least margin.
TOLERANCE = 1e-3
LEAST_DOUBT = 1e-7
# Iterative demeaning stops about this far off on some subsample, however well it did on the whole.
_DEMEANING_DOUBT = 1e-5


def check_estimate(
    model: FittedModel, column: int, own: float, refitted: Callable[[], Printed]
) -> None:
    """Accept an estimate that is accurate, or that the library gets wrong in a refit as well."""
    shown = float(model.params[column])
    if math.isnan(own) or model.agrees(column, shown, own):
        return
    again = refitted().estimate
    # Rounding that is large varies from run to run, so only its size can be expected again.
    if not (model.agrees(column, shown, again) or abs(shown - own) <= 30 * abs(again - own)):
        raise ValueError(
            f"The model's arrays give {own:.6g} for {model.names[column]!r} and its results "
            f"hold {shown:.6g}, so one of them has changed since the fit, or the fit is not least "
            "squares. Fit the model again."
        )


def check_test(
    model: FittedModel, column: int, estimate: float, own: FreshTest, *figures: Printed
) -> None:
    """`figures` are the results' own, and those of a refit that drops nothing."""
    name, (shown, refitted) = model.names[column], figures
    if math.isnan(own.error) or not (math.isfinite(refitted.error) or math.isfinite(shown.error)):
        cause = (
            "its covariance divides by zero on rows that are fitted exactly. Drop those, such as "
            "the rows that are alone in their fixed effect, or use HC1"
            if len(own.exact_rows)
            else "its variance is negative or undefined, or no degrees of freedom are left. "
            "Choose another covariance"
        )
        raise ValueError(
            f"There is no p-value for {name!r} to audit: {cause}, or audit `target='sign'`."
        )
    noise, distance = (_distance(own, printed) for printed in (refitted, shown))
    if model.rounding_varies:  # The results may come from another process.
        noise = max(noise, TOLERANCE / 30)
    precise = noise <= TOLERANCE and refitted.df == own.df
    if precise and not (distance <= 1e-6 + 30 * noise and shown.df == own.df):
        raise ValueError(
            f"The test of {name!r} is not the one that its covariance type gives: the "
            f"results have a standard error of {shown.error:.6g} and {shown.df:g} degrees of "
            f"freedom, and a refit has {refitted.error:.6g} and {refitted.df:g}. A covariance, "
            "scale or `df_resid` that was set by hand cannot be redone on other rows. Fit with "
            "`cov_type=`, or audit `target='sign'`."
        )
    slip = abs(shown.estimate - estimate)
    accurate = model.agrees(column, shown.estimate, estimate) or slip <= TOLERANCE * own.error
    if not (precise and accurate and distance <= TOLERANCE):
        raise ValueError(
            f"The fit's test of {name!r} has lost precision to the scales or near-collinearity "
            "of the columns. Rescale them or drop the redundant ones, and fit again."
        )


def _is_perfect(own: FreshTest) -> bool:
    """Whether the residuals are rounding, so that the standard error is too."""
    return own.most > 2 * own.least


def _distance(own: FreshTest, printed: Printed) -> float:
    return 0.0 if _is_perfect(own) else abs(printed.error / own.error - 1)


def doubt_about(estimate: float, own: FreshTest, shown: Printed, steady: Printed | None) -> float:
    """The share of t that the library's rounding puts in doubt.

    Where `shown` varies between processes, `steady` is a refit that does not. It then sets the
    doubt, so that the bounds do not vary either, unless `shown` is too far off for that.
    """

    def rounding(printed: Printed) -> float:
        slip = abs(printed.estimate - estimate) / max(own.error, abs(estimate), 1e-300)
        return 0.0 if _is_perfect(own) else max(_distance(own, printed), slip)

    def margin(share: float) -> float:
        # A power of ten, so that another machine's rounding seldom changes it.
        return (
            LEAST_DOUBT if 10 * share <= LEAST_DOUBT else 10.0 ** math.ceil(math.log10(10 * share))
        )

    if steady and rounding(steady) <= TOLERANCE:
        doubt = max(margin(rounding(steady)), _DEMEANING_DOUBT)
        if 2 * rounding(shown) <= doubt:
            return doubt
    return margin(rounding(shown))


def joint_doubt(
    model: Restricted, column: int, own: Printed, blur: float, shown: Printed, again: Printed
) -> float:
    """As `doubt_about` for several restrictions, once their test passes as `check_test`'s would.

    `blur` is NaN if `own` is undefined, and `again` is from a refit that drops nothing.
    """
    name = model.names[column]
    if not (blur < math.inf and own.df > 0):
        raise ValueError(
            f"There is no Wald test of {name!r} to audit: the covariance of the restrictions is "
            "not positive definite, or too nearly singular. If there are too few clusters, or a "
            "dummy lies in one, test fewer restrictions. If the columns differ in size by a factor "
            "of a million, rescale them."
        )
    if not (1e-15 * model.condition <= TOLERANCE and abs(again.estimate - own.estimate) < math.inf):
        raise ValueError(
            f"The Wald test of {name!r} has lost precision to the scales or near-collinearity of "
            "the columns. Rescale them or drop the redundant ones, and fit again."
        )
    near = (
        abs(f.estimate - own.estimate) <= TOLERANCE * (own.estimate + 1) for f in (shown, again)
    )
    if not (all(near) and shown.df == again.df == own.df):
        raise ValueError(
            f"A refit does not reproduce the Wald test of {name!r}. A covariance, scale or "
            "`df_resid` that was set by hand cannot be redone on other rows. Fit the model again."
        )
    fresh = FreshTest(1.0, own.df, 1.0, 1.0, np.zeros(0, dtype=np.intp))
    steady = again if model.rounding_varies else None
    return max(doubt_about(own.estimate, fresh, shown, steady), 1e-15 * model.condition)
