"""Keep users' names as text in every output format."""

import re

_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {character: "{" + character + "}" for character in "[]*"}  # Else read as part of `\\`.
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]+", " ", text)


def latex(text: str, leaving: str = "") -> str:
    """Escape every special character but those in `leaving`."""
    table = {code: escaped for code, escaped in _LATEX.items() if chr(code) not in leaving}
    quoted = re.sub(r'"([^"]*)"', r"``\1''", text.translate(table))
    return quoted.replace('"', "''").replace("--", "-{}-")


def markdown(text: str) -> str:
    entities = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*_\[\]|~$])", r"\\\1", entities)


def spreadsheet(text: str) -> str:
    """Stop a spreadsheet from running a cell as a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
