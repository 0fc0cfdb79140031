"""Reach one method at a time, below the public interface."""

import numpy as np

from statsmodels_stability.arrays import Partition
from statsmodels_stability.dummies import Design
from statsmodels_stability.problem import Problem
from statsmodels_stability.targets.sign import Sign


def sign_target(y, X, weights=None, groups=None):
    root = np.ones(len(y)) if weights is None else np.sqrt(weights)
    units = None if groups is None else Partition.from_labels(groups)
    return Sign(Problem(y, X[:, :1], None, Design(X, root).controls(without=0), units=units))
