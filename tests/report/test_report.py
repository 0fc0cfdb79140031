"""Tables of several models, exports, sentences and plots."""

import html
import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from designs import instrumented
from matplotlib.figure import Figure
from statsmodels.iolib.summary2 import summary_col
from statsmodels.sandbox.regression.gmm import IV2SLS

from statsmodels_stability import add_stability, stability_info, stability_note, stability_rows

NAMES = ["C(x)[T.a_b]", "I(x**2)", "50%", "a&b", "<b>", "$a^b$"]


@pytest.fixture
def awkward_names(data):
    exog = data.assign(**{name: np.sin(data.index * (i + 1)) for i, name in enumerate(NAMES)})
    return sm.OLS(data.y, exog[NAMES]).fit()


@pytest.fixture
def models(data, results):
    return [results, smf.ols("y ~ z", data).fit()]


def test_summary_col(data, models):
    logit = smf.logit("I(1 * (y > 0)) ~ x", data).fit(disp=False)
    table = summary_col([*models, logit], info_dict=stability_info("x", gap=0)).tables[0]
    assert "Stability" not in str(models[0].summary())
    upper = models[0].finite_sample_stability("x", gap=0)["x"].upper
    assert list(table.loc["x: rows to flip sign"]) == [str(upper), "", ""]
    assert table.loc["x: rows to flip sign, percent"].iloc[0] == f"{100 * upper / 60:.1f}"


def test_a_stored_audit_is_used_only_for_the_same_question(results):
    def cell(**options):
        return next(iter(stability_rows([results], "x", **options).values()))[0]

    proper = cell()
    results.finite_sample_stability("x", groups="g")
    assert cell() == proper != cell(groups="g")
    results.finite_sample_stability("x", value=0.3)
    assert cell() == proper != cell(value=0.3)
    results.finite_sample_stability("x", time_limit=1e-9)
    assert cell() == "at least 1"


def test_a_mistyped_name_or_table(models):
    with pytest.raises(ValueError, match="Did you mean 'Intercept'"):
        stability_rows(models, "intercep")
    with pytest.raises(TypeError, match="Stargazer"):
        add_stability(models, "x")
    with pytest.raises(ValueError, match="`markup`"):
        stability_info("x", markup="tex")


def test_stargazer(awkward_names):
    stargazer = pytest.importorskip("stargazer.stargazer")
    table = add_stability(stargazer.Stargazer([awkward_names]), ["<b>", "50%"])
    assert "&lt;b&gt;: rows to flip sign</td>" in table.render_html()
    assert r"50\%: rows to flip sign &" in table.render_latex()


def test_maketables(models):
    maketables = pytest.importorskip("maketables")
    rows = stability_rows(models, "x", target="significance")
    table = maketables.ETable(models, custom_model_stats=rows)
    label = "x: rows to change significance"
    assert f"{label} & {rows[label][0]} &" in table.make(type="tex")


def test_summary_col_escapes_once(awkward_names):
    latex = summary_col(
        [awkward_names], info_dict=stability_info("$a^b$", markup="latex")
    ).as_latex()
    assert r"\$a\textasciicircum{}b\$: rows to flip sign" in latex


def test_exports_keep_names_as_text(awkward_names):
    audit = awkward_names.finite_sample_stability(effort=0.01)
    summary = audit.summary()
    for name in NAMES:
        assert f"\n{name} " in summary.as_text()
        assert f"<th>{html.escape(name)}</th>" in summary.as_html()
    assert audit._repr_html_() == summary.as_html()
    for escaped in ("C(x){[}T.a\\_b{]} &", "I(x{*}{*}2) &", "50\\% &", "a\\&b &", "\\toprule"):
        assert escaped in summary.as_latex()
    for escaped in (r"| C(x)\[T.a\_b\] |", r"| I(x\*\*2) |", "| a&amp;b |", "| &lt;b&gt; |"):
        assert escaped in summary.as_markdown()
    assert "one" in audit.summary(xname=["one", *NAMES[1:]]).as_text()


def test_summary2(results):
    assert "Stability" not in str(results.summary2())
    summary = results.summary2(stability=True, xname=["a", "b", "renamed"])
    for text in (str(summary), summary.as_html(), summary.as_latex()):
        assert "renamed" in text[text.index("Finite-Sample Stability") :]


def test_sentence():
    record = sm.OLS([5.0, 4, 3, -1, -2, -4], np.ones(6)).fit().finite_sample_stability(0)["const"]
    assert str(record) == (
        "Dropping 1 of the 6 observations (16.7%) moves the coefficient on const from 0.8333 to 0. "
        "A result as strong in well-behaved data typically takes 1 (1 to 2)."
    )
    record = sm.OLS([5.0, 4, 3, -1, -2, -3], np.ones(6)).fit().finite_sample_stability(0)["const"]
    assert (
        "from 1 to -0.75; provably, no smaller set can "
        "bring the estimate to zero or reverse its sign."
    ) in str(record)


