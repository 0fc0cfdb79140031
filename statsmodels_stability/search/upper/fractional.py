"""Fractional weights that bring the coefficient exactly to its null value."""

import numpy as np
from scipy.optimize import brentq

from ...design.arrays import Floats, Ints
from ...proofs.conclusions.base import Verdict
from ...proofs.numerator import Numerator
from .. import costs
from ..schedule import Steps
from .local import LocalSearch
from .objectives import Minor
from .sweep import Sweep
from .witness import Witness


class FractionalWitness:
    """The least confirmed removal at which the coefficient's numerator vanishes."""

    def __init__(self, numerator: Numerator) -> None:
        self._numerator, self._problem = numerator, numerator.problem
        self.objective, problem = Minor(numerator), numerator.problem
        self.kept = np.zeros(problem.n_units)
        self.size = float(problem.n_units)
        self._crossed: Ints | None = None

    def offer(self, removed: Floats) -> bool:
        """Return whether the removal became the witness."""
        kept = np.where(
            np.abs(removed - np.round(removed)) < 1e-11, 1 - np.round(removed), 1 - removed
        )
        size = float((1 - kept).sum())
        if size >= self.size or not self._numerator.vanishes(kept):
            return False
        self.kept, self.size = kept, size
        return True

    def offer_crossing(self, dropped: Ints) -> float:
        """Keep as much of one dropped unit as a set that passes zero allows. Returns the work."""
        problem, objective = self._problem, self.objective
        if len(dropped) - 1 >= self.size or dropped is self._crossed:
            return 0.0
        self._crossed = dropped
        sweep = Sweep.without(problem, dropped)
        changes = problem.per_unit(objective.changes(sweep))[dropped]
        for partly in (dropped[[changes.argmin()]], dropped):

            def weights(share: float, partly: Ints = partly) -> Floats:
                kept = sweep.kept.copy()
                kept[partly] = share
                return kept

            def value(share: float, partly: Ints = partly) -> float:
                if problem.units or len(partly) > 1:
                    return objective.value(Sweep(problem, weights(share)))
                own, leverage = sweep.residuals[:, partly[0]], sweep.leverage[partly[0]]
                moments = sweep.moments + share / (1 + share * leverage) * np.outer(own, own)
                return float(objective.of_moments(lambda a, b: moments[a, b]))

            if objective.value(sweep) < -1e-10 and value(1.0) > 0:
                self.offer(1 - weights(brentq(value, 0.0, 1.0, xtol=1e-14, disp=False)))
                break
        if self.size > len(dropped) and not self.offer(1 - sweep.kept):
            # The sweep's precision was not enough, so find the crossing by refits.
            def refitted(share: float) -> float:
                return self._numerator.value(np.maximum(sweep.kept, np.exp(-share)))

            if refitted(700.0) < 0:
                share = brentq(refitted, 0.0, 700.0, xtol=1e-14, disp=False)
                self.offer(1 - np.maximum(sweep.kept, np.exp(-share)))
        return costs.crossing(problem)

    def search(self) -> Steps:
        """Look for the numerator's own crossing, when the witness takes another route."""
        problem = self._problem

        def confirm(dropped: Ints) -> Verdict | None:
            return (
                Verdict("sign", 0.0)
                if self._numerator.value(problem.kept(dropped)) <= 1e-9
                else None
            )

        witness = Witness(confirm, problem.droppable, problem.refit_work)
        yield from LocalSearch(problem, self.objective, witness).improve(
            np.zeros(0, dtype=np.intp), "greedy"
        )
        if witness.dropped is not None:
            yield self.offer_crossing(witness.dropped)
