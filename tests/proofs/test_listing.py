"""A list of rows that stands for a large sample, against enumeration and the user's own refit."""

import itertools
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from designs import KINDS, awkward, exact_sign, kept_rows, sign_truth

from statsmodels_stability import StabilityResults
from statsmodels_stability.design.arrays import largest, top_sum
from statsmodels_stability.design.condensing import Factorisation, Sample
from statsmodels_stability.proofs.listing import Rates
from statsmodels_stability.search import condensed
from statsmodels_stability.search.schedule import Schedule


def numerators(y, X, weights):
    """Of the first coefficient, for each row of weights."""
    columns = np.column_stack([X[:, 1:], X[:, 0], y])
    columns = columns / np.abs(columns).max(axis=0)
    grams = np.einsum("si,ij,ik->sjk", weights, columns, columns, optimize=True)
    explained = grams[:, -2:-1, :-2] @ np.linalg.solve(grams[:, :-2, :-2], grams[:, :-2, -1:])
    return grams[:, -2, -1] - explained[:, 0, 0]


def test_the_worst_removal_lies_on_the_list():
    n, short, beyond_first_order = 36, 0, 0
    for kind, seed, k in itertools.product(KINDS, range(8), (2, 3)):
        y, X = awkward(kind, seed, n, 0.3)
        weights, protected = 1.0 + np.arange(n) % (1 + seed % 3), np.arange(n) < 5 * (seed % 2)
        factors = Factorisation.of(Sample(X, y, np.sqrt(weights)))
        rates = factors and Rates(factors, 0, 0.0, protected)
        if not rates or (listed := rates.needed(k)) is None:
            continue
        sets = np.array(list(itertools.combinations(np.flatnonzero(~protected), k)))
        kept = np.ones((len(sets), n))
        np.put_along_axis(kept, sets, 0.0, axis=1)
        values = numerators(y, X, kept * weights) / numerators(y, X, weights[None])
        assert not protected[listed].any()
        assert values[np.isin(sets, listed).all(axis=1)].min() <= values.min() + 1e-9
        short += len(listed) < n / 2
        first = np.isin(sets, largest(rates.first_order, k)).all(axis=1)
        beyond_first_order += values[first].min() > values.min() + 1e-6
    assert short > 30
    assert beyond_first_order, "so a list that took no account of the controls would be caught"


@pytest.mark.parametrize("kind", KINDS)
def test_bounds_through_a_list_agree_with_enumeration(kind, monkeypatch):
    monkeypatch.setattr(condensed, "is_worth_condensing", lambda *_: True)
    monkeypatch.setattr(condensed, "longest_list", lambda n_rows, k: n_rows)
    listed = 0
    for seed in range(4):
        y, X = awkward(kind, seed, 150, 0.0)
        # Leave so little of the estimate that two rows or so overturn it.
        value = 0.75 * sm.OLS(y, X).fit().bse[0] * (0.2 + 0.1 * seed)
        y = (
            y
            - (np.linalg.lstsq(X / abs(X).max(0), y, rcond=None)[0][0] / abs(X[:, 0]).max() - value)
            * X[:, 0]
        )
        results = sm.OLS(y, X).fit()
        audit = results.finite_sample_stability(0, effort=0.05)
        record = audit["x1"]
        if record._proof and record._proof.listing:
            listed += 1
            sign = exact_sign(y, X)
            assert sign(kept_rows(record, 150)) != sign(np.ones(150, dtype=bool))
            assert sign_truth(sign, np.arange(150), min(record.lower - 1, 1)) is None
            weights = np.ones((11175, 150))
            np.put_along_axis(weights, np.transpose(np.triu_indices(150, 1)), 0.0, axis=1)
            assert record.lower <= 2 or (numerators(y, X, weights) * record.estimate > 0).all()
            assert audit.verify(results).complete
    assert listed or kind in ("rare dummy", "collinear", "leverage", "perfect fit")


@pytest.fixture(scope="module")
def tall():
    rng, n = np.random.default_rng(3), 30_000
    X = np.column_stack([rng.standard_t(5, (n, 2)), 2000 + rng.integers(20, size=n), np.ones(n)])
    weights = rng.uniform(0.5, 2, n) * (np.arange(n) % 50 > 0)
    return X[:, :2] @ [0.03, -0.02] + 0.1 * X[:, 2] + rng.normal(size=n), X, weights


