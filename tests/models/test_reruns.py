"""Fits whose rerun rebuilds a column, raises or ends the process, and others easily misread."""

import gc
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from panels import balanced
from statsmodels.sandbox.regression.gmm import IV2SLS

from statsmodels_stability import finite_sample_range, finite_sample_stability
from statsmodels_stability.models.libraries import read_model
from statsmodels_stability.models.linearmodels import refitting
from statsmodels_stability.models.prepared import PreparedModel
from statsmodels_stability.models.row_wise import is_plain, moving_terms
from statsmodels_stability.support.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def pf():
    return pytest.importorskip("pyfixest")


@pytest.fixture
def lm():
    return pytest.importorskip("linearmodels")


def record_of(results, name="x", **options):
    return finite_sample_stability(results, name, effort=0.05, **options)[name]


def in_child(script, **environment):
    head = "import numpy as np, pyfixest as pf, warnings; warnings.simplefilter('ignore')\n"
    head += "from panels import balanced\nfrom statsmodels_stability import *\n"
    options = {"cwd": Path(__file__).parent.parent, "env": os.environ | environment}
    done = subprocess.run([sys.executable, "-c", head + script], capture_output=True, **options)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


MOVING = [
    *("I(n > n.median())", "I(x - x.mean())", "x.rank()", "x.shift()", "pd.cut(x, 3)"),
    *("C(pd.qcut(x, 4, labels=False))", "x.clip(upper=x.quantile(0.99))", "I(x / x.max())"),
    *("x.groupby(unit).transform('size')", "i(year, x.cumsum(), ref=0)", "unknown(x)"),
]
ROW_WISE = ["C(pd.cut(x, [-9, 0, 9]))", "square(x)", "i(year, square(`x`), ref=2)", "x.map(abs)"]
PLAIN = ["np.log1p(n)", "C(year, Treatment(2))", "I(x**2 > 1)", "n.isin([1, 2])", "Q('x')"]


def test_terms_that_depend_on_other_rows():
    data = balanced().assign(n=lambda d: np.round(12 + 2 * d.x))
    scope = {"pd": pd, "np": np, "square": np.square}
    assert moving_terms(MOVING + ROW_WISE + PLAIN, data, scope) == MOVING
    assert [term for term in MOVING + ROW_WISE + PLAIN if is_plain(term)] == PLAIN


@pytest.mark.parametrize(
    "formula", ["y ~ x + I(1 * (n > n.median()))", "y ~ x | bins(z)", "I(y - y.mean()) ~ x | unit"]
)
def test_pyfixest_refuses_them(pf, formula):
    data = balanced().assign(n=lambda d: np.round(12 + 2 * d.z))
    results = pf.feols(formula, data, context={"bins": lambda v: pd.qcut(v, 4, labels=False)})
    with pytest.raises(ValueError, match="depend on other rows"):
        record_of(results)


def test_a_term_that_changes_on_the_reported_set_alone(pf):
    data = balanced()
    size = len(data) - record_of(pf.feols("y ~ x + z", data)).upper
    context = {"odd": lambda values: values + (len(values) == size)}
    with pytest.raises(ValueError, match=r"odd\(z\)' depend on other rows"):
        record_of(pf.feols("y ~ x + odd(z)", data, context=context))


@pytest.mark.parametrize("formula", ["y ~ x + center(z)", "I(y - y.mean()) ~ x"])
def test_statsmodels_says_what_it_held(engine, formula):
    results, term = smf.ols(formula, balanced()).fit(), formula.strip("yx ~+")
    audit = finite_sample_stability(results, "x", effort=0.05)
    spread = finite_sample_range(results, "x", drop=1, effort=0.05)
    for text in (audit["x"].note, str(audit.verify(results)), str(spread)):
        assert f"Held as fitted: {term}" in " ".join(text.split())
    assert record_of(smf.ols("y ~ x + np.exp(z) + C(year)", balanced()).fit()).note == ""


def test_linearmodels_says_what_it_held(lm):
    results = lm.IV2SLS.from_formula("y ~ 1 + center(z) + [x ~ excluded]", balanced()).fit()
    assert "Held as fitted: center(z)." in record_of(results).note


