"""A JSON file that is written atomically, and read within limits."""

import json
import math
import os
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from .array_format import ArrayReader, encode_array

VERSION = 4
MOST_BYTES = 2**31
MOST_DEPTH = 32
_READERS = {
    "statsmodels-stability audit": "StabilityResults",
    "statsmodels-stability range": "StabilityRange",
}

Decoded = TypeVar("Decoded")


def write_document(path: str | os.PathLike[str], document: dict[str, Any]) -> None:
    text, target = _layout(document) + "\n", Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"The folder {str(target.parent)!r} does not exist. Create it first."
        )
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("x", encoding="ascii", newline="\n") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def read_document(
    path: str | os.PathLike[str], kind: str, decode: Callable[[dict[str, Any]], Decoded]
) -> Decoded:
    name = repr(os.fspath(path))
    document = _parse(Path(path).expanduser(), name)
    found = document.get("format") if isinstance(document, dict) else None
    if found != kind:
        reader = _READERS.get(found) if isinstance(found, str) else None
        remedy = (
            f"Read it with `{reader}.from_json`" if reader else "Give a file that `to_json` wrote"
        )
        raise ValueError(f"{name} is not a saved {kind.split()[-1]}. {remedy}.")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, newer than the {VERSION} that this release "
            "reads. Upgrade statsmodels-stability."
        )
    try:
        if type(version) is not int or version < 1:
            raise ValueError(f"{version!r} is no format version")
        return decode(document)
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{name} is damaged: {reason}. Get an intact copy.") from None


def _parse(path: Path, name: str) -> Any:
    too_deep = ValueError(f"{name} is nested more than {MOST_DEPTH} deep, so it is no saved audit.")
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        text = file.read(size or MOST_BYTES // 8) if size <= MOST_BYTES else None  # 0: a pipe.
    if text is None:
        raise ValueError(
            f"{name} is larger than {MOST_BYTES // 2**30} GiB, the most that is read. Save fewer "
            "coefficients in each file."
        )
    try:
        with np.errstate(all="ignore"):  # A number that overflows is refused by its certificate.
            # From bytes, json detects UTF-16 and skips a byte-order mark.
            document = json.loads(text, object_hook=ArrayReader())
    except RecursionError:
        raise too_deep from None
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(
            f"{name} is truncated or is not valid JSON ({error}). Get an intact copy, or save the "
            "audit again."
        ) from None
    level = [document]
    for _ in range(MOST_DEPTH + 1):
        inside = (item.values() if isinstance(item, dict) else item for item in level)
        level = [x for items in inside if isinstance(items, Iterable) for x in items]
        level = [item for item in level if type(item) in (dict, list)]
    if level:
        raise too_deep
    return document


def _layout(value: Any, indent: str = "") -> str:
    """JSON with one entry a line, except that long lists of numbers stay on one."""
    if isinstance(value, np.ndarray):
        return json.dumps(encode_array(value), allow_nan=False)
    inner = indent + " "
    if isinstance(value, dict) and value:
        entries = [
            f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items()
        ]
        return "{\n" + ",\n".join(entries) + f"\n{indent}}}"
    if isinstance(value, list) and any(isinstance(item, dict | list) for item in value):
        return "[\n" + ",\n".join(inner + _layout(item, inner) for item in value) + f"\n{indent}]"
    value = value.item() if isinstance(value, np.generic) else value
    return json.dumps(None if isinstance(value, float) and math.isnan(value) else value)


def row_positions(saved: list[Any], n_rows: int) -> np.ndarray:
    if not all(type(row) is int and 0 <= row < n_rows for row in saved):
        raise ValueError(f"a row position is not a whole number below {n_rows}")
    return np.array(saved, dtype=np.intp)
