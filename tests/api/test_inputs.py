"""Data as people bring them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf


def audit_x(results, **options):
    return results.finite_sample_stability("x", gap=0, **options)["x"]


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"r{i}" for i in range(60)]),
        pd.date_range("2020-01-01", periods=60),
        pd.Index(np.arange(60) // 2),
        pd.MultiIndex.from_product([list("abcdef"), range(10)], names=["firm", "year"]),
    ],
)
def test_labels(data, results, index):
    positions = audit_x(results).dropped_positions
    record = audit_x(smf.ols("y ~ x + z", data.set_index(index)).fit())
    assert record.dropped.equals(index[positions])
    assert record.refit().params["x"] == pytest.approx(record.estimate_after)


def test_missing_rows_and_subset(data, engine):
    data.loc[[0, 5, 9], "z"] = np.nan
    record = audit_x(smf.ols("y ~ x + z", data, subset=data.g != "b").fit())
    used = data[data.g != "b"].dropna()
    assert record.nobs == len(used)
    assert record.dropped.equals(used.index[record.dropped_positions])
    after = smf.ols("y ~ x + z", used.drop(record.dropped)).fit().params["x"]
    assert record.estimate_after == pytest.approx(after)
    assert after <= 0 < record.estimate


def test_arrays_are_labelled_by_original_position(data):
    y, X = data.y.to_numpy().copy(), sm.add_constant(data[["x", "z"]].to_numpy())
    y[:3] = np.nan
    record = sm.OLS(y, X, missing="drop").fit().finite_sample_stability()["x1"]
    assert list(record.dropped) == list(record.dropped_positions + 3)
    assert record.refit().params[1] == pytest.approx(record.estimate_after)


@pytest.mark.parametrize("dtype", [bool, int, "Int64", "Float64"])
def test_column_types(data, dtype):
    data["d"] = (data.z > 0).astype(float)
    expected = audit_x(smf.ols("y ~ x + d", data).fit())
    try:
        results = smf.ols("y ~ x + d", data.astype({"d": dtype})).fit()
    except TypeError:
        pytest.skip("patsy cannot read this pandas' nullable columns")
    record = audit_x(results)
    assert (record.lower, record.upper) == (expected.lower, expected.upper)


@pytest.mark.parametrize(
    "formula",
    ["y ~ x * C(g)", "y ~ 0 + x", "y ~ x + center(z) + I(z**2)", "y ~ x + Q('z') + np.exp(z)"],
)
def test_formulas(data, engine, formula):
    results = smf.ols(formula, data).fit()
    audit = results.finite_sample_stability(effort=0.05)
    assert list(audit) == [name for name in results.params.index if name != "Intercept"]
    for name, record in audit.items():
        assert record.estimate == results.params[name]
        if record.outcome == "sign":
            assert record.refit().params[name] * record.estimate <= 0


def test_large_categoricals_are_left_out_by_default(data, engine):
    data["many"] = np.arange(60) % 6
    audit = smf.ols("y ~ x + C(many) + z:C(many)", data).fit().finite_sample_stability(effort=0.01)
    assert list(audit) == ["x"]
    dummies = pd.get_dummies(data.many, prefix="m", drop_first=True, dtype=float)
    results = sm.OLS(data.y, sm.add_constant(dummies.assign(x=data.x))).fit()
    assert list(results.finite_sample_stability(effort=0.01)) == ["x"]


@pytest.mark.parametrize("scales", [(1e-8, 1e8, 1), (1e8, 1e-8, 1e8), (1e-8, 1e-8, 1e-8)])
def test_units_do_not_matter(data, results, scales):
    expected = audit_x(results)
    data[["x", "z", "y"]] *= np.array(scales)
    record = audit_x(smf.ols("y ~ x + z", data).fit())
    assert (record.lower, list(record.dropped)) == (expected.lower, list(expected.dropped))
    assert record.estimate == pytest.approx(expected.estimate * scales[2] / scales[0])


def test_collinear_controls_change_nothing(data, results):
    record = audit_x(smf.ols("y ~ x + z + I(3 * z + 0.1)", data).fit())
    assert (record.lower, record.upper) == (audit_x(results).lower, audit_x(results).upper)


def test_zero_weights_are_neither_counted_nor_dropped(data):
    weights = np.arange(60.0) % 4
    record = audit_x(smf.wls("y ~ x + z", data, weights=weights).fit())
    expected = audit_x(smf.wls("y ~ x + z", data[weights > 0], weights=weights[weights > 0]).fit())
    assert (record.nobs, record.lower, len(record.weights)) == (45, expected.lower, 60)
    assert record.dropped.equals(expected.dropped)
    assert record.refit().params["x"] == pytest.approx(record.estimate_after)


def test_perfect_fit_falls_only_with_identification(data):
    record = audit_x(smf.ols("I(2 * x + 1) ~ x", data.head(12)).fit())
    assert (record.lower, record.upper, record.outcome) == (11, 11, "unidentified")


@pytest.mark.parametrize(
    ("formula", "note"), [("y ~ x + I(2 * x)", "Not identified"), ("z ~ x + I(z)", "already at 0")]
)
def test_nothing_to_overturn(data, formula, note):
    record = audit_x(smf.ols(formula, data).fit())
    assert (record.lower, record.upper, len(record.dropped), record.exact) == (0, 0, 0, True)
    assert note in record.note


def test_value_at_the_estimate(results):
    assert audit_x(results, value=results.params["x"]).upper == 0


def test_value_above_the_estimate(results):
    record = audit_x(results, value=0.8)
    assert record.estimate < 0.8 <= record.refit().params["x"]


@pytest.mark.parametrize(
    "covariance",
    [
        {"cov_type": "HC3"},
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(60) // 5}, "use_t": True},
    ],
)
def test_refit_keeps_the_covariance(data, covariance):
    record = audit_x(smf.ols("y ~ x + z", data).fit(**covariance))
    if covariance["cov_type"] == "cluster":
        groups = np.delete(covariance["cov_kwds"]["groups"], record.dropped_positions)
        covariance = covariance | {"cov_kwds": {"groups": groups}}
    expected = smf.ols("y ~ x + z", data.drop(record.dropped)).fit(**covariance)
    pd.testing.assert_series_equal(record.refit().pvalues, expected.pvalues)
    pd.testing.assert_series_equal(record.refit().predict(data), expected.predict(data))
