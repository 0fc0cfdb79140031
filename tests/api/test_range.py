"""Ranges against the estimate on every subset."""

import itertools
import json
import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from designs import KINDS, awkward, instrumented
from statsmodels.sandbox.regression.gmm import IV2SLS

from statsmodels_stability import StabilityRange, StabilityResults
from statsmodels_stability.search.ranges import RangeSearch


def extremes(estimate, units, free, k):
    sets = itertools.chain.from_iterable(itertools.combinations(free, j) for j in range(k + 1))
    found = [estimate(~np.isin(units, dropped)) for dropped in sets]
    return min(found), max(found)


@pytest.mark.parametrize("enumerating", [True, False])
@pytest.mark.parametrize("seed", range(len(KINDS)))
def test_against_enumeration(seed, enumerating, monkeypatch):
    if not enumerating:
        monkeypatch.setattr(RangeSearch, "_can_enumerate", lambda *_: False)
    y, X = awkward(KINDS[seed], seed, 36)
    y, X = y / y.std(), X / np.abs(X).max(axis=0)
    units = np.arange(36) // (1 + seed % 2)
    options = {"groups": units} if seed % 2 else {}
    found = sm.OLS(y, X).fit().finite_sample_range(0, drop=[1, 2], protect=[0], **options)

    def estimate(kept):
        return np.linalg.lstsq(X[kept], y[kept], rcond=None)[0][0]

    for ends in found.summary_frame().itertuples():
        low, high = extremes(estimate, units, np.unique(units)[1:], ends.dropped)
        assert ends.proved_low < low <= ends.found_low + 1e-9
        assert ends.found_high - 1e-9 <= high < ends.proved_high
        kept = ~np.isin(units, found.dropped("x1", "low", ends.dropped))
        assert estimate(kept) == pytest.approx(ends.found_low)
        if KINDS[seed] == "plain":
            assert ends.proved_high - ends.proved_low < (1.001 if enumerating else 1.5) * (
                high - low
            )


@pytest.mark.parametrize("kind", ["just identified", "over-identified", "two endogenous"])
def test_two_stage_ranges(kind):
    y, X, Z = instrumented(kind, 0, 30, 2.0)
    (ends,) = IV2SLS(y, X, Z).fit().finite_sample_range(0, drop=2).summary_frame().itertuples()
    rows = np.arange(30)
    low, high = extremes(lambda m: IV2SLS(y[m], X[m], Z[m]).fit().params[0], rows, rows, 2)
    assert -np.inf < ends.proved_low < low <= high < ends.proved_high < np.inf


def test_saving_verifying_and_reporting(tmp_path):
    y, X = awkward("plain", 1, 300)
    results, path = sm.OLS(y, X).fit(), tmp_path / "range.json"
    found = results.finite_sample_range(0, contrasts={"sum": [1, 0, 1]}, drop=[0.02, 12])
    frame = found.summary_frame()
    assert list(frame.dropped) == [6, 12, 6, 12]
    assert ((frame.proved_high - frame.estimate) / (frame.found_high - frame.estimate) < 1.15).all()
    assert len(found.plot().axes) == 2
    assert "proved low" in found.summary().as_latex()
    found.to_json(path)
    for saved in (StabilityRange.from_json(path), pickle.loads(pickle.dumps(found))):
        assert saved.verify(results).complete
        assert saved.summary_frame().equals(frame)
    with pytest.raises(ValueError, match=r"StabilityRange\.from_json"):
        StabilityResults.from_json(path)

    document = json.loads(path.read_text())
    end = document["records"][0]["low"]
    end["proved"] = end["found"] + 1e-4
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match="is not proved against 6"):
        StabilityRange.from_json(path).verify(results)


def test_nothing_is_proved_where_identification_can_end():
    y, X = awkward("plain", 0, 40)
    X[:, 0] = np.arange(40) < 2
    found = sm.OLS(y, X).fit().finite_sample_range(0, drop=3)
    (ends,) = found.summary_frame().itertuples()
    assert (ends.proved_low, ends.proved_high) == (-np.inf, np.inf)
    assert ends.found_low < ends.estimate < ends.found_high
    assert "protect=" in str(found.summary())


@pytest.mark.parametrize("drop", [0, -1, 2.5, 40, [], "1%"])
def test_bad_drop(drop):
    with pytest.raises((ValueError, TypeError), match="`drop`"):
        sm.OLS(*awkward("plain", 0, 40)).fit().finite_sample_range(drop=drop)


def test_an_end_is_as_near_as_an_audit_of_its_value_proves():
    rng, unit, period = np.random.default_rng(3), np.arange(160) // 8, np.arange(160) % 8
    since = np.where(unit < 9, np.clip(period - 3 - unit % 2, -2, 2), -1)
    events = since[:, None] == np.array([2, 1, 0, -2])
    X = np.c_[events, unit[:, None] == np.arange(20), period[:, None] == np.arange(1, 8)] * 1.0
    results = sm.OLS(1.2 * (since >= 0) + 0.4 * rng.normal(size=160), X).fit()
    k = results.finite_sample_stability(0, effort=0.05)["x1"].lower - 1
    spread = results.finite_sample_range(0, drop=k, effort=0.05)
    (ends,) = spread.summary_frame().itertuples()
    assert k > 3 and ends.proved_low >= 0 and spread.verify(results)
    nearer = results.params[0] + (ends.proved_low - results.params[0]) / 1.04
    assert results.finite_sample_stability(0, value=nearer, effort=0.05)["x1"].lower <= k
