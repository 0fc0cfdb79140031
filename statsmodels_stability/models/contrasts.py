"""Match the user's `contrasts` to a model's coefficients."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..design.arrays import Floats
from .statsmodels.constraints import linear_combinations
from .views import Contrast


def resolve_contrasts(given: Any, names: list[str], value: float) -> list[Contrast]:
    """`value` is the null value of those that have no right-hand side."""
    if given is None:
        return []
    if not isinstance(given, Mapping):
        found = list(_contrasts(given, names, value))
    else:
        found = []
        for name, one in given.items():
            own = list(_contrasts(one, names, value))
            if len(own) != 1 or not isinstance(name, str):
                raise ValueError(
                    f"`contrasts`: {name!r} must be a name for one combination, as in "
                    "`{'total': 'a + b'}`."
                )
            found.append(own[0]._replace(name=name))
    if not found:
        raise ValueError("`contrasts` is empty. Give a combination such as 'a + b', or None.")
    for contrast in found:
        if not (np.isfinite([*contrast.weights, contrast.value]).all() and contrast.weights.any()):
            raise ValueError(
                f"`contrasts`: the weights of {contrast.name!r} must be finite and not all zero."
            )
    return found


def _contrasts(given: Any, names: list[str], value: float) -> Iterator[Contrast]:
    if isinstance(given, str):
        weights, sides = linear_combinations(given, names)
        # A coefficient's own name may hold commas and equals signs.
        bare = given
        for name in sorted(names, key=len, reverse=True):
            bare = bare.replace(name, "")
        parts = bare.split(",") if bare.count(",") + 1 == len(sides) else [bare] * len(sides)
        for row, side, part in zip(weights, sides.tolist(), parts, strict=True):
            name = given.strip() if len(sides) == 1 else _written(row, names)
            yield Contrast(name, row, side + 0.0 if side or "=" in part else value)
    elif isinstance(given, list | tuple) and any(isinstance(part, str) for part in given):
        for part in given:
            yield from _contrasts(part, names, value)
    else:
        paired = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0
        paired = paired and np.shape(given[0]) != np.shape(given[1])
        weights = _weights(given[0] if paired else given, names)
        sides = np.ravel(given[1] if paired else value).astype(float)
        if len(sides) not in (1, len(weights)):
            raise ValueError("`contrasts` needs one right-hand side for each row of weights.")
        for row, side in zip(weights, np.resize(sides, len(weights)).tolist(), strict=True):
            yield Contrast(_written(row, names), row, side)


def _weights(given: Any, names: list[str]) -> Floats:
    if isinstance(given, pd.Series | pd.DataFrame):
        frame = given.to_frame().T if isinstance(given, pd.Series) else given
        given = frame.reindex(columns=names, fill_value=0) if set(frame) <= set(names) else frame
    try:
        weights = np.array(given, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise TypeError(
            "`contrasts` must be a string such as 'a + b', a list of strings, rows of weights, or "
            f"a dict that names them, not {given!r:.60}."
        ) from None
    if weights.size and (weights.ndim != 2 or weights.shape[1] != len(names)):
        raise ValueError(
            f"`contrasts` has the shape {weights.shape}. Give each one {len(names)} weights, one "
            "for each coefficient."
        )
    return weights.reshape(-1, len(names))


def _written(weights: Floats, names: list[str]) -> str:
    terms = [
        ("- " if weight < 0 else "+ ") + (f"{abs(weight):g}*" if abs(weight) != 1 else "") + name
        for weight, name in zip(weights, names, strict=True)
        if weight
    ]
    text = " ".join(terms)
    return text[2:] if text.startswith("+") else "-" + text[2:]