def test_row_wise_terms_are_audited(pf):
    data = balanced(years=7)
    events = pf.feols("y ~ i(year, treated, ref=1) | unit + year", data)
    assert record_of(events, "year::4:treated").lower >= 1
    binned = pf.feols("y ~ x + C(pd.cut(z, [-9, 0, 9]))", data, context={"pd": pd})
    record = pickle.loads(pickle.dumps(record_of(binned)))
    assert record.refit().coef()["x"] == pytest.approx(record.estimate_after)


def one_state_decides():
    data = balanced(slope=0.1, seed=2)
    return data.assign(y=data.y + 9 * data.x * (data.state == "s0") - 0.6 * data.x)


@pytest.mark.parametrize("target", ["sign", "significance"])
@pytest.mark.parametrize("coding", ["dummies", "strings", "declared", "absorbed"])
def test_linearmodels_sets_that_empty_a_control(lm, coding, target):
    data = one_state_decides()
    data = data.assign(first=1.0 * (data.state == "s0") * data.year, one=1.0)

    def fit(rows, mended=False):
        if coding == "declared":
            rows = rows.astype({"state": "category"}) if mended else rows
            return lm.IV2SLS.from_formula("y ~ 1 + C(state) + [x ~ excluded]", rows).fit()
        if coding == "strings":
            return lm.IV2SLS(rows.y, rows[["one", "state"]], rows.x, rows.excluded).fit()
        exog = rows[["one", "x"] if mended else ["one", "x", "first"]]
        if coding == "dummies":
            return lm.OLS(rows.y, exog).fit()
        return lm.iv.AbsorbingLS(rows.y, exog, absorb=rows[["unit"]].astype("category")).fit()

    results = fit(data.astype({"state": "category"}) if coding == "declared" else data)
    again = fit(data[data.state != "s0"], mended=True)
    alpha = (results.pvalues["x"] + again.pvalues["x"]) / 2
    others = [state for state in data.state.unique() if state != "s0"]
    record = record_of(results, groups=data.state, protect=others, target=target, alpha=alpha)
    assert list(record.dropped) == ["s0"] and "empty or collinear" in record.note
    assert list(record.refit().params.index) == list(again.params.index)
    assert record.refit().pvalues["x"] == pytest.approx(again.pvalues["x"])
    assert target == "sign" or record.pvalue_after == pytest.approx(again.pvalues["x"])


def test_iv2sls_sets_that_empty_a_control():
    data = one_state_decides()
    data = data.assign(first=1.0 * (data.state == "s0"), one=1.0)
    results = IV2SLS(data.y, data[["x", "first", "one"]], data[["excluded", "first", "one"]]).fit()
    assert "leaves first empty or collinear" in record_of(results, groups=data.state).note


@pytest.mark.parametrize("library", ["pyfixest", "statsmodels"])
def test_a_set_that_empties_a_named_reference(library, engine):
    data = one_state_decides()
    if library == "pyfixest":
        results = pytest.importorskip(library).feols("y ~ x + i(state, ref='s0')", data)
    else:
        results = smf.ols("y ~ x + C(state, Treatment('s0'))", data).fit()
    record = record_of(results, groups="state")
    refit, again = record.refit(), smf.ols("y ~ x + state", data[data.state != "s0"]).fit()
    assert list(record.dropped) == ["s0"] and "so a rerun raises" in record.note
    shown = refit.coef() if library == "pyfixest" else refit.params
    assert shown["x"] == pytest.approx(again.params["x"])


def test_singletons_never_reach_pyfixest(pf):
    script = """
data = balanced(8, 2, slope=9).assign(x=lambda d: 1.0 * d.year)
record = finite_sample_stability(pf.feols("y ~ x | unit", data.assign(y=data.y + 30 * data.x)))["x"]
try:
    record.refit()
except ValueError as error:
    print(record.note, error)
data = balanced(1200, 2, slope=1)
data["firm"] = np.random.default_rng(0).permutation(np.arange(len(data)) % 1100)
finite_sample_stability(pf.feols("y ~ x | unit + firm", data), groups="year", effort=0.05)
"""
    text = in_child(script)
    assert "only singletons" in text and "nothing left to refit" in text


