"""Refuse a fit whose own figures the audit cannot reproduce.

Bounds are proved in this package's arithmetic and judged by the user's refit. They are about the
user's model only if both give the figures that the user saw.
"""

import math
from collections.abc import Callable

from ..design.inference import FreshTest, Printed
from .fitted import FittedModel

# The share by which a library's standard error may be off through rounding, and the least margin.
TOLERANCE = 1e-3
LEAST_DOUBT = 1e-7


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
) -> float:
    """Return the share of the standard error that the library's rounding puts in doubt.

    `figures` are the results' own, and those of a refit that drops nothing.
    """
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
    perfect = own.most > 2 * own.least  # The residuals are rounding, and so is the error.
    noise, distance = (0.0 if perfect else abs(f.error / own.error - 1) for f in (refitted, shown))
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
    doubt = 10 * max(distance, 0.0 if perfect else slip / max(own.error, abs(estimate)))
    # A power of ten, so that another machine's rounding seldom changes it.
    return LEAST_DOUBT if doubt <= LEAST_DOUBT else 10.0 ** math.ceil(math.log10(doubt))
