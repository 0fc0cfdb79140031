import numpy as np
import pytest
from designs import awkward, panel
from problems import sign_target

from statsmodels_stability.search.upper.objectives import Slope
from statsmodels_stability.search.upper.sweep import Sweep


@pytest.mark.parametrize("design", [awkward("rare dummy", 1, n=30), panel(0, [1, 2, 3, 4] * 3)[:2]])
def test_updates_and_predictions_match_fresh_refits(design):
    y, X = design
    problem = sign_target(y, X, weights=1.0 + np.arange(30) % 4).problem
    slope, scale = Slope(problem), problem.direction * problem.lengths[0] / problem.lengths[1]
    sweep = Sweep(problem, np.ones(30))
    for row in [0, 1, 2, 7, 1, 20, 0, 8, 2]:
        predicted = slope.value(sweep) + slope.changes(sweep)[row]
        sweep = sweep.toggled(row)
        assert scale * slope.value(sweep) == pytest.approx(problem.refit(sweep.kept).estimate)
        assert predicted == pytest.approx(slope.value(sweep))


@pytest.mark.parametrize("kind", ["plain", "leverage", "rare dummy", "single regressor"])
def test_the_tight_loop_takes_the_same_steps(kind):
    problem = sign_target(*awkward(kind, 1, n=80)).problem
    slope = Slope(problem)
    start = stepped = Sweep(problem, np.ones(80))
    ahead = slope.run_ahead(start, 20)
    for _ in range(ahead.count):
        stepped = stepped.toggled(np.where(stepped.kept, slope.changes(stepped), np.inf).argmin())
    assert ahead.count > 1
    assert list(ahead.dropped) == list(stepped.dropped)