def test_every_process_gives_the_same_numbers(pf):
    script = """
data = balanced(30, 8, slope=0.6).sample(frac=0.6, random_state=0)
data = data.assign(kind=np.arange(len(data)) % 5, w=np.exp(data.z))
results = pf.feols("y ~ x | unit + year + kind", data, weights="w")
record = finite_sample_stability(results, target="significance", effort=0.02)["x"]
print(list(results._fe), "|", record.lower, list(record.dropped), record.pvalue_after)
"""
    first, second = (in_child(script, PYTHONHASHSEED=seed).split("|") for seed in "12")
    assert first[1] == second[1]


def test_the_first_stage_has_positions_in_the_users_data(pf):
    data = balanced()
    data.loc[:4, "y"] = np.nan
    for formula in ("y ~ z | x ~ excluded", "y ~ 1 | unit | x ~ excluded"):
        iv = pf.feols(formula, data)
        record = record_of(iv._model_1st_stage, "excluded", protect=[7])
        again = pf.feols(formula, data.drop(record.dropped))._model_1st_stage
        assert again.coef()["excluded"] == pytest.approx(record.estimate_after)
    stage = iv._model_1st_stage
    del iv
    gc.collect()
    assert "If this is the first stage" in record_of(stage, "excluded").note
    assert record_of(pf.feols("x ~ excluded + z", data), "excluded").note == ""


def test_iv_diagnostics_leave_the_test_as_it_was(pf):
    results = pf.feols("y ~ z | unit | x ~ excluded", balanced())
    before = record_of(results, target="significance").pvalue_after
    results.IV_Diag()
    assert record_of(results, target="significance").pvalue_after == before


@pytest.mark.parametrize("name", ["pair", "x"])
def test_clusters_from_other_data(pf, name):
    data = balanced()
    results = pf.feols("y ~ x | unit", data)
    results.vcov({"CRV1": name}, data=data.assign(**{name: data.year}))
    record = record_of(results, target="significance")
    again = pf.feols("y ~ x | unit", data.drop(record.dropped), vcov={"CRV1": "year"})
    assert record.pvalue_after == pytest.approx(again.pvalue()["x"])
    assert record_of(results).upper > 1


def test_two_way_event_study(pf):
    data = (
        balanced(12, 6, slope=0)
        .assign(start=lambda d: d.unit % 3 * 2)
        .sample(frac=1, random_state=0)
    )
    data["y"] += 0.8 * ((data.start > 0) & (data.year >= data.start))

    def fit(rows):
        return pf.event_study(rows, "y", "unit", "year", "start", estimator="twfe")

    record = record_of(fit(data), "is_treated", target="significance")
    again = fit(data.drop(data.index[record.dropped]))
    assert record.pvalue_after == pytest.approx(again.pvalue()["is_treated"], rel=1e-4)


def test_a_control_that_the_effects_absorb_is_named(pf):
    data = balanced(100, 10)
    data = data[(data.year - data.unit % 8).between(0, 2)]
    results = pf.feols(
        "y ~ x + age | unit + year", data.assign(age=data.year + 50 - data.unit % 30)
    )
    with pytest.raises(ValueError, match="'age' is collinear with the fixed effects"):
        record_of(results)


def test_absorbed_dummies_that_act_as_the_intercept(lm):
    def fit(rows):
        formula = "y ~ x + C(treated) + EntityEffects"
        model = lm.PanelOLS.from_formula(formula, rows, drop_absorbed=True)
        return model.fit(cov_type="clustered", cluster_entity=True)

    data = balanced().set_index(["unit", "year"])
    record = record_of(fit(data), target="significance")
    assert record.pvalue_after == pytest.approx(fit(data.drop(record.dropped)).pvalues["x"])


