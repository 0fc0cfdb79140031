"""The count that is typical of well-behaved data, against audits of such data."""

import json
import pickle

import numpy as np
import pytest
import statsmodels.api as sm

from statsmodels_stability import StabilityResults


def clean(n, t, seed, outliers=0, **options):
    """A normal regressor and normal errors, scaled to give exactly that t."""
    rng = np.random.default_rng(seed)
    X, errors = sm.add_constant(rng.normal(size=n)), rng.normal(size=n)
    X[:outliers, 1], errors[:outliers] = 4, 4
    noise = sm.OLS(errors, X).fit()
    return sm.OLS(t * noise.bse[1] * X[:, 1] + noise.resid, X).fit(**options)


def audit(results, **options):
    return results.finite_sample_stability("x1", effort=0.01, **options)


@pytest.mark.parametrize("target", ["sign", "significance", "significant_reversal"])
@pytest.mark.parametrize(("n", "t"), [(100, 3), (400, 1), (400, 4)])
def test_it_is_the_median_of_audits_of_such_data(n, t, target):
    records = [audit(clean(n, t, seed), target=target)["x1"] for seed in range(9)]
    assert len({(record.typical, record.typical_range) for record in records}) == 1
    median = np.median([record.upper for record in records])
    assert records[0].typical == pytest.approx(median, rel=0.15, abs=1)
    assert records[0].typical_range[0] <= median <= records[0].typical_range[1]


@pytest.mark.parametrize("target", ["sign", "significance"])
def test_by_groups_too(target):
    groups = np.arange(600) // 6
    fits = (
        clean(600, 4, seed, cov_type="cluster", cov_kwds={"groups": groups}) for seed in range(5)
    )
    records = [audit(results, target=target, groups=groups)["x1"] for results in fits]
    assert np.median([r.upper / r.typical for r in records]) == pytest.approx(1, abs=0.15)


def test_a_result_that_rests_on_outliers_is_marked():
    fragile, plain = audit(clean(500, 3, 0, outliers=4)), audit(clean(500, 3, 0))
    assert fragile["x1"].upper < fragile["x1"].typical_range[0] <= plain["x1"].upper
    for found, is_marked in ((fragile, True), (plain, False)):
        counts = "{} ({} to {})".format(found["x1"].typical, *found["x1"].typical_range)
        for text in (" ".join(str(found).split()), str(found["x1"])):
            assert counts in text and ("unusually fragile" in text) == is_marked


def test_it_is_none_where_it_has_no_meaning():
    results = clean(100, 3, 0)
    for found in (audit(results, protect=[0]), audit(results, value=results.params[1])):
        assert found["x1"].typical is found["x1"].typical_range is None
        assert "well-behaved" not in str(found)


def test_it_is_saved_and_verified(tmp_path):
    results, path = clean(100, 3, 0, cov_type="HC1"), tmp_path / "audit.json"
    found = audit(results, target="significance")
    found.to_json(path)
    for loaded in (StabilityResults.from_json(path), pickle.loads(pickle.dumps(found))):
        assert loaded["x1"].typical_range == found["x1"].typical_range and loaded.verify(results)
    saved = json.loads(path.read_text())
    saved["records"][0]["strength"]["t"] *= 1.1
    path.write_text(json.dumps(saved))
    with pytest.raises(ValueError, match="another strength"):
        StabilityResults.from_json(path).verify(results)
    saved["records"][0]["strength"]["units"] = -1
    path.write_text(json.dumps(saved))
    with pytest.raises(ValueError, match="out of range"):
        StabilityResults.from_json(path)
