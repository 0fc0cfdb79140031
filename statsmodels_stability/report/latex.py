"""A table and its notes in LaTeX, laid out to fit the line of a default `article`."""

import re
import string
from collections.abc import Sequence

from . import escape

# In points: the line, the space between columns, and a digit in each size of type.
_LINE, _GAP = 340.0, 8.0
_SIZES = {r"\normalsize": 5.0, r"\small": 4.63, r"\footnotesize": 4.25, r"\scriptsize": 3.99}
_NARROWEST_NAMES = 70.0
_LONGEST_WORD = 40
_WIDEST = 1.7
_WIDTHS = {
    **dict.fromkeys(" .,:()[]iljtfr", 0.7),
    **dict.fromkeys(string.digits, 1.0),
    **dict.fromkeys(string.ascii_uppercase + "mw%=-+", _WIDEST),
}


def _width(text: str) -> float:
    """In digits, and seldom too few."""
    return sum(_WIDTHS.get(character, 1.1) for character in text)


def _breakable(text: str, longest: int) -> str:
    """Escaped, with places to break any word that is longer."""

    def broken(word: re.Match[str]) -> str:
        return "\0".join(re.findall(rf"[^\W_]{{0,{longest - 1}}}.", word[0]))

    marked = re.sub(rf"\S{{{longest + 1},}}", broken, text)
    return escape.latex(marked).replace("\0", r"\allowbreak{}")


def _figure(cell: str) -> str:
    return (
        "$-$" + escape.latex(cell[1:]) if cell.startswith("-") and cell[1:] else escape.latex(cell)
    )


def _tabular(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """In the largest type that leaves the names room. Those that are still too long are wrapped."""
    headings = [heading.split(" ") for heading in header]
    columns = [[*words, *cells] for words, *cells in zip(headings, *rows, strict=True)]
    names, *figures = (max(map(_width, column)) for column in columns)
    for size, digit in _SIZES.items():  # noqa: B007
        room = _LINE - _GAP * len(columns) - digit * sum(figures)
        if room >= min(digit * names, _NARROWEST_NAMES):
            break

    def name(text: str) -> str:
        if digit * _width(text) <= room:
            return escape.latex(text)
        width = max(room, 40.0)
        wrapped = _breakable(text, int(width / digit / _WIDEST))
        return rf"\parbox[t]{{{width:.0f}pt}}{{\raggedright {wrapped}\strut}}"

    tops = [" ".join(words[:-1]) for words in headings]
    lines = [tops] * any(tops) + [[words[-1] for words in headings]]
    return [
        rf"{{{size}\setlength{{\tabcolsep}}{{{_GAP / 2:g}pt}}%",
        rf"\begin{{tabular}}{{l{'r' * len(figures)}}}",
        r"\toprule",
        *(" & ".join(map(escape.latex, line)) + r" \\" for line in lines),
        r"\midrule",
        *(" & ".join([name(row[0]), *map(_figure, row[1:])]) + r" \\" for row in rows),
        r"\bottomrule",
        r"\end{tabular}}",
    ]


def latex_table(
    title: str,
    header: Sequence[str],
    rows: Sequence[Sequence[str]],
    notes: Sequence[str],
    caption: str | None,
    label: str | None,
) -> str:
    if not (isinstance(caption, str | None) and isinstance(label, str | None)):
        raise TypeError("`caption` and `label` must be strings, or None.")
    if label is not None and not re.fullmatch(r"[A-Za-z0-9_:./+ -]+", label):
        raise ValueError(
            f"`label` must be a key for \\ref, such as 'tab:stability', not {label!r}."
        )
    if caption is None and label is None:
        setting, start = "center", [rf"\textbf{{{escape.latex(title)}}}\par\nopagebreak"]
    else:
        heading = _breakable(escape.one_line(caption or title), _LONGEST_WORD)
        setting, start = "table", [r"\centering", rf"\caption{{{heading}}}"]
        start += [rf"\label{{{label}}}"] * bool(label)
    return "\n".join(
        [
            rf"\begin{{{setting}}}" + "[htbp]" * (setting == "table"),
            *start,
            r"\smallskip",
            *_tabular(header, rows),
            "",
            r"\nopagebreak\smallskip\begin{minipage}{\linewidth}\footnotesize\raggedright",
            "\n\n".join(_breakable(note, _LONGEST_WORD) for note in notes),
            r"\end{minipage}",
            rf"\end{{{setting}}}",
        ]
    )
