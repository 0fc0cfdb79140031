"""Check a certificate for a robust or cluster test, by `scores` or by `patterns`."""

import numpy as np

from ...design.arrays import Floats
from ..certificates import Scored, require
from ..conditions import RobustTest
from .floor import checked_floor
from .majorant import linearise
from .patterns import PatternExpansion, Patterns
from .score_terms import KeptGram, ScoreDesign
from .scores import Expansion, NoFloor
from .screen import Screen


def expand(gram: KeptGram, patterns: Patterns | None, centre: Floats, split: float) -> Expansion:
    return (
        PatternExpansion(patterns, gram, centre, split)
        if patterns
        else Expansion(gram, centre, split)
    )


def score_slack(expansion: Expansion, certificate: Scored) -> tuple[float, Screen | None]:
    """The margin left after the worst removal, and a screen that every harmful set passes."""
    droppable = expansion.design.problem.droppable
    loss = expansion.loss(certificate.multipliers)
    if loss is None:
        return -np.inf, None
    constant, scores = linearise(loss.vectors, loss.offset, loss.linear, certificate, droppable)
    margin, scores = loss.margin - constant, scores * droppable
    local = expansion.local_loss(scores, loss, certificate.multipliers)
    if not np.isfinite(margin + local.constant + local.prices.sum() + local.worst):
        return -np.inf, None
    prices = loss.linear + local.prices + loss.vectors @ (2 * loss.offset)
    threshold = loss.margin - local.constant - float(loss.offset @ loss.offset)
    return margin - local.worst, Screen(
        certificate.units, threshold, prices, loss.vectors, local.shared
    )


def check_scores(condition: RobustTest, certificate: Scored) -> tuple[int, Screen | None]:
    """The least whole units that the certificate does not rule out, and its screen."""
    problem, k = condition.problem, certificate.units
    require(
        k <= problem.n_units
        and certificate.weights.shape == certificate.centre.shape == (problem.n_units,),
        "a certificate for a test does not fit the size of the problem",
    )
    design = ScoreDesign(condition, certificate.absorbed, certificate.patterns)
    floor = checked_floor(design.plain, certificate.floor, k)
    if floor is None or not np.isfinite(condition.factors(k)).all():
        return 1, None
    centre, split = certificate.centre.astype(np.float64), certificate.multipliers.split
    patterns = Patterns(design, k) if certificate.patterns else None
    gram = KeptGram(design, floor, certificate.floor, k, patterns.refitted if patterns else 0.0)
    try:
        slack, screen = score_slack(expand(gram, patterns, centre, split), certificate)
    except NoFloor:
        return 1, None
    return (k + 1 if slack > 0 else 1), screen
