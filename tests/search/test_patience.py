"""Searches that do not pay are put aside, and only a larger effort resumes them."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm
from designs import awkward
from problems import sign_target

from statsmodels_stability import budgets
from statsmodels_stability.search.lower.shared.patience import Patience
from statsmodels_stability.search.lower.shared.tree_size import TreeSize
from statsmodels_stability.search.schedule import After

PROBLEM = sign_target(*awkward("plain", 0, 50)).problem
STEP = budgets.worth(PROBLEM) / 1000


def steps_before_a_wait(bounds, goal=10**6):
    """For a search whose bound takes these values, one a step."""
    reached = [next(bounds)]

    def search():
        for reached[0] in bounds:
            yield STEP

    steps = Patience(PROBLEM, lambda: reached[0], lambda: goal, 1.0).throughout(search())
    taken = list(itertools.takewhile(lambda step: not isinstance(step, After), steps))
    return len(taken), next(steps, None)


def test_it_works_in_vain_for_as_long_as_the_next_unit_is_worth():
    assert steps_before_a_wait(itertools.repeat(10)) == (np.ceil(1000 * np.log(1.1)), STEP)
    assert steps_before_a_wait(itertools.repeat(10), goal=11)[0] == np.ceil(2000 * np.log(1.1))


def test_it_goes_on_while_the_bound_rises():
    assert steps_before_a_wait(10 + step // 10 for step in range(500)) == (499, None)


def test_it_stops_at_once_if_the_work_ahead_is_not_worth_the_gain():
    patience = Patience(PROBLEM, lambda: 10, lambda: 99, 1.0)
    patience.ahead = lambda: 90 * STEP
    assert len(list(patience.while_it_pays(itertools.repeat(STEP)))) == 6


def test_a_tree_is_sized_from_its_first_descent_and_exactly_at_its_end():
    tree, sizes = TreeSize(), []

    def search(dropped, kept):
        tree.opens(dropped, kept)
        tree.work += 1
        if dropped + kept < 3:
            search(dropped + 1, kept)
            search(dropped, kept + 1)
        else:
            tree.closes()
            sizes.append(tree.work + tree.work_ahead)

    search(0, 0)
    assert 10 < sizes[0] < 20 and sizes[-1] == pytest.approx(15)


def test_more_effort_resumes_it_and_loosens_nothing():
    results = sm.OLS(*awkward("leverage", 3, 120, 0.6)).fit()
    found = [results.finite_sample_stability(0, effort=e)["x1"] for e in (0.02, 0.2, 1, 1.5)]
    assert sorted(r.lower for r in found) == [r.lower for r in found]