def test_compare_dropped(data, results):
    record = results.finite_sample_stability()["x"]
    frame = record.compare_dropped()
    assert list(frame.index) == ["y", "x", "z"]
    dropped, kept = data.z[record.dropped], data.z.drop(record.dropped)
    expected = [dropped.mean(), kept.mean(), (dropped.mean() - kept.mean()) / data.z.std()]
    assert list(frame.loc["z"][:3]) == pytest.approx(expected)


def axes():
    return Figure().subplots()


@pytest.fixture(params=["rows", "groups", "instruments"])
def record(request, results):
    if request.param == "instruments":
        fit = IV2SLS(*instrumented("two endogenous", 0, n=60)).fit()
        return fit.finite_sample_stability(0, effort=0.05)["x1"]
    groups = np.arange(60) // 3 if request.param == "groups" else None
    return results.finite_sample_stability(groups=groups, value=0.1)["x"]


def test_path_plot(record):
    ax = axes()
    assert record.plot(ax=ax) is ax.figure
    counts, estimates = ax.lines[1].get_data()
    assert (counts[0], counts[-1]) == (0, record.upper)
    assert (estimates[0], estimates[-1]) == pytest.approx((record.estimate, record.estimate_after))


def test_partial_regression_plot(record):
    ax = axes()
    assert record.plot_dropped(ax=ax) is ax.figure
    kept, dropped = (np.array(points.get_offsets()) for points in ax.collections)
    x, y = np.vstack([kept, dropped]).T
    assert len(dropped) == len(record.dropped_positions)
    assert x @ y / (x @ x) == pytest.approx(record.estimate)


def test_interval_plot(awkward_names):
    audit = awkward_names.finite_sample_stability(effort=0.01)
    figure = audit.plot(ax=axes())
    figure.savefig(io.BytesIO())
    widths = [bar.get_width() for bar in figure.axes[0].containers[0]]
    assert widths == pytest.approx([100 * (record.lower - 1) / 60 for record in audit.values()])


@pytest.mark.parametrize("wrap", [iter, pd.Series, lambda models: dict(enumerate(models)).values()])
def test_any_iterable_of_models(results, wrap):
    assert stability_rows(wrap([results, results]), "x") == stability_rows([results, results], "x")


def test_cells_mark_lost_identification_and_gained_significance(data):
    data = data.assign(one=1.0 * (data.index == 0))
    model = smf.ols("y ~ x + one", data).fit()
    assert stability_rows([model], "one", percent=False) == {"one: rows to flip sign": ["1 (u)"]}
    options = {"target": "significance", "effort": 0.01, "percent": False}
    ((losing,),) = stability_rows([model], "x", alpha=2 * model.pvalues.x, **options).values()
    ((gaining,),) = stability_rows([model], "x", alpha=model.pvalues.x / 2, **options).values()
    assert losing[-1].isdigit() and gaining.endswith(" (g)")
    assert all(part in stability_note("latex") for part in ("(u)", "(g)", "6 to 7"))


def test_rows_take_the_names_and_the_unit_that_the_table_has(data, results):
    options = {"groups": data.index // 6, "unit": "states", "percent": False, "effort": 0.01}
    rows = stability_rows([results], "x", labels={"x": "R&D"}, markup="latex", **options)
    assert list(rows) == [r"R\&D: states to flip sign"]
    table = pytest.importorskip("stargazer.stargazer").Stargazer([results])
    table.rename_covariates({"x": "Schooling"})
    latex = add_stability(table, "x", note=True, **options).render_latex()
    assert "Schooling: states to flip sign" in latex and "(u)" in latex


def test_a_model_that_is_skipped_warns(data, results):
    logit = smf.logit("I(1 * (y > 0)) ~ x", data).fit(disp=False)
    with pytest.warns(UserWarning, match="Logit fit cannot be audited"):
        assert stability_rows([results, logit], "x")["x: rows to flip sign"][1] == ""


def test_the_summary_keeps_every_coefficient_and_both_units(data):
    model = smf.ols("y ~ x + z", data).fit()
    for param, groups in (("x", None), ("x", data.index // 6), ("z", None), ("x", None)):
        model.finite_sample_stability(param, groups=groups, effort=0.01)
    _, by_rows, by_groups = str(model.summary()).split("Finite-Sample Stability")
    assert by_rows.count("\nx ") == by_rows.count("\nz ") == by_groups.count("\nx ") == 1
    assert "dropping groups" in by_groups


def test_weighted_plots_are_in_the_units_of_the_data(data):
    model = smf.wls("y ~ x", data, weights=1e6 * (1 + data.index % 3)).fit()
    record = model.finite_sample_stability(target="significance", effort=0.01)["x"]
    ax = record.plot_dropped(ax=axes()).axes[0]
    shown = np.concatenate([points.get_offsets()[:, 0] for points in ax.collections])
    assert np.ptp(shown) == pytest.approx(np.ptp(data.x))
    texts = [text.get_text() for text in record.plot(ax=axes()).axes[0].texts]
    assert texts[:2] == [f"p = {p:.3g}" for p in (record.pvalue, record.pvalue_after)]
