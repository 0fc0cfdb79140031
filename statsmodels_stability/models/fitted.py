"""The interface between a regression library and everything else."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from ..design.arrays import Floats, Ints, Mask, column_norms
from ..design.controls.dummies import constant_columns, dummy_families, dummy_supports
from ..design.inference.cutoff import Printed
from ..design.inference.levels import Levels
from ..design.inference.standard_errors import Covariance

_MOST_DEFAULT_LEVELS = 5
FAILED = Printed(np.nan, np.nan, np.nan)


class Term(NamedTuple):
    """A term of the formula: its columns, and the number of levels of each categorical in it."""

    columns: list[int]
    levels: list[int]
    n_factors: int


class Subsample(NamedTuple):
    """The positions of the fitted rows that stay, and which of the lost rows do."""

    rows: Ints
    lost: Mask


class Refit(NamedTuple):
    """A library's results, and where each column of the full model is in them, or -1."""

    results: Any
    positions: Ints


class Figures(NamedTuple):
    """A library's coefficients and their covariance, with `positions` as in `Refit`."""

    params: Floats
    covariance: Floats
    df: float
    positions: Ints

    def restricted(self, weights: Floats) -> tuple[Floats, Floats]:
        """Rows of weights times the coefficients, and their covariance. NaN if one is lacking."""
        used = np.flatnonzero(weights.any(axis=0))
        weights, places = weights[:, used], self.positions[used]
        if (places < 0).any() or not self.covariance.size:
            return np.full(len(weights), np.nan), np.full((len(weights),) * 2, np.nan)
        return weights @ self.params[places], weights @ self.covariance[
            np.ix_(places, places)
        ] @ weights.T

    def test(self, weights: Floats, values: Floats | float = 0.0) -> Printed:
        """That those combinations equal `values`. Several must have a covariance of full rank."""
        estimates, covariance = self.restricted(weights)
        gaps = estimates - values
        with np.errstate(all="ignore"):
            if len(weights) == 1:
                return Printed(float(gaps[0]), float(np.sqrt(covariance[0, 0])), self.df)
            if not np.isfinite(covariance).all() or np.linalg.matrix_rank(covariance) < len(gaps):
                return FAILED
            return Printed(float(np.sqrt(gaps @ np.linalg.pinv(covariance) @ gaps)), 1.0, self.df)


