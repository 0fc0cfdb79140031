"""A referee who has only the file and the data."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import statsmodels_stability
from statsmodels_stability import StabilityResults

FORMULA = "y ~ x + z + x:z + C(state)"
QUESTIONS = {
    "sign": {"contrasts": {"sum": "x + z"}},
    "test": {"target": "significance", "protect": ["row 3"]},
    "groups": {"target": "significance", "groups": "state", "contrasts": "x - z"},
}


def sample():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        rng.normal(size=(150, 3)), [f"row {i}" for i in range(150)], ["x", "z", "y"]
    )
    states = np.repeat(list("ABCDEFGHIJKLMNO"), 10)
    return data.assign(y=0.6 * data.x + data.y, state=states, people=np.exp(data.z / 3))


def fit(data, formula=FORMULA):
    clusters = {"groups": pd.factorize(data.state)[0]}
    return smf.wls(formula, data, weights=data.people).fit(cov_type="cluster", cov_kwds=clusters)


@pytest.fixture(scope="module", params=QUESTIONS)
def path(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("referee") / "audit.json"
    fit(sample()).finite_sample_stability("x", effort=0.1, **QUESTIONS[request.param]).to_json(path)
    return path


def test_the_summary_says_what_to_fit(path):
    text = " ".join(str(StabilityResults.from_json(path).summary()).split())
    version = f"statsmodels_stability {statsmodels_stability.__version__}"
    for part in (FORMULA, "outcome: y", "WLS", "weights: people", "clustered by state", version):
        assert part in text


def test_shuffled_rows_and_terms_from_a_csv_file(path):
    text = sample().sample(frac=1, random_state=0).to_csv(float_format="%.7g")
    data, audit = pd.read_csv(io.StringIO(text), index_col=0), StabilityResults.from_json(path)
    report = audit.verify(fit(data, "y ~ C(state) + z:x + z + x"))
    assert report.complete
    assert not report.identical_data
    record = pickle.loads(pickle.dumps(audit))["x"]
    assert record.refit().params["x"] == pytest.approx(record.estimate_after, abs=1e-5)


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_changed_value_is_named(path, shuffled):
    data = sample()
    data.loc["row 17", "y"] += 1e-3
    with pytest.raises(ValueError, match=r"\('y'\), in the rows 'row 17'\."):
        StabilityResults.from_json(path).verify(fit(data[::-1] if shuffled else data))


def test_other_terms_are_named(path):
    with pytest.raises(ValueError, match="lack 'x:z' and add 'people'"):
        StabilityResults.from_json(path).verify(fit(sample(), "y ~ x + z + people + C(state)"))
