"""Effects that are written as columns get the sparse treatment, and the library's own figures."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from problems import concluding
from statsmodels.sandbox.regression.gmm import IV2SLS

from statsmodels_stability import StabilityResults, finite_sample_stability
from statsmodels_stability.design.controls import coded, effects
from statsmodels_stability.design.inference.corrections import Corrections
from statsmodels_stability.design.subsamples.residuals import Residuals
from statsmodels_stability.support.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
TEST = Settings(target="significance")


@pytest.fixture(autouse=True)
def always_sparse(monkeypatch):
    for limit in ("_FEW_LEVELS", "_SOME_LEVELS", "_LITTLE_WORK"):
        monkeypatch.setattr(effects, limit, 0)
    monkeypatch.setattr(coded, "LEAST_BLOCK", 2)


def frame(seed=0, n=60, slope=0.5):
    """Rare levels in `a` and `b`. Each `state` holds whole levels of `a` and `state_year`."""
    rng = np.random.default_rng(seed)
    a, b, year = np.arange(n) % 8, rng.integers(4, size=n), np.arange(n) // 8 % 3
    a[:3], b[[0, 3, 4, 5]] = [8, 9, 9], [4, 5, 6, 6]
    x, z, noise, first = rng.normal(size=(4, n))
    data = pd.DataFrame({"y": slope * x + noise + b, "x": x, "z": z, "a": a, "b": b, "year": year})
    data = data.assign(state=a % 4, state_year=3 * (a % 4) + year, g=np.arange(n) // 3)
    return data.assign(w=rng.uniform(0.5, 2, n), i=x + 0.3 * first)


def fitted(formula, data, cov="nonrobust"):
    options = {"cov_kwds": {"groups": data.state}} if cov == "cluster" else {}
    return smf.wls(formula, data, weights=data.w).fit(cov_type=cov, use_t=True, **options)


@pytest.mark.parametrize(
    "terms",
    [
        "C(a) + C(b)",
        "0 + C(a) + C(b)",
        "C(a, Sum) + C(b, Helmert) + C(year)",
        "C(a) + C(state):C(year)",
        "C(a) + C(b):C(year)",
        "0 + I(1.0 * pd.get_dummies(a).to_numpy()[:, 2:]) + I(2 * pd.get_dummies(b).values[:, 1:])",
    ],
)
def test_every_coefficient_has_the_span_of_the_other_columns(terms):
    matrix = smf.ols(f"y ~ {terms} + x", frame()).exog
    names = smf.ols(f"y ~ {terms} + x", frame()).exog_names
    stems = [name.split("[")[0] for name in names]
    factors = [[c for c, own in enumerate(stems) if own == stem] for stem in dict.fromkeys(stems)]
    design = effects.EffectsDesign(matrix, np.ones(len(matrix)), None, factors)
    for column in range(len(names)):
        others, basis = np.delete(matrix, column, axis=1), design.controls(column).basis
        assert basis.rank == np.linalg.matrix_rank(others) and basis.contains(others).all()
    # Dummies that leave rows out are no set of effects unless the model has a constant.
    assert design.controls(len(names) - 1).is_crossed == ("get_dummies" not in terms)


@pytest.mark.parametrize("second", ["C(state_year)", "C(state):C(year)", "C(state) * C(year)"])
def test_omitted_levels_do_not_hide_that_effects_are_nested(second):
    data = frame(n=120).assign(a=np.arange(120) % 24, year=np.arange(120) // 24)
    data = data.assign(state=data.a % 4, state_year=data.a % 4 + 4 * data.year)
    results = fitted(f"y ~ C(a) + {second} + x", data)
    problem = concluding(results, Settings(), data.state, len(results.params) - 1).problem
    assert problem.controls.is_crossed and not problem.crosses
    assert problem.effects_in_units.sum() + 1 == problem.rank == results.model.rank


def library_fit(library, second, data, cov):
    if library == "statsmodels":
        return fitted(f"y ~ C(a) + C({second}) + z + x", data, cov)
    pf = pytest.importorskip("pyfixest")
    formula = {
        "columns": f"y ~ C(a) + C({second}) + z + x",
        "mixed": f"y ~ C({second}) + z + x | a",
        "absorbed": f"y ~ z + x | a + {second}",
    }[library]
    vcov = {"nonrobust": "iid", "HC1": "hetero", "cluster": {"CRV1": "g"}}[cov]
    return pf.feols(formula, data, vcov=vcov, weights="w", fixef_rm="none")


@pytest.mark.filterwarnings("ignore:(?s).*multicollinearity")
@pytest.mark.parametrize("cov", ["nonrobust", "HC1", "cluster"])
@pytest.mark.parametrize("library", ["statsmodels", "columns", "mixed", "absorbed"])
@pytest.mark.parametrize(("second", "groups"), [("b", None), ("b", "g"), ("state_year", "state")])
def test_quick_tests_and_corrections_count_the_effects_that_go(second, groups, library, cov):
    data = frame()
    results = library_fit(library, second, data, cov)
    column = len(results.params if library == "statsmodels" else results.coef()) - 1
    conclusion = concluding(results, TEST, groups and data[groups], column)
    problem, inference = conclusion.problem, conclusion.inference
    assert problem.controls.is_crossed
    sets = np.array([[0, 1], [1, 2], [0, 3]] + [[4, 5]] * (groups != "state"))
    tests, rounding = conclusion._quick_tests(sets)
    least, most = Corrections(problem, inference).ranges(2, 0)
    assert (rounding < 1e-4).any()
    for place, dropped in enumerate(sets):
        kept = problem.kept(dropped)
        fresh = inference.fresh(problem, kept)
        scale = (problem.lengths[0] / problem.lengths[1]) ** 2
        if rounding[place] < 1e-4:
            assert tests.variance[place] * scale == pytest.approx(fresh.error**2)
            assert tests.df[place] == fresh.df
        if not problem.crosses:
            alone = inference.alone(Residuals(problem, kept))
            assert alone.variance[0] * scale == pytest.approx(fresh.error**2)
        rank = problem.controls.reweighted(problem.per_row(kept)).rank + 1
        factor = inference.corrections(inference.without(dropped[None]), rank)[0][0]
        assert least[0] - 1e-9 <= factor**0.5 * inference.critical(fresh.df) <= most[0] + 1e-9


def overturns(data, results, target, cov, formula):
    after = fitted(formula, data, cov)
    if target == "sign":
        return after.params["x"] * results.params["x"] <= 0
    return (after.pvalues["x"] < 0.05) != (results.pvalues["x"] < 0.05)


@pytest.mark.parametrize(
    ("target", "cov", "second", "groups", "slope"),
    [
        ("sign", "nonrobust", "b", "g", 0.3),
        ("significance", "nonrobust", "b", "g", 0.6),
        ("significance", "HC1", "b", "g", 0.6),
        ("significance", "HC1", "state_year", "state", 1.5),
        ("significance", "cluster", "state_year", "state", 5.0),
    ],
)
def test_bounds_hold_against_reruns(target, cov, second, groups, slope, tmp_path):
    data, formula = frame(1, 45, slope), f"y ~ x + z + C(a) + C({second})"
    results = fitted(formula, data, cov)
    audit = finite_sample_stability(results, "x", target=target, groups=groups, effort=0.05)
    record = audit["x"]
    assert record._proof.sparse and record.lower > 1
    for dropped in itertools.combinations(data[groups].unique(), min(record.lower - 1, 2)):
        assert not overturns(data[~data[groups].isin(dropped)], results, target, cov, formula)
    if record.outcome == target:
        assert overturns(data[~data[groups].isin(record.dropped)], results, target, cov, formula)
    audit.to_json(tmp_path / "audit.json")
    assert StabilityResults.from_json(tmp_path / "audit.json").verify(results).complete


def test_the_libraries_give_like_bounds():
    pf, lm = pytest.importorskip("pyfixest"), pytest.importorskip("linearmodels")
    data = frame(2, 400).iloc[8:].reset_index(drop=True)
    absorbed = data[["a", "b"]].astype("category")
    fits = [
        smf.ols("y ~ x + z + C(a) + C(b)", data).fit(),
        pf.feols("y ~ x + z | a + b", data),
        pf.feols("y ~ x + z + C(b) | a", data),
        lm.iv.AbsorbingLS(data.y, data[["x", "z"]], absorb=absorbed).fit(),
    ]
    records = [finite_sample_stability(results, "x", effort=0.02)["x"] for results in fits]
    assert len({(r.lower, r.upper, r.lower_method) for r in records}) == 1
    assert records[0].lower > 10


def test_two_stage_fits_are_sparse_too():
    data = frame(3, 200, 1.0).iloc[8:]
    exog, instrument = (smf.ols(f"y ~ C(a) + C(b) + {last}", data).exog for last in "xi")
    results = IV2SLS(data.y.to_numpy(), exog, instrument).fit()
    (record,) = finite_sample_stability(results, results.model.exog_names[-1], effort=0.02).values()
    assert record._proof.sparse and 5 < record.lower <= record.upper


def test_columns_stay_where_sparse_effects_have_no_certificate():
    data, formula = frame().iloc[8:], "y ~ x + C(a) + C(b)"
    wild = data.assign(w=np.where(data.a % 2 == data.b % 2, 1.0, 1e-14))
    for results, settings in (fitted(formula, data, "HC3"), TEST), (fitted(formula, wild), TEST):
        column = len(results.params) - 1
        assert not concluding(results, settings, None, column).problem.controls.is_crossed


def test_a_proof_with_dummies_still_verifies(monkeypatch, tmp_path):
    results = fitted("y ~ x + C(a) + C(b)", frame(1, 150))
    with monkeypatch.context() as dense:
        dense.setattr(effects, "_FEW_LEVELS", 32)
        audit = finite_sample_stability(results, "x", effort=0.05)
        audit.to_json(tmp_path / "audit.json")
    assert audit["x"].lower > 3 and not audit["x"]._proof.sparse
    assert StabilityResults.from_json(tmp_path / "audit.json").verify(results).complete


@pytest.mark.parametrize(
    ("terms", "name"),
    [
        ("C(b)", "'C(b)'"),
        ("C(b, Sum)", "'C(b, Sum)'"),
        ("b1 + b2 + b3 + b4 + b5", "the dummies from 'b1' to 'b5'"),
    ],
)
def test_a_wide_gap_names_the_small_levels_of_columns(terms, name):
    data = frame(1, 300, 1.0).assign(a=np.arange(300) % 30, b=np.arange(300) // 75)
    data.loc[:7, "b"] = [4] * 3 + [5] * 5
    data = data.join(pd.get_dummies(data.b, prefix="b", prefix_sep="", dtype=float))
    results = smf.ols(f"y ~ x + C(a) + {terms}", data).fit()
    record = finite_sample_stability(results, "x", effort=1e-9)["x"]
    assert f"a level of {name}: 2 have at most 10 rows, and the smallest has 3." in record.note
    assert "With their 8 rows in `protect=`, the next smallest has 67." in record.note
    assert f"has {np.count_nonzero(record.dropped < 8) or 'none'} of those" in record.note


@pytest.mark.parametrize("groups", ["state", "a"])
def test_cells_that_leave_whole_need_no_new_means(groups):
    data = frame(n=6000).iloc[8:].assign(a=lambda d: d.index % 80, state=lambda d: d.index % 20)
    results = fitted("y ~ C(a) + z + x", data)
    problem = concluding(results, Settings(), data[groups], len(results.params) - 1).problem
    for count in (2, 11):
        kept = problem.kept(np.arange(count))
        fresh = problem.partialled(kept).residuals / problem.lengths
        assert Residuals(problem, kept).moments == pytest.approx(fresh.T @ fresh)
