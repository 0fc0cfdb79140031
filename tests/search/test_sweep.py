import numpy as np
import pytest
import statsmodels.api as sm
from designs import awkward, panel
from problems import concluding, sign_target

from statsmodels_stability.search.upper.objectives import Slope
from statsmodels_stability.search.upper.statistic import Statistic
from statsmodels_stability.search.upper.sweep import Sweep
from statsmodels_stability.support.settings import Settings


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


@pytest.mark.parametrize(
    "kind", ["plain", "leverage", "rare dummy", "single regressor", "no intercept"]
)
@pytest.mark.parametrize(("seed", "n"), [(0, 80), (1, 80), (1, 3000)])
def test_the_tight_loop_takes_the_same_steps(kind, seed, n):
    problem = sign_target(*awkward(kind, seed, n)).problem
    slope = Slope(problem)
    start = stepped = Sweep(problem, np.ones(n))
    ahead = slope.run_ahead(start, 20)
    for _ in range(ahead.count):
        stepped = stepped.toggled(np.where(stepped.kept, slope.changes(stepped), np.inf).argmin())
    assert ahead.count > 1
    assert list(ahead.dropped) == list(stepped.dropped)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC3", "cluster"])
def test_the_search_follows_the_t_statistic_of_a_refit(cov_type):
    (y, X), clusters = awkward("plain", 1, 60), np.arange(60) // 3

    def fit(kept):
        options = {"groups": clusters[kept]} if cov_type == "cluster" else {}
        return sm.OLS(y[kept], X[kept]).fit(cov_type=cov_type, cov_kwds=options)

    conclusion = concluding(fit(np.arange(60)), Settings("significance"))
    statistic = Statistic(conclusion.problem, conclusion.inference, 0.0)
    sweep = Sweep(conclusion.problem, np.ones(60))
    for row in [0, 1, 2, 9, 1, 30]:
        sweep = sweep.toggled(row)
        expected = abs(fit(sweep.kept > 0).tvalues[0]) - 1.959964
        assert statistic.value(sweep) == pytest.approx(expected, abs=1e-6)
