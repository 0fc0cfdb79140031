"""A fitted model with the units that may be dropped, and the work that its coefficients share."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..design.arrays import Floats, Ints, Mask, Partition
from ..design.condensing import Factorisation, Sample
from ..design.controls.dummies import constant_columns
from ..design.controls.effects import EffectsDesign
from ..design.inference.counting import CountedInference
from ..design.inference.cutoff import Cutoff, Printed
from ..design.inference.levels import ColumnCount, Levels
from ..design.inference.standard_errors import LEVERAGE_POWERS, Inference
from ..design.instruments import Roles, assign_roles
from ..design.problem import Problem
from ..design.strength import Strength, strength_of
from ..support.refusal import refusing
from ..support.settings import Settings
from .fitted import FittedModel, Subsample
from .grouping import resolve_groups, units_of_lost_rows
from .protection import resolve_protection
from .views import Restricted


class PreparedModel:
    """Gives each coefficient's `Problem`, and maps units back to the user's rows."""

    def __init__(
        self,
        model: FittedModel,
        settings: Settings,
        groups: Any = None,
        protect: Any = None,
        cutoff: Cutoff | None = None,
    ) -> None:
        self.model = model
        self.settings, self.cutoff = settings, cutoff or Cutoff(settings.alpha)
        # The model as fitted, where this one is about a contrast, restrictions or a first stage.
        self.whole: PreparedModel | None = None
        # Files before format version 4 were proved with the doubt that the results alone gave.
        self.steady_doubt = True
        self._sparse = True
        self._reprinted: dict[bool, list[Printed]] = {}
        self.roles = Roles([], [])
        if model.instrument is not None:
            with refusing():
                self.roles = assign_roles(model.exog, model.instrument, model.names)
        self.grouping = None if groups is None else resolve_groups(groups, model)
        self.unit_of_row: Ints = np.full(len(model.endog), -1)
        self.unit_of_row[model.rows] = np.arange(len(model.rows))
        self._units = None
        if self.grouping:
            self.unit_of_row = self.grouping.codes
            self._units = Partition(self.unit_of_row[model.rows])
        self.n_units = int(self.unit_of_row.max()) + 1
        self.protected: Mask | None = None
        if protect is not None:
            self.protected = resolve_protection(protect, model, self.grouping, self.unit_of_row)
        self.unit_of_lost = units_of_lost_rows(self.grouping, model)
        with refusing():
            self.inference = self._build_inference() if settings.is_test else None

    @property
    def n_droppable(self) -> int:
        return self.n_units - (0 if self.protected is None else int(self.protected.sum()))

    def check_not_normalised(self, columns: Ints) -> None:
        model = self.model
        if (
            model.effects is not None
            and (constant := constant_columns(model.exog[:, columns])).any()
        ):
            raise ValueError(
                f"Beside fixed effects, {model.names[columns[constant.argmax()]]!r} only reflects "
                "how they are normalised. Audit another coefficient, or a contrast without it."
            )

    def derived(self, model: FittedModel, settings: Settings, cutoff: Cutoff) -> "PreparedModel":
        """For a view of the model, with the same units."""
        grouping = self.grouping and self.grouping._replace(lost=self.unit_of_lost)
        prepared = PreparedModel(model, settings, grouping, None, cutoff)
        prepared.protected, prepared.whole = self.protected, self
        prepared.steady_doubt = self.steady_doubt
        return prepared

    def unprotected(self) -> "PreparedModel":
        """The same question with every unit free to go."""
        other = copy.copy(self)
        other.protected = None
        return other

    @property
    def written_out(self) -> "PreparedModel":
        """The same question with as many effects as dummies as format version 3 had."""
        if not self.design.has_sparse_sets:
            return self
        other = copy.copy(self)
        other._sparse = False
        del other.design
        return other

    def against(self, value: float) -> "PreparedModel":
        """The same question about another null value."""
        self.design  # noqa: B018 - the copies share it
        other = copy.copy(self)
        other.settings = replace(self.settings, value=value)
        return other

    @property
    def printed(self) -> list[Printed]:
        return self.model.printed or self.reprinted(quick=True)

    def pvalue(self, column: int) -> float | None:
        """The fit's own, if a test is audited."""
        value = self.settings.value
        return self.cutoff.pvalue(self.printed[column], value) if self.settings.is_test else None

    def statistic(self, column: int) -> float | None:
        """The fit's own t or F, likewise."""
        value = self.settings.value
        return self.cutoff.statistic(self.printed[column], value) if self.settings.is_test else None

    def strength(self, column: int, problem: Problem) -> Strength | None:
        """Of that coefficient's `problem`; None where it has no well-behaved counterpart."""
        uncovered = self.settings.is_test and not self.inference
        if self.protected is not None or uncovered or self.cutoff.restrictions > 1:
            return None
        with np.errstate(all="ignore"):
            test = (self.inference, self.printed[column]) if self.inference else None
            return strength_of(problem, test)

    def reprinted(self, quick: bool) -> list[Printed]:
        """The figures of a refit that drops nothing."""
        if quick not in self._reprinted:
            self._reprinted[quick] = self.model.printed_on(self.model.everything, quick)
        return self._reprinted[quick]

    @cached_property
    def exogenous(self) -> list[int]:
        return [c for c in range(len(self.model.names)) if c not in self.roles.endogenous]

    @cached_property
    def design(self) -> EffectsDesign:
        """Of the exogenous columns, but for those of a test of several restrictions."""
        model, columns = self.model, self._in_design
        root = np.sqrt(model.live(model.weights))
        # No certificate covers HC2 or HC3 under sparse effects.
        reads_leverage = self.inference and LEVERAGE_POWERS.get(self.inference.cov_type)
        sparse = self._sparse and not reads_leverage
        if len(columns) < len(model.names):
            return EffectsDesign(
                model.live(model.exog)[:, columns], root, model.effects, (), sparse
            )
        factors = [term.columns for term in model.terms if term.levels and term.n_factors == 1]
        return EffectsDesign(model.live(model.exog), root, model.effects, factors, sparse)

    @cached_property
    def _in_design(self) -> list[int]:
        return [column for column in self.exogenous if column not in self._jointly_tested]

    @property
    def _jointly_tested(self) -> list[int]:
        tested = self.model.tested if isinstance(self.model, Restricted) else []
        return tested if len(tested) > 1 else []

    @cached_property
    def factorisation(self) -> Factorisation | None:
        """Shared by all coefficients, where the question is a least-squares sign by rows."""
        model = self.model
        plain = model.instrument is None and model.effects is None
        if not plain or self.grouping or self.settings.is_test:
            return None
        root = np.sqrt(model.live(model.weights))
        return Factorisation.of(Sample(model.live(model.exog), model.live(model.endog), root))

    def problem(self, column: int) -> Problem:
        model, (endogenous, excluded) = self.model, self.roles
        self.check_not_normalised(np.array([column]))
        audited = self._jointly_tested or [column]
        regressors = model.exog[:, [*audited, *(c for c in endogenous if c not in audited)]]
        own = self._in_design.index(column) if column in self._in_design else None
        instruments = None
        if endogenous and model.instrument is not None:
            exogenous = model.exog[:, [c for c in audited if c not in endogenous]]
            instruments = np.hstack([exogenous, model.instrument[:, excluded]])
        return Problem(
            model.live(model.endog),
            model.live(regressors),
            instruments,
            self.design.controls(without=own),
            self.settings.value,
            self._units,
            self.protected,
        )

    @property
    def has_mistaken_errors(self) -> bool:
        """Whether the test is that of statsmodels' cluster errors for a two-stage fit."""
        test = self.inference if self.settings.threshold is None else None
        return bool(test and test.clusterings and self.roles.endogenous and not test.projected)

    def textbook_error(self, column: int) -> float | None:
        """The right standard error, where the fit's own is mistaken."""
        if not (self.inference and self.has_mistaken_errors) or self.cutoff.restrictions:
            return None
        problem = self.problem(column)
        with np.errstate(all="ignore"):
            return self.inference.fresh(problem, np.ones(problem.n_units), projected=True).error

    def subsample(self, units: Ints) -> Subsample:
        """What the user's call is given once some units are dropped."""
        rows = np.delete(np.arange(len(self.unit_of_row)), self.positions(units))
        return Subsample(rows, ~np.isin(self.unit_of_lost, units))

    def positions(self, units: Ints) -> Ints:
        """The rows of the design matrix that make up some units."""
        if self.grouping is None:
            return self.model.rows[units]
        return np.flatnonzero(np.isin(self.unit_of_row, units))

    def labels(self, units: Ints) -> pd.Index:
        own = (
            self.grouping.labels[units]
            if self.grouping
            else self.model.labels[self.positions(units)]
        )
        # pandas turns evenly spaced labels into a range, which prints none of them.
        return pd.Index(own.to_numpy(), name=own.name) if isinstance(own, pd.RangeIndex) else own

    def row_weights(self, kept: Floats) -> Floats:
        """Unit weights as one weight for each row of the design matrix."""
        if self.grouping is None and len(kept) == len(self.unit_of_row):
            return kept
        return np.append(kept, 1.0)[self.unit_of_row]

    def _build_inference(self) -> Inference | None:
        model = self.model
        covariance, levels = model.covariance(), model.levels or Levels(len(model.names))
        if covariance is None:
            return None
        if covariance.rules:
            width = len(model.names) - covariance.rules.constant
            return CountedInference(covariance, self.cutoff, self.unit_of_row, model.effects, width)
        n_columns = ColumnCount(levels, self.unit_of_row, self.unit_of_lost)
        return Inference(
            covariance,
            self.cutoff,
            n_columns if model.instrument is None else None,
            self.unit_of_row,
            model.rows,
        )