@pytest.mark.parametrize("contrast", ["one + x", "one + 2*x"])
def test_a_contrast_with_the_intercept_beside_effects(lm, contrast):
    data = balanced().assign(one=1.0).set_index(["unit", "year"])
    results = lm.PanelOLS(data.y, data[["one", "x"]], entity_effects=True).fit()
    with pytest.raises(ValueError, match="'one' only reflects how they are normalised"):
        finite_sample_stability(results, contrasts=contrast)


def test_a_panel_takes_groups_from_the_flat_frame(lm):
    data = balanced()
    panel = data.set_index(["unit", "year"])
    results = lm.PanelOLS.from_formula("y ~ x + EntityEffects", panel).fit()
    flat, indexed = (record_of(results, groups=g) for g in (data.state, panel.state[::-1]))
    assert list(flat.dropped) == list(indexed.dropped)
    with pytest.raises(ValueError, match="`groups` does not match"):
        record_of(results, groups=data.state.set_axis(data.index + 1))


def test_an_untested_release_is_named_in_a_refusal(pf, monkeypatch):
    results = pf.feols("y ~ x | unit", balanced())
    monkeypatch.setattr(pf, "__version__", "0.50.1")
    del results._demeaner
    with pytest.raises(TypeError, match=r"pyfixest 0\.50, since only 0\.60 is supported"):
        record_of(results)


@pytest.mark.parametrize("most_entries", [0, 1e6])
def test_crossed_panel_effects_are_refitted_in_bounded_time(lm, most_entries, monkeypatch):
    data = balanced(20).assign(firm=np.arange(120) % 7).set_index(["unit", "year"])

    def fit(rows):
        effects = {"entity_effects": True, "other_effects": rows.firm}
        return lm.PanelOLS(rows.y, rows[["x"]], weights=np.exp(rows.z), **effects).fit()

    results = fit(data)
    with monkeypatch.context() as patch:
        patch.setattr(refitting, "_MOST_DUMMY_ENTRIES", most_entries)
        patch.delattr(lm.panel.data.PanelData, "general_demean")
        record = record_of(results, target="significance")
    assert record.pvalue_after == pytest.approx(fit(data.drop(record.dropped)).pvalues["x"], 1e-5)


@pytest.mark.parametrize("effects", ["a", "a + b"])
def test_a_column_that_rough_demeaning_may_keep_is_named(effects):
    pf, rng, rows = pytest.importorskip("pyfixest"), np.random.default_rng(0), np.arange(60)
    data = pd.DataFrame(rng.normal(size=(60, 2)), columns=["y", "x"])
    data = data.assign(a=rows // 6, b=rows % 5, d=1.0 * (rows < 7))
    prepared = PreparedModel(
        read_model(pf.feols(f"y ~ x + d | {effects}", data), False), Settings()
    )
    notes = prepared.model.rerun_notes(prepared.subsample(np.array([6])), True)
    assert ("leaves d empty or collinear" in " ".join(notes)) == ("+" in effects)


@pytest.mark.parametrize("effects", ["", "| firm", "| firm + year"])
@pytest.mark.parametrize("twin", [0, 1], ids=["tiny", "nearly another column"])
def test_a_column_that_outliers_alone_keep_above_collin_tol_is_refused(pf, twin, effects):
    rng, rows = np.random.default_rng(0), np.arange(200)
    data = pd.DataFrame(rng.normal(size=(200, 3)), columns=["y", "x", "noise"])
    data = data.assign(firm=rows // 10, year=rows % 10, spike=0.05 * (rows == 0) + twin * data.x)
    data["z"], formula = data.spike + 1e-6 * data.noise, f"y ~ x + z {effects}"
    assert "z" not in pf.feols(formula, data[1:]).coef()
    with pytest.raises(ValueError, match="'z' varies so little"):
        finite_sample_stability(pf.feols(formula, data), "x")
    for harmless in (
        pf.feols(formula, data, collin_tol=1e-13),
        pf.feols(formula, data.assign(z=data.spike)),
        pf.feols(formula, data.assign(z=data.spike + 1e-17 * data.noise)),
    ):
        assert finite_sample_stability(harmless, "x", effort=0.01)["x"].upper
