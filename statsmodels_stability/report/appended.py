"""statsmodels' summaries with stability sections after them.

Their own renderers leave names unescaped, so each section renders itself and is appended.
"""

from typing import Any

from statsmodels.iolib import summary, summary2

from .table import WIDTH, StabilitySummary


class _Appended:
    """Mixed in ahead of a statsmodels summary class."""

    def __init__(self, original: Any, sections: list[StabilitySummary]) -> None:
        vars(self).update(vars(original))
        self._sections = sections

    def as_text(self) -> str:
        text = super().as_text()  # type: ignore[misc]
        rules = [len(line) for line in text.splitlines() if line and not line.strip("-")]
        width = max(rules, default=WIDTH)
        return "\n\n".join([text, *(section.as_text(width) for section in self._sections)])

    def as_html(self) -> str:
        text = super().as_html()  # type: ignore[misc]
        return "<br/><br/>\n".join([text, *(section.as_html() for section in self._sections)])

    def _repr_html_(self) -> str:
        text = super().as_html()  # type: ignore[misc]
        return "<br/><br/>\n".join([text, *(section._repr_html_() for section in self._sections)])

    def as_latex(self, *args: Any, **kwargs: Any) -> str:
        text = super().as_latex(*args, **kwargs)  # type: ignore[misc]
        return "\n\n".join([text, *(section.as_latex() for section in self._sections)])


class Summary(_Appended, summary.Summary):
    def as_csv(self) -> str:
        return "\n\n".join([super().as_csv(), *(section.as_csv() for section in self._sections)])


class Summary2(_Appended, summary2.Summary):
    pass
