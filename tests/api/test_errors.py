import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from statsmodels_stability import finite_sample_stability


def test_unknown_coefficient_suggests_near_names(data):
    results = smf.ols("y ~ education + z", data.rename(columns={"x": "education"})).fit()
    with pytest.raises(ValueError, match="Did you mean 'education'"):
        results.finite_sample_stability("eductaion")
    with pytest.raises(KeyError, match="was not audited"):
        results.finite_sample_stability("z")["education"]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("params", []),
        ("params", 1.5),
        ("params", True),
        ("target", "size"),
        ("value", np.nan),
        ("value", "0"),
        ("alpha", 5),
        ("effort", 0),
        ("effort", np.inf),
        ("gap", -0.1),
        ("gap", 1),
        ("time_limit", -1),
        ("n_jobs", 0),
        ("n_jobs", 1.5),
        ("progress", "yes"),
    ],
)
def test_nonsense_arguments_are_named(results, name, value):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        results.finite_sample_stability(**{name: value})


def test_position_out_of_range(results):
    with pytest.raises(ValueError, match="below 3"):
        results.finite_sample_stability(3)


@pytest.mark.parametrize("model", [sm.GLS, sm.GLSAR, sm.QuantReg])
def test_other_models(data, model):
    results = model(data.y, sm.add_constant(data.x)).fit()
    with pytest.raises(TypeError, match=f"{model.__name__} is not least squares"):
        results.finite_sample_stability()


def test_regularised_and_unfitted_models(data):
    model = smf.ols("y ~ x + z", data)
    with pytest.raises(TypeError, match="regularised"):
        model.fit_regularized(alpha=0.5, refit=True).finite_sample_stability()
    with pytest.raises(TypeError, match="Fit one first"):
        finite_sample_stability(model)


def test_removed_data(results):
    results.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        results.finite_sample_stability()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_non_finite_data(data, bad):
    data.loc[4, "y"] = bad
    with pytest.raises(ValueError, match="'y' has a missing or infinite value at row position 4"):
        sm.OLS(data.y, data.x).fit().finite_sample_stability()


def test_intercept_only(data):
    with pytest.raises(ValueError, match="params='Intercept'"):
        smf.ols("y ~ 1", data).fit().finite_sample_stability()


@pytest.mark.parametrize("code", [1e13, 1e14, 1e20])
@pytest.mark.parametrize("columns", [["z", "w"], ["x", "z"], ["y", "z"]])
def test_a_huge_shared_value_is_refused_not_misread(data, code, columns):
    data["w"] = data.x + np.sin(data.index)
    data.loc[0, columns] = code
    with pytest.raises(ValueError, match="missing-value codes"):
        smf.ols("y ~ x + z + w", data).fit().finite_sample_stability("x")


def test_a_huge_offset_is_refused_but_a_timestamp_is_not(data, results):
    expected = results.finite_sample_stability("x", gap=0)["x"]
    dated = smf.ols("y ~ x + z", data.assign(x=1.7e9 + 100 * data.x)).fit()
    record = dated.finite_sample_stability("x", gap=0)["x"]
    assert (record.lower, record.upper) == (expected.lower, expected.upper)
    with pytest.raises(ValueError, match="large offset"):
        smf.ols("y ~ x + z", data.assign(x=data.x + 2.0**37)).fit().finite_sample_stability("x")


def test_an_array_changed_after_the_fit(data):
    y = data.y.to_numpy().copy()
    results = sm.OLS(y, sm.add_constant(data.x.to_numpy())).fit()
    y[:] = data.z
    with pytest.raises(ValueError, match="changed since the fit"):
        results.finite_sample_stability()


def test_an_integer_that_is_also_another_columns_label(data):
    results = sm.OLS(data.y, sm.add_constant(data[["x", "z"]].set_axis([0, 1], axis=1))).fit()
    with pytest.warns(UserWarning, match="read as a position, which holds '0'"):
        assert list(results.finite_sample_stability(1)) == ["0"]
