"""Joint tests under nonrobust errors, against residual sums of squares on every small subset."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from designs import KINDS, awkward, fewest, panel
from scipy import stats

from statsmodels_stability import finite_sample_stability
from statsmodels_stability.design.inference.cutoff import Cutoff, Printed
from statsmodels_stability.models.libraries import read_model
from statsmodels_stability.models.prepared import PreparedModel
from statsmodels_stability.models.questions import jointly
from statsmodels_stability.models.views import Restrictions
from statsmodels_stability.proofs.claim import Claim
from statsmodels_stability.proofs.conclusions.building import conclusion_about
from statsmodels_stability.proofs.conditions import Explained
from statsmodels_stability.search.lower.quadratic.search import QuadraticSearch
from statsmodels_stability.support.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore")
ROWS = 18


def design(kind, seed, effect):
    """The first two columns are tested. In odd seeds the second is a small dummy."""
    y, X = awkward(kind, seed, ROWS, effect)
    second = np.random.default_rng(seed).normal(size=ROWS).round(2)
    second = 1.0 * (np.arange(ROWS) >= ROWS - 4) if seed % 2 else second
    # The library cannot invert a covariance whose scales differ wildly.
    return y, np.column_stack([X[:, 0] / np.abs(X[:, 0]).max(), second, X[:, 1:]])


def pvalue_on(y, X, kept):
    """NaN if the restrictions are not identified."""

    def fit(columns):
        columns = columns[kept] / np.maximum(np.linalg.norm(columns[kept], axis=0), 1e-300)
        slopes, _, rank, _ = np.linalg.lstsq(columns, y[kept], rcond=1e-10)
        return np.sum((y[kept] - columns @ slopes) ** 2), rank

    (full, rank), (restricted, fewer) = fit(X), fit(X[:, 2:])
    df = kept.sum() - rank
    return stats.f.sf((restricted / full - 1) * df / 2, 2, df) if rank - fewer == 2 else np.nan


def truth(y, X, units, most):
    """A set without a test counts too, as no proof may pass over one."""
    rejects = pvalue_on(y, X, np.ones(len(y), dtype=bool)) < 0.05

    def overturns(kept):
        return not (pvalue_on(y, X, kept) < 0.05 if rejects else pvalue_on(y, X, kept) >= 0.05)

    return fewest(overturns, units, most)


def conclusion(results, groups=None, count=2):
    whole = PreparedModel(read_model(results, True), Settings("significance"), groups)
    rows = np.eye(count, len(results.params) + 1)
    return conclusion_about(*jointly(whole, Restrictions("both", rows)))


def certified(test, k, change=lambda condition: condition):
    """Whether quadratic certificates alone rule out `k` units."""
    claims = [Claim(change(condition)) for condition in test.conditions(k + 1)]
    for claim in claims:
        search = QuadraticSearch(claim.condition, lambda: k + 1, lambda: 1)
        list(search.attempt(k))
        search.offer_to(claim)
    return bool(claims) and all(claim.units > k for claim in claims)


def proved(results, groups=None, change=lambda condition: condition):
    with np.errstate(all="ignore"):
        test = conclusion(results, groups)
        return max((k for k in range(1, 5) if certified(test, k, change)), default=0)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "perfect fit"])
@pytest.mark.parametrize("effect", [0.0, 3.0])
def test_certificates_are_never_refuted(kind, effect):
    for seed in range(3):
        y, X = design(kind, seed, effect)
        assert truth(y, X, np.arange(ROWS), min(proved(sm.OLS(y, X).fit()), 3)) is None


@pytest.mark.parametrize("effect", [0.0, 1.5])
@pytest.mark.parametrize("grouping", ["rows", "nested", "across"])
def test_with_fixed_effects(effect, grouping):
    reached = []
    for seed in range(4):
        y, X, cells = panel(seed, [12] * 3 if grouping == "rows" else [8] * 11, effect, 1)
        y = y - X[:, 1]
        groups = {"rows": None, "nested": cells, "across": np.arange(len(y)) % 12}[grouping]
        reached.append(proved(sm.OLS(y, X).fit(), groups))
        units = np.arange(len(y)) if groups is None else groups
        assert truth(y, X, units, min(reached[-1], 2 if groups is None else 4)) is None
    assert max(reached) > 0


def test_an_inflated_condition_is_refuted():
    def inflated(condition):
        if isinstance(condition, Explained):
            return replace(condition, share=2.5 * condition.share)
        return replace(condition, right=(condition.left + condition.right) / 2)

    for effect in (0.2, 1.0):
        designs = (design("plain", seed, effect) for seed in range(0, 20, 2))
        assert any(
            truth(y, X, np.arange(ROWS), proved(sm.OLS(y, X).fit(), change=inflated)) is not None
            for y, X in designs
        )


@pytest.mark.parametrize("seed", range(6))
def test_the_whole_audit_brackets_the_truth(seed):
    y, X = design("plain", seed, [0.0, 0.6, 1.5][seed % 3])
    audit = finite_sample_stability(
        sm.OLS(y, X).fit(), joint=np.eye(2, X.shape[1]), target="significance", effort=0.2
    )
    (record,) = audit.values()
    assert record.lower <= (truth(y, X, np.arange(ROWS), 4) or 5) <= record.upper


@pytest.mark.parametrize("kind", ["nonrobust", "HC1", "HC3", "cluster", "two-way", "many clusters"])
@pytest.mark.parametrize("grouped", [False, True])
def test_updates_agree_with_the_library(kind, grouped):
    y, X, cells = panel(1, [3] * 60 if kind == "many clusters" else [6] * 12, 0.3, 2)
    times = np.random.default_rng(5).integers(30, size=len(y))

    def fit(kept):
        clusters = np.c_[cells, times][kept] if kind == "two-way" else cells[kept]
        options = {"cov_type": "cluster", "cov_kwds": {"groups": clusters}}
        options = options if "cluster" in kind or kind == "two-way" else {"cov_type": kind}
        return sm.OLS(y[kept], X[kept]).fit(**options)

    test = conclusion(fit(np.ones(len(y), dtype=bool)), cells if grouped else None)
    units = cells if grouped else np.arange(len(y))
    sets = np.array(list(itertools.combinations((0, 4, 7, 11), 2)))
    with np.errstate(all="ignore"):
        tests, blur = test.updated(sets)
    expected = [
        fit(~np.isin(units, own))
        .wald_test(np.eye(2, X.shape[1]), use_f=False, scalar=True)
        .statistic
        for own in sets
    ]
    usable = np.isfinite(blur)
    assert usable.sum() >= 3
    np.testing.assert_allclose(tests.root[usable] ** 2, np.array(expected)[usable], rtol=1e-7)


@pytest.mark.parametrize("count", [1, 2, 7])
@pytest.mark.parametrize("df", [3.0, 40.0, 1e6, np.inf])
def test_the_critical_value_has_its_level(count, df):
    cutoff = Cutoff(0.01, count)
    root = float(cutoff.critical(np.array(df)))
    level = stats.f.sf(root**2 / count, count, df) if df < np.inf else stats.chi2.sf(root**2, count)
    assert level == pytest.approx(0.01) == cutoff.pvalue(Printed(root, 1.0, df), 0.0)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
@pytest.mark.parametrize("rows", [40, 300])
@pytest.mark.parametrize("effect", [0.0, 3e-6])
def test_a_set_that_the_library_cannot_invert_is_not_ruled_out(cov_type, rows, effect):
    income, share, noise = np.random.default_rng(0).normal(size=(3, rows))
    X = np.column_stack([1e6 * income, np.r_[999, 0.01 * share[1:]], np.ones(rows)])
    y, both = effect * X[:, 0] + noise, np.eye(2, 3)
    with pytest.warns(Warning, match="full rank"):
        sm.OLS(y[1:], X[1:]).fit(cov_type=cov_type).wald_test(both, scalar=True)
    results = sm.OLS(y, X).fit(cov_type=cov_type)
    (record,) = finite_sample_stability(
        results, joint=both, target="significance", effort=0.1
    ).values()
    assert record.lower == 1
