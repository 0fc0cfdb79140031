"""A titled table with notes, in each output format."""

import csv
import html
import io
import textwrap
from collections.abc import Sequence

from . import escape
from .advice import without_advice
from .latex import latex_table

# The width of statsmodels' own text tables.
WIDTH = 78


class StabilitySummary:
    """The table of an audit. It prints as text, and renders as HTML in a notebook.

    Those two also give advice on what to run next, which the exports for papers leave out.

    Returned by `StabilityResults.summary`; not meant to be built directly.
    """

    def __init__(
        self, title: str, header: Sequence[str], rows: Sequence[Sequence[str]], notes: Sequence[str]
    ) -> None:
        self._title = escape.one_line(title)
        self._header = list(header)
        self._rows = [[escape.one_line(cell) for cell in row] for row in rows]
        self._notes = [escape.one_line(note) for note in notes]

    @property
    def _facts(self) -> list[str]:
        """The notes that the exports print, as they are for papers."""
        return [facts for note in self._notes if (facts := without_advice(note))]

    def as_text(self, width: int = WIDTH) -> str:
        """Plain text, at least `width` characters wide."""
        grid = [self._header, *self._rows]
        sizes = [max(map(len, column)) + 1 for column in zip(*grid, strict=True)]
        spare = max(0, width - sum(sizes))
        sizes = [size + spare // len(sizes) for size in sizes]
        sizes[0] += spare % len(sizes)
        width = sum(sizes)
        header, *rows = (
            row[0].ljust(sizes[0]) + "".join(map(str.rjust, row[1:], sizes[1:])) for row in grid
        )
        notes = [textwrap.fill(note, width, break_on_hyphens=False) for note in self._notes]
        lines = [self._title.center(width).rstrip(), "=" * width, header, "-" * width, *rows]
        return "\n".join([*lines, "=" * width, *notes])

    def as_html(self) -> str:
        """An HTML table in statsmodels' `simpletable` class, then the notes."""
        return self._html(self._facts)

    def _html(self, shown: Sequence[str]) -> str:
        def cells(tag: str, texts: Sequence[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        style = "text-align: right; border-spacing: 0.8em 0.1em"
        lines = [f'<table class="simpletable" style="{style}">', cells("caption", [self._title])]
        lines.append(f"<tr>{cells('th', self._header)}</tr>")
        lines += [f"<tr>{cells('th', row[:1])}{cells('td', row[1:])}</tr>" for row in self._rows]
        notes = "<br/>".join(map(html.escape, shown))
        return "\n".join([*lines, "</table>", f'<p style="max-width: 46em">{notes}</p>'])

    def as_latex(self, caption: str | None = None, label: str | None = None) -> str:
        """A LaTeX table and its notes, as wide as a line at most. It needs the booktabs package.

        Parameters
        ----------
        caption : str, optional
            Plain text. It makes the table a numbered float, and replaces the title.
        label : str, optional
            A key by which to refer to the table. It too makes a float.

        Returns
        -------
        str
        """
        return latex_table(self._title, self._header, self._rows, self._facts, caption, label)

    def as_markdown(self) -> str:
        """A Markdown pipe table, then the notes."""
        grid = [[escape.markdown(cell) for cell in row] for row in [self._header, *self._rows]]
        grid.insert(1, [":--", *["--:"] * (len(self._header) - 1)])
        table = "\n".join(f"| {' | '.join(row)} |" for row in grid)
        return "\n\n".join(
            [f"**{escape.markdown(self._title)}**", table, *map(escape.markdown, self._facts)]
        )

    def as_csv(self) -> str:
        """Comma-separated values: the title, the table and one line a note."""
        rows = [[escape.spreadsheet(row[0]), *row[1:]] for row in self._rows]
        notes = [[escape.spreadsheet(note)] for note in self._facts]
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(
            [[self._title], self._header, *rows, *notes]
        )
        return text.getvalue().rstrip("\n")

    def __str__(self) -> str:
        return self.as_text()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self._html(self._notes)
