"""Read and write a saved range, which `docs/replication.md` describes."""

import math
import os
from typing import Any

import numpy as np

from ...proofs.range_end import End
from ...support.settings import Settings
from ..range_record import RangeRecord
from ..scope import scope_of
from .json_file import VERSION, read_document, row_positions, write_document
from .labels import decode_index, encode_index
from .proof_format import decode_proof, encode_proof

FORMAT = "statsmodels-stability range"

Contents = tuple[list[RangeRecord], Settings, int, dict[str, Any], list[str]]


def write(path: str | os.PathLike[str], contents: Contents) -> None:
    write_document(path, encode(contents))


def read(path: str | os.PathLike[str]) -> Contents:
    return read_document(path, FORMAT, decode)


def encode(contents: Contents) -> dict[str, Any]:
    records, settings, nobs, data, notes = contents
    head = {"format": FORMAT, "version": VERSION, "settings": settings.saved(), "nobs": nobs}
    head |= {"notes": notes} if notes else {}
    return head | {"data": data, "records": list(map(_encode_record, records))}


def _encode_record(record: RangeRecord) -> dict[str, Any]:
    saved = {key: getattr(record, key) for key in ("name", "column", "count", "estimate")}
    saved["contrast"] = None if record.contrast is None else record.contrast.tolist()
    for key, labels, positions in zip(
        ("low", "high"), record.labels, record.positions, strict=True
    ):
        end: End = getattr(record, key)
        saved[key] = {
            "found": end.found,
            "proved": end.proved if math.isfinite(end.proved) else None,
            "dropped": encode_index(labels),
            "dropped_positions": positions.tolist(),
            "proof": encode_proof(end.proof),
        }
    return saved


def decode(document: dict[str, Any]) -> Contents:
    settings = Settings.from_saved(document["settings"])
    data, nobs = document["data"], document["nobs"]
    records = [_decode_record(saved, data["fingerprint"]["rows"]) for saved in document["records"]]
    counted = type(nobs) is int and all(0 < record.count <= nobs for record in records)
    if not (records and counted and not settings.is_test and "groups" in data):
        raise ValueError("it must hold records whose counts are at most `nobs`")
    for record in records:
        scope_of(data, record.name, record.contrast)  # It must be possible to state the question.
    return records, settings, nobs, data, [str(note) for note in document.get("notes", [])]


def _decode_record(saved: dict[str, Any], n_rows: int) -> RangeRecord:
    if not (isinstance(saved["name"], str) and type(saved["count"]) is int):
        raise ValueError("a record lacks its name or its count")
    sides = saved["low"], saved["high"]
    low, high = (
        End(
            np.zeros(0, dtype=np.intp),  # The data give the units, from the positions.
            _real(end["found"], math.nan),
            _real(end["proved"], side * math.inf),
            decode_proof(end["proof"]),
        )
        for side, end in zip((-1, 1), sides, strict=True)
    )
    return RangeRecord(
        saved["name"],
        int(row_positions([saved["column"]], 2**31)[0]),
        None if saved["contrast"] is None else np.array(saved["contrast"], dtype=float),
        saved["count"],
        _real(saved["estimate"], math.nan),
        low,
        high,
        tuple(decode_index(end["dropped"]) for end in sides),
        tuple(row_positions(end["dropped_positions"], n_rows) for end in sides),
    )


def _real(saved: Any, absent: float) -> float:
    if saved is not None and not isinstance(saved, int | float):
        raise ValueError(f"{saved!r:.40} is not a number")
    return absent if saved is None else float(saved)
