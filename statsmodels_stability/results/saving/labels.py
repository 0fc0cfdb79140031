"""Index labels as JSON. A type that JSON lacks is tagged; an unknown one is saved as text."""

import datetime
import math
from typing import Any

import numpy as np
import pandas as pd


def encode_index(index: pd.Index) -> dict[str, Any]:
    return {"names": [_encode(name) for name in index.names], "labels": [_encode(x) for x in index]}


def decode_index(saved: dict[str, Any]) -> pd.Index:
    names, labels = ([_decode(item) for item in saved[key]] for key in ("names", "labels"))
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(labels, names=names)
    return pd.Index(labels, name=names[0], tupleize_cols=False)


def _encode(label: Any) -> Any:
    if label is None or isinstance(label, str):
        return label
    if isinstance(label, tuple):
        return {"tuple": [_encode(part) for part in label]}
    if pd.isna(label) is True:
        return None
    if isinstance(label, datetime.datetime | np.datetime64):
        moment = pd.Timestamp(label)
        zone = getattr(moment.tz, "key", None) or getattr(moment.tz, "zone", None)
        return {"timestamp": [moment.isoformat(), None if zone == "UTC" else zone]}
    if isinstance(label, datetime.date):
        return {"date": label.isoformat()}
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return {"timedelta": pd.Timedelta(label).isoformat()}
    if isinstance(label, pd.Period):
        return {"period": [str(label.start_time), label.freqstr]}
    if isinstance(label, pd.Interval):
        return {"interval": [_encode(label.left), _encode(label.right), label.closed]}
    plain = label.item() if isinstance(label, np.generic) else label
    if isinstance(plain, float) and math.isinf(plain):
        return {"float": str(plain)}
    return plain if isinstance(plain, int | float) else str(plain)


def _decode(saved: Any) -> Any:
    if not isinstance(saved, dict):
        return saved
    ((kind, value),) = saved.items()
    readers = {
        "tuple": lambda: tuple(map(_decode, value)),
        "timestamp": lambda: (
            pd.Timestamp(value[0]).tz_convert(value[1]) if value[1] else pd.Timestamp(value[0])
        ),
        "date": lambda: datetime.date.fromisoformat(value),
        "timedelta": lambda: pd.Timedelta(value),
        "period": lambda: pd.Period(*value),
        "interval": lambda: pd.Interval(*map(_decode, value)),
        "float": lambda: float(value),
    }
    return readers[kind]()


def label_texts(labels: pd.Index) -> list[str]:
    """As a CSV file holds them."""
    parts = [labels.get_level_values(level).astype(str) for level in range(labels.nlevels)]
    return ["\t".join(map(str, row)) for row in zip(*parts, strict=True)]


def same_labels(saved: pd.Index, own: pd.Index) -> bool:
    # A CSV file turns dates and categories into text.
    as_text = label_texts(saved) == label_texts(own)
    return as_text or encode_index(saved)["labels"] == encode_index(own)["labels"]
