"""Tests that only their library computes, against the user's own call on every small set."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from statsmodels_stability import StabilityResults, finite_sample_stability, stability_rows

pytestmark = pytest.mark.filterwarnings("ignore")


def panel(slope):
    rng, rows = np.random.default_rng(2), np.arange(84)
    data = pd.DataFrame({"firm": rows // 12, "year": rows % 12, "copies": 1 + rows % 3})
    data["x"], data["z"] = rng.normal(size=(2, 84))
    data["x"] += data.z
    return data.assign(y=slope * data.x + rng.normal(size=84))


def by_statsmodels(cov_type, **columns):
    def call(data):
        options = {key: data[name].to_numpy() for key, name in columns.items()}
        results = smf.ols("y ~ x", data).fit(cov_type=cov_type, cov_kwds={"maxlags": 2, **options})
        return results, results.pvalues["x"]

    return call


def by_pyfixest(formula, **options):
    def call(data):
        results = pytest.importorskip("pyfixest").feols(formula, data, **options)
        return results, results.pvalue()["x"]

    return call


def by_linearmodels(kind, formula, **options):
    def call(data):
        data = data if kind == "IV2SLS" else data.set_index(["firm", "year"], drop=False)
        model = getattr(pytest.importorskip("linearmodels"), kind).from_formula(formula, data)
        results = model.fit(**options)
        return results, results.pvalues["x"]

    return call


LAGS = {"time_id": "year", "panel_id": "firm"}
CALLS = {
    "HAC": by_statsmodels("HAC"),
    "hac-panel": by_statsmodels("hac-panel", groups="firm"),
    "hac-groupsum": by_statsmodels("hac-groupsum", time="year"),
    "DK": by_pyfixest("y ~ x | firm", vcov="DK", vcov_kwargs={"lag": 2, **LAGS}),
    "NW": by_pyfixest("y ~ x", vcov="NW", vcov_kwargs=LAGS),
    "CRV3": by_pyfixest("y ~ x", vcov={"CRV3": "firm"}),
    "fweights": by_pyfixest("y ~ x", vcov="hetero", weights="copies", weights_type="fweights"),
    "panel kernel": by_linearmodels("PanelOLS", "y ~ x + EntityEffects", cov_type="kernel"),
    "IV kernel": by_linearmodels("IV2SLS", "y ~ 1 + [x ~ z]", cov_type="kernel"),
}


def check_against_reruns(call, data, units, record, most):
    def pvalue(dropped):
        return call(data[~units.isin(dropped)])[1]

    significant = pvalue([]) < 0.05
    assert record.pvalue == pytest.approx(pvalue([]))
    assert record.pvalue_after == pytest.approx(pvalue(record.dropped), rel=1e-5)
    assert (record.pvalue_after < 0.05) != significant
    for size in range(1, min(record.lower, most + 1)):
        for dropped in itertools.combinations(units.unique(), size):
            assert (pvalue(dropped) < 0.05) == significant


@pytest.mark.parametrize("kind", CALLS)
def test_groups_are_audited_and_verify(kind, tmp_path):
    data = panel(0.27)
    results = CALLS[kind](data)[0]
    audit = finite_sample_stability(results, "x", target="significance", groups=data.firm.values)
    assert audit["x"].lower >= min(audit["x"].upper, 3)
    check_against_reruns(CALLS[kind], data, data.firm, audit["x"], most=2)
    audit.to_json(tmp_path / "audit.json")
    assert StabilityResults.from_json(tmp_path / "audit.json").verify(results).complete


@pytest.mark.parametrize("slope", [-0.1, 0.3])
def test_rows_under_lags(slope):
    data = panel(slope)
    results = CALLS["HAC"](data)[0]
    record = results.finite_sample_stability("x", target="significance")["x"]
    check_against_reruns(CALLS["HAC"], data, data.index, record, most=1)
    assert record.lower == 2 and record.typical is None
    assert "refitting without every small set" in record.note
    assert all(row[0] for row in stability_rows([results], "x", target="significance").values())


def test_a_reversal_keeps_the_bound_on_the_sign():
    results = CALLS["HAC"](panel(0.2))[0]
    sign, reversal = (
        results.finite_sample_stability("x", target=target)["x"]
        for target in ("sign", "significant_reversal")
    )
    assert 2 < sign.lower <= reversal.lower
    assert reversal.refit().pvalues["x"] < 0.05 and reversal.estimate_after < 0


def test_an_inflated_bound_and_another_lag_do_not_verify(tmp_path):
    data, path = panel(0.27), tmp_path / "audit.json"
    results = CALLS["HAC"](data)[0]
    audit = results.finite_sample_stability("x", target="significance", groups="firm")
    audit.to_json(path)
    with pytest.raises(ValueError, match="The test differs"):
        audit.verify(smf.ols("y ~ x", data).fit(cov_type="HAC", cov_kwds={"maxlags": 3}))
    saved = json.loads(path.read_text())
    record = saved["records"][0]
    record |= dict.fromkeys(["upper", "outcome", "estimate_after", "pvalue_after"])
    del record["statistic_after"]
    record["lower"] = record["proof"]["enumerated"] = record["lower"] + 1
    path.write_text(json.dumps(saved))
    with pytest.raises(ValueError, match="overturns it"):
        StabilityResults.from_json(path).verify(results)
