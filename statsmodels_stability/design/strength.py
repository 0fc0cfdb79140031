"""How strong a result is, in the few numbers that fix its counterpart in well-behaved data."""

import math
from typing import Any, NamedTuple

import numpy as np

from .arrays import Floats
from .inference.cutoff import Printed
from .inference.standard_errors import Inference
from .problem import Problem


class Strength(NamedTuple):
    """Everything is measured against the spread of the units' scores.

    Attributes
    ----------
    units
        How many there are.
    errors, clusters
        How the standard error answers a removal: as the "squares" of residuals do, as the units'
        own "scores" or as those of so many "clusters", or only to the "count" that is left.
    df, size
        How many units are left once the controls are fitted, and the rows that a group has left.
        A row has size 0.
    slope
        The estimate's distance from the null value, over the spread of one unit's score.
    t, critical
        The size of the test's statistic and its critical value; 0 for a sign.
    """

    units: int
    errors: str
    clusters: int
    df: float
    size: float
    slope: float
    t: float = 0.0
    critical: float = 0.0

    @property
    def is_valid(self) -> bool:
        numbers = self.df, self.size, self.slope, self.t, self.critical
        return (
            type(self.units) is type(self.clusters) is int
            and all(isinstance(number, float) for number in numbers)
            and 3 <= self.df <= self.units < 2**53
            and (self.size == 0 or 1 <= self.size < math.inf)
            and 1e-12 < self.slope < 1e6
            and (self.t == self.critical == 0 or (1e-9 < self.t < 1e9 and 0 < self.critical < 1e9))
            and self.errors
            in (("count", "squares", "scores", "clusters") if self.t else ("count",))
            and (self.errors == "clusters") == (self.clusters > 0)
        )

    def is_close(self, other: "Strength") -> bool:
        return self[:3] == other[:3] and np.allclose(self[3:], other[3:], rtol=1e-3, atol=1e-6)


def strength_of(problem: Problem, test: tuple[Inference, Printed] | None) -> Strength | None:
    """None where no well-behaved counterpart is defined."""
    if not (problem.full_fit.identified and np.isfinite(problem.lengths).all()):
        return None
    (y, x), z = problem.variables.T[:2], _instrument(problem)
    # With instruments, the sign is that of the reduced form over that of the first stage.
    sides = [y] if problem.instruments is None or test else [y, x]
    slope = min(abs(z @ side) / _spread(problem, z, side) for side in sides)
    units = problem.summarised + problem.n_droppable if problem.summarised else problem.n_units
    df, size = units - problem.rank, 0.0
    if problem.units:
        df, size = units - 1, max((len(y) - problem.rank) / units, 1.0)
    found = Strength(units, "count", 0, float(df), size, float(slope))
    found = _tested(found, problem, z, *test) if test else found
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


def _spread(problem: Problem, z: Floats, side: Floats) -> np.floating[Any]:
    """Of the scores in the regression of `side` on `z`, times the root of the number of units."""
    errors = side - (z @ side) * z
    if not problem.units:
        return np.linalg.norm(errors)
    return np.linalg.norm(problem.per_unit(z * errors)) * math.sqrt(problem.n_units)


def _tested(
    found: Strength, problem: Problem, z: Floats, inference: Inference, test: Printed
) -> Strength:
    t = np.abs(test.estimate - problem.value) / np.float64(test.error)
    critical, (y, x) = inference.critical(test.df), problem.variables.T[:2]
    if problem.instruments is not None:
        # Restate both for the reduced form. The errors change as the estimate moves.
        estimate, reduced = (z @ y) / (z @ x), _spread(problem, z, y)
        now, then = (_spread(problem, z, y - b * x) for b in (estimate, estimate * critical / t))
        t, critical = t * now / reduced, critical * then / reduced
    found = found._replace(t=float(t), critical=float(critical))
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
