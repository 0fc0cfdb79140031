"""Saved audits: what is read back, what is re-proved, and what is rejected."""

import datetime
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from saved_cases import CASES, emptied

from statsmodels_stability import StabilityResults

FIXTURES = Path(__file__).parent.parent / "fixtures" / "v1"


def fit(name):
    return CASES[name][0]()


def saved(name):
    return json.loads((FIXTURES / f"{name}.json").read_text())


def load(document, folder):
    (folder / "edited.json").write_text(json.dumps(document))
    return StabilityResults.from_json(folder / "edited.json")


@pytest.mark.parametrize("name", CASES)
def test_version_1_files_open_and_verify(name, tmp_path):
    audit = StabilityResults.from_json(FIXTURES / f"{name}.json")
    report = audit.verify(fit(name))
    assert report and report.complete
    assert list(report.summary_frame().checked_lower) == [
        r["lower"] for r in saved(name)["records"]
    ]
    audit.to_json(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text())["records"] == saved(name)["records"]


def test_the_fixtures_hold_every_certificate():
    text = "".join(path.read_text() for path in FIXTURES.iterdir())
    for method in ("cones", "quadratic", "absorbed quadratic", "boxes"):
        assert f'"method": "{method}"' in text


@pytest.mark.parametrize("name", CASES)
def test_round_trip(name, tmp_path):
    results = fit(name)
    audit = results.finite_sample_stability(**CASES[name][1], effort=0.1)
    audit.to_json(tmp_path / "audit.json")
    loaded = StabilityResults.from_json(str(tmp_path / "audit.json"))
    pd.testing.assert_frame_equal(loaded.summary_frame(), audit.summary_frame(), check_exact=True)
    assert str(loaded).startswith(str(audit))
    assert loaded.verify(results).identical_data and audit.verify(results)
    for first, second in zip(audit.values(), loaded.values(), strict=True):
        assert first.dropped is second.dropped is None or first.dropped.equals(second.dropped)
        assert np.array_equal(first.weights, second.weights)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-01", periods=60, tz="Europe/Paris", name="day"),
        pd.period_range("2000Q1", periods=60, freq="Q"),
        pd.timedelta_range("1h", periods=60),
        pd.interval_range(0, 60),
        pd.Index([datetime.date(2020, 1, 1 + i // 2) for i in range(60)]),
        pd.Index([f"Zoë {i}" if i % 2 else i / 2 for i in range(60)]),
        pd.MultiIndex.from_product([list("abcdef"), range(10)], names=["firm", None]),
    ],
)
def test_labels_survive(data, index, tmp_path):
    results = smf.ols("y ~ x", data.set_index(index)).fit()
    audit = results.finite_sample_stability()
    audit.to_json(tmp_path / "audit.json")
    loaded = StabilityResults.from_json(tmp_path / "audit.json")
    assert list(loaded["x"].dropped) == list(audit["x"].dropped)
    assert loaded["x"].dropped.names == index.names
    assert loaded.verify(results)


def test_settled_and_unfinished_audits_verify(data, tmp_path):
    for formula, options in [("y ~ x + I(2 * x)", {}), ("y ~ x + z", {"time_limit": 1e-9})]:
        results = smf.ols(formula, data).fit()
        results.finite_sample_stability(**options).to_json(tmp_path / "audit.json")
        assert StabilityResults.from_json(tmp_path / "audit.json").verify(results)


def test_a_bound_from_scip_is_reported_as_far_as_it_checks(boston):
    results = smf.ols("medv ~ 0 + indus + rad", boston).fit()
    report = results.finite_sample_stability("indus", gap=0).verify(results)
    assert report and not report.complete and "SCIP" in str(report)
    assert list(report.summary_frame().loc["indus"][:2]) == [137, 136]


def test_verifying_supplies_the_data():
    audit = StabilityResults.from_json(FIXTURES / "cones.json")
    with pytest.raises(ValueError, match="verify"):
        audit["urban"].refit()
    audit.verify(fit("cones"))
    assert audit["urban"].refit().params["urban"] == pytest.approx(audit["urban"].estimate_after)


@pytest.mark.parametrize("name", CASES)
def test_a_raised_lower_bound_is_rejected(name, tmp_path):
    document = saved(name)
    document["records"][0]["lower"] += 1
    with pytest.raises(ValueError, match=r"lower"):
        load(document, tmp_path).verify(fit(name))


def shorten(record):
    record["dropped"]["labels"].pop()
    record["dropped_positions"].pop()
    record["upper"] -= 1
    record["lower"] = min(record["lower"], record["upper"])


def cones(record):
    return next(c for c in record["proof"]["conditions"][0] if c["method"] == "cones")


def prune(record):
    del cones(record)["splits"]["int64"][1:]
    del cones(record)["multipliers"]["float32"][6:]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (shorten, "does not overturn"),
        (lambda r: r["dropped_positions"].pop(), "whole units"),
        (lambda r: r["dropped"]["labels"].reverse(), "labels"),
        (lambda r: cones(r)["multipliers"]["float32"].pop(), "uncovered"),
        (lambda r: cones(r)["splits"]["int64"].pop(), "uncovered"),
        (lambda r: cones(r)["splits"]["int64"].__setitem__(0, [1, 3]), "uncovered"),
        (prune, "is proved"),
        (lambda r: r["proof"].update(conditions=[], enumerated=1), "only 1 is proved"),
        (lambda r: r.update(fractional_lower=r["fractional_upper"]), "fractional_lower"),
        (lambda r: r.update(fractional_upper=r["fractional_lower"]), "fractional_upper"),
        (lambda r: r.update(estimate_after=-5.0), "estimate_after"),
        (lambda r: r.update(lower="9"), "damaged"),
        (lambda r: r.pop("proof"), "lacks 'proof'"),
    ],
)
def test_edits_are_rejected(edit, message, tmp_path):
    document = saved("cones")
    edit(document["records"][0])
    with pytest.raises(ValueError, match=message):
        load(document, tmp_path).verify(fit("cones"))


