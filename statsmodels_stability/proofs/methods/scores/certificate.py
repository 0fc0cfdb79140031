"""Check a certificate for a robust or cluster test, by `expansion` or by `patterns`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ....design.arrays import Floats
from ...allowance import Allowance
from ...certificate import SMALLEST, Certificate, Checked, require, require_count, require_reals
from ...conditions import Condition, RobustTest
from ...lemmas.floor import GramFloor, checked_floor
from ...lemmas.majorant import linearise
from ...lemmas.screen import Screen
from .design import KeptGram, ScoreDesign
from .expansion import Expansion, Multipliers, NoFloor
from .patterns import PatternExpansion, Patterns


@dataclass(frozen=True, eq=False)
class Scores(Certificate):
    """A test keeps its verdict against `units`.

    `absorbed` says that fixed effects are cells, and `patterns` that blocks are enumerated. The
    `rare` sparsest directions are set aside.
    """

    method = "scores"
    units: int
    absorbed: bool
    patterns: bool
    floor: GramFloor
    multipliers: Multipliers
    centre: Floats
    weights: Floats
    rare: int | None = None

    def __post_init__(self) -> None:
        require_count("units", self.units, 1)
        require(type(self.absorbed) is type(self.patterns) is bool, "a switch is not true or false")
        if self.rare is not None:
            require_count("rare", self.rare, 1)
        require_reals("centre", self.centre, 1, 0, 1)
        require_reals("weights", self.weights, 1, SMALLEST)

    def _check(self, condition: Condition, allowance: Allowance, done: Any) -> Checked:
        if not isinstance(condition, RobustTest):
            condition = RobustTest.of_product(self.as_product(condition))
        problem, k = condition.problem, self.units
        fits = k <= problem.n_units and self.centre.shape == (problem.n_units,)
        require(fits, "a certificate for a test does not fit the size of the problem")
        design = ScoreDesign(condition, self.absorbed, self.patterns, self.rare or 0)
        floor = checked_floor(design.layout, self.floor, k, done)
        if floor is None or not np.isfinite(design.factors(k)).all():
            return Checked()
        centre, rates = self.centre.astype(np.float64), self.multipliers
        patterns = Patterns(design, k) if self.patterns else None
        gram = KeptGram(design, floor, self.floor, k, patterns.refitted if patterns else 0.0)
        try:
            slack, screen = score_slack(
                expand(gram, patterns, centre, rates.split, rates.widening), self
            )
        except NoFloor:
            return Checked()
        return Checked(k + 1 if slack > 0 else 1, screen=screen)


def expand(
    gram: KeptGram, patterns: Patterns | None, centre: Floats, split: float, widening: float
) -> Expansion:
    return (
        PatternExpansion(patterns, gram, centre, split, widening)
        if patterns
        else Expansion(gram, centre, split, widening)
    )


def score_slack(expansion: Expansion, certificate: Scores) -> tuple[float, Screen | None]:
    """The margin left after the worst removal, and a screen that every harmful set passes."""
    droppable = expansion.design.problem.droppable
    loss = expansion.loss(certificate.multipliers)
    if loss is None:
        return -np.inf, None
    chosen = certificate.centre, certificate.weights
    constant, scores = linearise(loss.vectors, loss.offset, loss.linear, chosen, droppable)
    margin, scores = loss.margin - constant, scores * droppable
    local = expansion.local_loss(scores, loss, certificate.multipliers)
    if not np.isfinite(margin + local.constant + local.prices.sum() + local.worst):
        return -np.inf, None
    prices = loss.linear + local.prices + loss.vectors @ (2 * loss.offset)
    threshold = loss.margin - local.constant - float(loss.offset @ loss.offset)
    return margin - local.worst, Screen(
        certificate.units, threshold, prices, loss.vectors, local.shared
    )
