"""A fitted model seen through other coefficients. Refits are still the user's own."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..design.arrays import Floats
from ..design.inference import Covariance, Printed
from ..design.levels import Levels
from .fitted import FAILED, FittedModel, Refit, Subsample


class View(FittedModel):
    """Everything is the base's until a subclass replaces it."""

    def __init__(self, base: FittedModel) -> None:
        cached = {k for k, v in vars(FittedModel).items() if isinstance(v, cached_property)}
        vars(self).update({k: v for k, v in vars(base).items() if k not in cached})
        self.base = base
        vars(self)["library"] = base.library

    def __getstate__(self) -> dict[str, Any]:
        # The base knows what it cannot pickle.
        kept: Any = getattr(self.base, "__getstate__", dict)()
        shared = {k for k, v in vars(self.base).items() if vars(self).get(k) is v}
        return {k: kept.get(k, v) if k in shared else v for k, v in vars(self).items()}

    @staticmethod
    def owns(results: Any) -> bool:
        return False

    @staticmethod
    def coefficient_names(results: Any) -> list[str]:
        return []

    @cached_property
    def levels(self) -> Levels | None:
        return self.base.levels

    def covariance(self) -> Covariance:
        return self.base.covariance()

    def refit(self, kept: Subsample) -> Refit:
        return self.base.refit(kept)


class Contrast(NamedTuple):
    """A linear combination of the coefficients, and its null value."""

    name: str
    weights: Floats
    value: float


class Reparametrised(View):
    """The same fit, with a contrast as the coefficient of `column`.

    Dividing that column by its weight, and taking it from the others in proportion to theirs,
    changes no fitted value and no other coefficient.
    """

    def __init__(self, base: FittedModel, contrast: Contrast, column: int) -> None:
        super().__init__(base)
        self.contrast, self.column, weights = contrast, column, contrast.weights
        self.exog, self.params, self.names = base.exog.copy(), base.params.copy(), list(base.names)
        self.exog[:, column] /= weights[column]
        for other in np.setdiff1d(np.flatnonzero(weights), column):
            own = base.exog[:, other]
            left = own - weights[other] / weights[column] * base.exog[:, column]
            # What cancels must be zero, or its rounding would pass for a control.
            self.exog[:, other] = np.where(np.abs(left) > 1e-15 * np.abs(own), left, 0.0)
        used = weights != 0
        self.params[column], self.names[column] = weights[used] @ base.params[used], contrast.name
        self.printed = self._placed(base.printed_for(None, weights)) if base.printed else []

    def _placed(self, figures: Printed) -> list[Printed]:
        return [figures if c == self.column else FAILED for c in range(len(self.names))]

    def printed_on(self, kept: Subsample, quick: bool = True) -> list[Printed]:
        return self._placed(self.base.printed_for(kept, self.contrast.weights))

    def refit(self, kept: Subsample) -> Refit:
        results, positions = self.base.refit(kept)
        return Refit(results, np.where(np.arange(len(positions)) == self.column, -1, positions))
