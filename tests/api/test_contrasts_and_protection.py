"""Contrasts and protected units, against enumeration and the user's own refit."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from designs import KINDS, awkward, exact_sign, instrumented
from problems import check, cone_certificate, sign_target
from statsmodels.sandbox.regression.gmm import IV2SLS

from statsmodels_stability import StabilityResults, stability_rows
from statsmodels_stability.proofs.conclusions.sign import Sign
from statsmodels_stability.search import protected


def sample(n=14, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "noise"])
    data = data.assign(y=0.9 * data.a + 0.5 * data.b + data.noise, g=np.arange(n) // 2)
    return data.set_axis([f"r{row}" for row in range(n)])


def fewest(data, units, overturns, most):
    """`units` is missing for the rows that must stay."""
    free = units.dropna().unique()
    for size in range(1, most + 1):
        if any(overturns(data[~units.isin(s)]) for s in itertools.combinations(free, size)):
            return size
    return None


@pytest.mark.parametrize("groups", [None, "g"])
@pytest.mark.parametrize(
    ("target", "covariance"),
    [("sign", "nonrobust"), ("significance", "HC1"), ("significance", "nonrobust")],
)
def test_a_contrast_against_enumeration_and_t_test(target, covariance, groups, tmp_path):
    def test(rows):
        fit = sm.OLS(rows.y, sm.add_constant(rows[["a", "b"]])).fit(cov_type=covariance)
        return fit.t_test(([0, 1, 2], 1.0))

    def overturns(rows):
        if target == "sign":
            return (test(rows).effect[0] > 1) != (test(data).effect[0] > 1)
        return (test(rows).pvalue < 0.05) != (test(data).pvalue < 0.05)

    data = sample(10)
    results = smf.ols("y ~ a + b", data).fit(cov_type=covariance)
    audit = results.finite_sample_stability(
        contrasts={"total": "a + 2*b = 1"}, target=target, groups=groups, effort=0.1
    )
    (record,), units = audit.values(), data.g if groups else data.index.to_series()
    assert (record.name, record.value) == ("total", 1)
    assert record.lower <= record.upper == fewest(data, units, overturns, record.upper)
    after = test(data[~units.isin(record.dropped)])
    assert record.estimate_after == pytest.approx(after.effect[0])
    assert target == "sign" or record.pvalue_after == pytest.approx(float(after.pvalue))
    assert record.refit().nobs == len(data) - len(record.dropped_positions)
    assert "total" in results.summary(xname=["c", "A", "B"]).as_text()
    audit.to_json(tmp_path / "audit.json")
    saved = StabilityResults.from_json(tmp_path / "audit.json")
    assert saved.verify(results).complete
    pickle.loads(pickle.dumps(record._prepared))  # As a worker receives it.
    again = pickle.loads(pickle.dumps(saved))["total"]
    assert again.value == 1
    assert list(again.compare_dropped().index) == ["y", "a", "b"]


def test_bounds_are_those_of_the_reparametrised_model():
    data = sample(200)
    results = smf.ols("y ~ a + b", data).fit()
    expected = smf.ols("y ~ a + I(b - a)", data).fit().finite_sample_stability("a", gap=0)["a"]
    for given in (
        "a + b",
        ["a + b"],
        [[0, 1, 1]],
        np.array([0, 1, 1]),
        pd.Series({"b": 1, "a": 1}),
    ):
        record = results.finite_sample_stability(contrasts=given, gap=0)["a + b"]
        assert (record.lower, record.upper) == (expected.lower, expected.upper)
    both = results.finite_sample_stability("b", contrasts="a - b = 0.1, 2*a", effort=0.05)
    assert [(r.name, r.value) for r in both.values()] == [("b", 0), ("a - b", 0.1), ("2*a", 0)]
    assert "a - b (null 0.1)" in str(both.summary())
    rows = stability_rows([results], contrasts={"sum": "a + b"}, gap=0)
    assert rows["sum: rows to flip sign"] == [str(expected.upper)]


def test_a_contrast_of_an_endogenous_and_an_exogenous_coefficient():
    y, X, Z = instrumented("exogenous coefficient", 0, 12)
    record = IV2SLS(y, X, Z).fit().finite_sample_stability(contrasts={"c": [1, 2, 0]}, gap=0)["c"]

    def overturns(rows):
        return IV2SLS(y[rows], X[rows], Z[rows]).fit().params @ [1, 2, 0] * record.estimate <= 0

    assert record.lower == fewest(np.arange(12), pd.Series(range(12)), overturns, record.upper)


@pytest.mark.parametrize(
    ("contrasts", "message"),
    [
        ("a + c", "cannot read"),
        ([[1, 1]], "3 weights"),
        ([0, 0, 0], "not all zero"),
        ({"x": "a, b"}, "one combination"),
        ({"a": "a + b"}, "is a coefficient"),
        ([], "empty"),
    ],
)
def test_bad_contrasts(contrasts, message):
    with pytest.raises(ValueError, match=message):
        smf.ols("y ~ a + b", sample()).fit().finite_sample_stability(contrasts=contrasts)


def test_weights_passed_as_params_warn():
    with pytest.warns(UserWarning, match="contrasts="):
        audit = smf.ols("y ~ a + b", sample()).fit().finite_sample_stability([0, 1, 1])
    assert list(audit) == ["Intercept", "a"]


def protected_truth(y, X, protected, most):
    sign, rows = exact_sign(y, X), np.arange(len(y))
    start = sign(rows >= 0)
    units = pd.Series(np.where(protected, np.nan, rows))
    return fewest(rows, units, lambda kept: sign(np.isin(rows, kept)) != start, most)


@pytest.mark.parametrize("kind", KINDS)
def test_protection_against_enumeration(kind):
    y, X = awkward(kind, 3, 12)
    protected = np.isin(np.arange(12), [0, 1, 5])
    record = sm.OLS(y, X).fit().finite_sample_stability(0, protect=protected, effort=0.1)["x1"]
    if record.upper == 0:
        return
    truth = protected_truth(y, X, protected, 9)
    assert record.nobs == 9
    assert record.lower <= (truth or 10) <= (record.upper or 10)
    assert record.upper is None or not protected[record.dropped_positions].any()
    (condition,) = Sign(replace(sign_target(y, X).problem, protected=protected)).conditions(12)
    assert check(condition, cone_certificate(condition, 0.99, 20))[0] <= (truth or 12)


def test_one_treated_state(tmp_path):
    data = sample(240).assign(state=np.repeat(list("ABCDEFGHIJKL"), 20), year=np.arange(240) % 20)
    data["treated"] = 1.0 * ((data.state == "A") & (data.year > 9))
    data = data.assign(y=data.noise + data.treated, is_a=data.state == "A")
    results = smf.ols("y ~ treated + C(state) + C(year)", data).fit()
    plain = results.finite_sample_stability("treated", groups="state")["treated"]
    assert (plain.upper, plain.outcome) == (1, "unidentified")
    assert "protect=" in plain.note
    for protect in ("A", ["A"], "is_a", data.is_a[::-1], data.is_a.to_numpy()):
        audit = results.finite_sample_stability(
            "treated", groups="state", protect=protect, effort=0.1
        )
        assert audit["treated"].nobs == 11
        assert audit["treated"].lower > 3
    audit.to_json(tmp_path / "audit.json")
    assert StabilityResults.from_json(tmp_path / "audit.json").verify(results)
    assert pickle.loads(pickle.dumps(audit)).verify(results)


def test_no_set_is_found_when_the_protected_rows_decide():
    data = sample(10).assign(y=lambda d: 5 * d.a + 0.1 * d.noise)
    record = smf.ols("y ~ a", data).fit().finite_sample_stability(protect=data.index[:6])["a"]
    assert (record.nobs, record.lower, record.upper) == (4, 5, None)
    assert "none exists" in str(record)


@pytest.mark.parametrize("covariance", ["nonrobust", "HC1"])
def test_protection_under_a_test(covariance):
    def significant(rows):
        return sm.OLS(rows.y, sm.add_constant(rows.a)).fit(cov_type=covariance).pvalues.a < 0.05

    data = sample(14, seed=1)
    results = smf.ols("y ~ a", data).fit(cov_type=covariance)
    protect = results.finite_sample_stability(target="significance", effort=0.01)["a"].dropped
    record = results.finite_sample_stability(target="significance", protect=protect, effort=0.1)[
        "a"
    ]
    units = data.index.to_series().mask(data.index.isin(protect))
    truth = fewest(data, units, lambda rows: significant(rows) != significant(data), 3)
    assert min(record.lower, 4) <= (truth or 4) <= (record.upper or 14)
    assert record.upper is None or not record.dropped.isin(protect).any()


@pytest.mark.parametrize(
    ("protect", "message"),
    [
        (["r99"], "no fitted row has"),
        ("a", "True or False"),
        ([True] * 14, "every row"),
        ([True], "match"),
    ],
)
def test_bad_protection(protect, message):
    with pytest.raises(ValueError, match=message):
        smf.ols("y ~ a + b", sample()).fit().finite_sample_stability(protect=protect)


@pytest.mark.parametrize("target", ["sign", "significance"])
def test_protection_keeps_the_bound_that_holds_without_it(target, monkeypatch, tmp_path):
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(200, 3)), np.ones(200)]
    results = sm.OLS(0.4 * X[:, 0] + rng.normal(size=200), X).fit()
    options = {"target": target, "effort": 0.03}
    free, audit_listed = results.finite_sample_stability(0, **options)["x1"], protected.audit_listed

    def hampered(prepared, *arguments):
        bounds = audit_listed(prepared, *arguments)
        return bounds if prepared.protected is None else replace(bounds, lower=1, proof=None)

    monkeypatch.setattr(protected, "audit_listed", hampered)
    audit = results.finite_sample_stability(0, protect=[0, 1], **options)
    assert 3 < free.lower == audit["x1"].lower <= audit["x1"].upper
    audit.to_json(tmp_path / "audit.json")
    assert '"unprotected"' in (tmp_path / "audit.json").read_text()
    assert StabilityResults.from_json(tmp_path / "audit.json").verify(results).complete
