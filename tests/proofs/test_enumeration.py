"""The batched update that lets enumeration skip refits."""

import numpy as np
import pytest
from designs import KINDS, awkward, exact_sign, panel
from problems import sign_target

from statsmodels_stability.proofs.methods.enumeration import subsets


def wrongly_cleared(y, X, clears=None):
    target, sign = sign_target(y, X), exact_sign(y, X)
    start = sign(np.ones(len(y), dtype=bool))
    wrong = []
    for size in (1, 2, 3, 5) if len(y) < 12 else (1, 2):
        for sets in subsets(len(y), size, 50) if start else []:
            for dropped in sets[(clears or target.clears)(sets)]:
                if sign(~np.isin(np.arange(len(y)), dropped)) != start:
                    wrong.append(dropped)
    return wrong


@pytest.mark.parametrize("kind", KINDS)
def test_clears_no_set_that_overturns(kind):
    for seed in range(5):
        assert not wrongly_cleared(*awkward(kind, seed, n=9))


def test_clears_no_set_that_overturns_with_fixed_effects():
    for seed in range(3):
        assert not wrongly_cleared(*panel(seed, [1, 2, 2, 3, 2, 2, 3, 2, 4], effect=0.3)[:2])


def test_clearing_too_much_is_caught():
    assert wrongly_cleared(*awkward("plain", 0, n=9), clears=lambda sets: sets[:, 0] >= 0)


def test_clears_most_sets_that_stand():
    y, X = awkward("plain", 1, n=40, effect=3.0)
    sets = np.vstack(list(subsets(40, 2, 100)))
    assert len(sets) == 780
    assert sign_target(y, X).clears(sets).all()
