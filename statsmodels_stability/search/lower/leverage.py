"""Search for a leverage certificate: which rows to spare, and the scale."""

import contextlib
import math
from collections.abc import Callable, Generator, Iterator
from functools import cached_property

import numpy as np

from ...design.arrays import Ints, top_sum
from ...proofs.certificate import InvalidCertificate
from ...proofs.conditions import Condition, Explained, Projection, RobustTest
from ...proofs.lemmas.layout import NO_ROWS
from ...proofs.lemmas.repair import Priced
from ...proofs.lemmas.stages import Stages
from ...proofs.methods.leverage import Harm, Leverage, applies, jacobian_entries, screen_of
from .shared.climb import Climb, full_margin

# By rung, the leverage above which a row is spared.
_LIMITS = (math.inf, 0.2, 0.07, 0.025, 0.009, 0.003, 0.001)


class LeverageSearch(Climb):
    """Cheap and crude, so it leads only where no other climb applies."""

    reads_crossed = caps_others = True

    def __init__(
        self, condition: Condition, goal: Callable[[], int], known: Callable[[], int]
    ) -> None:
        super().__init__(condition, goal, known)
        self._condition, self._scale, self._rung = condition, 1.0, 0
        self._harms: dict[int, Harm | None] = {}
        self._used: dict[tuple[int, int], float] = {}
        n_rows = len(self._problem.y)
        self._pass_work = 5e5 + 90.0 * n_rows
        clusterings = condition.clusters if isinstance(condition, RobustTest) else []
        self._entries = sum(jacobian_entries(groups, n_rows) for groups in clusterings)
        # The bounds whose clusters' vectors have been fitted, which is done at their first use.
        self._fitted: set[Harm] = set()

    @classmethod
    def leads(cls, condition: Condition) -> float:
        return 0.5 * applies(condition)

    @classmethod
    def follows(cls, condition: Condition, reached: int) -> bool:
        return applies(condition) and len(condition.problem.y) > 2000

    @classmethod
    def scouts(cls, condition: Condition) -> bool:
        large = len(condition.problem.y) > 10_000 and condition.problem.controls.block
        return bool(large) and isinstance(condition, RobustTest) and applies(condition)

    def start_from(self, other: Climb, positions: Ints) -> None:
        if isinstance(other, LeverageSearch):
            self._scale, self._rung = other._scale, other._rung
            if other._problem is self._problem:
                self._harms = {
                    r: h and Harm(self._condition, h.stages) for r, h in other._harms.items()
                }

    def steps(self) -> Iterator[float]:
        k = self._certified + 1 if self._certified else math.ceil(self._highest / 4)
        # If a few units already leave no bound, rows must be spared before anything holds.
        if not self._certified and 1 < k <= 4 and (yield from self.attempt(k)) == math.inf:
            k = 1
        while self._certified < self._highest:
            if self._certified and (yield from self.retune(k)) >= 1:
                break
            before = self._certified
            k = yield from self._climb(k, 25)
            if self._certified == before == 0 and (yield from self.retune(k := 1)) >= 1:
                break
            k = max(k, self._certified + 1 + self._certified // 20)
        self.stalled = True

    def retune(self, k: int) -> Generator[float, None, float]:
        """Move up the rungs, or down, while that helps."""
        best, start = (yield from self.attempt(k)), self._rung
        for step in (1, -1):
            misses, chosen = 0, self._rung
            while best >= 1 and misses < 2 and 0 <= self._rung + step < len(_LIMITS):
                before = yield from self._harm()
                self._rung += step
                if (harm := (yield from self._harm())) is None:
                    break
                if harm is not before:
                    used = yield from self.attempt(k)
                    misses += used > best * 1.001 and best < math.inf
                    best, chosen = min((best, chosen), (used, self._rung))
            self._rung = chosen
            if chosen != start:
                break
        return best

    def attempt(self, k: int, quick: bool = False) -> Generator[float, None, float]:
        if quick or (self._rung, k) not in self._used:
            self._used[self._rung, k] = yield from self._attempt(k)
        return self._used[self._rung, k]

    def _attempt(self, k: int) -> Generator[float, None, float]:
        self.last = self.screen = None
        problem, harm = self._problem, (yield from self._harm())
        if harm is None or k >= problem.n_units:
            return math.inf
        at, pull_work = harm.against(k), harm.stages.pull_work
        is_test = isinstance(self._condition, RobustTest)
        yield (8 * self._pass_work + 2 * pull_work) if is_test else 2 * self._pass_work
        yield self._entries * (5 if harm in self._fitted else 60 + 160 * problem.crosses)
        self._fitted.add(harm)
        tried: dict[float, tuple[float, Priced]] = {}

        def slack(scale: float) -> float:
            if scale not in tried:
                priced = at(scale)
                tried[scale] = (
                    -priced.constant - top_sum(priced.prices * problem.droppable, k),
                    priced,
                )
            return tried[scale][0]

        full = self._full_margin
        for factor in (1.3, 1 / 1.3):
            # No scale would save an attempt that is far off.
            while (
                -8 * full < slack(self._scale) <= 0 and 0.05 < (trial := self._scale * factor) < 20
            ):
                if not slack(trial) > slack(self._scale):
                    break
                self._scale = trial
        left, priced = tried[self._scale]
        yield (self._pass_work + pull_work) * len(tried)
        if not math.isfinite(left):
            return math.inf
        self.last, self.last_done = Leverage(int(k), harm.stages.spared, self._scale), harm
        self.screen = screen_of(priced, k)
        if left > 0 and k >= self.units:
            self.units, self.certificate, self.done = k + 1, self.last, harm
        return max(1 - left / full, 1e-3) if full > 0 else math.inf

    @cached_property
    def _full_margin(self) -> float:
        condition = self._condition
        if isinstance(condition, RobustTest):
            return full_margin(condition, 1)
        assert not isinstance(condition, Projection | Explained)
        return float(condition.left[:, 0] @ condition.right[:, 0])

    def _harm(self) -> Generator[float, None, Harm | None]:
        """For the current rung. None if it would spare too much."""
        problem = self._problem
        if 0 not in self._harms:
            stages = Stages(problem, NO_ROWS)
            self._harms[0] = Harm(self._condition, stages)
            yield problem.refit_work + stages.eigenvalue_work
        if self._rung not in self._harms:
            plain = self._harms[0]
            assert plain
            stages = plain.stages
            leverage = stages.basis.dense_leverage + (
                0 if stages.further is None else stages.further_if_dropped
            )
            rows = np.flatnonzero(
                (leverage > _LIMITS[self._rung]) & problem.per_row(problem.droppable)
            )
            same = [m for m in self._harms.values() if m and len(m.stages.spared) == len(rows)]
            self._harms[self._rung] = same[0] if same else None
            if not same and len(rows) < 1.5 * self._full_margin * len(leverage):
                yield 3 * problem.refit_work
                with contextlib.suppress(InvalidCertificate):
                    stages = Stages(problem, rows)
                    self._harms[self._rung] = Harm(self._condition, stages)
                    yield stages.eigenvalue_work
        return self._harms[self._rung]
