"""The paper's algorithms, each against its stated guarantee."""

import numpy as np
import pytest
import statsmodels.api as sm
from designs import KINDS, awkward, instrumented
from statsmodels.sandbox.regression.gmm import IV2SLS

from statsmodels_stability import paper
from statsmodels_stability.paper.regions import generate_regions, most_regions


def engine(y, X, Z=None):
    model = sm.OLS(y, X) if Z is None else IV2SLS(y, X, Z)
    (record,) = model.fit().finite_sample_stability(0, gap=0.001).values()
    return record


def gaussian(n, d, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d))
    return X.sum(axis=1) + rng.normal(size=n), X


@pytest.mark.parametrize("kind", KINDS)
def test_bounds_lie_on_their_sides(kind):
    for seed in range(2):
        y, X = awkward(kind, seed, n=16)
        record, thresholds = engine(y, X), [0] if X.shape[1] > 3 else [-y.std(), 0, y.std()]
        baseline = paper.residual_lower_bound(X, y, thresholds, 5, seed=seed)
        lower = paper.lp_lower_bound(X, y, thresholds, 5, seed=seed)
        assert baseline <= lower <= record.fractional_upper + 1e-5
        assert paper.net_upper_bound(X, y, 20, seed=seed) >= record.fractional_lower - 1e-6
        assert (
            min(paper.greedy_upper_bound(X, y), paper.influence_upper_bound(X, y)) >= record.lower
        )


def test_lower_bounds_are_close_enough_that_inflating_them_fails():
    y, X = gaussian(60, 1)
    assert paper.lp_lower_bound(X, y, [0], 5) == pytest.approx(engine(y, X).fractional_upper)
    y, X = gaussian(100, 2)
    stability = engine(y, X).fractional_upper
    assert 0.85 * stability < paper.lp_lower_bound(X, y, [-1, 0, 1], 100) <= stability
    exact = np.arange(1.0, 11)
    assert paper.residual_lower_bound(exact, exact, [0], 5) == 9  # Stability is 10.


def test_net_approx_meets_its_guarantee():
    y, X = gaussian(100, 2)
    record = engine(y, X)
    estimate = paper.net_approx(X, y, 0.1, 0.4)
    assert record.fractional_lower <= estimate <= record.fractional_upper + 1
    assert paper.net_approx(X, y, 0.1, 0.4) == estimate


def test_partition_and_approx_meets_its_guarantee():
    y, X = gaussian(14, 2)
    record = engine(y, X)
    estimate = paper.partition_and_approx(X, y, 0.3, 0.02, 0.1)
    assert record.fractional_lower - 1e-6 <= estimate <= record.fractional_upper + 1
    y[:8] = X[:8, 1]
    assert paper.partition_and_approx(X, y, 0.3, 0.02, 0.1) is None


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_regions_are_the_cells_of_the_arrangement(dimension):
    rng = np.random.default_rng(dimension)
    planes = rng.normal(size=(8, dimension + 1))
    regions = list(generate_regions(np.vstack([planes, planes[:2]])))
    patterns = {tuple(planes @ region.inner_point() > 0) for region in regions}
    assert len(patterns) == len(regions) == most_regions(8, dimension)
    for point in np.column_stack([np.ones(50), 3 * rng.normal(size=(50, dimension))]):
        (home,) = (region for region in regions if (region.walls @ point >= 0).all())
        low, high = home.ranges(planes)
        assert ((low <= planes @ point) & (planes @ point <= high)).all()


@pytest.mark.parametrize("refresh", [False, True])
def test_heuristics_match_plain_refits(refresh):
    y, X = awkward("leverage", 1, n=60)
    rows, order = list(range(60)), None
    start = np.linalg.lstsq(X, y, rcond=None)[0][0]
    while start * (beta := np.linalg.lstsq(X[rows], y[rows], rcond=None)[0])[0] > 0:
        if refresh or order is None:
            order = start * (X @ np.linalg.inv(X[rows].T @ X[rows])[0]) * (y - X @ beta)
        rows.remove(max(rows, key=order.__getitem__))
    function = paper.greedy_upper_bound if refresh else paper.influence_upper_bound
    assert function(X, y) == 60 - len(rows)


@pytest.mark.parametrize("kind", ["plain", "ties", "rare dummy"])
@pytest.mark.parametrize("seed", [0, 1])
def test_decide(kind, seed):
    y, X = awkward(kind, seed, n=40)
    record = engine(y, X)
    assert paper.decide(X, y, 0.999 * record.fractional_lower) is False
    assert paper.decide(X, y, record.fractional_upper + 0.01) is True


def test_decide_gives_up_when_its_budget_ends():
    y, X = gaussian(300, 12)
    assert paper.decide(X, y, 60, effort=0.01) is None


@pytest.mark.parametrize("kind", ["just identified", "two endogenous"])
def test_instruments(kind):
    y, X, Z = instrumented(kind, 0, n=40)
    record = engine(y, X, Z)
    upper = paper.net_upper_bound(X, y, 300, Z=Z)
    assert record.fractional_lower <= upper <= 1.3 * record.fractional_upper
    assert paper.net_approx(X, y, 0.5, 0.9, Z=Z) >= record.fractional_lower
    assert paper.decide(X, y, 0.99 * record.fractional_lower, Z=Z) is False
    assert paper.decide(X, y, record.fractional_upper + 0.05, Z=Z) is True


def test_decide_with_more_instruments_than_regressors():
    y, X, Z = instrumented("over-identified", 0, n=40)
    upper = paper.net_upper_bound(X, y, 400, Z=Z)
    assert paper.decide(X, y, upper + 0.01, Z=Z) is True
    assert paper.decide(X, y, 0.97 * upper, Z=Z) is False


def test_work_that_cannot_finish_is_refused():
    y, X = gaussian(500, 5)
    with pytest.raises(ValueError, match=r"e\+\d+ net points.*Raise `epsilon`"):
        paper.net_approx(X, y, 0.01, 0.1)
    with pytest.raises(ValueError, match=r"e\+\d+ regions.*Raise `epsilon`"):
        paper.partition_and_approx(X, y, 0.1, 0.1, 0.1)
    for function in (paper.lp_lower_bound, paper.residual_lower_bound):
        with pytest.raises(ValueError, match=r"e\+\d+ regions.*Lower `subsample`"):
            function(X, y, [0], 400)


def test_bad_input():
    y, X = gaussian(10, 2)
    for call, message in [
        (lambda: paper.greedy_upper_bound(X, y[:5]), "same number of rows"),
        (lambda: paper.greedy_upper_bound(X * np.nan, y), "missing or infinite"),
        (lambda: paper.net_upper_bound(X, y, 0), "`trials`"),
        (lambda: paper.net_approx(X, y, 2, 0.1), "`epsilon`"),
        (lambda: paper.lp_lower_bound(X, y, [], 3), "`thresholds`"),
        (lambda: paper.decide(X, y, -1), "`k`"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