@pytest.mark.parametrize("options", [{}, {"value": 0.01}, {"protect": np.arange(30_000) % 3 == 0}])
def test_it_gives_the_bounds_of_the_whole_sample(tall, options, monkeypatch):
    y, X, weights = tall
    results = sm.WLS(y, X, weights).fit()
    audit = results.finite_sample_stability([0, 1], **options)
    assert pickle.loads(pickle.dumps(audit)).verify(results).complete
    monkeypatch.setattr(condensed, "is_worth_condensing", lambda *_: False)
    for column, (name, record) in enumerate(audit.items()):
        plain = results.finite_sample_stability(name, effort=0.2, **options)[name]
        assert record._proof.listing
        assert not plain._proof.listing
        assert max(plain.lower, 0.98 * record.upper) <= record.upper
        assert 0.98 * record.upper <= record.lower <= plain.upper
        kept = kept_rows(record, len(y))
        after = sm.WLS(y[kept], X[kept], weights[kept]).fit().params[column]
        assert record.estimate_after == pytest.approx(after, rel=1e-5)
        if "protect" in options:
            assert kept[options["protect"]].all()
            assert record.weights is record.fractional_lower is None
        else:
            crossing = sm.WLS(y, X, weights * record.weights).fit().params[column]
            assert crossing == pytest.approx(record.value, abs=1e-9)


def test_a_saved_list_serves_rounded_data_and_cannot_be_forged(tall, tmp_path):
    y, X, weights = tall
    results, path = sm.WLS(y, X, weights).fit(), tmp_path / "audit.json"
    results.finite_sample_stability(0).to_json(path)
    rounded = sm.WLS(*(np.float32(part).astype(float) for part in tall)).fit()
    assert StabilityResults.from_json(path).verify(rounded).complete

    def forged(**changes):
        audit = StabilityResults.from_json(path)
        proof = audit["x1"]._proof
        proof = replace(proof, listing=replace(proof.listing, **changes))
        return StabilityResults(
            [replace(audit["x1"], _proof=proof)], audit._settings, audit._description()
        )

    record = StabilityResults.from_json(path)["x1"]
    rows = record._proof.listing.rows
    for changes, message in [
        ({"rows": rows[1::2]}, "lacks rows"),
        ({"units": 10 * record.upper}, "lacks rows"),
        ({"units": 10**9}, "lacks rows"),
        ({"units": record.lower - 2}, "only"),
        ({"rows": np.append(rows, 10**6)}, "does not fit"),
    ]:
        with pytest.raises(ValueError, match=message):
            forged(**changes).verify(results)
    document = json.loads(path.read_text())
    document["records"][0]["proof"]["listing"]["steps"] = {"int64": [5, 0]}
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match="damaged"):
        StabilityResults.from_json(path)


@pytest.mark.parametrize("count", [1, 40, 3000])
@pytest.mark.parametrize("shape", ["normal", "ties", "only in the sample"])
def test_the_largest_of_very_many_values(shape, count):
    values = np.random.default_rng(0).normal(size=100_000)
    values = np.round(values) if shape == "ties" else values
    values[::25] += 100 * (shape == "only in the sample")
    expected = np.argsort(-values, kind="stable")[:count]
    assert np.array_equal(largest(values, count), expected)
    assert top_sum(values, count) == pytest.approx(values[expected].sum())


def binary_outcome(n, ages):
    rng = np.random.default_rng(1)
    X = np.column_stack([rng.random(n) < 0.4, rng.integers(ages, size=n), np.ones(n)])
    return sm.OLS(1.0 * (rng.random(n) < 0.3 + 6 / np.sqrt(n) * X[:, 0]), X).fit()


@pytest.mark.parametrize(("n", "ages"), [(31_000, 40), (200_000, 40), (40_000, 10**6)])
def test_ties_do_not_loosen_the_bounds(n, ages):
    record = binary_outcome(n, ages).finite_sample_stability(0)["x1"]
    assert record.lower >= 0.98 * record.upper


def test_the_whole_sample_takes_over_from_a_list_that_falls_short(tall, monkeypatch):
    monkeypatch.setattr(condensed, "LIST_EFFORT", 1e-9)
    record = sm.WLS(*tall).fit().finite_sample_stability(0)["x1"]
    assert record.lower >= 0.99 * record.upper
    assert not record._proof.listing


def test_a_list_that_runs_out_of_time_still_verifies(tall, monkeypatch):
    monkeypatch.setattr(Schedule, "out_of_time", True)
    results = sm.WLS(*tall).fit()
    audit = results.finite_sample_stability(0)
    assert (audit["x1"].stopped, audit["x1"].upper_method) == ("time_limit", "influence")
    assert audit.verify(results)


def test_a_small_answer_has_its_fractional_bound(tall):
    results = sm.WLS(*tall).fit()
    record = results.finite_sample_stability(0, value=0.93 * results.params[0])["x1"]
    assert record._proof.listing
    assert record.fractional_lower == record.upper - 1 > 1
