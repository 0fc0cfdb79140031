"""Attachment to statsmodels, and good manners towards the user's session."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from designs import awkward

from statsmodels_stability import StabilityResults, finite_sample_stability

FRESH_SESSION = """
import importlib, re, sys
import statsmodels.api as sm
data = sm.datasets.stackloss.load_pandas()
results = sm.OLS(data.endog, sm.add_constant(data.exog)).fit()
def text(**options):
    return re.sub(r"(Date|Time):.{33}", "", str(results.summary(**options)))
before = text()
import statsmodels_stability
importlib.reload(statsmodels_stability)
assert text() == before
assert "pyscipopt" not in sys.modules
results.finite_sample_stability(gap=0)
assert text().startswith(before) and text().count("Finite-Sample Stability") == 1
assert text(stability=False) == before
"""


def test_fresh_session_is_patched_once_and_silent():
    run = subprocess.run([sys.executable, "-c", FRESH_SESSION], capture_output=True, text=True)
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")


def test_every_kind_of_fit_has_the_method(data, results):
    exog = sm.add_constant(data[["x", "z"]])
    fits = [
        sm.OLS(data.y, exog).fit(method="qr"),
        sm.WLS(data.y, exog, 2.0).fit(),
        smf.wls("y ~ x + z", data).fit(),
        results.get_robustcov_results("HC1"),
    ]
    expected = finite_sample_stability(results, ["x", -1])
    for fit in fits:
        audit = fit.finite_sample_stability()
        assert isinstance(audit, StabilityResults)
        assert [r.upper for r in audit.values()] == [r.upper for r in expected.values()]


def test_records_are_read_only(results):
    audit = results.finite_sample_stability()
    with pytest.raises(TypeError):
        audit["x"] = None
    with pytest.raises(AttributeError):
        audit["x"].lower = 0
    with pytest.raises(ValueError, match="read-only"):
        audit["x"].weights[0] = 0


def test_repeatable_and_leaves_no_trace(data, results):
    copy, exog = data.copy(), results.model.exog.copy()
    state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    first, second = (results.finite_sample_stability() for _ in range(2))
    pd.testing.assert_frame_equal(first.summary_frame(), second.summary_frame(), check_exact=True)
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002
    assert data.equals(copy)
    assert (results.model.exog == exog).all()
    assert b"statsmodels_stability" not in pickle.dumps(results)


def test_an_audit_can_be_pickled(results):
    record = pickle.loads(pickle.dumps(results.finite_sample_stability()))["x"]
    assert record.refit().params["x"] == pytest.approx(record.estimate_after)


@pytest.mark.parametrize("limit", [1e-9, 0.01])
def test_time_limit_returns_valid_bounds(limit):
    y, X = awkward("collinear", 1, n=3000)
    results = sm.OLS(y, X[:, :-1]).fit()
    full = results.finite_sample_stability(0)["x1"]
    record = results.finite_sample_stability(0, time_limit=limit)["x1"]
    assert record.stopped == "time_limit"
    assert 1 <= record.lower <= full.upper
    assert record.upper >= full.lower


@pytest.mark.parametrize("target", ["sign", "significance"])
def test_an_expired_time_limit_still_tells_what_is_identified(data, target):
    results = smf.ols("y ~ x + z + I(2 * z)", data).fit()
    audit = results.finite_sample_stability(target=target, time_limit=1e-9)
    assert [(r.lower, r.stopped) for r in audit.values()] == [
        (1, "time_limit"),
        *[(0, "exact")] * 2,
    ]
    assert audit.verify(results)
