"""A Wald statistic as an objective. It moves as the t statistic of its strongest contrast does."""

import copy

import numpy as np
from scipy import linalg

from ...design.arrays import Floats
from ...design.inference.standard_errors import Covariance, Inference
from ...design.inference.wald import Walds, WaldTests
from ...proofs.conclusions.joint_test import JointTest
from .objectives import Objective
from .statistic import UNDEFINED, Statistic
from .sweep import Sweep

_MOST_SINGLED_OUT = 6


def joint_objectives(test: JointTest) -> list[Objective]:
    """A test that is to reject may do so soonest through a coefficient that now adds little."""
    tests, count = test.tests or _stand_in(test), test.cutoff.restrictions
    singled_out = not test.significant and count <= _MOST_SINGLED_OUT
    contrasts = [None, *np.eye(count), *-np.eye(count)] if singled_out else [None]
    return [JointStatistic(tests, test.significant, contrast) for contrast in contrasts]


def _stand_in(test: JointTest) -> WaldTests:
    """HC0 errors, with a threshold as far from their statistic as the library's is from its own."""
    problem, rows = test.problem, np.arange(len(test.problem.y))
    inference = Inference(Covariance("HC0", False), test.cutoff, None, problem.unit_of_row, rows)
    tests, kept = WaldTests(problem, inference), np.ones(problem.n_units)
    root = tests.fresh(kept, problem.partialled(kept))[0].root[0]
    critical = root / max(test.cutoff.reach(test.shown, 0.0), 1e-3)
    inference.cutoff = test.cutoff._replace(threshold=critical**2 / test.cutoff.restrictions)
    return tests


class JointStatistic(Objective):
    """As `Statistic`. Given a `contrast`, its t statistic stands in for the root of Wald's."""

    exact, is_test = False, True

    def __init__(self, tests: WaldTests, significant: bool, contrast: Floats | None) -> None:
        self._tests, self._significant, self._contrast = tests, significant, contrast
        self._single = Statistic(tests.problem, tests.inference, 0.0 if significant else 1.0)
        self.ranking_work = self._single.ranking_work * (2 + tests.count)

    def _test(self, sweep: Sweep) -> Walds:
        shape, rank = self._tests.inference.without(sweep.dropped[None]), sweep.rank
        variables = (sweep.residuals * sweep.kept_rows).T[None]
        leverage = (sweep.leverage * sweep.kept_rows)[None]
        return self._tests.of_rows(
            variables, leverage, shape, rank + sweep.problem.regressors.shape[1]
        )

    def value(self, sweep: Sweep) -> float:
        if self in sweep.values:
            return sweep.values[self]
        if self._contrast is not None:
            distance = self._single.value(self._turned(sweep, self._contrast))
        else:
            test, own = self._test(sweep), slice(1, 1 + self._tests.count)
            distance = float((test.root - self._tests.inference.critical(test.df))[0])
            distance *= 1 if self._significant else -1
            if not np.linalg.eigvalsh(sweep.moments[own, own])[0] > 1e-12:
                distance = -1.0 if self._significant else UNDEFINED
        sweep.values[self] = distance if np.isfinite(distance) else UNDEFINED
        return sweep.values[self]

    def changes(self, sweep: Sweep) -> Floats:
        contrast = self._test(sweep).contrast[0] if self._contrast is None else self._contrast
        return self._single.changes(self._turned(sweep, contrast))

    def _turned(self, sweep: Sweep, contrast: Floats) -> Sweep:
        """With the contrast as the coefficient of a first regressor, orthogonal to the others."""
        count, turn = self._tests.count, np.eye(len(sweep.moments))
        own = slice(1, 1 + count)
        if np.isfinite(contrast).all() and contrast.any():
            first = np.linalg.solve(sweep.moments[own, own] + 1e-12 * np.eye(count), contrast)
            others = linalg.null_space(contrast[None]).T
            turn[own, own] = np.vstack([first / np.linalg.norm(first), others])
        turned = copy.copy(sweep)
        turned.residuals, turned.moments = turn @ sweep.residuals, turn @ sweep.moments @ turn.T
        turned.values = {}
        return turned
