"""Edited files are refused with a ValueError, or else what they claim is true."""

import copy
import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from saved_cases import CASES

from statsmodels_stability import StabilityResults
from statsmodels_stability.results.saving import json_file

FIXTURES = Path(__file__).parent.parent / "fixtures" / "v1"
EXTREMES = [0, -1, 5e-322, 1e-200, 1e-44, 1e38, 1e200, 10**30, float("inf"), float("nan")]
ODDITIES = [None, True, "x", [], {}, [[1]], 0.5, 2, 10**6, *EXTREMES]


def verified(document, results, folder):
    (folder / "edited.json").write_text(json.dumps(document))
    try:
        audit = StabilityResults.from_json(folder / "edited.json")
        assert str(audit) and all(map(str, audit.values()))
        return audit.verify(results, effort=1)
    except ValueError:
        return None


def places(value, path=()):
    """The path of every entry, but only of the first few in a long list."""
    entries = value.items() if isinstance(value, dict) else enumerate(value[:3])
    for key, item in entries:
        yield (*path, key)
        if isinstance(item, dict | list):
            yield from places(item, (*path, key))


def edit(document, path, rng):
    for key in path[:-1]:
        document = document[key]
    old, action = document[path[-1]], rng.integers(4)
    if isinstance(old, dict) and "float32" in old and action:
        # Untagged or in double precision, values can be more extreme than any honest one.
        with np.errstate(all="ignore"):
            new = (np.array(old["float32"]) * float(EXTREMES[rng.integers(10)])).tolist()
        document[path[-1]] = [new, {"float32": new}, {"float64": new}][action - 1]
    elif action:
        document[path[-1]] = copy.deepcopy(ODDITIES[rng.integers(len(ODDITIES))])
    else:
        del document[path[-1]]


@pytest.mark.parametrize("name", CASES)
def test_any_edit_is_refused_or_harmless(name, tmp_path):
    honest, results = json.loads((FIXTURES / f"{name}.json").read_text()), CASES[name][0]()
    del honest["records"][1:]
    rng, paths = np.random.default_rng(0), list(places(honest))
    for index in rng.permutation(len(paths))[:120]:
        document = copy.deepcopy(honest)
        edit(document, paths[index], rng)
        if report := verified(document, results, tmp_path):
            assert report.summary_frame().checked_lower.iloc[0] <= honest["records"][0]["upper"]


@pytest.mark.parametrize("name", CASES)
def test_no_edit_of_a_proof_proves_a_false_bound(name, tmp_path):
    forged, results = json.loads((FIXTURES / f"{name}.json").read_text()), CASES[name][0]()
    del forged["records"][1:]
    record, rng = forged["records"][0], np.random.default_rng(1)
    false = record["upper"] + 1
    blank = ["upper", "outcome", "route", "estimate_after", "pvalue_after", "weights"]
    record.update(dict.fromkeys([*blank, "fractional_lower", "fractional_upper"]), lower=false)
    for proof in filter(None, [record["proof"], record["proof"]["prerequisite"]]):
        proof.update(horizon=false, enumerated=1)
        for certificate in (c for certificates in proof["conditions"] for c in certificates):
            certificate.update({"units": false - 1} if "units" in certificate else {})
    paths = list(places(record["proof"], ("records", 0, "proof")))
    for index in rng.integers(len(paths), size=80):
        document = copy.deepcopy(forged)
        edit(document, paths[index], rng)
        report = verified(document, results, tmp_path)
        assert report is None or report.summary_frame().checked_lower.iloc[0] < false


@pytest.mark.parametrize("multiplier", [5e-322, 1e-300, 1e-70])
def test_multipliers_that_underflow_the_margin_are_refused(multiplier):
    from statsmodels_stability.proofs.methods.cones import Cones

    with pytest.raises(ValueError, match="`multipliers` holds a value outside its range"):
        Cones(np.zeros((0, 2), dtype=int), np.array([[multiplier]]))


@pytest.mark.parametrize("depth", [40, 900, 200_000])
def test_deep_nesting_is_refused(depth, tmp_path):
    text = (FIXTURES / "cones.json").read_text()
    nested = '"test": ' + "[" * depth + "]" * depth
    (tmp_path / "deep.json").write_text(text.replace('"test": null', nested))
    with pytest.raises(ValueError, match="nested more than 32 deep"):
        StabilityResults.from_json(tmp_path / "deep.json")


def test_size_is_limited(tmp_path, monkeypatch):
    text = (FIXTURES / "cones.json").read_text()
    (tmp_path / "tall.json").write_text(text.replace('"rows": 51', '"rows": 100000000000'))
    with pytest.raises(ValueError, match="rows times its records"):
        StabilityResults.from_json(tmp_path / "tall.json")
    monkeypatch.setattr(json_file, "MOST_BYTES", 1000)
    with pytest.raises(ValueError, match="the most that is read"):
        StabilityResults.from_json(FIXTURES / "cones.json")


@pytest.mark.parametrize(("effort", "message"), [(1, "than its audit did"), (1e30, "pass `effort")])
def test_work_is_limited(effort, message, tmp_path):
    x = np.arange(400.0)
    results = sm.OLS(x + np.sin(x), sm.add_constant(x)).fit()
    results.finite_sample_stability(effort=0.01).to_json(tmp_path / "audit.json")
    document = json.loads((tmp_path / "audit.json").read_text())
    document["settings"]["effort"] = effort
    document["records"][0].update(
        lower=30, proof={"horizon": 0, "conditions": [], "enumerated": 30}
    )
    (tmp_path / "audit.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=message):
        StabilityResults.from_json(tmp_path / "audit.json").verify(results)
