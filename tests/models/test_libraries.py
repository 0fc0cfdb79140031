"""pyfixest and linearmodels, each judged by its own refit."""

import itertools
import pickle
import subprocess
import sys
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from statsmodels_stability import (
    StabilityResults,
    finite_sample_range,
    finite_sample_stability,
    stability_rows,
)
from statsmodels_stability.design.controls import effects, network
from statsmodels_stability.design.inference.corrections import Corrections
from statsmodels_stability.models.libraries import auditable_names, read_model
from statsmodels_stability.models.prepared import PreparedModel
from statsmodels_stability.support.settings import checked_settings

pf = pytest.importorskip("pyfixest")
lm = pytest.importorskip("linearmodels")
pytestmark = pytest.mark.filterwarnings("ignore")


def panel(sizes=(2, 2, 3, 3, 4, 4, 4), slope=0.8, seed=0):
    rng = np.random.default_rng(seed)
    rows = [(f, t) for f, size in enumerate(sizes) for t in sorted(rng.permutation(4)[:size])]
    data = pd.DataFrame(rows, columns=["f", "t"])
    z, c, u, e = rng.normal(size=(4, len(data)))
    data = data.assign(z=z, c=c, x=z + u / 2, w=rng.uniform(0.5, 2, len(data)), one=1.0)
    data["g"] = np.r_[3, data.f[1:] // 2]  # One row keeps `f` from nesting in it.
    return data.assign(y=slope * data.x + e + data.f)


def feols(formula, **options):
    return lambda data: pf.feols(formula, data, **options)


def panel_ols(formula, kind="PanelOLS", model=(), by=None, weighted=False, **options):
    def fit(data):
        data = data.set_index(["f", "t"])
        extra = {"cov_type": "clustered", "clusters": data[by]} if by else {}
        weights = data.w if weighted else None
        # Its quick search for singletons overflows 8-bit offsets near 67 rows, and may never end.
        plain_search = lm.panel.utility.in_2core_graph_slow
        with mock.patch.object(lm.panel.model, "in_2core_graph", plain_search):
            made = getattr(lm, kind).from_formula(formula, data, weights=weights, **dict(model))
        return made.fit(**options, **extra)

    return fit


def absorbing(sets, by=None, **options):
    def fit(data):
        extra = {"cov_type": "clustered", "clusters": data[by]} if by else {}
        absorb = data[sets].astype("category")
        model = lm.iv.AbsorbingLS(data.y, data[["one", "x"]], absorb=absorb)
        return model.fit(**options, **extra)

    return fit


def two_stage(data):
    model = lm.IV2SLS.from_formula("y ~ 1 + c + [x ~ z]", data, weights=data.w)
    return model.fit(cov_type="clustered", clusters=data.f, debiased=True)


TWO_WAY, ENTITY = "y ~ 1 + x + EntityEffects + TimeEffects", "y ~ x + c + EntityEffects"
CALLS = {
    "feols": feols("y ~ x + c", vcov="HC3", weights="w"),
    "feols iid": feols("y ~ x + c | f + t"),
    "feols unadjusted": feols("y ~ x | f", ssc=pf.ssc(k_adj=False, k_fixef="none")),
    "feols hetero": feols("y ~ x + i(t) | f", vcov="hetero", weights="w"),
    "feols nested": feols("y ~ x | f + t", vcov={"CRV1": "f"}),
    "feols nearly nested": feols("y ~ x | f", vcov={"CRV1": "g"}, fixef_rm="none"),
    "feols two-way": feols("y ~ x | f", vcov={"CRV1": "f+t"}),
    "feols iv": feols("y ~ c | f | x ~ z", vcov={"CRV1": "f"}, weights="w"),
    "panel": panel_ols(TWO_WAY, debiased=False),
    "panel singletons": panel_ols(TWO_WAY, model={"singletons": False}, cov_type="robust"),
    "panel clusters": panel_ols(ENTITY, by="g", weighted=True, group_debias=True),
    "pooled": panel_ols("y ~ 1 + x + C(g)", "PooledOLS", cov_type="clustered", cluster_entity=True),
    "absorbing": absorbing(["f", "t"]),
    "absorbing clusters": absorbing(["f"], by="g", debiased=True),
    "iv": two_stage,
}


def figures(results):
    if hasattr(results, "coef"):
        return results.coef()["x"], results.pvalue()["x"]
    return results.params["x"], results.pvalues["x"]


@pytest.mark.parametrize("name", CALLS)
def test_tests_and_their_ranges_match_refits(name):
    data, call = panel(), CALLS[name]
    settings = checked_settings("significance", 0.0, 0.05, 1.0, 0.01, None)
    prepared = PreparedModel(read_model(call(data), True), settings)
    column = prepared.model.names.index("x")
    problem, inference = prepared.problem(column), prepared.inference
    for dropped in map(np.array, ([0], [2, 4, 5], [0, 1, 10, 14])):
        own = inference.fresh(problem, problem.kept(dropped))
        shown = prepared.model.printed_on(prepared.subsample(dropped))[column]
        assert (own.error, own.df) == pytest.approx(shown[1:], rel=1e-4, nan_ok=True)
        rerun = figures(call(data.drop(dropped)))[1]
        assert shown.pvalue(0) == pytest.approx(rerun, rel=1e-5, nan_ok=True)
    sets = np.array(list(itertools.combinations(range(len(data)), 2)))
    shape = inference.without(sets)
    rank = np.array([problem.controls.reweighted(problem.kept(s)).rank + 1 for s in sets])
    critical = inference.critical(inference.degrees_of_freedom(shape, rank))
    found = np.sqrt(np.abs(inference.corrections(shape, rank))) * critical
    least, most = np.array(Corrections(problem, inference).ranges(2, 1))[:, :, None]
    assert not (found < least - 1e-9).any() and not (found > most + 1e-9).any()


@pytest.mark.parametrize(
    "name", ["feols iid", "feols nested", "feols iv", "panel clusters", "absorbing", "iv"]
)
@pytest.mark.parametrize("target", ["sign", "significance"])
def test_groups_against_enumeration(name, target):
    data, call = panel(slope=0.3 if target == "sign" else 0.8), CALLS[name]
    results = call(data)
    audit = finite_sample_stability(results, "x", target=target, groups=data.f.to_numpy(), gap=0)
    record, (estimate, pvalue) = audit["x"], figures(results)
    for size in range(1, min(record.lower, 3)):
        for gone in itertools.combinations(range(7), size):
            after = figures(call(data[~data.f.isin(gone)]))
            assert (
                after[0] * estimate > 0
                if target == "sign"
                else (after[1] < 0.05) == (pvalue < 0.05)
            )
    if record.outcome == target:
        after = figures(call(data[~data.f.isin(record.dropped)]))
        assert after[0] == pytest.approx(record.estimate_after, abs=1e-5)
        assert target == "sign" or after[1] == pytest.approx(record.pvalue_after)


@pytest.mark.parametrize("name", ["feols nested", "panel singletons"])
@pytest.mark.parametrize("crossed", [False, True])
@pytest.mark.parametrize("target", ["sign", "significance", "significant_reversal"])
def test_witnesses_survive_saving(name, crossed, target, monkeypatch, tmp_path):
    if crossed:
        monkeypatch.setattr(effects, "_FEW_LEVELS", 0)
        monkeypatch.setattr(effects, "_MOST_LEVELS", 0)
        monkeypatch.setattr(network, "MOST_LEVELS", 0)
    data, call = panel([1] + [4, 3] * 12, slope=0.3), CALLS[name]
    data.loc[3, "y"] = np.nan
    results = call(data)
    audit = finite_sample_stability(results, target=target, effort=0.02)
    record = pickle.loads(pickle.dumps(audit))["x"]
    rows = data.index if "feols" in name else pd.MultiIndex.from_frame(data[["f", "t"]])
    after = figures(call(data[~rows.isin(record.dropped)]))
    assert after == pytest.approx(figures(record.refit()), abs=1e-6)
    assert after[0] == pytest.approx(record.estimate_after, abs=1e-5)
    assert not crossed or record.lower == 1
    audit.to_json(tmp_path / "audit.json")
    assert StabilityResults.from_json(tmp_path / "audit.json").verify(results)
    assert str(audit.summary()) and len(record.compare_dropped())
    if target == "sign":
        pytest.importorskip("matplotlib").use("agg")
        record.plot()


def test_the_fingerprint_covers_the_effects():
    data, call = panel(), feols("y ~ x | f")
    audit = finite_sample_stability(call(data), effort=0.02)
    with pytest.raises(ValueError, match="fixed effects"):
        audit.verify(call(data.assign(f=data.t)))


def test_linear_combinations():
    results, weights = CALLS["feols iid"](panel()), np.array([1.0, -2.0])
    shown = read_model(results, True).figures_on(None).test(weights[None])
    assert shown[:2] == pytest.approx(
        (weights @ results.coef(), np.sqrt(weights @ results._vcov @ weights))
    )
    assert auditable_names(results) == ["x", "c"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (feols("y ~ x | f", lean=True), "lean"),
        (feols("y ~ sw(x, c)"), "several models"),
        (feols("y ~ center(x) | f"), "depend on other rows"),
        (feols("y ~ I(x / 1e4) | f"), "Rescale"),
        (feols("y ~ x | f+t", vcov={"CRV1": "f"}), "spaces"),
        (feols("y ~ x|f+t|c~z", vcov={"CRV1": "f"}), "spaces"),
        (panel_ols("y ~ 1 + x", "RandomEffects"), "not covered"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        finite_sample_stability(call(panel()), target="significance")


def test_importing_loads_neither_library():
    script = (
        "import sys, statsmodels_stability\n"
        "assert not {'pyfixest', 'linearmodels'} & {*sys.modules}"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.parametrize("library", ["pyfixest", "linearmodels"])
def test_contrasts_protection_ranges_and_tables(library, tmp_path):
    module, rng = pytest.importorskip(library), np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(120, 3)), columns=["a", "b", "y"])
    data = data.assign(y=data.y + data.a / 2, unit=np.arange(120) // 6, year=np.arange(120) % 6)

    def fit(rows):
        if library == "pyfixest":
            return module.feols("y ~ a + b | unit", rows, vcov={"CRV1": "unit"})
        model = module.PanelOLS.from_formula(
            "y ~ a + b + EntityEffects", rows.set_index(["unit", "year"])
        )
        return model.fit(cov_type="clustered", cluster_entity=True)

    results, first = fit(data), (data.unit == 0).to_numpy()
    audit = finite_sample_stability(
        results, contrasts="a + b", target="significance", protect=first, effort=0.05
    )
    record = audit["a + b"]
    again = fit(data.drop(record.dropped_positions))
    params = again.coef() if library == "pyfixest" else again.params
    assert record.estimate_after == pytest.approx(params.sum())
    assert record.dropped_positions.min() > 5
    audit.to_json(tmp_path / "audit.json")
    saved = StabilityResults.from_json(tmp_path / "audit.json")
    assert saved.verify(results).complete and library in str(saved)
    ends = finite_sample_range(results, "a", drop=3).summary_frame().loc["a"]
    assert 0 < ends.proved_low < ends.found_low < ends.estimate
    rows = stability_rows([results], "a", effort=0.05)
    table = pytest.importorskip("maketables").ETable([results], custom_model_stats=rows)
    assert rows["a: rows to flip sign"][0] in table.make(type="tex")
