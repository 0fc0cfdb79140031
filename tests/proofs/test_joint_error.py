"""The threshold that bounds a cluster test's error together with its estimate, against refits."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm
from designs import awkward
from problems import concluding

from statsmodels_stability.design.arrays import Partition
from statsmodels_stability.proofs.conclusions import joint_error
from statsmodels_stability.proofs.conclusions.error_range import Drift
from statsmodels_stability.proofs.lemmas.blocks import Atoms
from statsmodels_stability.support.settings import Settings

KINDS = ("plain", "ties", "duplicates", "rare dummy", "leverage", "wild scales", "single regressor")
SMALL_KINDS = ("plain", "ties", "duplicates", "no intercept")


def scores_and_estimate(y, X, clusterings, kept):
    """The slope, and the length of each clustering's scores."""
    X = X / np.linalg.norm(X, axis=0)
    weights = np.linalg.pinv(X[kept])
    scores = weights[0] * (y[kept] - X[kept] @ (weights @ y[kept]))
    lengths = [np.linalg.norm(np.bincount(codes[kept], scores)) for codes in clusterings]
    return np.array(lengths), weights[0] @ y[kept]


def greedy_sets(objective, candidates, k):
    dropped = []
    for _ in range(k):
        left = [unit for unit in candidates if unit not in dropped]
        dropped.append(max(left, key=lambda unit: objective([*dropped, unit])))
        yield list(dropped)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", ["even", "uneven", "two-way", "groups", "treated"])
def test_an_estimate_above_the_threshold_is_significant(kind, shape, monkeypatch):
    n, k, rows = 900, 3, np.arange(900)
    y, X = awkward(kind, len(shape), n, 0.5)
    if kind == "leverage":  # As much as leaves a floor.
        X[0, 0], X[1, -1] = 8.0, 8.0
        y[0] = y[1] = 9.0
    if kind == "rare dummy":
        X[:, -1] = rows % 45 == 0
    clusters = np.sqrt(4 * rows).astype(int) if shape == "uneven" else rows // 6
    if shape == "treated":  # The regressor is constant within clusters.
        X[:, 0] = X[clusters * 6, 0]
    clusterings = [clusters, rows % 101] if shape == "two-way" else [clusters]
    units = rows // (2 if shape == "groups" else 1)
    groups = np.squeeze(np.column_stack(clusterings))
    scaled = X / 2.0 ** np.round(np.log2(np.linalg.norm(X, axis=0)) / 2)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    first = sm.OLS(y, scaled).fit(**options)
    y = y - (first.params[0] - (-1) ** len(kind) * 3.2 * first.bse[0]) * scaled[:, 0]
    results = sm.OLS(y, scaled).fit(**options)
    conclusion = concluding(results, Settings("significance"), units if shape == "groups" else None)
    (test,) = conclusion.conditions(k + 1)
    factors = np.array(test.factors(k, False)[:2])
    start = scores_and_estimate(y, X, clusterings, rows >= 0)[1]
    scale = float(test.influence @ test.outcome) / start
    own = conclusion.problem.per_unit(test.influence * test.errors)
    suspects = np.r_[np.argsort(own)[:8], np.argsort(own)[-8:], 0, 1].tolist()
    found = {}

    def figures(dropped):
        if (key := frozenset(dropped)) not in found:
            lengths, estimate = scores_and_estimate(y, X, clusterings, ~np.isin(units, dropped))
            found[key] = abs(scale) * np.linalg.norm(factors * lengths), scale * estimate
        return found[key]

    # The proof bounds `c|s| - slope β`, where the slope is `θ + c|w|`.
    shares = [np.linalg.norm(np.bincount(codes, test.influence**2)) for codes in clusterings]
    feedback = np.linalg.norm(factors * shares)
    for trade, tangent, pivot in itertools.product([0.01, 0.4, 0.9], [1.0, 1.3], [0.0, 0.9]):
        least = pivot * figures([])[0]
        monkeypatch.setattr(joint_error.JointError, "pivot", lambda *_, least=least: least)
        threshold = conclusion.joint_error.threshold(k, (trade, tangent))
        slope = feedback + trade * (1 - feedback)

        def needed(dropped, slope=slope):
            error, estimate = figures(dropped)
            return (error - slope * estimate) / (1 - slope)

        sets = [s for s in greedy_sets(needed, suspects, k) if figures(s)[1] >= least]
        assert max(map(needed, [[], *sets])) <= threshold < np.inf
        if (kind, shape, trade, tangent, pivot) == ("single regressor", "even", 0.01, 1.0, 0.9):
            assert threshold < 1.3 * max(map(needed, sets)), "so a much lower one would be caught"


