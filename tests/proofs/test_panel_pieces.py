"""Each device against a collapsing Gram matrix, alone, against exact enumeration."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
import statsmodels.api as sm
from designs import KINDS, awkward, exact_iv_sign, exact_sign, panel, sign_truth
from problems import check, concluding, finished, quadratic_bound, screen_losses, sign_target
from statsmodels.sandbox.regression.gmm import IV2SLS

from statsmodels_stability.design.arrays import Partition, ratio
from statsmodels_stability.proofs.conditions import RobustTest
from statsmodels_stability.proofs.legacy.unpriced_floor import UnpricedFloor
from statsmodels_stability.proofs.lemmas.blocks import Atoms
from statsmodels_stability.proofs.lemmas.moved_means import MovedMeans
from statsmodels_stability.proofs.lemmas.priced_floor import GroupGrams
from statsmodels_stability.proofs.methods.cones import System, least_removal, pair_coefficients
from statsmodels_stability.search.lower.quadratic.search import QuadraticSearch
from statsmodels_stability.search.lower.quadratic.tuning import Tuning
from statsmodels_stability.search.lower.scores.search import ScoresSearch
from statsmodels_stability.support.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def two_way(seed, units=5, years=3, effect=2.0, trends=False):
    """Small enough that three rows empty a unit and five a year."""
    y, X, unit = panel(seed, [years] * units, effect, covariates=seed % 2)
    year = np.arange(len(y)) % years
    extra = (unit[:, None] == range(units)) * year[:, None] if trends else year[:, None] == [1, 2]
    return y, np.hstack([X, extra]), unit


def worst_least_eigenvalue(rows, groups, floor, k):
    kept = (~np.isin(groups, s) for s in itertools.combinations(np.unique(groups), k))
    return min(np.linalg.eigvalsh(rows[m].T @ rows[m] - floor)[0] for m in kept)


@pytest.mark.parametrize("seed", range(12))
def test_the_priced_floor_lies_under_every_kept_gram_matrix(seed):
    y, X = awkward(KINDS[seed % 7], seed, 32)
    groups, k = np.arange(32) // 4, 1 + seed % 4
    problem = sign_target(y, np.c_[X, np.arange(32) % 4 == 0], groups=groups).problem
    rows = problem.controls.basis.dense_vectors()
    metric = np.eye(rows.shape[1]) + 0.3 * np.tri(rows.shape[1]) * (seed % 2)
    grams = GroupGrams(problem, rows, metric)
    # Any price is valid, however poor.
    factor = np.random.default_rng(k).normal(size=metric.shape) / 20
    floor = UnpricedFloor.matrix(None, SimpleNamespace(group_grams=lambda: grams), k)
    assert worst_least_eigenvalue(rows, groups, grams.trial(factor, k).floor, k) >= 0
    assert worst_least_eigenvalue(rows, groups, floor, k) >= 0
    assert worst_least_eigenvalue(rows, groups, floor + 0.5 * np.eye(len(floor)), k) < 0


def damped_bound(condition, level):
    search = QuadraticSearch(condition, lambda: condition.problem.n_units, lambda: 1)
    for k in range(1, 7):
        finished(search._attempt(Tuning(pairs=True, sparing=0, damping=level), k))
    assert search.certificate is None or search.certificate.damping is not None
    return check(condition, search.certificate)[0] if search.certificate else 1


def test_damped_rows_prove_nothing_false():
    proved = []
    for seed, kind in enumerate(["panel"] * 6 + list(KINDS)):
        y, X = two_way(seed)[:2] if kind == "panel" else awkward(kind, seed, 13, 2.0)
        weights = 4.0 ** (np.arange(len(y)) % 3 * (seed % 2))
        target = sign_target(y, X, weights)
        if not target.settled():
            bound = damped_bound(target.conditions(len(y))[0], 3 + seed % 5)
            proved.append((bound, sign_truth(exact_sign(y, X, weights), np.arange(len(y)), bound)))
    assert all(truth in (None, bound) for bound, truth in proved)
    assert max(bound for bound, _ in proved) > 2
    assert any(truth == bound for bound, truth in proved), "one more would be caught"


def margins(y, X, groups, k, inflate=1.0):
    """The score certificate's bound on the sign's numerator, less the truth, on each set of `k`."""
    target = sign_target(y, X, groups=groups)
    problem, (condition,) = target.problem, target.conditions(k + 1)
    search = ScoresSearch(RobustTest.of_product(condition), lambda: k + 1, lambda: 1)
    finished(search.attempt(k))
    if search.screen is None:
        return np.array([-np.inf]), 1
    sets = np.array(list(itertools.combinations(range(problem.n_units), k)))
    sets = sets[np.random.default_rng(0).permutation(len(sets))[:600]]
    truths = []
    for dropped in sets:
        kept = problem.per_row(problem.kept(dropped)) > 0
        sides = np.c_[condition.left, condition.right][kept]
        x, outcome = (sides - X[kept, 1:] @ np.linalg.lstsq(X[kept, 1:], sides, rcond=None)[0]).T
        truths.append(x @ outcome)
    bounds = inflate * search.screen.threshold - screen_losses(search.screen, sets)
    return bounds - truths, check(condition, search.last)[0]


LAYOUTS = {
    "an emptied unit": lambda seed: (*two_way(seed, 14)[:2], None, 3),
    "a trend for each unit": lambda seed: (*two_way(seed, 12, 4, trends=True)[:2], None, 2 + seed),
    "groups across the effects": lambda seed: (
        *panel(seed, [3 + seed] * 24, 2.0)[:2],
        np.random.default_rng(seed).permutation(24 * (3 + seed)) % 15,
        3 + seed % 2,
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_score_certificate_bounds_a_numerator_set_by_set(layout):
    found = [margins(*LAYOUTS[layout](seed)) for seed in range(3)]
    assert max(excess.max() for excess, _ in found) <= 0
    assert max(units for _, units in found) > 2
    assert margins(*LAYOUTS[layout](0), inflate=2.0)[0].max() > 0


@pytest.mark.parametrize("seed", range(8))
def test_prices_on_units_that_cross_cells_cover_every_set(seed):
    rng, n, k = np.random.default_rng(seed), 48, 1 + seed % 5
    cells, groups = np.arange(n) // (2 + seed % 3 * 2), rng.permutation(n) % 12
    root = np.exp(rng.normal(size=n) * (seed % 2))
    problem = sign_target(root, root[:, None], groups=groups).problem
    partition, vectors = Partition(cells), rng.standard_t(2, size=(n, 2))
    means = partition.total(vectors * root[:, None]) / partition.total(root**2)[:, None]
    vectors -= root[:, None] * means[cells]
    coefficients = rng.random((2, partition.count))
    prices = MovedMeans(Atoms(problem, partition), root, vectors, k).unit_prices(coefficients, k)
    for size in range(1, k + 1):
        for dropped in itertools.combinations(range(12), size):
            gone = np.isin(problem.units.codes, dropped)
            sums = partition.total(vectors * (root * gone)[:, None]).T
            truth = (coefficients * ratio(sums**2, partition.total(root**2 * ~gone))).sum()
            assert truth <= prices[list(dropped)].sum() + 1e-9


def test_the_simplex_holds_only_while_the_two_stage_sign_does():
    proved = []
    for seed in range(6):
        rng, unit = np.random.default_rng(seed), np.arange(24) // 3
        z, (noise, own) = np.round(rng.normal(size=(24, 2)) * 64) / 64, rng.normal(size=(2, 24))
        x, dummies = z.sum(axis=1) + own / 4, 1.0 * (unit[:, None] == range(8))
        y, X, Z = 0.4 * (1 + seed) * x + noise, np.c_[x, dummies], np.c_[z, dummies]
        conclusion = concluding(IV2SLS(y, X, Z).fit(), Settings())
        bounds = [
            min(quadratic_bound(c)[0] for c in conclusion.conditions(4, (radius,)))
            for radius in (0.1, 0.25)
            if conclusion.conditions(4, (radius,))
        ]
        bound = min(max(bounds, default=1), 4)
        assert sign_truth(exact_iv_sign(y, X, Z), np.arange(24), bound - 1) is None
        proved.append(bound)
    assert max(proved) > 2


def test_the_spread_of_a_pair_never_promises_more_than_its_terms():
    for seed, kind in enumerate(KINDS[:7]):
        y, X = awkward(kind, seed, 40)
        rng = np.random.default_rng(seed)
        system = System(sign_target(y, np.c_[X, rng.normal(size=(40, 2))]).conditions(40)[0])
        generators = rng.normal(size=(30, system.dimension))
        pairs = np.r_[rng.integers(30, size=(200, 2)), np.arange(30).repeat(2).reshape(-1, 2)]
        errors = np.zeros(len(system.products))
        quick = system.removal_by_spread(generators, generators, pairs, errors)
        terms = pair_coefficients(generators, generators, pairs)[0] @ system.products
        assert quick.max() > 2
        assert (quick <= least_removal(terms, np.True_) + 1e-9).all()


def test_bounds_do_not_depend_on_where_the_years_start():
    rng, year = np.random.default_rng(0), np.arange(120) % 10 + 1.0
    x = rng.normal(size=120)
    y, found = 0.5 * x + rng.normal(size=120), []
    for start in (0, 2000):
        X = np.c_[x, np.vander(year + start, 4)]
        found.append(quadratic_bound(sign_target(y, X).conditions(120)[0], 4e8)[0])
    assert found[0] > 5
    assert abs(found[0] - found[1]) <= 1


@pytest.mark.parametrize("carriers", [2, 3, 5])
def test_a_few_rows_that_carry_a_direction_are_found(carriers):
    """They are the reference category, which has no column of its own."""
    rng, n = np.random.default_rng(carriers), 400
    level = np.r_[np.zeros(carriers), 1 + np.arange(n - carriers) % 4]
    X = np.c_[level[:, None] == [1, 2, 3, 4], rng.normal(size=n), np.ones(n)]
    results = sm.OLS(30 * (level > 0) + rng.normal(size=n), X).fit()
    record = results.finite_sample_stability(0, effort=0.05)["x1"]
    assert (record.upper, record.outcome) == (carriers, "unidentified")
