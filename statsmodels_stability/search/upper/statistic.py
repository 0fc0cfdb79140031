"""The t statistic as an objective, with the change in its standard error accounted for."""

import math

import numpy as np

from ...design.arrays import Floats, Partition, ratio
from ...design.inference.standard_errors import (
    LEVERAGE_POWERS,
    Estimates,
    Inference,
    Tests,
    estimates_given,
)
from ...design.problem import Problem
from .. import costs
from .objectives import Objective
from .sweep import Sweep

UNDEFINED = 1e6
_PLAIN = ("HC0", "HC1", "cluster")


class Statistic(Objective):
    """`critical - side * t`, which falls to zero as t turns significant on that side.

    With `side` 0 it is `|t| - critical`, which falls to zero as significance ends.
    """

    exact, is_test = False, True

    def __init__(self, problem: Problem, inference: Inference, side: float) -> None:
        self._problem, self._inference, self._side = problem, inference, side
        self._n_regressors = problem.regressors.shape[1]
        self._projected = inference.projected and problem.instruments is not None
        self.ranking_work = costs.rank_by_statistic(problem)
        self._latest: tuple[Sweep, Tests] | None = None
        self._corrections: dict[tuple[float, ...], tuple[list[float], float]] = {}
        self._plain = problem.variables.shape[1] == 2 and inference.cov_type in _PLAIN
        # Rows that share a cluster and a unit leave the cluster's sum together.
        rows = np.arange(len(problem.y))
        units = problem.units.codes if problem.units else rows
        self._clusters = [c.live for c in inference.clusterings] or [Partition(rows)]
        self._parts = [
            problem.units and Partition.from_labels(c.codes * len(rows) + units)
            for c in self._clusters
        ]

    def value(self, sweep: Sweep) -> float:
        if self not in sweep.values and self._plain:
            sweep.values[self] = self._plain_value(sweep)
        if self not in sweep.values:
            fit, variance, critical = self._test(sweep)
            sweep.values[self] = float(self._distance(fit, np.array(variance), critical))
        return sweep.values[self]

    def changes(self, sweep: Sweep) -> Floats:
        fit, variance, critical = self._test(sweep)
        residuals, factors = sweep.residuals, sweep.toggle_factors()
        if self._plain:
            products, squares = sweep.moments[:, 1:] - factors * (residuals[1] * residuals)
            bread = 1 / np.maximum(squares, 1e-22)[:, None]
            toggled = Estimates(bread * products[:, None], bread, squares[:0])
        else:
            toggled = toggled_estimates(sweep, self._n_regressors)
        if self._inference.cov_type == "nonrobust":
            df = (
                self._inference.without(sweep.dropped[None]).rows
                - self._rank(sweep)
                + 1
                - 2 * sweep.kept_rows
            )
            variances = toggled.bread[:, 0] * toggled.residual_squares / df
        else:
            variances = np.maximum(variance + self._sandwich_changes(sweep, fit), 0.05 * variance)
            if self._projected:  # The influence is rescaled to a product of 1 with the regressor.
                mix, split = self._mix(sweep, fit), 1 + self._n_regressors
                lost = factors * residuals[1] * (mix @ residuals[split:])
                variances /= (mix @ sweep.moments[split:, 1] - lost) ** 2
            else:
                variances *= (toggled.bread[:, 0] / fit.bread[0]) ** 2
        return self._distance(toggled, variances, critical) - self.value(sweep)

    def _distance(self, fit: Estimates, variance: Floats, critical: float) -> Floats:
        t = fit.coefficients[..., 0] / np.sqrt(variance)
        distance = critical - self._side * t if self._side else np.abs(t) - critical
        distance = np.where(fit.bread[..., 0] > 1e12, UNDEFINED if self._side else -1.0, distance)
        return np.where(np.isfinite(distance), distance, UNDEFINED)

    def _rank(self, sweep: Sweep) -> int:
        return sweep.rank + self._n_regressors

    def _test(self, sweep: Sweep) -> tuple[Estimates, float, float]:
        """The fit, its variance and the critical value."""
        if self._plain:
            slope, bread, variance, critical = self._plain_test(sweep)
            return Estimates(np.array([slope]), np.array([bread]), np.zeros(0)), variance, critical
        if self._latest is None or self._latest[0] is not sweep:
            self._latest = sweep, self._inference.alone(sweep, lenient=True)
        test = self._latest[1]
        fit = Estimates(*(field[0] for field in test.fit))
        return fit, float(test.variance[0]), float(self._inference.critical(test.df)[0])

    def _plain_value(self, sweep: Sweep) -> float:
        """`_distance` for one test, without the overhead of arrays."""
        slope, bread, variance, critical = self._plain_test(sweep)
        if bread > 1e12:
            return UNDEFINED if self._side else -1.0
        t = slope / math.sqrt(variance) if variance > 0 else math.nan
        distance = critical - self._side * t if self._side else abs(t) - critical
        return distance if math.isfinite(distance) else UNDEFINED

    def _plain_test(self, sweep: Sweep) -> tuple[float, float, float, float]:
        """For least squares: the slope, its bread, its variance and the critical value."""
        (y, x), (_, (product, squares)) = sweep.residuals, sweep.moments.tolist()
        bread = 1 / max(squares, 1e-22)
        scores = (y - bread * product * x) * x * sweep.kept_rows
        sums = [c.live.total(scores) for c in self._inference.clusterings] or [scores]
        factors, critical = self._corrected(sweep)
        variance = sum(factor * float(s @ s) for factor, s in zip(factors, sums, strict=True))
        return bread * product, bread, bread * bread * variance, critical

    def _corrected(self, sweep: Sweep) -> tuple[list[float], float]:
        """The factor on each term of the covariance, and the critical value."""
        inference, rank = self._inference, self._rank(sweep)
        if (shape := sweep.shape) is None:
            shape = sweep.shape = inference.without(sweep.dropped[None])
        counts = [shape.rows, *shape.clusters, *([] if shape.columns is None else [shape.columns])]
        if tally := shape.tally:
            counts += [*tally.levels, *(1.0 * tally.nested), tally.cells]
        key = rank, *(float(count[0]) for count in counts)
        if key not in self._corrections:
            factors = [float(factor[0]) for factor in inference.corrections(shape, rank)]
            critical = inference.critical(inference.degrees_of_freedom(shape, rank))
            self._corrections[key] = factors, float(critical[0])
        return self._corrections[key]

    def _mix(self, sweep: Sweep, fit: Estimates) -> Floats:
        """The combination of the instruments that weights the rows in a two-stage estimate."""
        split = 1 + self._n_regressors
        gram, cross = sweep.moments[split:, split:], sweep.moments[split:, 1:split]
        return np.linalg.solve(gram + 1e-14 * np.eye(len(gram)), cross @ fit.bread)

    def _pieces(self, sweep: Sweep, fit: Estimates) -> tuple[Floats, Floats, Floats]:
        """Each row's weight in the estimate, its residual, and its leverage in the whole design."""
        regressors = sweep.residuals[1 : 1 + self._n_regressors]
        influence = fit.bread @ regressors
        leverage = sweep.leverage + regressors[0] ** 2 / max(sweep.moments[1, 1], 1e-22)
        if self._projected:
            influence = self._mix(sweep, fit) @ sweep.residuals[1 + self._n_regressors :]
            leverage = sweep.leverage + np.clip(influence * regressors[0], -0.5, 0.5)
        return influence, sweep.residuals[0] - fit.coefficients @ regressors, leverage

    def _sandwich_changes(self, sweep: Sweep, fit: Estimates) -> Floats:
        """Each row's own score leaves or joins exactly; the other rows' move to first order."""
        inference, kept, x = self._inference, sweep.kept_rows, sweep.residuals[1]
        influence, errors, leverage = self._pieces(sweep, fit)
        side = 2 * kept - 1
        room, full_room = (np.maximum(1 - side * h, 1e-9) for h in (sweep.leverage, leverage))
        damping: Floats | float = 1.0
        if power := LEVERAGE_POWERS.get(inference.cov_type):
            damping = np.where(kept, full_room, 1 / full_room) ** (-power / 2)
        scores = damping * influence * errors / np.where(kept, 1, room * full_room)

        changes, pull = np.zeros((2, len(kept)))
        factors = self._corrected(sweep)[0]
        for factor, clusters, parts in zip(factors, self._clusters, self._parts, strict=True):
            totals = (
                clusters.spread(clusters.total(kept * scores))
                if inference.clusterings
                else kept * scores
            )
            together = parts.spread(parts.total(scores)) if parts else scores
            changes += factor * scores * (together - 2 * side * totals)
            pull += factor * totals * damping * kept
        pulled = np.array([pull * errors, pull * influence]).T
        on_errors, on_influence = pulled.T - sweep.off_controls(pulled).T
        if self._projected:
            on_influence += influence * (x @ pulled[:, 1])
        else:
            on_influence += x * ratio(x @ pulled[:, 1], np.array(sweep.moments[1, 1]))
        on_errors -= sweep.leverage * pulled[:, 0]
        on_influence -= leverage * pulled[:, 1]
        return changes + 2 * side * (
            influence * on_errors / room + errors * on_influence / full_room
        )


def toggled_estimates(sweep: Sweep, n_regressors: int) -> Estimates:
    """The fit after toggling each row, by rank-one updates."""
    split, factors = 1 + n_regressors, sweep.toggle_factors()

    def updated(moments: Floats, residuals: Floats, factors: Floats) -> Floats:
        return moments - factors[:, None, None] * residuals.T[:, :, None] * residuals.T[:, None, :]

    own = updated(sweep.moments[:split, :split], sweep.residuals[:split], factors)
    instruments, cross = sweep.residuals[split:], sweep.moments[split:, :split]
    if not len(instruments):
        return estimates_given(own, own)
    inverse = np.linalg.inv(sweep.moments[split:, split:] + 1e-14 * np.eye(len(instruments)))
    stage, room = inverse @ cross, 1 - factors * ((inverse @ instruments) * instruments).sum(axis=0)
    unexplained = updated(
        sweep.moments[:split, :split] - cross.T @ stage,
        sweep.residuals[:split] - stage.T @ instruments,
        factors / np.where(np.abs(room) > 1e-9, room, np.inf),
    )
    return estimates_given(own - unexplained, own)
