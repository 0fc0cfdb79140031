"""What the adapters of libraries that absorb fixed effects have in common."""

import importlib
import math
import re
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..design.arrays import Floats, Ints
from ..design.controls.effects import without_singletons
from ..design.inference.cutoff import Printed
from ..support.process import silenced
from .fitted import FAILED, Figures, FittedModel, Refit, Subsample


def comes_from(results: Any, library: str) -> bool:
    return any(kind.__module__.split(".")[0] == library for kind in type(results).__mro__)


def release_of(library: str) -> tuple[int, ...]:
    """The first two numbers of a library's version. A new worker process has yet to load it."""
    version = getattr(importlib.import_module(library), "__version__", "")
    return tuple(map(int, re.findall(r"\d+", version)[:2]))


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
    # The oldest and the newest release of the library that are tested.
    releases: ClassVar[tuple[tuple[int, int], tuple[int, int]]]
    matrix: Floats
    df: float

    @classmethod
    def version_remark(cls) -> str:
        oldest, newest = cls.releases
        if oldest <= (release := release_of(cls.library)) <= newest:
            return ""
        own, *ends = (".".join(map(str, numbers)) for numbers in (release, oldest, newest))
        return (
            f"The cause may be {cls.library} {own}, since only {' to '.join(dict.fromkeys(ends))} "
            "is supported. Fit with that."
        )

    @classmethod
    def state_of(cls, results: Any, tested: bool) -> bytes:
        test = np.append(*cls.test_of(results)).tobytes() if tested else b""
        return super().state_of(results, tested) + test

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

    @property
    def refit_work(self) -> float:
        return 3e7 + 3 * super().refit_work

    def leaves_only_singletons(self, kept: Subsample) -> bool:
        return self.effects is not None and not len(without_singletons(self.effects, kept.rows))

    def refit(self, kept: Subsample, quick: bool = False) -> Refit:
        # Compiled demeaners do not raise on an empty sample: they end the process, or never return.
        if not len(kept.rows):
            raise ValueError("Every row is dropped, so there is nothing left to refit.")
        if self.leaves_only_singletons(kept):
            raise ValueError(
                "The fixed effects fit every remaining row exactly, so there is nothing left to "
                "refit. Use `protect=` to ask about sets that leave the coefficient identified."
            )
        results = self.call_library(kept, quick)
        return Refit(results, positions_in(self.names, self.coefficient_names(results)))

    @abstractmethod
    def call_library(self, kept: Subsample, quick: bool) -> Any:
        """The results on a subsample that `refit` has checked. `quick` is as in `printed_on`."""

    def figures_on(self, kept: Subsample | None, quick: bool = True) -> Figures | None:
        if kept is None:
            return Figures(self.params, self.matrix, self.df, np.arange(len(self.names)))
        with silenced():
            try:
                results, positions = self.refit(kept, quick)
                return Figures(self.params_of(results), *self.test_of(results), positions)
            except ImportError:
                raise
            except Exception:  # These libraries raise classes of their own on degenerate data.
                return None

    def printed_on(self, kept: Subsample, quick: bool = True) -> list[Printed]:
        if (found := self.figures_on(kept, quick)) is None:
            return [FAILED] * len(self.names)
        figures = [*_printed(*found[:3]), FAILED]
        return [figures[position] for position in found.positions]

    def wald_extra_df(self, weights: Floats, values: Floats) -> float:
        return math.inf


def _printed(params: Floats, matrix: Floats, df: float) -> list[Printed]:
    with np.errstate(invalid="ignore"):
        errors = np.sqrt(np.diag(matrix))
    return [Printed(float(b), float(error), df) for b, error in zip(params, errors, strict=True)]
