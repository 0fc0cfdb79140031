"""Recognise the data that an audit was run on."""

import hashlib
from typing import Any

import numpy as np

from ...design.arrays import Floats
from ...models.fitted import FittedModel


def fingerprint(model: FittedModel) -> dict[str, Any]:
    """A hash of the fitted arrays, and sums that survive another machine's rounding."""
    arrays = {
        "outcome": model.endog,
        "regressors": model.exog,
        "weights": np.asarray(model.given_weights, dtype=float),
    }
    if model.instrument is not None:
        arrays["instruments"] = model.instrument
    if model.effects is not None:
        arrays["fixed effects"] = model.effects
    digest = hashlib.sha256()
    for values in arrays.values():
        digest.update(np.ascontiguousarray(values + 0.0, dtype="<f8").tobytes())
    return {
        "rows": len(model.endog),
        "columns": model.names,
        "sha256": digest.hexdigest(),
        "sums": {name: _sums(values.reshape(len(values), -1)) for name, values in arrays.items()},
    }


def _sums(matrix: Floats) -> list[list[float]]:
    """For each column, a sum that depends on the order of the rows, and the scale of its error."""
    rows = np.arange(1, len(matrix) + 1, dtype=np.uint64)
    weights = 1 + (rows * rows * np.uint64(2654435761) % np.uint64(2**32)) / 2**32
    return [[float(np.sum(weights * c)), float(np.sum(weights * np.abs(c)))] for c in matrix.T]


def compare(saved: dict[str, Any], found: dict[str, Any]) -> bool:
    """Raise if the data differ by more than rounding; otherwise say whether they are identical."""
    difference = None
    if saved["rows"] != found["rows"]:
        difference = f"it had {saved['rows']} rows and these have {found['rows']}"
    elif saved["columns"] != found["columns"]:
        difference = (
            f"its columns were {saved['columns'][:12]} and these are {found['columns'][:12]}"
        )
    else:
        for name in dict.fromkeys([*saved["sums"], *found["sums"]]):
            before, now = (np.array(side["sums"].get(name, []), float) for side in (saved, found))
            if before.shape != now.shape or not (np.abs(before - now) <= 1e-13 * now[:, 1:]).all():
                difference = f"there are other values, or another row order, in the {name}"
                break
    if difference:
        raise ValueError(
            f"The data differ from those of the audit: {difference}. Fit the same model to the "
            "same data, or run a new audit."
        )
    return bool(saved["sha256"] == found["sha256"])
