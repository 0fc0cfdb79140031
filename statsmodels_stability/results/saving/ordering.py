"""Match the rows and columns of a fit to those of a saved audit, by their labels."""

import hashlib
from typing import Any

import numpy as np
import pandas as pd

from ...design.arrays import Ints
from ...models.fitted import FittedModel
from ...models.views import Order
from .labels import label_texts


def describe_order(model: FittedModel) -> dict[str, Any]:
    """A hash of the sorted row labels, and the increments of the order that sorts them.

    Labels that are sorted already have no increments.
    """
    labels, order = _sorted(model.labels)
    order = order if (np.diff(order) != 1).any() else order[:0]
    return {
        "labels": labels,
        "increments": np.diff(order, prepend=0),
        "instruments": model.instrument_names,
    }


def _sorted(labels: pd.Index) -> tuple[str | None, Ints]:
    if not labels.is_unique:
        return None, np.zeros(0, dtype=np.intp)
    if labels.dtype.kind in "iu":
        keys = labels.to_numpy("<i8")
    else:
        keys = np.array([text.encode() for text in label_texts(labels)])
    order = np.argsort(keys, kind="stable")
    return hashlib.sha256(keys[order].tobytes()).hexdigest(), order


def saved_order(data: dict[str, Any], model: FittedModel) -> Order | None:
    """None if the labels give no other order than the model's own."""
    saved, names = data.get("order") or {}, data["fingerprint"]["columns"]
    rows: Ints = np.arange(len(model.endog))
    if saved.get("labels") and len(increments := saved["increments"]) in (0, len(rows)):
        labels, rows_sorted = _sorted(model.labels)
        if labels == saved["labels"]:
            places = np.argsort(np.cumsum(increments), kind="stable") if len(increments) else rows
            rows = rows_sorted[places]
    columns = _places(names, model.names)
    instruments = _places(saved.get("instruments", []), model.instrument_names)
    if instruments is None:
        instruments = np.arange(len(model.instrument_names))
    if columns is None:
        return None
    moved = any((np.diff(part) < 0).any() for part in (rows, columns, instruments))
    return Order(rows, columns, instruments, names) if moved or names != model.names else None


def _places(wanted: list[str], names: list[str]) -> Ints | None:
    """A formula may name the factors of an interaction in either order."""
    if wanted == names:
        return np.arange(len(names))
    own, sought = ([tuple(sorted(name.split(":"))) for name in side] for side in (names, wanted))
    if len(set(own)) < len(own) or sorted(own) != sorted(sought):
        return None
    return np.array([own.index(key) for key in sought], dtype=np.intp)
