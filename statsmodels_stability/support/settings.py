"""The arguments that shape an audit's numbers, whether a user or a file gives them."""

import math
import numbers
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

_LARGEST: Any = sys.float_info.max  # `math.isfinite` overflows on a huge integer.
TARGETS = ("sign", "significance", "significant_reversal")


@dataclass(frozen=True)
class Settings:
    """The arguments of an audit that shape its numbers."""

    target: str = "sign"
    value: float = 0.0
    alpha: float = 0.05
    effort: float = 1.0
    gap: float = 0.01
    time_limit: float | None = None

    @property
    def is_test(self) -> bool:
        return self.target != "sign"


def number(name: str, value: Any, allowed: Callable[[float], bool], expected: str) -> float:
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be {expected}, not {value!r}.")
    if not (-_LARGEST <= value <= _LARGEST and allowed(float(value))):
        raise ValueError(f"`{name}` must be {expected}, not {value!r}.")
    return float(value)


def checked_settings(
    target: Any, value: Any, alpha: Any, effort: Any, gap: Any, time_limit: Any
) -> Settings:
    if not isinstance(target, str) or target not in TARGETS:
        raise ValueError(
            f"`target` must be one of {', '.join(map(repr, TARGETS))}, not {target!r}."
        )
    if time_limit is not None:
        time_limit = number("time_limit", time_limit, lambda t: t > 0, "positive seconds or None")
    return Settings(
        target,
        number("value", value, math.isfinite, "a finite number"),
        number("alpha", alpha, lambda a: 0 < a < 1, "a level between 0 and 1, such as 0.05"),
        number("effort", effort, lambda e: e > 0, "a positive number, such as 1 or 20"),
        number("gap", gap, lambda g: 0 <= g < 1, "a share from 0 up to 1, such as 0.01"),
        time_limit,
    )