def test_a_claimed_enumeration_is_repeated(tmp_path):
    document = saved("groups")
    record = document["records"][0]
    record.update(lower=record["upper"] + 1, upper=None, outcome=None, estimate_after=None)
    record["proof"]["enumerated"] = record["lower"]
    with pytest.raises(ValueError, match="overturns it"):
        load(document, tmp_path).verify(fit("groups"))


def test_other_data_are_rejected(data, results):
    audit = results.finite_sample_stability(target="significance", groups="g")
    nudged = data.assign(y=data.y + 1e-3 * (data.index == 5))
    for other, message in [
        (smf.ols("y ~ x + z", data.head(59)).fit(), "60 rows"),
        (smf.ols("y ~ x", data).fit(), "columns"),
        (smf.ols("y ~ x + z", nudged).fit(), "in the outcome"),
        (smf.ols("y ~ x + z", data.assign(y=data.y.to_numpy()[::-1])).fit(), "row order"),
        (smf.wls("y ~ x + z", data, weights=2.0).fit(), "in the weights"),
        (smf.ols("y ~ x + z", data).fit(cov_type="HC1"), "cov_type"),
        (smf.ols("y ~ x + z", data.assign(g=data.index // 20)).fit(), "other groups"),
    ]:
        with pytest.raises(ValueError, match=message):
            audit.verify(other)


def test_another_machines_rounding_and_basis_are_accepted(monkeypatch):
    from statsmodels_stability.design.controls import span

    def rotated(columns, magnitudes, original=span.pivoted_qr):
        vectors, triangle, order = original(columns[:, ::-1], magnitudes[::-1])
        return vectors * (-1) ** np.arange(vectors.shape[1]), triangle, len(magnitudes) - 1 - order

    monkeypatch.setattr(span, "pivoted_qr", rotated)
    for name in CASES:
        results = fit(name)
        results.model.endog = np.nextafter(results.model.endog, np.inf)
        report = StabilityResults.from_json(FIXTURES / f"{name}.json").verify(results)
        assert report.complete and not report.identical_data


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_byte_order_marks_and_windows_line_ends(encoding, tmp_path):
    text = (FIXTURES / "cones.json").read_text()
    (tmp_path / "audit.json").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert StabilityResults.from_json(tmp_path / "audit.json").verify(fit("cones"))


def test_unreadable_files(tmp_path):
    text = (FIXTURES / "cones.json").read_text()
    for contents, message in [
        (text[: len(text) // 2], "truncated"),
        ("", "truncated"),
        ("[1, 2]", "not a saved audit"),
        (text.replace('"version": 1', '"version": 5'), "newer.*Upgrade"),
    ]:
        (tmp_path / "audit.json").write_text(contents)
        with pytest.raises(ValueError, match=message):
            StabilityResults.from_json(tmp_path / "audit.json")


def test_a_failed_write_leaves_the_old_file(results, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space left")

    (tmp_path / "audit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        results.finite_sample_stability().to_json(tmp_path / "audit.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_saved_results_load_without_this_package(results, tmp_path):
    results.summary(stability=True)
    results.save(tmp_path / "audited.pickle")
    results.finite_sample_stability()["x"].refit().save(tmp_path / "refit.pickle")
    script = (
        "import sys; sys.modules['statsmodels_stability'] = None\n"
        "import statsmodels.api as sm\n"
        "for name in ('audited', 'refit'): sm.load(f'{name}.pickle').summary()"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 0


def test_true_bounds_of_version_1_verify_despite_an_outdated_p_value(tmp_path):
    report = StabilityResults.from_json(FIXTURES / "emptied_levels.json").verify(emptied())
    assert report.complete and "rerunning the formula gives a p-value" in str(report)
    with pytest.raises(ValueError, match="p-value"):
        load(saved("emptied_levels") | {"version": 2}, tmp_path).verify(emptied())
