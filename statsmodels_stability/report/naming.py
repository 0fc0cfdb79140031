"""Check the names and the unit that a user asks a table to print."""

from collections.abc import Iterable, Mapping
from typing import Any


def shown_names(names: list[str], xname: Any) -> list[str]:
    """A dict may hold other names too, so that one serves all of a paper's tables."""
    if xname is None or isinstance(xname, Mapping):
        return [str((xname or {}).get(name, name)) for name in names]
    given = list(xname) if isinstance(xname, Iterable) and not isinstance(xname, str) else []
    if len(given) != len(names):
        raise ValueError(
            f"`xname` must list {len(names)} names, one for each audited coefficient, or be a "
            "dict that renames some."
        )
    return list(map(str, given))


def checked_noun(unit: Any) -> str:
    if not isinstance(unit, str | None):
        raise TypeError(f"`unit` must be a word in the plural, such as 'states', not {unit!r}.")
    return unit or ""
