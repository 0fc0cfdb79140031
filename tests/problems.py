"""Reach one method at a time, below the public interface."""

import numpy as np

from statsmodels_stability.arrays import Partition
from statsmodels_stability.dummies import Design
from statsmodels_stability.lower.claims import check
from statsmodels_stability.lower.cones import ConeSearch
from statsmodels_stability.lower.quadratic import QuadraticSearch
from statsmodels_stability.problem import Problem
from statsmodels_stability.targets.sign import Sign


def sign_target(y, X, weights=None, groups=None):
    root = np.ones(len(y)) if weights is None else np.sqrt(weights)
    units = None if groups is None else Partition.from_labels(groups)
    return Sign(Problem(y, X[:, :1], None, Design(X, root).controls(without=0), units=units))


def quadratic_bound(condition, work=4e7):
    """The checked whole and fractional bounds of the quadratic search, and its certificate."""
    search = QuadraticSearch(condition, lambda: condition.problem.n_units, lambda: 1)
    with np.errstate(all="ignore"):
        for step in search.steps():
            if (work := work - step) < 0:
                break
    if search.certificate is None:
        return 1, 0.0, None
    return *check(condition, search.certificate), search.certificate


def cone_certificate(condition, share, steps=np.inf, work=np.inf):
    """The certificate of a search for that share of the answer, cut off by steps or work."""
    search = ConeSearch(condition, lambda ceiling: share * ceiling, lambda removed: None)
    while not search.finished and steps > 0 and search.work < work:
        search.step()
        steps -= 1
    return search.certificate()
