"""Read and write the format that `docs/replication.md` describes."""

import json
import math
import os
import uuid
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ...support.settings import Settings, checked_settings
from ..coefficient_stability import CoefficientStability
from .array_format import ArrayReader, encode_array
from .labels import decode_index, encode_index
from .proof_format import decode_proof, encode_proof

FORMAT = "statsmodels-stability audit"
VERSION = 2
MOST_BYTES = 2**31
MOST_DEPTH = 32
# Each record's weights are expanded to one a row, so a short file could ask for any memory.
MOST_WEIGHTS = 2 * 10**8

_NUMBER, _NONE = (int, float), type(None)
_SCALARS: dict[str, tuple[type, ...]] = {
    "name": (str,),
    "estimate": (*_NUMBER, _NONE),
    "nobs": (int,),
    "lower": (int,),
    "upper": (int, _NONE),
    "fractional_lower": (*_NUMBER, _NONE),
    "fractional_upper": (*_NUMBER, _NONE),
    "outcome": (str, _NONE),
    "route": (str, _NONE),
    "estimate_after": (*_NUMBER, _NONE),
    "pvalue": (*_NUMBER, _NONE),
    "pvalue_after": (*_NUMBER, _NONE),
    "lower_method": (str,),
    "upper_method": (str, _NONE),
    "stopped": (str,),
    "note": (str,),
}

Contents = tuple[list[CoefficientStability], Settings, dict[str, Any], int]


def write(path: str | os.PathLike[str], contents: Contents) -> None:
    records, settings, data, version = contents
    document = {
        "format": FORMAT,
        "version": version,
        "settings": asdict(settings),
        "data": data,
        "records": [_encode_record(record) for record in records],
    }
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


def read(path: str | os.PathLike[str]) -> Contents:
    name = repr(os.fspath(path))
    document = _parse(Path(path).expanduser(), name)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{name} is not a saved audit. Give a file that `to_json` wrote.")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, newer than the {VERSION} that this release "
            "reads. Upgrade statsmodels-stability."
        )
    try:
        return _decode_document(document)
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


def _encode_record(record: CoefficientStability) -> dict[str, Any]:
    saved = {name: getattr(record, name) for name in _SCALARS}
    saved |= {"column": record._column, "dropped": None, "dropped_positions": None, "weights": None}
    if record.dropped is not None and record.dropped_positions is not None:
        saved["dropped"] = encode_index(record.dropped)
        saved["dropped_positions"] = record.dropped_positions.tolist()
    if record.weights is not None:
        rows = np.flatnonzero(record.weights != 1)
        saved["weights"] = {"rows": rows.tolist(), "values": record.weights[rows].tolist()}
    return saved | {"proof": encode_proof(record._proof)}


def _decode_document(document: dict[str, Any]) -> Contents:
    if type(document["version"]) is not int or document["version"] < 1:
        raise ValueError(f"{document['version']!r} is no format version")
    settings = checked_settings(*(document["settings"][name] for name in asdict(Settings())))
    data = document["data"]
    n_rows, unit = data["fingerprint"]["rows"], "row" if data["groups"] is None else "group"
    weighted = sum(saved["weights"] is not None for saved in document["records"])
    if type(n_rows) is not int or not 0 < n_rows * max(weighted, 1) <= MOST_WEIGHTS:
        raise ValueError(f"its rows times its records must be a count up to {MOST_WEIGHTS:,}")
    records = [_decode_record(saved, settings, n_rows, unit) for saved in document["records"]]
    if not records or len({record.name for record in records}) < len(records):
        raise ValueError("it must hold one record for each of its coefficients")
    return records, settings, data, document["version"]


def _decode_record(
    saved: dict[str, Any], settings: Settings, n_rows: int, unit: str
) -> CoefficientStability:
    fields = {name: saved[name] for name in _SCALARS}
    for name, types in _SCALARS.items():
        value = fields[name]
        if type(value) not in types or (isinstance(value, _NUMBER) and not math.isfinite(value)):
            raise ValueError(f"{value!r:.40} is no value for {name!r}")
    if not (fields["nobs"] > 0 and 0 <= fields["lower"] <= fields["nobs"] + 1):
        raise ValueError(f"it has lower={fields['lower']} and nobs={fields['nobs']}")
    witnessed, tested = fields["upper"] is not None, fields["pvalue_after"] is not None
    if witnessed != (fields["outcome"] is not None) or (tested and fields["pvalue"] is None):
        raise ValueError("a record lacks its outcome, its set or its p-value")
    for name in ["estimate"] + ["estimate_after"] * (fields["outcome"] is not None):
        fields[name] = math.nan if fields[name] is None else fields[name]
    dropped = positions = weights = None
    if fields["upper"] is not None:
        dropped, positions = (
            decode_index(saved["dropped"]),
            _rows(saved["dropped_positions"], n_rows),
        )
        if not fields["lower"] <= fields["upper"] == len(dropped):
            raise ValueError(
                f"{fields['name']!r} has lower={fields['lower']}, upper={fields['upper']} and "
                f"{len(dropped)} dropped labels"
            )
    if saved["weights"] is not None:
        weights = np.ones(n_rows)
        weights[_rows(saved["weights"]["rows"], n_rows)] = saved["weights"]["values"]
    return CoefficientStability(
        **fields,
        target=settings.target,
        value=settings.value,
        alpha=settings.alpha,
        unit=unit,
        weights=weights,
        dropped=dropped,
        dropped_positions=positions,
        _column=int(_rows([saved["column"]], 2**31)[0]),
        _proof=decode_proof(saved["proof"]),
    )


def _rows(saved: list[Any], n_rows: int) -> np.ndarray:
    if not all(type(row) is int and 0 <= row < n_rows for row in saved):
        raise ValueError(f"a row position is not a whole number below {n_rows}")
    return np.array(saved, dtype=np.intp)
