"""A fitted model seen through other coefficients. Refits are still the user's own."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..design.arrays import Floats, Ints
from ..design.inference.cutoff import Printed
from ..design.inference.levels import Levels
from ..design.inference.standard_errors import Covariance
from .fitted import FAILED, Figures, FittedModel, Refit, Subsample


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


def pivot_of(weights: Floats, endogenous: list[int]) -> int:
    """The column that is to stand for a combination: if possible, an exogenous one."""
    sizes = np.abs(weights)
    sizes[endogenous] *= not np.delete(sizes, endogenous).any()
    return int(sizes.argmax())


def _with_pivot(matrix: Floats, weights: Floats, column: int) -> Floats:
    """The design in which that combination of the coefficients is the coefficient of `column`.

    Dividing the column by its weight, and taking it from the others in proportion to theirs,
    changes no fitted value and no other coefficient.
    """
    changed = matrix.copy()
    changed[:, column] /= weights[column]
    for other in np.setdiff1d(np.flatnonzero(weights), column):
        own = matrix[:, other]
        left = own - weights[other] / weights[column] * matrix[:, column]
        # What cancels must be zero, or its rounding would pass for a control.
        changed[:, other] = np.where(np.abs(left) > 1e-15 * np.abs(own), left, 0.0)
    return changed


class _Combined(View):
    """A view whose `column` stands for a test of the base's coefficients, and has its figures."""

    column: int

    @abstractmethod
    def _test(self, figures: Figures) -> Printed: ...

    def _placed(self, figures: Figures | None) -> list[Printed]:
        test = self._test(figures) if figures else FAILED
        return [test if c == self.column else FAILED for c in range(len(self.names))]

    def printed_on(self, kept: Subsample, quick: bool = True) -> list[Printed]:
        return self._placed(self.base.figures_on(kept, quick))

    def figures_on(self, kept: Subsample | None, quick: bool = True) -> Figures | None:
        return None

    def refit(self, kept: Subsample) -> Refit:
        results, positions = self.base.refit(kept)
        return Refit(results, np.where(np.arange(len(positions)) == self.column, -1, positions))


class Reparametrised(_Combined):
    """The same fit, with a contrast as the coefficient of `column`."""

    def __init__(self, base: FittedModel, contrast: Contrast, column: int) -> None:
        super().__init__(base)
        self.contrast, self.column, weights = contrast, column, contrast.weights
        self.exog = _with_pivot(base.exog, weights, column)
        self.params, self.names, used = base.params.copy(), list(base.names), weights != 0
        self.params[column], self.names[column] = weights[used] @ base.params[used], contrast.name
        self.printed = self._placed(base.figures_on(None)) if base.printed else []

    def _test(self, figures: Figures) -> Printed:
        return figures.test(self.contrast.weights[None])


class Restrictions(NamedTuple):
    """Linear restrictions that are tested together. Each row has its weights, then its value."""

    name: str
    rows: Floats


class Restricted(_Combined):
    """The same fit, in which the restrictions say that the `tested` columns have no effect.

    Attributes
    ----------
    condition
        The condition number of the restrictions' covariance.
    """

    def __init__(
        self, base: FittedModel, restrictions: Restrictions, endogenous: list[int]
    ) -> None:
        super().__init__(base)
        self.restrictions, self.tested = restrictions, list[int]()
        self._weights, self._values = restrictions.rows[:, :-1], restrictions.rows[:, -1]
        weights = self._weights
        for row, size in enumerate(np.abs(weights).max(axis=1)):
            free = np.where(np.abs(weights[row]) > 1e-9 * size, weights[row], 0.0)
            free[self.tested] = 0.0
            if not free.any():
                raise ValueError(
                    f"`joint`: in {restrictions.name!r}, restriction {row + 1} repeats or "
                    "contradicts the earlier ones. Leave it out."
                )
            self.tested.append(column := pivot_of(free, endogenous))
            self.exog = _with_pivot(self.exog, weights[row], column)
            weights = _with_pivot(weights, weights[row], column)
        self.column, self.names = self.tested[0], list(base.names)
        self.endog = base.endog - self.exog[:, self.tested] @ self._values
        self.names[self.column] = restrictions.name

        own = base.figures_on(None if base.printed else base.everything, quick=False)
        self.printed, self.params, self.condition = self._placed(own), base.params.copy(), math.inf
        if own and np.isfinite((found := own.restricted(self._weights))[1]).all():
            self.params[self.tested], self.condition = (
                found[0] - self._values,
                np.linalg.cond(found[1]),
            )

    def _test(self, figures: Figures) -> Printed:
        return figures.test(self._weights, self._values)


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

    def figures_on(self, kept: Subsample | None, quick: bool = True) -> Figures | None:
        figures = self.base.figures_on(kept and self._in_base(kept), quick)
        return figures and figures._replace(positions=figures.positions[self.order.columns])

    def wald_extra_df(self, weights: Floats, values: Floats) -> float:
        """The restrictions are as the audit gave them to its own fit."""
        return self.base.wald_extra_df(weights, values)

    def first_stage(self, outcome: int, columns: Ints) -> FittedModel:
        order = self.order
        places = np.r_[order.columns, len(order.columns) + order.instruments]
        stage = self.base.first_stage(int(places[outcome]), places[columns])
        in_order = np.arange(len(columns))
        return Reordered(stage, Order(order.rows, in_order, in_order[:0], stage.names))

    def refit(self, kept: Subsample) -> Refit:
        results, positions = self.base.refit(self._in_base(kept))
        return Refit(results, positions[self.order.columns])
