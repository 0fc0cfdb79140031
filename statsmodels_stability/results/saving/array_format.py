"""Arrays as JSON values: in full, as their few unusual entries, or compressed."""

import base64
import zlib
from typing import Any

import numpy as np

# A short entry can stand for a long array, so their total in a file is limited.
MOST_ENTRIES = 4 * 10**8
_LONG = 2000


def encode_array(values: np.ndarray) -> dict[str, Any]:
    long = values.ndim == 1 and len(values) > _LONG
    if values.dtype.kind == "i":
        if not (long and np.abs(values).max() < 2**31):
            return {"int64": values.tolist()}
        # Byte by byte, since the high ones are mostly alike.
        planes = values.astype("<i4").view(np.uint8).reshape(-1, 4).T.tobytes()
        return {"packed": [len(values), base64.b85encode(zlib.compress(planes, 3)).decode()]}
    if values.dtype != np.float32:
        raise TypeError(f"an array of {values.dtype} would not read back exactly")
    for fill in (0, 1) if long else ():
        if 2 * len(places := np.flatnonzero(values != fill)) < len(values):
            steps = np.diff(places, prepend=0).tolist()
            return {"sparse": [len(values), fill, steps, _shortest(values[places])]}
    return {"float32": _shortest(values)}


def _shortest(values: np.ndarray) -> Any:
    """The shortest decimal forms, which read back exactly."""
    return values.astype(str).astype(float).tolist()


class ArrayReader:
    """The `object_hook` for one file."""

    def __init__(self) -> None:
        self._entries = 0

    def __call__(self, entry: dict[str, Any]) -> Any:
        if len(entry) != 1:
            return entry
        ((kind, saved),) = entry.items()
        if kind in ("float32", "int64"):
            return np.array(saved, dtype=kind)
        if kind not in ("sparse", "packed"):
            return entry
        length, *parts = saved
        if not (type(length) is int and 0 < length <= MOST_ENTRIES - self._entries):
            raise ValueError(f"its arrays must have at most {MOST_ENTRIES:,} entries in all")
        self._entries += length
        try:
            return _sparse(length, *parts) if kind == "sparse" else _packed(length, *parts)
        except (IndexError, zlib.error) as error:
            raise ValueError(f"an array is damaged: {error}") from None


def _sparse(length: int, fill: float, steps: list[int], entries: list[float]) -> np.ndarray:
    values = np.full(length, float(fill), dtype=np.float32)
    values[np.cumsum(steps, dtype=np.int64)] = entries
    return values


def _packed(length: int, text: str) -> np.ndarray:
    planes = zlib.decompressobj().decompress(base64.b85decode(text), 4 * length)
    rows = np.frombuffer(planes, np.uint8).reshape(4, length).T
    return np.ascontiguousarray(rows).view("<i4")[:, 0].astype(np.int64)
