"""Proofs by cases, and the screens that list the sets which a certificate leaves."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from designs import fewest, instrumented, panel
from problems import concluding, quadratic_bound
from scipy import special
from statsmodels.sandbox.regression.gmm import IV2SLS

from statsmodels_stability.proofs.conditions import Penalised, Projection
from statsmodels_stability.proofs.lemmas.screen import Screen, TooManySets
from statsmodels_stability.proofs.lower_bound import LowerBound, NotProved
from statsmodels_stability.proofs.proof import Proof
from statsmodels_stability.search.lower import cases
from statsmodels_stability.search.lower.enumeration import EnumerationSearch
from statsmodels_stability.search.strategy import guide_for
from statsmodels_stability.support.settings import Settings


@pytest.mark.parametrize("seed", range(12))
def test_a_screen_lists_exactly_the_sets_that_reach_it(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    n, k = 11, 1 + seed % 4
    shared = np.array([0, 2]), np.array([1, 7]), rng.normal(size=2)
    screen = Screen(k, rng.normal() + k, rng.normal(size=n), rng.normal(size=(n, 2)) / 2, shared)
    free = np.arange(n) != seed

    def loss(units):
        pairs = sum(value for a, b, value in zip(*shared, strict=True) if {a, b} <= set(units))
        return screen.prices[units].sum() + np.sum(screen.vectors[units].sum(axis=0) ** 2) + pairs

    def listed():
        return sorted(tuple(sorted(s)) for sets in screen.sets(free, 1e6, 1e9)[0] for s in sets)

    every = (s for size in range(k + 1) for s in itertools.combinations(np.flatnonzero(free), size))
    expected = sorted(s for s in every if loss(list(s)) >= screen.threshold)
    assert listed() == expected
    monkeypatch.setattr("statsmodels_stability.proofs.lemmas.screen.MOST_UNITS_FOR_PAIRS_TABLE", 0)
    assert set(listed()) >= set(expected)


def test_pairs_sharpen_a_screen_of_many_units_if_few_can_matter():
    prices, vectors = np.zeros(5000), np.zeros((5000, 1))
    prices[:4], vectors[:4, 0] = 5.0, [1, 1, -1, -1]
    screen, free = Screen(2, 12.0, prices, vectors), np.ones(5000, dtype=bool)
    assert screen.sets(free, 1e6, 1e9)[0][0].tolist() == [[0, 1], [2, 3]]
    assert len(screen.sets(free, 1e6, 1e9, narrowed=False)[0][0]) == 6
    assert not any(map(len, replace(screen, threshold=15.0).sets(free, 1e6, 1e9)[0]))


def test_a_screen_that_is_not_a_number_rules_nothing_out():
    with pytest.raises(TooManySets):
        Screen(2, 1.0, np.r_[np.nan, 0.6, 0.6], np.zeros((3, 1))).sets(np.ones(3, bool), 1e6, 1e9)


def clustered(seed, grouped):
    y, X, units = panel(seed, [3, 4, 2, 3, 5, 3, 2, 4, 3, 3, 4] if grouped else [3] * 8, 3.0)
    X = X if seed % 2 else np.column_stack([X[:, :2], np.ones(len(y))])

    def fit(kept=slice(None)):
        return sm.OLS(y[kept], X[kept]).fit(cov_type="cluster", cov_kwds={"groups": units[kept]})

    return fit, units if grouped else np.arange(len(y))


@pytest.fixture
def tiny_cases(monkeypatch):
    """Small problems would otherwise be enumerated in one case."""
    monkeypatch.setattr(cases, "sets_worth_a_case", lambda *_: 4)
    monkeypatch.setattr(EnumerationSearch, "steps", lambda self: iter(()))


@pytest.mark.parametrize("grouped", [False, True], ids=["rows", "groups"])
@pytest.mark.parametrize("seed", range(4))
def test_cases_never_exceed_the_truth_and_verify(seed, grouped, tiny_cases, tmp_path):
    fit, units = clustered(seed, grouped)
    results = fit()
    alpha = 2 * special.ndtr(-0.6 * abs(results.tvalues[0]))
    question = {"target": "significance", "alpha": alpha, "groups": units if grouped else None}
    audit = results.finite_sample_stability(0, effort=0.2, **question)
    record = audit["x1"]
    assert fewest(lambda kept: fit(kept).pvalues[0] >= alpha, units, record.lower - 1) is None
    assert record.lower >= min(2, record.upper)
    audit.to_json(tmp_path / "audit.json")
    assert type(audit).from_json(tmp_path / "audit.json").verify(results).complete


def test_an_incomplete_or_stretched_tree_proves_nothing(tiny_cases):
    fit, units = clustered(0, True)
    results = fit()
    settings = Settings("significance", alpha=2 * special.ndtr(-0.3 * abs(results.tvalues[0])))
    record = results.finite_sample_stability(0, **settings.saved(), groups=units)["x1"]
    tree = record._proof.cases
    assert record.lower_method == "cases" and len(tree.steps) > 1

    def replayed(cases):
        bound = LowerBound(concluding(results, settings, units))
        bound.replay(Proof(guide=(), cases=cases), 99)
        return bound.units

    assert replayed(tree) == record.lower
    assert replayed(replace(tree, steps=tree.steps[:-1])) == 1
    with pytest.raises(NotProved):
        replayed(replace(tree, units=record.upper))
    with pytest.raises(ValueError, match="out of place"):
        replayed(replace(tree, steps=(tree.steps[0], *tree.steps)))


def test_a_few_outliers_do_not_cap_the_bound():
    """Dropping all four jumps to significance on the other side, which overturns nothing."""
    rng = np.random.default_rng(0)
    x = np.r_[0.5 * rng.normal(size=200), 12 + rng.normal(size=4) / 10]
    y = np.r_[-x[:200] + rng.normal(size=200), 10 + rng.normal(size=4) / 10]
    record = (
        sm.OLS(y, sm.add_constant(x)).fit().finite_sample_stability(target="significance")["x1"]
    )
    assert record.lower_method == "cases" and record.lower >= 0.6 * record.upper > 12


@pytest.mark.parametrize("kind", ["just identified", "over-identified"])
@pytest.mark.parametrize("gaining", [False, True])
def test_instrumented_conditions_fail_wherever_the_verdict_changes(kind, gaining):
    """At a level that some pairs cross, one condition must fail on each, by direct arithmetic."""
    changed, proved = 0, []
    for seed in (0, 2, 3, 6):
        y, X, Z = instrumented(kind, seed, n=60, strength=2.0)
        y = y - (2 if gaining else 1.5) * (-1) ** seed * X[:, 0]
        results, rng = IV2SLS(y, X, Z).fit(), np.random.default_rng(seed)
        for factor in (1.1, 8) if gaining else (0.93, 0.2):
            alpha = 2 * special.stdtr(results.df_resid, -factor * abs(results.tvalues[0]))
            conclusion = concluding(results, Settings("significance", alpha=alpha))
            conditions = conclusion.conditions(3, guide_for(conclusion, 3, None))
            proved.append(min((quadratic_bound(c, 6e7)[0] for c in conditions), default=1))
            pulls = np.abs(results.resid * (results.exog_hat @ results.normalized_cov_params[0]))
            for pair in itertools.combinations([*np.argsort(-pulls)[:7], *rng.choice(60, 2)], 2):
                kept = ~np.isin(np.arange(60), pair)
                if (
                    X[kept, -1].any()
                    and (IV2SLS(y[kept], X[kept], Z[kept]).fit().pvalues[0] < alpha) == gaining
                ):
                    changed += 1
                    assert proved[-1] < 3
                    assert (
                        not conditions or min(_margin(c, X[:, 1:], kept) for c in conditions) <= 0
                    )
    assert changed and (max(proved) > 2 or (gaining and kind == "over-identified"))


def _margin(condition, controls, kept):
    def off(vectors):
        return (
            vectors[kept]
            - controls[kept] @ np.linalg.lstsq(controls[kept], vectors[kept], rcond=None)[0]
        )

    if isinstance(condition, Projection):
        x, y = (np.linalg.qr(off(condition.instruments))[0].T @ off(condition.sides)).T
        return x @ y
    penalty = np.sum(off(condition.penalty) ** 2) if isinstance(condition, Penalised) else 0
    return np.sum(off(condition.left) * off(condition.right)) - penalty
