"""The free numbers in the conditions of a robust two-stage test, from first-order effects."""

import bisect
import math

import numpy as np

from ..design.arrays import Floats, Partition, top_sum
from ..design.case import Case
from ..design.inference.corrections import Corrections
from ..design.problem import Problem
from ..proofs.certificate import Guide
from ..proofs.conclusions.base import Conclusion
from ..proofs.conclusions.first_stage_simplex import simplex
from ..proofs.conclusions.instrumented_scores import covers_instruments, has_instrumented_scores
from ..proofs.conclusions.significance import Significance

# The first stage's condition must not be the one that stops the proof, so it gets room to spare.
_STAGE_LOSS, _STAGE_ROOM = 1.3, 1.1
_WEAKEST_STAGE = 0.1
# Certificates lose more on the standard error than first order does, which moves the best knot.
_ERROR_LOSS = 1.5


def needs_knots(conclusion: Conclusion) -> bool:
    problem = conclusion.problem
    return (
        isinstance(conclusion, Significance)
        and has_instrumented_scores(conclusion.inference)
        and problem.instruments is not None
        and problem.regressors.shape[1] == 1
        and covers_instruments(problem, not conclusion.sides)
    )


class KnotChoice:
    """Chooses `η` and the knots for one case of such a conclusion."""

    def __init__(self, conclusion: Conclusion, case: Case | None = None) -> None:
        assert isinstance(conclusion, Significance)
        self._case = case = case or Case(conclusion.problem)
        self._corrections = Corrections(conclusion.problem, conclusion.inference)
        self._signs = [side * conclusion.problem.direction for side in conclusion.sides]
        codes = [c.live.codes[case.rows] for c in conclusion.inference.clusterings]
        self._clusters = Partition.from_labels(codes[0]) if codes else None
        clusters, units = self._clusters, case.problem.units
        self._leave_whole = clusters is None or bool(units and clusters.is_nested_in(units))

    def horizon(self, upper: int) -> int:
        """Where first order breaks the conditions. A guide for more would loosen the rest."""
        counts = range(1, min(upper, self._case.problem.n_units))
        return 1 + bisect.bisect(counts, False, key=lambda k: not self._choose(k)[1] > 0)

    def guide(self, k: int) -> Guide:
        return self._choose(k)[0]

    def _choose(self, k: int) -> tuple[Guide, float]:
        """The guide for `k` units in all, and the least margin that first order leaves."""
        case, (least, most) = self._case, self._corrections.ranges(k, 0)
        left = k - len(case.dropped)
        if not (case.is_regular and math.isfinite(most[0]) and left > 0):
            return (), -math.inf
        y, x = case.variables[:, :2].T
        corners, radius = case.variables[:, 2:].T * np.sign(x @ case.variables[:, 2]), []
        if len(corners) > 1:
            radius = [simplex_radius(case.whole, k)]
            corners = simplex(case.whole, radius[0])[0] @ case.variables.T
        zy, zx = corners * y, corners * x
        stages = zx.sum(axis=1)
        if not stages.min() > 0:
            return (), -math.inf
        weakest = [
            max(stage - _STAGE_LOSS * self._most(terms, left), _WEAKEST_STAGE * stage)
            for stage, terms in zip(stages, zx, strict=True)
        ]
        spreads = np.array([self._length_terms(terms).sum() for terms in zx])
        eta = _STAGE_ROOM * most[0] * float((spreads / weakest).max())
        eta += min(0.3 * eta, 0.12)  # While it is small, more costs the other conditions little.

        def margin(knot: float, sign: float, loss: float) -> float:
            factor = least[0] / loss if self._signs else most[0] * loss
            ends = []
            for estimate, errors in zip(sign * zy, zy - knot * zx, strict=True):
                gap = (estimate - factor * self._length_terms(errors)) * (-1 if self._signs else 1)
                ends += [gap + eta * errors, gap - eta * errors]
            return min(float(terms.sum()) - self._most(terms, left) for terms in ends)

        knots, margins, start = [], [], float(zy.sum() / zx.sum())
        for sign in self._signs or [case.problem.direction]:
            # The best knot lies towards the estimates that threaten the verdict.
            towards = sign if self._signs else -sign
            reach = self._most(towards * (start * zx - zy).sum(axis=0), left) / sum(weakest)
            tried = start + towards * reach * np.linspace(0, 1, 12)
            knot = max((margin(knot, sign, _ERROR_LOSS), knot) for knot in tried.tolist())[1]
            knots.append(math.copysign(max(abs(knot), 1e-6), knot))
            margins.append(margin(knot, sign, 1.0))
        guide = (eta, *knots, *radius)
        usable = all(1e-6 <= abs(number) < 1e6 for number in guide)
        return (tuple(map(float, guide)), min(margins)) if usable else ((), -math.inf)

    def _most(self, terms: Floats, k: int) -> float:
        problem = self._case.problem
        return top_sum(np.maximum(problem.per_unit(terms), 0) * problem.droppable, k)

    def _length_terms(self, scores: Floats) -> Floats:
        """What dropping each row takes from the length of the cluster scores; they sum to it."""
        clusters = self._clusters
        terms = scores * (clusters.spread(clusters.total(scores)) if clusters else scores)
        if self._leave_whole:  # A cluster then takes only half of its share.
            terms = (terms + terms.mean()) / 2
        return terms / math.sqrt(max(terms.sum(), 1e-300))


def simplex_radius(problem: Problem, k: int) -> float:
    """Somewhat more than first order moves the first stage, as a share of its length."""
    instruments, x = np.linalg.qr(problem.variables[:, 2:])[0], problem.variables[:, 1]
    stage = x @ instruments
    pulls = problem.per_unit(instruments * (x - instruments @ stage)[:, None])
    moved = max(top_sum(sign * pull, k) for pull in pulls.T for sign in (1, -1))
    taken = max(top_sum(problem.per_unit(column**2), k) for column in instruments.T)
    return max(1.35 * moved / max(1 - 1.5 * taken, 0.1) / float(np.linalg.norm(stage)), 1e-3)
