"""Help with a mistyped name."""

import difflib
from collections.abc import Iterable
from typing import Any


def suggestion(name: Any, known: Iterable[str]) -> str:
    """The end of an error message: near names if there are any, else the first few."""
    known, wanted = list(known), str(name).lower()
    near = difflib.get_close_matches(wanted, [option.lower() for option in known], n=3)
    matches = [option for option in known if option.lower() in near]
    matches = matches or [option for option in known if wanted and wanted in option.lower()]
    if matches:
        return f"Did you mean {' or '.join(map(repr, matches[:5]))}?"
    return f"Choose from {', '.join(map(repr, known[:12]))}{', ...' * (len(known) > 12)}."
