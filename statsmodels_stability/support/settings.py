"""The arguments that shape an audit's numbers, whether a user or a file gives them."""

import math
import numbers
import sys
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

_LARGEST: Any = sys.float_info.max  # `math.isfinite` overflows on a huge integer.
TARGETS = ("sign", "significance", "significant_reversal", "first_stage")
USUAL_THRESHOLD = 10.0


@dataclass(frozen=True)
class Settings:
    """The arguments of an audit that shape its numbers."""

    target: str = "sign"
    value: float = 0.0
    alpha: float = 0.05
    effort: float = 1.0
    gap: float = 0.01
    time_limit: float | None = None
    # For a first stage alone.
    threshold: float | None = None

    @property
    def is_test(self) -> bool:
        return self.target != "sign"

    def saved(self) -> dict[str, Any]:
        """Earlier formats have no `threshold`, and a file of theirs is saved again as it was."""
        return {k: v for k, v in asdict(self).items() if k != "threshold" or v is not None}

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> "Settings":
        given = {"threshold": USUAL_THRESHOLD, **saved}
        return checked_settings(*(given[field.name] for field in fields(cls)))


def number(name: str, value: Any, allowed: Callable[[float], bool], expected: str) -> float:
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be {expected}, not {value!r}.")
    if not (-_LARGEST <= value <= _LARGEST and allowed(float(value))):
        raise ValueError(f"`{name}` must be {expected}, not {value!r}.")
    return float(value)


def checked_settings(
    target: Any,
    value: Any,
    alpha: Any,
    effort: Any,
    gap: Any,
    time_limit: Any,
    threshold: Any = USUAL_THRESHOLD,
) -> Settings:
    if not isinstance(target, str) or target not in TARGETS:
        raise ValueError(
            f"`target` must be one of {', '.join(map(repr, TARGETS))}, not {target!r}."
        )
    if time_limit is not None:
        time_limit = number("time_limit", time_limit, lambda t: t > 0, "positive seconds or None")
    threshold = number("threshold", threshold, lambda f: 0 < f < 1e12, "a positive F, such as 10")
    if target != "first_stage" and threshold != USUAL_THRESHOLD:
        raise ValueError("`threshold` is the F of a first stage. Add `target='first_stage'`.")
    if target == "first_stage" and (value, alpha) != (0.0, 0.05):
        raise ValueError("A first stage is judged by `threshold`. Leave out `value` and `alpha`.")
    return Settings(
        target,
        number("value", value, math.isfinite, "a finite number"),
        number("alpha", alpha, lambda a: 0 < a < 1, "a level between 0 and 1, such as 0.05"),
        number("effort", effort, lambda e: e > 0, "a positive number, such as 1 or 20"),
        number("gap", gap, lambda g: 0 <= g < 1, "a share from 0 up to 1, such as 0.01"),
        time_limit,
        threshold if target == "first_stage" else None,
    )
