"""Recognise the data that an audit was run on, and say where other data differ."""

import hashlib
from typing import Any

import numpy as np
import pandas as pd

from ...design.arrays import Floats
from ...design.tall import blocks
from ...models.fitted import FittedModel

# Seven significant digits, with room for a product or a power of such values.
_TOLERANCE = 3e-6
_MOST_BLOCKS = 5000


def _arrays(model: FittedModel) -> dict[str, Floats]:
    arrays = {
        "outcome": model.endog,
        "regressors": model.exog,
        "weights": np.asarray(model.given_weights, dtype=float),
    }
    if model.instrument is not None:
        arrays["instruments"] = model.instrument
    if model.effects is not None:  # Numbered by first appearance, whatever order the rows had.
        arrays["fixed effects"] = np.column_stack(
            [pd.factorize(c)[0] * 1.0 for c in model.effects.T]
        )
    return {name: values.reshape(len(values), -1) for name, values in arrays.items()}


def fingerprint(model: FittedModel) -> dict[str, Any]:
    """A hash of the fitted arrays, and sums by column and by row that survive rounding."""
    arrays = _arrays(model)
    sums = {name: _column_sums(values) for name, values in arrays.items()}
    return {
        "rows": len(model.endog),
        "columns": model.names,
        "sha256": _digest(arrays),
        "sums": sums,
        "row_sums": _row_sums(arrays, sums)[0].astype(np.float32),
    }


def _digest(arrays: dict[str, Floats], as_given: bool = False) -> str:
    """Minus zero counts as zero. Hashing the values `as_given` saves copying them."""
    digest = hashlib.sha256()
    for values in arrays.values():
        for rows in blocks(values):
            part = values[rows] if as_given else values[rows] + 0.0
            digest.update(np.ascontiguousarray(part, dtype="<f8").data)
    return digest.hexdigest()


def _uneven(count: int) -> Floats:
    """Weights between 1 and 2, so that a sum depends on the order of its terms."""
    places = np.arange(1, count + 1, dtype=np.uint64)
    return 1 + (places * places * np.uint64(2654435761) % np.uint64(2**32)) / 2**32


def _column_sums(matrix: Floats) -> list[list[float]]:
    """For each column, a sum and the scale of its error."""
    weights = _uneven(len(matrix))
    return np.column_stack([weights @ matrix, weights @ np.abs(matrix)]).tolist()


def _block_size(n_rows: int) -> int:
    return -(-n_rows // _MOST_BLOCKS)


def _row_sums(arrays: dict[str, Floats], sums: dict[str, Any]) -> Floats:
    """The same for each row, or each run of many rows, with columns on the scale of `sums`."""
    n_rows = len(arrays["outcome"])
    totals = np.zeros((2, n_rows))
    for offset, (name, matrix) in enumerate(arrays.items()):
        sizes = np.array(sums[name], dtype=float)[:, 1] / n_rows
        weights = _uneven(matrix.shape[1] + offset)[offset:] / np.where(sizes > 0, sizes, 1)
        totals += matrix @ weights, np.abs(matrix) @ weights + 1
    starts = np.arange(0, n_rows, _block_size(n_rows))
    return np.add.reduceat(totals * _uneven(n_rows), starts, axis=1)


def compare(saved: dict[str, Any], model: FittedModel) -> bool:
    """Raise if the data differ by more than rounding; otherwise say whether they are identical."""
    difference = _shape_difference(saved, model)
    if not difference:
        arrays = _arrays(model)
        if any(saved["sha256"] == _digest(arrays, as_given) for as_given in (True, False)):
            return True
        sums = {name: _column_sums(values) for name, values in arrays.items()}
        difference = _value_difference(saved, sums, model)
    if difference:
        raise ValueError(
            f"The data differ from those of the audit: {difference}. Fit the same model to the "
            "same data, or run a new audit."
        )
    return False


def _listed(items: list[Any]) -> str:
    return ", ".join(map(repr, items[:8])) + (f" and {len(items) - 8:,} more" * (len(items) > 8))


def _shape_difference(saved: dict[str, Any], model: FittedModel) -> str:
    if saved["rows"] != len(model.endog):
        return f"it had {saved['rows']} rows and these have {len(model.endog)}"
    if saved["columns"] != model.names:
        sides = ("lack", saved["columns"], model.names), ("add", model.names, saved["columns"])
        changes = [
            f"{verb} {_listed(names)}"
            for verb, own, other in sides
            if (names := [name for name in own if name not in other])
        ]
        return f"these columns {' and '.join(changes) or 'are in another order'}"
    widths = {name: values.shape[1] for name, values in _arrays(model).items()}
    for name in dict.fromkeys([*saved["sums"], *widths]):
        if len(saved["sums"].get(name, [])) != widths.get(name):
            return f"there are other {name}"
    return ""


def _value_difference(saved: dict[str, Any], sums: dict[str, Any], model: FittedModel) -> str:
    rows: list[Any] = []
    if "row_sums" in saved:
        totals, sizes = _row_sums(_arrays(model), saved["sums"])
        runs = np.flatnonzero(~(np.abs(totals - saved["row_sums"]) <= _TOLERANCE * sizes))
        rows = model.labels[runs * _block_size(len(model.endog))].tolist()
    names = {"outcome": [model.outcome_name], "regressors": model.names}
    names["instruments"] = model.instrument_names
    # Version 1 has no sums by row, so its columns must tell of a small change alone.
    tolerance, gaps = _TOLERANCE if "row_sums" in saved else 3e-8, {}
    for part, found in sums.items():
        before, now = np.array(saved["sums"][part], dtype=float), np.array(found)
        relative = np.abs(before - now).max(axis=1) / np.maximum(now[:, 1], 1e-300)
        for name, gap in zip(names.get(part, [part] * len(now)), relative, strict=True):
            gaps[part, name] = float(np.nan_to_num(gap, nan=np.inf))
    worst = max(gaps.values())
    if not (rows or worst > tolerance):
        return ""
    changed = [key for key, gap in gaps.items() if gap >= min(tolerance, worst)]
    parts = " and ".join(dict.fromkeys(part for part, _ in changed))
    text = f"there are other values, or another row order, in the {parts}"
    text += f" ({_listed(list(dict.fromkeys(name for _, name in changed)))})"
    size = _block_size(len(model.endog))
    where = "the rows" if size == 1 else f"the runs of {size} rows that start at"
    return text + f", in {where} {_listed(rows)}" * bool(rows)
