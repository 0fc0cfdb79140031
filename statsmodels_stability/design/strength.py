"""How strong a result is, in the few numbers that fix its counterpart in well-behaved data."""

import math
from typing import NamedTuple

import numpy as np

from .arrays import Floats
from .inference.standard_errors import Inference, Printed
from .problem import Problem


class Strength(NamedTuple):
    """Everything is measured against the spread of the units' scores.

    Attributes
    ----------
    units, df
        How many there are, and how many rows are left once the controls are fitted.
    slope
        The estimate's distance from the null value, over the spread of one unit's score.
    t, critical
        The size of the test's statistic and its critical value; 0 for a sign.
    errors
        How the standard error answers a removal: as "squares" of residuals do, as the units' own
        "scores" or as those of `clusters`, or only to the "count" that is left.
    """

    units: int
    grouped: bool
    df: float
    slope: float
    t: float = 0.0
    critical: float = 0.0
    errors: str = "count"
    clusters: int = 0

    @property
    def is_valid(self) -> bool:
        numbers = self.df, self.slope, self.t, self.critical
        return (
            type(self.units) is type(self.clusters) is int
            and all(isinstance(number, float) for number in numbers)
            and 3 <= self.df <= self.units < 2**53
            and 1e-12 < self.slope < 1e6
            and (self.t == self.critical == 0 or (1e-9 < self.t < 1e9 and 0 < self.critical < 1e9))
            and self.errors
            in (("count", "squares", "scores", "clusters") if self.t else ("count",))
            and (self.errors == "clusters") == (self.clusters > 0)
        )

    def is_close(self, other: "Strength") -> bool:
        return all(
            math.isclose(a, b, rel_tol=1e-3, abs_tol=1e-6) if isinstance(a, float) else a == b
            for a, b in zip(self, other, strict=True)  # type: ignore[arg-type]
        )


def strength_of(problem: Problem, test: tuple[Inference, Printed] | None) -> Strength | None:
    """None where no well-behaved counterpart is defined."""
    if not (problem.full_fit.identified and np.isfinite(problem.lengths).all()):
        return None
    y, x = problem.variables.T[:2]
    z = _instrument(problem)
    errors = y - (z @ y) / (z @ x) * x
    # A test is about the estimate. Its sign is that of the reduced form over the first stage's.
    if test:
        slopes = [_slope(problem, z, errors, float(z @ y))]
    else:
        sides = [y] if problem.instruments is None else [y, x]
        slopes = [_slope(problem, z, side - (z @ side) * z, float(z @ side)) for side in sides]
    units = problem.summarised + problem.n_droppable if problem.summarised else problem.n_units
    df = units - (1 if problem.units else problem.rank)
    found = Strength(units, bool(problem.units), float(df), min(slopes))
    found = _tested(found, problem, *test) if test else found
    return found if found.is_valid and bool(found.t) == bool(test) else None


def _instrument(problem: Problem) -> Floats:
    """The regressor, or its fitted values off any other endogenous ones, with length 1."""
    split = 1 + problem.regressors.shape[1]
    regressors, instruments = problem.variables[:, 1:split], problem.variables[:, split:]
    if problem.instruments is None:
        return regressors[:, 0]
    fitted = instruments @ np.linalg.lstsq(instruments, regressors, rcond=1e-10)[0]
    own, others = fitted[:, 0], fitted[:, 1:]
    own = own - others @ np.linalg.lstsq(others, own, rcond=1e-10)[0]
    return own / np.linalg.norm(own)


def _slope(problem: Problem, z: Floats, errors: Floats, product: float) -> float:
    if problem.units:
        spread = np.linalg.norm(problem.per_unit(z * errors)) * math.sqrt(problem.n_units)
    else:
        spread = np.linalg.norm(errors)
    return float(abs(product) / spread) if spread > 0 else math.inf


def _tested(found: Strength, problem: Problem, inference: Inference, test: Printed) -> Strength:
    t = abs(test.estimate - problem.value) / test.error if test.error else math.inf
    found = found._replace(t=t, critical=float(inference.critical(test.df)))
    sets = [clustering.live for clustering in inference.clusterings[:2]]
    clusters = min(sets, key=lambda partition: partition.count, default=None)
    if clusters is None:
        by_rows = "squares" if inference.cov_type == "nonrobust" else "scores"
        return found._replace(errors="count" if problem.units else by_rows)
    if clusters.count == problem.n_units:
        return found._replace(errors="scores")
    if clusters.count > problem.n_units:
        return found
    return found._replace(errors="clusters", clusters=clusters.count)
