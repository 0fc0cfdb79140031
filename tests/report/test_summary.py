import csv
import io

import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf


def section(text):
    return text[text.index("Finite-Sample Stability") :]


def test_section_shows_the_record(results):
    record = results.finite_sample_stability()["x"]
    lines = section(str(results.summary())).splitlines()
    share = f"{100 * record.upper / 60:.1f}%"
    assert lines[4].split() == [
        *["x", f"{record.estimate:.4f}", str(record.lower), str(record.upper), share],
        *[f"{record.estimate_after:.4f}", "yes" if record.exact else "no"],
    ]
    assert {len(line) for line in lines[1:7]} == {78}
    assert "proved" in " ".join(lines[7:])


def test_stability_argument(results):
    assert "Stability" not in str(results.summary())
    assert "Stability" in str(results.summary(stability=True))
    assert "Stability" in str(results.summary())
    assert "Stability" not in str(results.summary(stability=False))
    with pytest.raises(TypeError, match="`stability`"):
        results.summary(stability="yes")


def test_xname_and_slim(results):
    results.finite_sample_stability("z")
    text = section(str(results.summary(None, ["one", "two", "three"], slim=True)))
    assert text.splitlines()[4].startswith("three ")
    assert len(text) < len(section(str(results.summary())))


def test_width_follows_the_coefficient_table(data):
    name = "a_rather_long_name_for_a_regressor"
    summary = smf.ols(f"y ~ {name}", data.rename(columns={"x": name})).fit().summary(stability=True)
    rows = [line for line in str(summary).splitlines() if line.startswith(name)]
    assert len(rows[0]) == len(rows[1]) > 78


def test_loss_of_identification_is_marked(data):
    data["rare"] = 1.0 * (data.index < 2)
    text = section(str(smf.ols("I(y + 20 * rare) ~ rare", data).fit().summary(stability=True)))
    assert "unidentified" in text.splitlines()[4]


def test_names_stay_text(data):
    exog = data[["x", "z"]].set_axis(["<b>a&b_50%", '=1+1,"2"'], axis=1)
    summary = sm.OLS(data.y, exog).fit().summary(stability=True)
    assert "<th>&lt;b&gt;a&amp;b_50%</th>" in section(summary.as_html())
    assert r"\textless{}b\textgreater{}a\&b\_50\% &" in section(summary.as_latex())
    rows = list(csv.reader(io.StringIO(section(summary.as_csv()))))
    assert [row[0] for row in rows[2:4]] == ["<b>a&b_50%", '\'=1+1,"2"']
    assert {len(row) for row in rows[1:4]} == {7}
