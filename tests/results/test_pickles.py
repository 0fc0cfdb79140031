"""Pickled audits: those of each release, and today's form."""

import copy
import json
import pickle
import pickletools
from pathlib import Path

import pandas as pd
import pytest
from saved_cases import CASES, CASES_2, CASES_4

from statsmodels_stability import StabilityResults

FIXTURES = Path(__file__).parent.parent / "fixtures"


@pytest.fixture(scope="module")
def released():
    """Made at commit 6372a4b, with the oldest supported NumPy and pandas."""
    return pickle.loads((FIXTURES / "pickles" / "0.1.0.pickle").read_bytes())


@pytest.mark.parametrize("name", ["fixed_effects", "groups", "significance", "just_identified"])
def test_audits_of_release_0_1_0_load_whole(released, name, tmp_path):
    audit, text = released[name]
    assert isinstance(audit, StabilityResults) and str(audit) == text
    for coefficient, record in audit.items():
        assert record.refit().params[coefficient] == pytest.approx(record.estimate_after)
        assert len(record.compare_dropped()) > 1
    assert audit.verify(CASES[name][0]()).complete
    pickle.loads(pickle.dumps(audit)).to_json(tmp_path / "audit.json")
    assert StabilityResults.from_json(tmp_path / "audit.json").verify(CASES[name][0]())


def test_other_objects_of_release_0_1_0_load(released):
    for name in ("record", "summary", "report", "with statsmodels' summary", "from a file"):
        loaded, text = released[name]
        assert str(loaded) == text
    assert released["from a file"][0].verify(CASES["cones"][0]())
    assert released["record"][0].refit().nobs < 220


@pytest.mark.parametrize("name", ["fixed_effects", "groups", "significance", "over_identified"])
def test_a_pickle_names_no_private_class(name, tmp_path):
    results = CASES[name][0]()
    audit = results.finite_sample_stability(**CASES[name][1], effort=0.05)
    record = next(iter(audit.values()))
    blob = pickle.dumps([audit, record, audit.summary(), audit.verify(results)], protocol=2)
    named = {text for op, text, _ in pickletools.genops(blob) if op.name == "GLOBAL"}
    assert {text.split()[0] for text in named if "statsmodels" in text} == {"statsmodels_stability"}

    for loaded in (pickle.loads(blob)[0], copy.deepcopy(audit)):
        pd.testing.assert_frame_equal(loaded.summary_frame(), audit.summary_frame())
        assert loaded[record.name].refit().pvalues[record.name] == pytest.approx(
            record.refit().pvalues[record.name]
        )
        loaded.to_json(tmp_path / "loaded.json")
        audit.to_json(tmp_path / "audit.json")
        files = [json.loads(path.read_text()) for path in sorted(tmp_path.iterdir())]
        assert files[0] == files[1]


@pytest.mark.parametrize(("release", "cases"), [("0.2.0", CASES_2), ("0.3.0", CASES_4)])
def test_audits_of_later_releases_load_whole(release, cases):
    """Made with the oldest supported NumPy and pandas. 0.2.0 is commit a793f7e."""
    for name, (audit, bounds) in pickle.loads(
        (FIXTURES / "pickles" / f"{release}.pickle").read_bytes()
    ).items():
        assert [(record.lower, record.upper) for record in audit.values()] == bounds
        assert audit.verify(cases[name][0]()).complete and "must drop" in str(audit)
        assert all(len(record.dropped_data()) >= record.upper for record in audit.values())


def test_a_newer_form_is_refused(results):
    state = results.finite_sample_stability("x").__getstate__() | {"version": 99}
    with pytest.raises(ValueError, match="Upgrade"):
        object.__new__(StabilityResults).__setstate__(state)
