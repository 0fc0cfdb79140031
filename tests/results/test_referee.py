"""A referee who has only the file and the data."""

import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from panels import balanced

import statsmodels_stability
from statsmodels_stability import (
    StabilityRange,
    StabilityResults,
    finite_sample_range,
    finite_sample_stability,
)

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


@pytest.mark.parametrize("shuffled", [False, True])
def test_another_index(path, shuffled, tmp_path):
    data = sample().sample(frac=1, random_state=1) if shuffled else sample()
    data = data.reset_index(drop=True)
    audit = StabilityResults.from_json(path)
    report, record = str(audit.verify(fit(data))), audit["x"]
    assert ("other labels than in the file" in report) == (record.unit == "row")
    units = data.state if record.unit == "group" else data.index
    again = fit(data[~units.isin(record.dropped)])
    assert again.params["x"] == pytest.approx(record.estimate_after)
    audit.to_json(tmp_path / "again.json")
    assert "other labels" not in str(
        StabilityResults.from_json(tmp_path / "again.json").verify(fit(data))
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("groups", [None, "state"])
def test_shuffled_rows_that_only_their_effects_tell_apart(groups, tmp_path):
    pf, data = pytest.importorskip("pyfixest"), balanced(12, 4)
    data = data.assign(x=1.0 * (data.x > 0), y=1.0 * (data.y + data.x > 1))
    data = pd.concat([data, data[data.state == "s0"].assign(unit=lambda d: d.unit + 12, state="t")])

    def fitted(rows):
        return pf.feols("y ~ x | unit + year", rows, vcov={"CRV1": "unit"})

    options = {"groups": groups, "effort": 0.05}
    finite_sample_stability(fitted(data), target="significance", **options).to_json(tmp_path / "a")
    finite_sample_range(fitted(data), drop=2, **options).to_json(tmp_path / "r")
    data = data.sample(frac=1, random_state=0).reset_index(drop=True)
    audit = StabilityResults.from_json(tmp_path / "a")
    spread = StabilityRange.from_json(tmp_path / "r")
    assert audit.verify(fitted(data)).identical_data and spread.verify(fitted(data))
    units, low = data[groups] if groups else data.index, spread.summary_frame().found_low["x"]
    sets = {audit["x"].estimate_after: audit["x"].dropped, low: spread.dropped("x", "low")}
    for estimate, dropped in sets.items():
        assert fitted(data[~units.isin(dropped)]).coef()["x"] == pytest.approx(estimate, abs=1e-5)


def test_groups_under_other_names(data, tmp_path):
    def fitted(labels):
        return smf.ols("y ~ x + z", data.assign(g=labels)).fit()

    labels = np.arange(60) % 12
    fitted(labels).finite_sample_stability("x", groups="g", value=0.4).to_json(tmp_path / "a")
    audit = StabilityResults.from_json(tmp_path / "a")
    with pytest.raises(ValueError, match="other groups"):
        audit.verify(fitted(11 - labels))
    before = audit["x"].dropped
    assert "groups have other labels" in str(audit.verify(fitted(labels + 100)))
    assert list(audit["x"].dropped) == list(before + 100)


def test_a_label_that_was_edited_is_refused(path, tmp_path):
    document = json.loads(path.read_text())
    document["records"][0]["dropped"]["labels"][0] = "another"
    (tmp_path / "edited.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match="labels are not those of its positions"):
        StabilityResults.from_json(tmp_path / "edited.json").verify(fit(sample()))
