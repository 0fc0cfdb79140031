"""Ctrl-C at any step raises, and keeps bounds that verify."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm

from statsmodels_stability import StabilityResults, stability_rows
from statsmodels_stability.search.schedule import Schedule

ADVANCE = Schedule._advance


def fit(n=150, **options):
    rng = np.random.default_rng(1)
    X = sm.add_constant(rng.normal(size=(n, 4)))
    return sm.OLS(X[:, 1:].sum(axis=1) * 3 / n**0.5 + rng.normal(size=n), X).fit(**options)


def interrupted(monkeypatch, call, step):
    """What is kept when Ctrl-C comes at that step; False if the call ends first."""
    steps = itertools.count()

    def advance(schedule, task):
        if next(steps) == step:
            raise KeyboardInterrupt
        ADVANCE(schedule, task)

    with monkeypatch.context() as patched:
        patched.setattr(Schedule, "_advance", advance)
        try:
            call()
        except KeyboardInterrupt as interrupt:
            return getattr(interrupt, "stability", None)
    return False


@pytest.mark.parametrize(
    ("n", "options"),
    [
        (150, {}),
        (150, {"protect": [0, 1, 2]}),
        (150, {"target": "significant_reversal", "effort": 0.05}),
        (40_000, {}),
    ],
    ids=["plain", "protected", "prerequisite", "listed"],
)
def test_what_is_kept_verifies(monkeypatch, tmp_path, n, options):
    full, stops = fit(n).finite_sample_stability([1, 2], **options), []
    for step in (0, 3, 9, 27, 81, 243):
        results = fit(n)

        def call(results=results):
            results.finite_sample_stability([1, 2], **options)

        if not (audit := interrupted(monkeypatch, call, step)):
            continue
        *finished, last = audit.values()
        stops.append(last.stopped)
        assert [r.lower for r in finished] == [full[r.name].lower for r in finished]
        assert last.lower <= full[last.name].upper
        assert "interrupted" in str(results.summary())
        audit.to_json(tmp_path / "audit.json")
        assert StabilityResults.from_json(tmp_path / "audit.json").verify(results)
    assert set(stops) == {"interrupted"}


def test_it_displaces_no_finished_record_and_fills_no_table(monkeypatch):
    results, fresh = fit(), fit()
    results.finite_sample_stability(1)
    before = results.summary().as_text().split("Finite-Sample")[1]
    for model in (results, fresh):
        assert interrupted(monkeypatch, lambda m=model: m.finite_sample_stability(1), 1)
    assert results.summary().as_text().split("Finite-Sample")[1] == before
    assert stability_rows([fresh], "x1") == stability_rows([results], "x1")


def test_a_range_is_interrupted_too(monkeypatch):
    assert interrupted(monkeypatch, lambda: fit().finite_sample_range(1, drop=8), 2) is None
