"""Attach the method and the summary hook. This is the only code that patches statsmodels."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from statsmodels.regression.linear_model import RegressionResults
from statsmodels.sandbox.regression.gmm import IVRegressionResults

from .api import audits_of, finite_sample_range, finite_sample_stability
from .report.appended import Summary, Summary2
from .report.section import stability_section

_ORIGINAL = "_without_stability"
_STABILITY_DOC = """

        Other Parameters
        ----------------
        stability : bool, optional
            By default the summary ends with a stability section once
            `finite_sample_stability` has run on these results. True runs it
            if it has not, and False hides the section.
"""


def attach() -> None:
    """Patch the results classes. Doing so again replaces the patches and does not stack them."""
    RegressionResults.finite_sample_stability = finite_sample_stability
    RegressionResults.finite_sample_range = finite_sample_range
    for results in (RegressionResults, IVRegressionResults):
        results.summary = _with_stability(results.summary, Summary)
    RegressionResults.summary2 = _with_stability(RegressionResults.summary2, Summary2)


def _with_stability(method: Callable[..., Any], appended: type) -> Callable[..., Any]:
    original = getattr(method, _ORIGINAL, method)
    signature = inspect.signature(original)

    @functools.wraps(original)
    def summary(self: Any, *args: Any, stability: bool | None = None, **kwargs: Any) -> Any:
        if stability is not None and not isinstance(stability, bool | np.bool_):
            raise TypeError(f"`stability` must be True, False or None, not {stability!r}.")
        plain = original(self, *args, **kwargs)
        if stability and not audits_of(self):
            finite_sample_stability(self)
        if not audits_of(self) or (stability is not None and not stability):
            return plain
        given = signature.bind(self, *args, **kwargs).arguments
        xname, sections = given.get("xname"), []
        for audit in audits_of(self):
            records = list(audit.values())
            names = [
                r.name if xname is None or r._contrast is not None else list(xname)[r._column]
                for r in records
            ]
            sections.append(stability_section(records, names, given.get("slim", False)))
        return appended(plain, sections)

    keyword = inspect.Parameter("stability", inspect.Parameter.KEYWORD_ONLY, default=None)
    vars(summary).update(
        {
            _ORIGINAL: original,
            "__signature__": signature.replace(
                parameters=[*signature.parameters.values(), keyword]
            ),
        }
    )
    summary.__doc__ = (original.__doc__ or "").rstrip() + _STABILITY_DOC
    return summary
