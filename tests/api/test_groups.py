import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from designs import (
    KINDS,
    awkward,
    exact_iv_sign,
    exact_sign,
    instrumented,
    kept_rows,
    panel,
    sign_truth,
)
from problems import check, cone_certificate, quadratic_bound, sign_target
from statsmodels.sandbox.regression.gmm import IV2SLS

GROUPS = np.repeat(np.arange(10), [1, 5, 2, 3, 2, 4, 1, 3, 6, 3])


def assert_agrees(results, sign, groups):
    (record,) = results.finite_sample_stability(0, groups=groups).values()
    assert record.lower == sign_truth(sign, groups) == record.upper
    assert (kept_rows(record, len(groups)) == ~np.isin(groups, record.dropped)).all()
    assert record.nobs == len(set(groups))


@pytest.mark.parametrize("kind", KINDS)
def test_enumeration_agrees(kind):
    for seed in range(3):
        y, X = awkward(kind, seed, n=30, effect=0.5)
        assert_agrees(sm.OLS(y, X).fit(), exact_sign(y, X), GROUPS)


@pytest.mark.parametrize("kind", ["just identified", "over-identified", "two endogenous"])
def test_enumeration_agrees_with_instruments(kind):
    for seed in range(3):
        y, X, Z = instrumented(kind, seed, n=30, strength=0.5)
        assert_agrees(IV2SLS(y, X, Z).fit(), exact_iv_sign(y, X, Z), GROUPS)


def certified(y, X, groups):
    (condition,) = sign_target(y, X, groups=groups).conditions(len(y))
    bounds = [quadratic_bound(condition)[0]]
    if condition.n_controls <= 3:
        certificate = cone_certificate(condition, 0.95, work=2e7)
        bounds.append(math.ceil(check(condition, certificate).weight))
    return bounds


def test_each_certificate_alone():
    margins = []
    for kind in KINDS:
        for seed in range(3):
            y, X = awkward(kind, seed, n=30, effect=0.6)
            if truth := sign_truth(exact_sign(y, X), GROUPS):
                bounds = certified(y, X, GROUPS)
                assert max(bounds) <= truth, (kind, seed)
                margins.append([truth - bounds[0], truth - bounds[-1]] if truth > 1 else [9, 9])
    assert list(np.min(margins, axis=0)) == [0, 0]  # So either bound, inflated, would fail.


@pytest.mark.parametrize("relation", ["same", "nested", "crossing"])
def test_groups_and_fixed_effects(relation):
    bounds = []
    for seed in range(3):
        y, X, units = panel(seed, [7, 8, 9] * 3, effect=0.35)
        groups = {"same": units, "nested": units // 2, "crossing": np.arange(72) % 9}[relation]
        sign = exact_sign(y, X)
        bound = max(certified(y, X, groups))
        assert sign_truth(sign, groups, most=bound - 1) is None
        bounds.append(bound)
    assert max(bounds) > 1
    assert_agrees(sm.OLS(y, X).fit(), sign, groups)


def test_a_column_name_is_aligned_past_missing_rows(data):
    data["village"] = pd.Categorical([f"v{i // 4}" for i in range(60)])
    data.loc[[0, 1, 2, 3, 17], "z"] = np.nan
    data.index = np.arange(60) // 3
    results = smf.ols("y ~ x + z", data).fit()
    record = results.finite_sample_stability("x", groups="village")["x"]
    rest = data[~data.village.isin(record.dropped)]
    assert smf.ols("y ~ x + z", rest).fit().params["x"] == pytest.approx(record.estimate_after)
    assert (record.nobs, record.unit, record.dropped.name) == (14, "group", "village")
    assert "14 groups" in str(results.summary())
    refit = sm.WLS(results.model.endog, results.model.exog, record.weights).fit()
    assert refit.params[1] == pytest.approx(0, abs=1e-8)
    for same in (data.village, list(data.village), data.dropna().village.to_numpy()):
        again = results.finite_sample_stability("x", groups=same)["x"]
        assert list(again.dropped) == list(record.dropped)


def test_a_series_is_aligned_by_its_index(data):
    data["village"] = np.arange(60) // 4
    results = smf.ols("y ~ x + z", data, subset=data.g != "a").fit()
    expected = results.finite_sample_stability("x", groups="village")["x"]
    shuffled = data.village.sample(frac=1, random_state=0)
    assert results.finite_sample_stability("x", groups=shuffled)["x"].dropped.equals(
        expected.dropped
    )


def test_a_group_of_zero_weight_is_not_counted(data):
    groups = np.arange(60) // 4
    results = smf.wls("y ~ x + z", data, weights=1.0 * (np.arange(60) > 5)).fit()
    record = results.finite_sample_stability("x", groups=groups)["x"]
    assert record.nobs == 14
    assert len(record.dropped_positions) == 4 * record.upper


def test_bad_groups(data, results):
    for groups, error, message in [
        ("gg", ValueError, "no column 'gg'. Did you mean 'g'"),
        (
            data.g.where(data.index != 7),
            ValueError,
            "no label for 1 of the fitted rows, the first being 7",
        ),
        (np.arange(59), ValueError, "59 labels for 60"),
        (data[["g", "g"]], TypeError, "combine them"),
        (3, TypeError, "one label a row"),
    ]:
        with pytest.raises(error, match=message):
            results.finite_sample_stability(groups=groups)
    with pytest.raises(ValueError, match="no named columns"):
        sm.OLS(data.y.to_numpy(), data.x.to_numpy()).fit().finite_sample_stability(groups="g")


def test_an_index_level_names_groups(data):
    expected = smf.ols("y ~ x", data).fit().finite_sample_stability(groups=np.arange(60) // 4)["x"]
    indexed = data.assign(firm=np.arange(60) // 4).set_index(["firm", "g"])
    record = smf.ols("y ~ x", indexed).fit().finite_sample_stability(groups="firm")["x"]
    assert list(record.dropped) == list(expected.dropped)


def test_a_table_sorted_after_the_fit_is_noticed(data):
    data["village"] = np.arange(60) // 4
    results = smf.ols("y ~ x + z", data).fit()
    expected = results.finite_sample_stability("x", groups="village")["x"]
    results.model.data.frame = data.sort_values("y")  # As sorting in place would leave it.
    assert results.finite_sample_stability("x", groups="village")["x"].dropped.equals(
        expected.dropped
    )
    results.model.data.frame = data.sort_values("y", ignore_index=True)
    with pytest.raises(ValueError, match="changed since the fit"):
        results.finite_sample_stability("x", groups="village")


def test_when_only_dropping_everything_works(data):
    record = smf.ols("y ~ z", data).fit().finite_sample_stability(groups="g")["z"]
    assert (record.lower, record.upper) == (3, 3)
    assert record.note == "No set short of the whole sample overturns it."
    assert "no proper subset of the 3 groups" in str(record)
