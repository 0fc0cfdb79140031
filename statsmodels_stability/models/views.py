"""A fitted model seen through other coefficients. Refits are still the user's own."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..design.arrays import Floats, Ints
from ..design.inference.levels import Levels
from ..design.inference.standard_errors import Covariance, Printed
from .fitted import FAILED, FittedModel, Refit, Subsample


class View(FittedModel):
    """Everything is the base's until a subclass replaces it."""

    def __init__(self, base: FittedModel) -> None:
        cached = {k for k, v in vars(FittedModel).items() if isinstance(v, cached_property)}
        vars(self).update({k: v for k, v in vars(base).items() if k not in cached})
        self.base = base
        vars(self).update(
            library=base.library, params_of=base.params_of, version_remark=base.version_remark
        )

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

    def covariance(self) -> Covariance | None:
        return self.base.covariance()

    @property
    def refit_work(self) -> float:
        return self.base.refit_work

    def refit(self, kept: Subsample) -> Refit:
        return self.base.refit(kept)

    def rerun_notes(self, kept: Subsample, identified: bool) -> list[str]:
        return self.base.rerun_notes(kept, identified)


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
        return self._placed(self.base.printed_for(kept, self.contrast.weights, quick))

    def refit(self, kept: Subsample) -> Refit:
        results, positions = self.base.refit(kept)
        return Refit(results, np.where(np.arange(len(positions)) == self.column, -1, positions))


class Order(NamedTuple):
    """Where each row, column and instrument of another fit is in this one, and that fit's names."""

    rows: Ints
    columns: Ints
    instruments: Ints
    names: list[str]


class Reordered(View):
    """The same fit, with its rows and columns in the order that a saved audit had."""

    def __init__(self, base: FittedModel, order: Order) -> None:
        super().__init__(base)
        self.order, self.names = order, order.names
        rows, columns = order.rows, order.columns
        self.endog, self.exog = base.endog[rows], base.exog[np.ix_(rows, columns)]
        self.weights, self.given_weights = base.weights[rows], base.given_weights[rows]
        self.effects = None if base.effects is None else base.effects[rows]
        self.labels, self.params = base.labels[rows], base.params[columns]
        self.columns = [base.columns[column] for column in columns]
        self.printed = [base.printed[column] for column in columns] if base.printed else []
        places = np.argsort(columns)
        self.terms = [term._replace(columns=places[term.columns].tolist()) for term in base.terms]
        if base.instrument is not None:
            self.instrument = base.instrument[np.ix_(rows, order.instruments)]
            self.instrument_names = [base.instrument_names[i] for i in order.instruments]

    @cached_property
    def levels(self) -> Levels | None:
        """Only their count is read from this view, so the columns stay as they were."""
        if (levels := self.base.levels) is None:
            return None
        factors = [f._replace(codes=f.codes[self.order.rows]) for f in levels.factors]
        return Levels(levels.width, factors, levels.products)

    def covariance(self) -> Covariance | None:
        covariance = self.base.covariance()
        if covariance is None or covariance.clusters is None:
            return covariance
        return covariance._replace(clusters=covariance.clusters[self.order.rows])

    def _in_base(self, kept: Subsample) -> Subsample:
        return kept._replace(rows=np.sort(self.order.rows[kept.rows]))

    def printed_on(self, kept: Subsample, quick: bool = True) -> list[Printed]:
        figures = self.base.printed_on(self._in_base(kept), quick)
        return [figures[column] for column in self.order.columns]

    def printed_for(self, kept: Subsample | None, weights: Floats, quick: bool = True) -> Printed:
        kept = kept and self._in_base(kept)
        return self.base.printed_for(kept, weights[np.argsort(self.order.columns)], quick)

    def refit(self, kept: Subsample) -> Refit:
        results, positions = self.base.refit(self._in_base(kept))
        return Refit(results, positions[self.order.columns])
