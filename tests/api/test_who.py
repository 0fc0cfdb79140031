"""Who drives a result: the dropped rows, how they differ, and each unit left out in turn."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.sandbox.regression.gmm import IV2SLS

from statsmodels_stability import StabilityResults, budgets, finite_sample_stability

FORMULA = "y ~ x + rare + C(firm)"


@pytest.fixture
def data():
    rng, n = np.random.default_rng(0), 60
    frame = pd.DataFrame({"firm": np.arange(n) // 6, "year": np.arange(n) % 6})
    frame["z"], frame["w"] = rng.normal(size=n), rng.uniform(1, 3, n)
    frame["x"], frame["rare"] = frame.z + rng.normal(size=n), 1.0 * (np.arange(n) == 7)
    frame["y"] = 0.3 * frame.x + rng.normal(size=n)
    frame["region"] = rng.choice(["north", "south", None], n)
    frame.loc[3, "y"] = np.nan
    return frame.set_axis([f"row {i}" for i in rng.permutation(n)])


def by_statsmodels(cov_type):
    def fit(data):
        data = data.dropna(subset="y") if cov_type == "cluster" else data
        options = {"cluster": {"groups": data.firm}, "HAC": {"maxlags": 2}}.get(cov_type)
        results = smf.wls(FORMULA, data, weights=data.w).fit(cov_type=cov_type, cov_kwds=options)
        return results, results.params, results.pvalues

    return fit


def by_iv2sls(data):
    data = data.dropna(subset="y").assign(one=1.0)
    results = IV2SLS(data.y, data[["x", "one"]], data[["z", "w", "one"]]).fit()
    return results, results.params, results.pvalues


def by_pyfixest(data):
    results = pytest.importorskip("pyfixest").feols("y ~ x | firm + year", data, {"CRV1": "firm"})
    return results, results.coef(), results.pvalue()


def by_linearmodels(data):
    kind = pytest.importorskip("linearmodels").IV2SLS
    results = kind.from_formula("y ~ 1 + year + [x ~ z]", data.dropna(subset="y")).fit()
    return results, results.params, results.pvalues


FITS = {kind: by_statsmodels(kind) for kind in ("nonrobust", "HC1", "cluster", "HAC")}
FITS |= {"IV2SLS": by_iv2sls, "pyfixest": by_pyfixest, "linearmodels": by_linearmodels}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("grouped", [False, True], ids=["rows", "groups"])
@pytest.mark.parametrize("kind", FITS)
def test_leave_one_out_is_the_loop_of_refits(data, kind, grouped):
    if kind == "pyfixest":
        data = data.reset_index(drop=True)
    groups = data.firm if grouped else None
    audit = finite_sample_stability(FITS[kind](data)[0], "x", groups=groups, effort=0.01)
    table = audit["x"].leave_one_out()
    assert list(table) == ["estimate", "pvalue"] and len(table) == (10 if grouped else 59)
    for label, found in table.iloc[:10].iterrows():
        _, params, pvalues = FITS[kind](data[data.firm != label] if grouped else data.drop(label))
        assert found.tolist() == pytest.approx([params["x"], pvalues["x"]], rel=1e-5, abs=1e-9)


def test_leave_one_out_of_a_contrast_an_unidentified_unit_and_a_null_value(data):
    results = smf.ols("y ~ x + z + rare", data).fit(cov_type="HC1")
    audit = results.finite_sample_stability("rare", contrasts={"gap": "x - z = 0.1"}, effort=0.01)
    assert list(audit["rare"].leave_one_out().estimate.isna().loc[lambda s: s].index) == [
        data.index[7]
    ]
    test = smf.ols("y ~ x + z + rare", data.iloc[1:]).fit(cov_type="HC1").t_test("x - z = 0.1")
    found = audit["gap"].leave_one_out().iloc[0]
    assert found.tolist() == pytest.approx([test.effect[0], float(test.pvalue)])


def test_p_values_that_would_take_too_long_are_left_out_with_a_warning(data, monkeypatch):
    record = FITS["HAC"](data)[0].finite_sample_stability("x", effort=0.01)["x"]
    monkeypatch.setattr(budgets, "BASE_BUDGET", 1e6)
    with pytest.warns(RuntimeWarning, match="p-values are left out"):
        table = record.leave_one_out()
    moves = (table.estimate - record.estimate).abs()
    assert moves[table.pvalue.notna()].min() >= moves[table.pvalue.isna()].max()


@pytest.mark.parametrize("groups", [None, "firm"])
def test_dropped_data_are_the_users_own_rows(data, groups):
    record = smf.ols(FORMULA, data).fit().finite_sample_stability("x", groups=groups)["x"]
    wanted = data.dropna(subset="y")
    wanted = wanted[(wanted.firm if groups else wanted.index).isin(record.dropped)]
    pd.testing.assert_frame_equal(record.dropped_data(), wanted)
    without_table = pickle.loads(pickle.dumps(record)).dropped_data()
    pd.testing.assert_frame_equal(without_table[["y", "x"]], wanted[["y", "x"]])


def test_dropped_data_from_arrays_pyfixest_and_a_referees_order(data, tmp_path):
    complete = data.dropna(subset="y")
    record = sm.OLS(complete.y.values, complete.x.values).fit().finite_sample_stability()["x1"]
    assert record.dropped_data().y.tolist() == complete.y.iloc[record.dropped].tolist()
    audit = smf.ols(FORMULA, data).fit().finite_sample_stability("x")
    audit.to_json(tmp_path / "audit.json")
    loaded = StabilityResults.from_json(tmp_path / "audit.json")
    with pytest.raises(ValueError, match="holds no data"):
        loaded["x"].leave_one_out()
    loaded.verify(smf.ols(FORMULA, data.iloc[::-1]).fit())
    pd.testing.assert_frame_equal(loaded["x"].dropped_data(), audit["x"].dropped_data())
    record = finite_sample_stability(by_pyfixest(data)[0], "x", effort=0.01)["x"]
    assert record.dropped_data().w.tolist() == data.w.iloc[record.dropped].tolist()
    assert record.dropped_data().index.name == "position"


def test_dropped_data_are_refused_once_the_table_has_changed(data):
    data = data.reset_index(drop=True)
    record = smf.ols(FORMULA, data).fit().finite_sample_stability("x")["x"]
    data["y"], data["x"] = data.y.to_numpy()[::-1], data.x.to_numpy()[::-1]
    with pytest.raises(ValueError, match="have changed since the fit"):
        record.dropped_data()


def test_other_characteristics_are_compared(data):
    record = smf.ols(FORMULA, data).fit().finite_sample_stability("x")["x"]
    table, rows = record.compare_dropped(data.iloc[::-1]), data.loc[record.dropped]
    kept = data.dropna(subset="y").drop(record.dropped)
    assert table.index.is_unique
    assert table.dropped_mean["w"] == pytest.approx(rows.w.mean())
    assert table.kept_mean["region: south"] == pytest.approx(
        kept.region.dropna().eq("south").mean()
    )
    with pytest.raises(ValueError, match="`data` does not match"):
        record.compare_dropped(data.iloc[:20])
    with pytest.raises(TypeError, match="`data` must be a DataFrame"):
        record.compare_dropped("w")


@pytest.mark.parametrize("plot", ["plot", "plot_dropped"])
def test_plots_name_a_few_dropped_units(data, plot):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    record = smf.ols("y ~ x", data).fit().finite_sample_stability("x")["x"]
    figure = getattr(record, plot)()
    assert {text.get_text() for text in figure.axes[0].texts} == set(record.dropped)
    pyplot.close(figure)


def test_a_table_that_is_matched_by_position_needs_a_column_to_confirm_it(data):
    pf, lm = pytest.importorskip("pyfixest"), pytest.importorskip("linearmodels")
    table = data.dropna(subset="y").reset_index(drop=True)
    fitted = table.sort_values("z")
    panel = fitted.set_index(["firm", "year"])
    for results in (pf.feols("y ~ x", fitted), lm.PooledOLS(panel.y, panel.x).fit()):
        record = finite_sample_stability(results, "x", effort=0.01)["x"]
        with pytest.warns(UserWarning, match="by position"):
            record.compare_dropped(table[["x", "w"]])
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            shown = record.compare_dropped(fitted.reset_index()[["x", "w"]]).dropped_mean["w"]
        assert shown == pytest.approx(fitted.w.iloc[record.dropped_positions].mean())
