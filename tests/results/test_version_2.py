"""Files of format version 2 open whole and verify. They are never regenerated."""

import json
from pathlib import Path

import pytest
from saved_cases import CASES_2, RANGE_2

from statsmodels_stability import StabilityRange, StabilityResults

FIXTURES = Path(__file__).parent.parent / "fixtures" / "v2"


@pytest.mark.parametrize("name", [*CASES_2, "range"])
def test_they_open_and_verify(name, tmp_path):
    kind, (fit, _) = (
        (StabilityRange, RANGE_2) if name == "range" else (StabilityResults, CASES_2[name])
    )
    saved = kind.from_json(FIXTURES / f"{name}.json")
    assert saved.verify(fit()).complete
    saved.to_json(tmp_path / "again.json")
    before, after = (
        json.loads(p.read_text()) for p in (FIXTURES / f"{name}.json", tmp_path / "again.json")
    )
    assert after == before


def test_they_hold_what_the_version_added():
    text = "".join(path.read_text() for path in FIXTURES.iterdir())
    added = ["two-way cones", "absorbed boxes", "weak-direction cones", "scores", "cases"]
    assert [
        key for key in [*added, "rest", "sparse", "packed", "contrast"] if f'"{key}"' not in text
    ] == []