class FittedModel(ABC):
    """A fit as arrays, and the means to repeat it. It holds no results object.

    An adapter sets the attributes below, and implements the abstract methods.

    Attributes
    ----------
    names, columns
        Each coefficient's name, and the label of its column in the user's data.
    instrument
        Every exogenous column and excluded instrument, or None for least squares.
    weights, given_weights
        As the fit used them, and as the user gave them.
    labels
        The user's label for each row of `exog`.
    lost
        The positions, in the data as given, of the rows that were lost to missing values.
    table
        The data that named columns are looked up in, if any.
    effects
        The level of each row in each set of fixed effects that is absorbed, and so not in `exog`.
    call
        The estimator, formula, weights and covariance, in words.
    printed
        The results' own figures, if they were read for a test.
    held
        The terms that may depend on other rows, and that an audit holds as fitted.
    remarks
        What every record of this fit should say.
    rounding_varies
        Whether the library rounds the same call differently from one process to the next.
    """

    library: ClassVar[str]
    # The attributes that a pickle keeps as they are: of built-in, NumPy or pandas types.
    pickled: ClassVar[tuple[str, ...]] = (
        *("names", "columns", "outcome_name", "endog", "exog", "instrument", "instrument_names"),
        *("weights", "given_weights", "params", "labels", "is_pandas", "lost", "call"),
    )
    names: list[str]
    columns: list[Any]
    outcome_name: str
    endog: Floats
    exog: Floats
    instrument: Floats | None
    instrument_names: list[str]
    weights: Floats
    given_weights: Any
    params: Floats
    labels: pd.Index
    is_pandas: bool
    lost: Ints
    table: Any = None
    effects: Ints | None = None
    effect_names: tuple[str, ...] = ()
    call: dict[str, str]
    terms: list[Term]
    printed: list[Printed]
    held: Sequence[str] = ()
    remarks: Sequence[str] = ()
    rounding_varies = False

    @abstractmethod
    def __init__(self, results: Any, tested: bool) -> None:
        """Read the results. Raises TypeError or ValueError, with the cause, if it cannot."""

    @staticmethod
    @abstractmethod
    def owns(results: Any) -> bool:
        """Whether the results come from this library, which this must not import."""

    @staticmethod
    @abstractmethod
    def coefficient_names(results: Any) -> list[str]:
        """Without reading the data. Raises TypeError for a kind of model that is not covered."""

    @staticmethod
    def identity(results: Any) -> Any:
        """The object that stands for these results, whatever wraps them."""
        return results

    @staticmethod
    def params_of(results: Any) -> Floats:
        """The coefficients of some results from this library."""
        return np.asarray(results.params)

    @staticmethod
    def models_in(results: Any) -> list[Any]:
        """The fits that an object of this library holds."""
        return [results]

    @classmethod
    def version_remark(cls) -> str:
        """For a refusal, if the library's release is not one that is tested."""
        return ""

    @classmethod
    def state_of(cls, results: Any, tested: bool) -> bytes:
        """The figures that an audit is about, which some methods of the results change."""
        return np.asarray(cls.params_of(results), dtype=float).tobytes()

    @abstractmethod
    def covariance(self) -> Covariance | None:
        """The fit's test; None if only a refit gives it. Raises ValueError if nothing does."""

    @property
    def refit_work(self) -> float:
        """Of `printed_on`, in units of about a nanosecond."""
        width = self.exog.shape[1]
        return 3e6 + len(self.endog) * (300 + width * (60 + 3 * width))

    @abstractmethod
    def refit(self, kept: Subsample) -> Refit:
        """The user's own call, on a subsample."""

    @abstractmethod
    def printed_on(self, kept: Subsample, quick: bool = True) -> list[Printed]:
        """What a refit prints for each coefficient of the full model; NaN wherever it fails.

        Unless `quick`, it must also round as the user's own call would.
        """

    @abstractmethod
    def figures_on(self, kept: Subsample | None, quick: bool = True) -> Figures | None:
        """Those of a refit, or the fit's own if `kept` is None. None if the refit fails."""

    def wald_extra_df(self, weights: Floats, values: Floats) -> float:
        """As `Cutoff.extra_df`, for these restrictions."""
        return 0.0

    def wald_remarks(self, weights: Floats, values: Floats) -> list[str]:
        """Where a rerun of its Wald test may differ from the one that is audited."""
        return []

    def first_stage(self, outcome: int, columns: Ints) -> "FittedModel":
        """The library's least-squares fit of one regressor, with this fit's kind of covariance.

        `columns` count through `exog` and then `instrument`. It has no figures but a refit's.
        """
        assert self.instrument is not None
        stage, names = object.__new__(type(self)), [*self.names, *self.instrument_names]
        cached = {k for k, v in vars(FittedModel).items() if isinstance(v, cached_property)}
        vars(stage).update({k: v for k, v in vars(self).items() if k not in cached})
        stage.endog, stage.outcome_name = self.exog[:, outcome].copy(), names[outcome]
        stage.exog = np.ascontiguousarray(np.hstack([self.exog, self.instrument])[:, columns])
        stage.names = [names[column] for column in columns]
        stage.columns, stage.params = list(stage.names), np.full(len(columns), np.nan)
        stage.instrument, stage.instrument_names, stage.terms, stage.printed = None, [], [], []
        stage.forget_formula()
        return stage

    def forget_formula(self) -> None:  # noqa: B027
        """Have refits read the arrays alone, which are now those of a least-squares fit."""

    @property
    def everything(self) -> Subsample:
        return Subsample(np.arange(len(self.endog)), np.ones(len(self.lost), dtype=bool))

    def rerun_notes(self, kept: Subsample, identified: bool) -> list[str]:
        """Where the user's own call on a subsample would raise, or differ from `refit`.

        Raises ValueError if it rebuilds a column that must not be held as fitted.
        """
        return []

    @cached_property
    def levels(self) -> Levels | None:
        """The columns that go with emptied levels; None if the data no longer tell."""
        return Levels(len(self.names))

    def plainly_differs(self, column: int, value: float) -> bool:
        """Whether the fit alone shows that the coefficient is identified and not at `value`."""
        return False

    @cached_property
    def rows(self) -> Ints:
        """Positions of the rows with positive weight. Only they can matter."""
        return np.flatnonzero(self.weights > 0)

    def live(self, values: Floats) -> Floats:
        """The rows of positive weight."""
        return values if len(self.rows) == len(values) else values[self.rows]

    @cached_property
    def _outcome_length(self) -> float:
        return float(column_norms((np.sqrt(self.weights) * self.endog)[:, None])[0])

    @cached_property
    def _column_lengths(self) -> Floats:
        return np.sqrt(np.einsum("i,ij,ij->j", self.weights, self.exog, self.exog))

    def agrees(self, column: int, first: float, second: float, tolerance: float = 1e-6) -> bool:
        """Whether two values of a coefficient differ by rounding alone."""
        noise = 1e-11 * self._outcome_length / max(self._column_lengths[column], 1e-150)
        return bool(abs(first - second) <= tolerance * abs(second) + noise < np.inf)

    def default_columns(self) -> list[int]:
        """Every column but the intercept and the levels of large categoricals."""
        exog = self.live(self.exog)
        skipped = set(np.flatnonzero(constant_columns(exog)).tolist())
        for term in self.terms:
            if max(term.levels, default=0) > _MOST_DEFAULT_LEVELS:
                skipped.update(term.columns)
        if not self.terms:
            supports = dummy_supports(exog)
            for family in dummy_families(supports, len(exog)):
                omitted = sum(len(supports[column]) for column in family) < len(exog)
                if len(family) + omitted > _MOST_DEFAULT_LEVELS:
                    skipped.update(family)
        return [column for column in range(len(self.names)) if column not in skipped]
