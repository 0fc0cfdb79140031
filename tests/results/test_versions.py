"""Files of format versions 2 to 4 open whole and verify. They are never regenerated."""

import json
from pathlib import Path

import pytest
from saved_cases import CASES_2, CASES_3, CASES_4, RANGE_2

from statsmodels_stability import StabilityRange, StabilityResults

FIXTURES = Path(__file__).parent.parent / "fixtures"
CASES = {"v2": CASES_2 | {"range": RANGE_2}, "v3": CASES_3, "v4": CASES_4 | {"range": RANGE_2}}
ADDED = {
    "v2": [
        *("two-way cones", "absorbed boxes", "weak-direction cones", "scores", "cases"),
        *("rest", "sparse", "packed", "contrast"),
    ],
    "v3": ["listing", "price"],
    "v4": ["leverage", "sparse", "content", "strength", "statistic_after", "threshold", "widening"],
}


@pytest.mark.parametrize(("version", "name"), [(v, name) for v in CASES for name in CASES[v]])
def test_they_open_and_verify(version, name, tmp_path):
    path, again = FIXTURES / version / f"{name}.json", tmp_path / "again.json"
    saved = (StabilityRange if name == "range" else StabilityResults).from_json(path)
    assert saved.verify(CASES[version][name][0]()).complete
    saved.to_json(again)
    before, after = (json.loads(file.read_text()) for file in (path, again))
    # A range is saved again under the current version.
    assert after == before | ({"version": after["version"]} if name == "range" else {})


@pytest.mark.parametrize("version", ADDED)
def test_they_hold_what_the_version_added(version):
    text = "".join(path.read_text() for path in (FIXTURES / version).iterdir())
    assert [key for key in ADDED[version] if f'"{key}"' not in text] == []
