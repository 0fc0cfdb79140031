"""Every statement says what was protected, what a contrast is, and that a test is wrong."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from panels import balanced
from statsmodels.sandbox.regression.gmm import IV2SLS

from statsmodels_stability import (
    StabilityRange,
    StabilityResults,
    finite_sample_stability,
    stability_info,
    stability_rows,
)

QUICK = {"effort": 0.05}


def without_notes(answer, path):
    answer.to_json(path)
    document = json.loads(path.read_text())
    for record in document["records"]:
        record["note"] = ""
    path.write_text(json.dumps(document))
    return type(answer).from_json(path)


def statements(answer, results, path):
    """Of the answer itself, and of a file whose notes were blanked, before and after `verify`."""
    loaded = without_notes(answer, path)
    for source in (answer, loaded, pickle.loads(pickle.dumps(loaded)), loaded):
        texts = [source.summary().as_text(), source.summary().as_latex()]
        if isinstance(source, StabilityResults):
            texts += [str(pickle.loads(pickle.dumps(record))) for record in source.values()]
        yield from (" ".join(text.split()) for text in [*texts, str(source.verify(results))])


@pytest.mark.parametrize("kind", [StabilityResults, StabilityRange])
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"params": "x", "protect": [0, 1]}, "2 protected rows are never dropped"),
        ({"params": "x", "protect": ["b"], "groups": "g"}, "1 protected group (b) is never"),
        ({"contrasts": {"effect": "x - z / 4"}}, "x - 0.25"),
    ],
)
def test_protection_and_weights(results, kind, options, words, tmp_path):
    if kind is StabilityRange:
        answer = results.finite_sample_range(drop=1, **options, **QUICK)
    else:
        answer = results.finite_sample_stability(**options, **QUICK)
    assert [text for text in statements(answer, results, tmp_path / "a") if words not in text] == []
    if "protect" in options:
        pytest.importorskip("matplotlib").use("agg")
        assert words in answer.plot().axes[0].get_title()


def test_errors_that_are_known_to_be_wrong(tmp_path):
    data = balanced()
    plain = IV2SLS(data.y, sm.add_constant(data.x), sm.add_constant(data.excluded)).fit()
    results = plain.get_robustcov_results("cluster", groups=data.unit)
    audit = results.finite_sample_stability("x", target="significance", **QUICK)
    assert all("errors for IV2SLS" in text for text in statements(audit, results, tmp_path / "a"))
    cells = stability_rows([results], "x", target="significance", **QUICK)
    assert all(cell.endswith("(w)") for (cell,) in cells.values())
    assert "IV2SLS" not in str(results.finite_sample_stability("x", **QUICK)["x"])


def test_a_file_cannot_pass_for_another_librarys_test(results, tmp_path):
    results.finite_sample_stability("x", target="significance").to_json(tmp_path / "a")
    document = json.loads((tmp_path / "a").read_text())
    document["data"]["test"]["counts_effects"] = True
    (tmp_path / "a").write_text(json.dumps(document))
    with pytest.raises(ValueError, match="test differs"):
        StabilityResults.from_json(tmp_path / "a").verify(results)


def test_a_set_of_one_says_its_level_and_null(results):
    alpha = 1.001 * results.t_test("x = 0.1").pvalue
    audit = results.finite_sample_stability("x", target="significance", value=0.1, alpha=alpha)
    assert audit["x"].upper == 1
    for text in (str(audit["x"]), str(audit.verify(results))):
        assert f"{100 * alpha:g}% level against 0.1" in text


def test_a_table_marks_protection(results):
    (cells,) = stability_rows([results], "x", protect=[0], percent=False, **QUICK).values()
    assert cells[0].endswith(" (p)")


@pytest.mark.parametrize(
    "weights",
    [
        pd.Series({"Intercept": 0, "z": 1, "X": -2}),
        pd.DataFrame([{"Intercept": 0, "z": 1, "X": -2}]),
        [pd.Series({"Intercept": 0, "z": 1, "X": -2})],
    ],
)
def test_a_misspelt_label_is_refused(results, weights):
    with pytest.raises(ValueError, match=r"no coefficient 'X'\. Did you mean 'x'"):
        results.finite_sample_stability(contrasts=weights)


def test_labelled_weights_are_read_by_label(results):
    rows = [pd.Series({"z": 1, "x": -2, "Intercept": 0}), pd.Series([0, 1, 1])]
    assert list(results.finite_sample_stability(contrasts=rows, **QUICK)) == ["-2*x + z", "x + z"]


def test_a_covariance_changed_in_place_outdates_the_test(data, results):
    results.finite_sample_stability("x")
    results.finite_sample_stability("x", target="significance")
    (cell,) = stability_info("x", target="significance", percent=False).values()
    before = cell(results)
    results.get_robustcov_results("cluster", groups=np.arange(60) // 20, use_self=True)
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(60) // 20}, "use_t": True}
    assert before != cell(results) == cell(smf.ols("y ~ x + z", data).fit(**clusters))
    text = str(results.summary())
    assert "Stability: sign" in text and "Stability: significance" not in text


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_tables_of_pyfixest_models():
    pf, data = pytest.importorskip("pyfixest"), balanced(seed=6)
    options, clusters = {"target": "significance", **QUICK}, {"CRV1": "state"}
    several = pf.feols("y ~ csw(x, z) | unit", data)
    first = several.to_list()[0]
    finite_sample_stability(first, **options)
    before = stability_rows(several, "x", **options)
    several.vcov(clusters)
    fresh = pf.feols("y ~ csw(x, z) | unit", data, vcov=clusters)
    assert (
        before != stability_rows([several], "x", **options) == stability_rows(fresh, "x", **options)
    )
    with pytest.warns(UserWarning, match="cells are empty.*lean"):
        rows = stability_rows([first, pf.feols("y ~ x", data, lean=True)], "x", **options)
    assert all(own and not lean for own, lean in rows.values())
    with pytest.raises(ValueError, match="`alpha`"):
        stability_rows([first], "x", alpha=2)