def every_pair(kind):
    """A design's `Drift`, every pair of its rows, and the exact `λ` and `μ` without each pair."""
    y, X = awkward(kind, 1, 60)
    fit = sm.OLS(y, X).fit(cov_type="HC1")
    drift = Drift(concluding(fit, Settings("significance")).conditions(3)[0])
    design = np.column_stack([drift.controls, drift.x])
    sets = np.array(list(itertools.combinations(range(60), 2)))
    gone = design[sets].transpose(0, 2, 1)
    grams = np.eye(design.shape[1]) - gone @ design[sets]
    sums = (gone @ side[sets][:, :, None] for side in (drift.x, drift.r))
    return drift, design, sets, [-np.linalg.solve(grams, own)[:, :, 0] for own in sums]


@pytest.mark.parametrize("kind", SMALL_KINDS)
@pytest.mark.parametrize("price", [0.0, 1.0])
def test_the_knapsack_and_the_rest_hold_under_every_removal(kind, price):
    drift, design, sets, (first, second) = every_pair(kind)
    codes, products = np.sqrt(np.arange(60)).astype(int), drift.x * drift.r
    part = joint_error._Clustering(drift, Atoms(drift.problem, Partition(codes)), products)
    scores = (drift.x - first @ design.T) * (drift.r - second @ design.T)
    lost, members = np.zeros_like(scores), np.eye(8)[codes]
    np.put_along_axis(lost, sets, np.take_along_axis(scores, sets, axis=1), axis=1)
    losses = ((part.scores - lost @ members) ** 2).sum(axis=1) + price * products[sets].sum(axis=1)
    assert losses.max() <= part.worst(part.scores, drift.slack(*drift.moves(2)), price, 2)
    rest = scores @ members - part.scores + second[:, -1:] * part.weights
    assert np.linalg.norm(rest, axis=1).max() <= part.rest(drift.moves(2), drift.taken(2), 2)
    # With no slack the knapsack is exact.
    plain = part.scores - (products[sets][:, :, None] * members[sets]).sum(axis=1)
    losses = (plain**2).sum(axis=1) + price * products[sets].sum(axis=1)
    assert losses.max() == pytest.approx(part.worst(part.scores, np.zeros(60), price, 2))


@pytest.mark.parametrize("kind", SMALL_KINDS)
def test_the_response_to_a_move_is_bounded_under_every_removal(kind):
    (drift, design, _, exact), rng = every_pair(kind), np.random.default_rng(0)
    for side, length, moves in zip((drift.x, drift.r), drift.moves(2), exact, strict=True):
        for evenness in (0.0, 0.2, 1.0):
            jacobian = rng.normal(size=(5, 1)) * rng.normal(size=design.shape[1])
            jacobian += evenness * rng.normal(size=jacobian.shape)
            most = joint_error._Response(drift, jacobian, side).most(length, drift.taken(2), 2)
            assert most / 3 < np.linalg.norm(moves @ jacobian.T, axis=1).max() <= most


def test_a_few_clusters_fall_to_rows_that_crowd_into_one():
    rng, n = np.random.default_rng(0), 120_000
    X, groups = rng.normal(size=(n, 4)), np.maximum(np.arange(n) % 300, 60)
    results = sm.OLS(0.025 * X[:, 0] + rng.normal(size=n), X).fit(
        cov_type="cluster", cov_kwds={"groups": groups}
    )
    record = results.finite_sample_stability(0, target="significance", effort=0.1)["x1"]
    assert 0.7 * record.upper < record.lower <= record.upper
    assert (groups[record.dropped] == 60).mean() > 0.5


def test_a_row_that_only_moves_a_control_can_raise_the_error(monkeypatch):
    rows = np.arange(4000)
    x, by_cluster, by_pair = ((-1.0) ** (rows // size) for size in (1, 100, 2))
    control, errors = x * by_cluster + by_pair, x * by_cluster - by_pair
    x[0], control[0], errors[0] = 0, 10, 100
    whole, without = (
        sm.OLS((0.3 * x + errors)[first:], np.c_[x, control][first:]).fit(
            cov_type="cluster", cov_kwds={"groups": rows[first:] // 100}
        )
        for first in (0, 1)
    )
    assert whole.pvalues[0] < 0.05 < without.pvalues[0]
    conclusion = concluding(whole, Settings("significance"))
    scale = np.divide(*conclusion.problem.lengths)
    monkeypatch.setattr(joint_error.JointError, "pivot", lambda *_: 0.28 / scale)
    assert scale * conclusion.joint_error.threshold(1, (0.01, 1.0)) > without.params[0]
    monkeypatch.setattr(joint_error._Response, "most", lambda *_: 0.0)
    assert scale * conclusion.joint_error.threshold(1, (0.01, 1.0)) < without.params[0]
