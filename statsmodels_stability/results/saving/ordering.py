"""Match the rows and columns of a fit to those of a saved audit.

Nothing here is trusted: whichever order is proposed, the data and the proofs are checked in it.
"""

import hashlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...design.arrays import Ints
from ...models.fitted import FittedModel
from ...models.views import Order, Reordered
from .content_order import content_order
from .labels import label_texts

# An order of the rows takes over two bytes each, which would be most of a large sample's file.
MOST_ROWS_BY_CONTENT = 60_000


def describe_order(model: FittedModel, partitions: Sequence[Ints]) -> dict[str, Any]:
    """A hash of the sorted row labels, and the increments of the orders by label and by content.

    Labels that are sorted already have no increments. `partitions` are as in `content_order`.
    """
    described = _by_label(model.labels) | {"instruments": model.instrument_names}
    if len(model.endog) <= MOST_ROWS_BY_CONTENT:
        described["content"] = np.diff(content_order(model, partitions), prepend=0)
    return described


def _by_label(labels: pd.Index) -> dict[str, Any]:
    digest, order = _sorted(labels)
    order = order if (np.diff(order) != 1).any() else order[:0]
    return {"labels": digest, "increments": np.diff(order, prepend=0)}


def is_relabelled(data: dict[str, Any], labels: pd.Index) -> bool | None:
    """Whether some row has another label than it had in the audit; None if that is not known."""
    saved = data.get("order") or {}
    if not saved.get("labels"):
        return None if not saved or not labels.is_unique else True
    rows = _rows_by_label(saved, labels)
    return rows is None or bool((np.diff(rows) < 0).any())


def _sorted(labels: pd.Index) -> tuple[str | None, Ints]:
    if not labels.is_unique:
        return None, np.zeros(0, dtype=np.intp)
    if labels.dtype.kind in "iu":
        keys = labels.to_numpy("<i8")
    else:
        keys = np.array([text.encode() for text in label_texts(labels)])
    order = np.argsort(keys, kind="stable")
    return hashlib.sha256(keys[order].tobytes()).hexdigest(), order


def _matching(increments: Ints, own_order: Ints) -> Ints:
    return own_order[np.argsort(np.cumsum(increments), kind="stable")]


def _rows_by_label(saved: dict[str, Any], labels: pd.Index) -> Ints | None:
    if not (saved.get("labels") and len(increments := saved["increments"]) in (0, len(labels))):
        return None
    digest, order = _sorted(labels)
    if digest != saved["labels"]:
        return None
    return _matching(increments, order) if len(increments) else order


def saved_orders(
    data: dict[str, Any], model: FittedModel, partitions: Callable[[], Sequence[Ints]]
) -> Iterator[Order | None]:
    """The rows by label, then by position, then by content. None stands for the model's own."""
    saved, names = data.get("order") or {}, data["fingerprint"]["columns"]
    columns = _places(names, model.names)
    if columns is None or data["fingerprint"]["rows"] != len(model.endog):
        yield None
        return
    instruments = _places(saved.get("instruments", []), model.instrument_names)
    if instruments is None:
        instruments = np.arange(len(model.instrument_names))

    def by_content() -> Iterator[Ints]:
        if len(saved.get("content", ())) == len(model.endog):
            named = Order(np.arange(len(model.endog)), columns, instruments, names)
            yield _matching(saved["content"], content_order(Reordered(model, named), partitions()))

    labelled = _rows_by_label(saved, model.labels)
    positions = np.arange(len(model.endog))
    first = [] if labelled is None or np.array_equal(labelled, positions) else [labelled]
    for rows in itertools.chain(first, [positions], by_content()):
        moved = any((np.diff(part) < 0).any() for part in (rows, columns, instruments))
        yield Order(rows, columns, instruments, names) if moved or names != model.names else None


def _places(wanted: list[str], names: list[str]) -> Ints | None:
    """A formula may name the factors of an interaction in either order."""
    if wanted == names:
        return np.arange(len(names))
    own, sought = ([tuple(sorted(name.split(":"))) for name in side] for side in (names, wanted))
    if len(set(own)) < len(own) or sorted(own) != sorted(sought):
        return None
    return np.array([own.index(key) for key in sought], dtype=np.intp)
