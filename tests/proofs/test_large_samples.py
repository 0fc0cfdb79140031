"""The devices for large samples, each against the plain computation or a refit."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from designs import KINDS, awkward, exact_sign, sign_truth
from problems import check, concluding, finished, quadratic_bound, sign_target

from statsmodels_stability import StabilityResults
from statsmodels_stability.design.controls.span import Basis
from statsmodels_stability.proofs.conclusions.error_range import ErrorRange
from statsmodels_stability.proofs.lemmas.majorant import Rest
from statsmodels_stability.results.saving.array_format import ArrayReader, encode_array
from statsmodels_stability.search.lower.quadratic import search as quadratic
from statsmodels_stability.search.lower.quadratic import shortlist
from statsmodels_stability.search.lower.quadratic.search import QuadraticSearch
from statsmodels_stability.support.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.mark.parametrize("spread", [1.0, 1e-2, 1e-5])
def test_a_tall_basis_is_orthonormal_and_spans_its_columns(spread):
    rng = np.random.default_rng(0)
    columns = (1 + spread * rng.standard_t(3, size=(70_000, 4))) * [1e-9, 1, 1e9, 3]
    basis = Basis(columns, None, np.ones(len(columns)))
    assert basis.vectors.T @ basis.vectors == pytest.approx(np.eye(4), abs=1e-13)
    assert basis.contains(columns).all()


def test_a_downdated_refit_is_the_fresh_one():
    y, X = awkward("leverage", 1, 40_000, 0.02)
    problem = sign_target(y, X, 1.0 + np.arange(len(y)) % 3).problem
    for dropped in (np.arange(2, 900), np.arange(900)):  # The second takes a whole direction.
        kept = problem.kept(dropped)
        expected = sm.WLS(y, X, kept * (1 + np.arange(len(y)) % 3)).fit().params[0]
        assert problem.refit(kept).estimate == pytest.approx(expected, rel=1e-9)


def test_a_shortlist_proves_nothing_false(monkeypatch):
    monkeypatch.setattr(quadratic, "shortlist_passes", lambda *_: 2)
    monkeypatch.setattr(shortlist, "shortlist_length", lambda n_units, k: min(k + 2, n_units))
    tight = 0
    for seed, kind in enumerate(KINDS):
        y, X = awkward(kind, seed, 14, 1.5)
        if not (target := sign_target(y, X)).settled():
            bound, _, certificate = quadratic_bound(target.conditions(14)[0])
            truth = sign_truth(exact_sign(y, X), np.arange(14), bound)
            assert truth in (None, bound)
            tight += truth == bound > 2 and bool(certificate.rest)
    assert tight, "one more would be caught"


def clustered(seed, covariance, effect, n=600):
    y, X = awkward(KINDS[seed % 3], seed, n, effect)
    rows = np.arange(n)
    groups = {"one-way": rows // 12, "two-way": np.c_[rows // 12, rows % 31]}.get(covariance)

    def fit(kept=rows >= 0):
        options = {} if groups is None else {"groups": groups[kept]}
        return sm.OLS(y[kept], X[kept]).fit(
            cov_type="cluster" if options else "HC1", cov_kwds=options
        )

    return fit


@pytest.mark.parametrize("grouping", [None, 4, 12])
@pytest.mark.parametrize("covariance", ["HC1", "one-way", "two-way"])
def test_the_range_of_a_standard_error_holds(covariance, grouping):
    seed, n, k = len(covariance) + (grouping or 0), 600, 2
    fit, units = clustered(seed, covariance, 1.0), np.arange(n) // (grouping or 1)
    conclusion = concluding(fit(), Settings("significance"), units if grouping else None)
    (test,) = conclusion.conditions(k + 1)
    problem, errors = test.problem, ErrorRange(test, k)
    scale = problem.lengths[0] / problem.lengths[1] / 1.959964
    ends = [
        c * errors.most(part)
        for c, part in zip(test.factors(k, False), test.clusters[:2], strict=False)
    ]
    most, least = scale * np.hypot.reduce(ends), scale * 1.959964 * errors.least(test.clusters[0])
    scores = problem.per_unit(test.influence * test.errors)
    suspects = np.r_[np.argsort(scores)[:4], np.argsort(scores)[-4:]]
    sets = [*itertools.combinations(suspects, k), *((u, u + 1) for u in range(0, 40, 4))]
    found = np.array([fit(~np.isin(units, dropped)).bse[0] for dropped in sets])
    assert found.max() <= most
    if covariance != "two-way":
        assert 0 < least <= found.min()
        assert most < 2.5 * found.max(), "so a much smaller bound would be caught"


@pytest.mark.parametrize("effect", [0.03, 0.0])
def test_a_large_clustered_test_is_bounded_saved_small_and_verified(effect, tmp_path):
    results = clustered(0, "one-way", effect, n=120_000)()
    audit = results.finite_sample_stability(0, target="significance")
    record = audit["x1"]
    assert 0.6 * record.upper < record.lower <= record.upper
    assert (record.refit().pvalues[0] < 0.05) != (results.pvalues[0] < 0.05)
    audit.to_json(tmp_path / "audit.json")
    assert (tmp_path / "audit.json").stat().st_size < 300_000
    assert StabilityResults.from_json(tmp_path / "audit.json").verify(results).complete


def test_any_rule_for_the_rest_is_valid(monkeypatch):
    monkeypatch.setattr(quadratic, "shortlist_passes", lambda *_: 1)
    y, X = awkward("plain", 1, 6000, 0.1)
    upper = sm.OLS(y, X).fit().finite_sample_stability(0, effort=0.01)["x1"].upper
    (condition,) = sign_target(y, X).conditions(upper + 1)
    search = QuadraticSearch(condition, lambda: upper + 1, lambda: 1)
    finished(search.attempt(upper))
    for level, slope in itertools.product([-1e50, 0.0, 1e-50, 1e-3, 1e50], [1e-6, 1.0, 1e6]):
        assert check(condition, replace(search.last, rest=Rest(level, slope)))[0] == 1


@pytest.mark.parametrize(
    "values",
    [np.arange(-1, 5000) % 700 - 1, np.float32(np.arange(5000) % 9 == 0) / 3, np.ones(5000, "f")],
)
def test_long_arrays_read_back_exactly(values):
    saved = encode_array(values)
    assert saved.keys() & {"packed", "sparse"}
    assert np.array_equal(ArrayReader()(saved), values)
    with pytest.raises(ValueError, match="entries"):
        ArrayReader()({"sparse": [10**12, 0, [], []]})
