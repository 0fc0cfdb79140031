"""Match the user's `contrasts` and `joint` tests to a model's coefficients."""

import re
from collections.abc import Iterator, Mapping, Set
from typing import Any

import numpy as np
import pandas as pd

from ..design.arrays import Floats
from ..support.suggestions import suggestion
from .statsmodels.constraints import linear_combinations
from .views import Contrast, Restrictions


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


def resolve_joint(given: Any, names: list[str], value: float) -> list[Restrictions]:
    """The tests that `joint` asks for. Their restrictions are read as contrasts are."""
    if given is None:
        return []
    found = []
    for name, one in given.items() if isinstance(given, Mapping) else [(None, given)]:
        if not isinstance(name, str | None) or isinstance(one, Mapping):
            raise TypeError("`joint`: a dict must name each test, as in `{'leads': ['a', 'b']}`.")
        try:
            own = resolve_contrasts(_as_list(one, names), names, value)
        except (TypeError, ValueError) as error:
            raise type(error)(str(error).replace("`contrasts`", "`joint`")) from None
        rows = np.array([[*contrast.weights, contrast.value] for contrast in own])
        name = name or (one if isinstance(one, str) and _columns_of(one, names) else None)
        found += [Restrictions(name or written_jointly(rows, names), rows)] if own else []
    if not found:
        raise ValueError("`joint` is empty. Give the coefficients to test together, or None.")
    return found


def _as_list(given: Any, names: list[str]) -> Any:
    """Names may come in any collection, such as a slice of `params.index`, or as their term's."""
    if isinstance(given, str) and given not in names:
        return _columns_of(given, names) or given
    if isinstance(given, pd.Index | pd.Series | np.ndarray | Set) and all(
        isinstance(n, str) for n in given
    ):
        return (
            sorted(given, key=lambda n: (n in names and names.index(n), n))
            if isinstance(given, Set)
            else list(given)
        )
    return given


def _columns_of(term: str, names: list[str]) -> list[str]:
    """The dummies that a formula made of a term, such as `C(year)`."""
    return [name for name in names if re.sub(r"\[[^\]]*\]|::.*", "", name) == term]


def written_jointly(rows: Floats, names: list[str]) -> str:
    return ", ".join(written(row[:-1], names) + f" = {row[-1]:g}" * bool(row[-1]) for row in rows)


def _contrasts(given: Any, names: list[str], value: float) -> Iterator[Contrast]:
    if isinstance(given, str) and names.count(given) == 1:
        yield Contrast(given, 1.0 * (np.array(names) == given), value)
    elif isinstance(given, str):
        weights, sides = linear_combinations(given, names)
        # A coefficient's own name may hold commas and equals signs.
        bare = given
        for name in sorted(names, key=len, reverse=True):
            bare = bare.replace(name, "")
        parts = bare.split(",") if bare.count(",") + 1 == len(sides) else [bare] * len(sides)
        for row, side, part in zip(weights, sides.tolist(), parts, strict=True):
            name = given.strip() if len(sides) == 1 else written(row, names)
            yield Contrast(name, row, side + 0.0 if side or "=" in part else value)
    elif isinstance(given, list | tuple) and any(isinstance(part, str) for part in given):
        for part in given:
            yield from _contrasts(part, names, value)
    else:
        paired = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0
        paired = paired and np.shape(given[0]) != np.shape(given[1])
        paired = paired and not all(isinstance(part, pd.Series) for part in given)
        weights = _weights(given[0] if paired else given, names)
        sides = np.ravel(given[1] if paired else value).astype(float)
        if len(sides) not in (1, len(weights)):
            raise ValueError("`contrasts` needs one right-hand side for each row of weights.")
        for row, side in zip(weights, np.resize(sides, len(weights)).tolist(), strict=True):
            yield Contrast(written(row, names), row, side)


def _by_label(given: Any, names: list[str]) -> Any:
    """Labelled weights in the order of the coefficients. A bare range of labels says nothing."""
    if isinstance(given, list | tuple) and any(isinstance(row, pd.Series) for row in given):
        return [np.ravel(_by_label(row, names)) for row in given]
    if not isinstance(given, pd.Series | pd.DataFrame):
        return given
    frame = given.to_frame().T if isinstance(given, pd.Series) else given
    labels = [str(label) for label in frame.columns]
    unknown = [label for label in labels if label not in names]
    if labels == names or (unknown and list(frame.columns) == list(range(len(labels)))):
        return frame
    if unknown:
        hint = suggestion(unknown[0], names)
        raise ValueError(f"`contrasts`: the model has no coefficient {unknown[0]!r}. {hint}")
    if any(max(labels.count(label), names.count(label)) > 1 for label in labels):
        raise ValueError("`contrasts`: a label repeats. Give one weight for each coefficient.")
    return frame.set_axis(labels, axis=1).reindex(columns=names, fill_value=0)


def _weights(given: Any, names: list[str]) -> Floats:
    given = _by_label(given, names)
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


def written(weights: Floats, names: list[str]) -> str:
    terms = [
        ("- " if weight < 0 else "+ ") + (f"{abs(weight):g}*" if abs(weight) != 1 else "") + name
        for weight, name in zip(weights, names, strict=True)
        if weight
    ]
    text = " ".join(terms)
    return text[2:] if text.startswith("+") else "-" + text[2:]


def passes_for_coefficient(name: str, contrast: Floats | None, names: list[str]) -> bool:
    """Whether a contrast or a joint test has the name of a coefficient that it is not."""
    if contrast is None or name not in names:
        return False
    weights = contrast[None] if contrast.ndim == 1 else contrast[:, :-1]
    return bool(weights.tolist() != [[own == name for own in names]])
