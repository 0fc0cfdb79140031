"""The free numbers in the conditions of a robust two-stage test, from first-order effects."""

import bisect
import math

import numpy as np

from ..design.arrays import Floats, Partition, top_sum
from ..design.case import Case
from ..design.corrections import Corrections
from ..proofs.certificates import Guide
from ..proofs.conclusions.base import Conclusion
from ..proofs.conclusions.instrumented_scores import has_instrumented_scores
from ..proofs.conclusions.significance import Significance

# The first stage's condition must not be the one that stops the proof, so it gets room to spare.
_STAGE_LOSS, _STAGE_ROOM = 1.4, 1.1
_WEAKEST_STAGE = 0.1


def needs_knots(conclusion: Conclusion) -> bool:
    problem = conclusion.problem
    return (
        isinstance(conclusion, Significance)
        and has_instrumented_scores(conclusion.inference)
        and problem.instruments is not None
        and problem.regressors.shape[1] == 1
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
        instruments = np.linalg.qr(case.variables[:, 2:])[0]
        z = instruments @ (x @ instruments)
        z /= np.linalg.norm(z)
        zy, zx = z * y, z * x
        stage, estimate = float(zx.sum()), float(zy.sum() / zx.sum())
        weakest = max(stage - _STAGE_LOSS * self._most(zx, left), _WEAKEST_STAGE * stage)
        eta = _STAGE_ROOM * most[0] * float(self._length_terms(zx).sum()) / weakest + 0.02
        clusters, units = self._clusters, case.problem.units
        whole = clusters is None or bool(units and clusters.is_nested_in(units))

        def margin(knot: float, sign: float) -> float:
            errors = zy - knot * zx
            spread = self._length_terms(errors)
            if whole:  # A cluster that goes whole takes half of its share from the length.
                spread = (spread + spread.sum() / len(spread)) / 2
            gap = least[0] * spread - sign * zy if self._signs else sign * zy - most[0] * spread
            ends = [gap + side * eta * errors for side in (1, -1)]
            return min(float(terms.sum()) - self._most(terms, left) for terms in ends)

        knots, margins = [], []
        for sign in self._signs or [case.problem.direction]:
            # The best knot lies towards the estimates that threaten the verdict.
            towards = sign if self._signs else -sign
            reach = towards * self._most(towards * (estimate * zx - zy), left) / weakest
            tried = [estimate + share * reach for share in np.linspace(0, 1, 12).tolist()]
            best, knot = max((margin(knot, sign), knot) for knot in tried)
            knots.append(math.copysign(max(abs(knot), 1e-6), knot))
            margins.append(best)
        guide = (eta, *knots)
        usable = all(abs(number) < 1e6 for number in guide)
        return (tuple(map(float, guide)), min(margins)) if usable else ((), -math.inf)

    def _most(self, terms: Floats, k: int) -> float:
        problem = self._case.problem
        return top_sum(np.maximum(problem.per_unit(terms), 0) * problem.droppable, k)

    def _length_terms(self, scores: Floats) -> Floats:
        """Each row's share of the length of the cluster scores."""
        clusters = self._clusters
        terms = scores * (clusters.spread(clusters.total(scores)) if clusters else scores)
        return terms / math.sqrt(max(terms.sum(), 1e-300))
