"""Conditions that keep the verdict of a robust or cluster test."""

from ...design.arrays import Floats, Partition
from ...design.case import Case
from ...design.inference.corrections import Corrections
from ...design.inference.standard_errors import LEVERAGE_POWERS, Inference
from ..conditions import RobustTest


class RobustForms:
    """Builds the conditions of one case."""

    def __init__(
        self, case: Case, inference: Inference, corrections: Corrections, doubt: float
    ) -> None:
        self._case, self._inference, self._corrections, self._doubt = (
            case,
            inference,
            corrections,
            doubt,
        )
        self._clusters: list[Partition | None] = [
            Partition.from_labels(c.live.codes[case.rows]) if len(case.dropped) else c.live
            for c in inference.clusterings
        ]

    def condition(self, vectors: tuple[Floats, Floats, Floats, Floats], role: str) -> RobustTest:
        """From the `regressor`, `influence`, `errors` and `outcome` of `RobustTest`."""
        problem, corrections, doubt = self._case.problem, self._corrections, self._doubt
        adding = [c.sign > 0 for c in self._inference.clusterings] or [True]
        supporting = [adds == (role != "supports") for adds in adding]
        before, after = (p.controls.basis.vectors.shape[1] for p in (self._case.whole, problem))

        def worst(k: int, losing: bool) -> list[float]:
            lost = before - (0 if losing else after)
            least, most = corrections.ranges(k + len(self._case.dropped), lost)
            return [
                low * (1 - doubt) if ours else high * (1 + doubt)
                for low, high, ours in zip(least, most, supporting, strict=True)
            ]

        power = LEVERAGE_POWERS.get(self._inference.cov_type, 0)
        clusters = self._clusters or [None]
        return RobustTest(
            problem.demeaned, *vectors, clusters, supporting, role, worst, power, problem.rounding
        )

    def least_squares(self, signs: tuple[float, ...]) -> list[RobustTest]:
        """`signs` are those with which significance is ruled out; with none, it is kept."""
        problem = self._case.problem
        y, x = problem.variables.T

        def condition(sign: float, role: str) -> RobustTest:
            return self.condition((x[:, None], x, y - (x @ y) * x, sign * y), role)

        if not signs:
            return [condition(problem.direction, "supports")]
        if len(self._clusters) <= 1:
            return [condition(-sign, "adds") for sign in signs]
        return [condition(1.0, "opposes")] if len(signs) == 2 else []
