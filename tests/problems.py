"""Reach one method at a time, below the public interface."""

import numpy as np

from statsmodels_stability.design.arrays import Partition
from statsmodels_stability.design.controls.dummies import Design
from statsmodels_stability.design.problem import Problem
from statsmodels_stability.models.libraries import read_model
from statsmodels_stability.models.prepared import PreparedModel
from statsmodels_stability.proofs.allowance import Allowance
from statsmodels_stability.proofs.conclusions.building import conclusion_about
from statsmodels_stability.proofs.conclusions.sign import Sign
from statsmodels_stability.proofs.methods.boxes import Boxes, plain_layout
from statsmodels_stability.search.lower.cones.refinement import ConeRefinement
from statsmodels_stability.search.lower.quadratic.search import QuadraticSearch
from statsmodels_stability.search.lower.shared.floors import FloorLadder, floor_terms
from statsmodels_stability.search.schedule import After


def sign_target(y, X, weights=None, groups=None):
    root = np.ones(len(y)) if weights is None else np.sqrt(weights)
    units = None if groups is None else Partition.from_labels(groups)
    return Sign(Problem(y, X[:, :1], None, Design(X, root).controls(without=0), units=units))


def proved_weight(condition, certificate):
    return check(condition, certificate).weight


def proved_units(condition, certificate, allowance=None):
    return check(condition, certificate, allowance).units


def check(condition, certificate, allowance=None):
    return certificate.check(condition, allowance or Allowance())


def quadratic_bound(condition, work=4e7):
    """The checked whole and fractional bounds of the quadratic search, and its certificate."""
    search = QuadraticSearch(condition, lambda: condition.problem.n_units, lambda: 1)
    with np.errstate(all="ignore"):
        for step in search.steps():
            if not isinstance(step, After) and (work := work - step) < 0:
                break
    if search.certificate is None:
        return 1, 0.0, None
    return *check(condition, search.certificate)[:2], search.certificate


def cone_certificate(condition, share, steps=np.inf, work=np.inf):
    """The certificate of a search for that share of the answer, cut off by steps or work."""
    search = ConeRefinement(condition, lambda ceiling: share * ceiling, lambda removed: None)
    while not search.finished and steps > 0 and search.work < work:
        search.step()
        steps -= 1
    return search.certificate()


def concluding(results, settings, groups=None, column=0):
    prepared = PreparedModel(read_model(results, settings.is_test), settings, groups)
    return conclusion_about(prepared, column)


def box_certificate(condition, k):
    """A certificate by boxes, with the floor that an audit would choose."""
    ladder = FloorLadder(plain_layout(condition), condition.right[:, 0] ** 2)
    return Boxes(k, floor_terms(*ladder.best(k, True, 0), k, 0, 1))


def finished(steps):
    with np.errstate(all="ignore"):
        for _ in steps:
            pass


def screen_losses(screen, sets):
    total = screen.prices[sets].sum(axis=1) + (screen.vectors[sets].sum(axis=1) ** 2).sum(axis=1)
    for first, second, value in zip(*screen.shared or (), strict=True):
        total += value * ((sets == first).any(axis=1) & (sets == second).any(axis=1))
    return total
