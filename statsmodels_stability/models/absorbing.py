"""What the adapters of libraries that absorb fixed effects have in common."""

import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..design.arrays import Floats, Ints
from ..design.inference import Printed
from ..support.process import silenced
from .fitted import FAILED, FittedModel, Subsample


def comes_from(results: Any, library: str) -> bool:
    return any(kind.__module__.split(".")[0] == library for kind in type(results).__mro__)


def codes_of(columns: Any) -> Ints | None:
    """Each column's levels, numbered by first appearance; None if there are no columns."""
    codes = [pd.factorize(np.asarray(column))[0] for column in columns]
    return np.column_stack(codes) if codes else None


def with_intersection(clusters: Ints) -> Ints:
    if clusters.shape[1] == 1:
        return clusters
    first, second = clusters.T
    return np.column_stack([clusters, pd.factorize(first * (second.max() + 1) + second)[0]])


def positions_in(names: list[str], found: list[str]) -> Ints:
    places = {name: place for place, name in enumerate(found)}
    return np.array([places.get(name, -1) for name in names], dtype=np.intp)


class AbsorbingFit(FittedModel):
    """Reads every printed figure from the library's coefficients and covariance matrix."""

    pickled: ClassVar[tuple[str, ...]] = (*FittedModel.pickled, "effects", "call", "matrix", "df")
    matrix: Floats
    df: float

    @staticmethod
    @abstractmethod
    def test_of(results: Any) -> tuple[Floats, float]:
        """The covariance matrix, and the degrees of freedom of its tests."""

    def read_figures(self, results: Any, tested: bool) -> None:
        self.names = self.coefficient_names(results)
        self.columns, self.terms = list(self.names), []
        self.params = np.array(self.params_of(results), dtype=float)
        self.matrix, self.df = self.test_of(results) if tested else (np.zeros((0, 0)), math.nan)
        self.printed = _printed(self.params, self.matrix, self.df) if tested else []

    def _refitted(self, kept: Subsample) -> tuple[Floats, Floats, float, Ints] | None:
        with silenced():
            try:
                results, positions = self.refit(kept)
                return self.params_of(results), *self.test_of(results), positions
            except ImportError:
                raise
            except Exception:  # These libraries raise classes of their own on degenerate data.
                return None

    def printed_on(self, kept: Subsample, quick: bool = True) -> list[Printed]:
        if (found := self._refitted(kept)) is None:
            return [FAILED] * len(self.names)
        figures = [*_printed(*found[:3]), FAILED]
        return [figures[position] for position in found[3]]

    def printed_for(self, kept: Subsample | None, weights: Floats) -> Printed:
        own = self.params, self.matrix, self.df, np.arange(len(self.names))
        found, used = own if kept is None else self._refitted(kept), np.flatnonzero(weights)
        if found is None or (found[3][used] < 0).any():
            return FAILED
        (params, matrix, df, positions), weights = found, weights[used]
        places = positions[used]
        variance = weights @ matrix[np.ix_(places, places)] @ weights if matrix.size else math.nan
        error = math.sqrt(variance) if variance >= 0 else math.nan
        return Printed(float(weights @ params[places]), error, df)


def _printed(params: Floats, matrix: Floats, df: float) -> list[Printed]:
    with np.errstate(invalid="ignore"):
        errors = np.sqrt(np.diag(matrix))
    return [Printed(float(b), float(error), df) for b, error in zip(params, errors, strict=True)]
