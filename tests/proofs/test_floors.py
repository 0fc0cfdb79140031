"""The shortcuts of the Gram floors, each against the plain computation."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from designs import awkward
from problems import sign_target

from statsmodels_stability.proofs.lemmas import pairs
from statsmodels_stability.proofs.lemmas.floor import Floor, checked_floor
from statsmodels_stability.proofs.lemmas.layout import enlarged, of_columns
from statsmodels_stability.proofs.lemmas.pairs import Pairs
from statsmodels_stability.search.lower.shared.floors import floor_terms

NONE = np.zeros(0, dtype=np.intp)
SHAPES = "heavy tails", "duplicates", "rare dummy", "wild scales"


@pytest.fixture
def few_products(monkeypatch):
    """Treat 1,200 rows as many, of which 101 take products."""
    monkeypatch.setattr(pairs, "MOST_UNITS_FOR_PAIRS", 50)
    monkeypatch.setattr(pairs, "_MOST_PRODUCTS", 120_000)


def rows_and_sums(shape):
    rng = np.random.default_rng(len(shape))
    rows = rng.standard_t(3, (1200, 4))
    rows = rows[rng.integers(300, size=1200)] if shape == "duplicates" else rows
    rows[:, 0] = np.arange(1200) < 40 if shape == "rare dummy" else rows[:, 0]
    scales = 10.0 ** rng.integers(-12 * (shape == "wild scales"), 1, (1200, 1))
    rows = np.linalg.qr(rows * scales)[0]
    return rows, np.cumsum(np.sort((rows @ rows.T) ** 2)[:, ::-1], axis=1)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("k", [3, 20, 150])
def test_pair_sums_from_few_products_are_bounds_that_a_checker_reaches(shape, k, few_products):
    rows, truth = rows_and_sums(shape)
    searched = Pairs(rows, squared=True).large_sums(k, np.arange(1200))
    assert np.count_nonzero(searched.to_fewer) <= 101
    for count in (1, k - 1, k, k + 1, 2 * k):
        checked = Pairs(rows, squared=True).all_sums(count).sums
        assert (checked >= truth[:, count - 1]).all()
        assert (checked <= searched.at(count) * (1 + 1e-5)).all()
    assert (0.9 * checked < truth[:, count - 1]).any(), "a smaller bound would be caught"


@pytest.mark.parametrize("shape", SHAPES)
def test_skipped_pair_sums_are_bounds_at_every_count(shape):
    rows, truth = rows_and_sums(shape)
    found = Pairs(rows, squared=True).large_sums(20, np.array([1100]))
    assert (found.to_fewer == 0).sum() > 300, "many rows were skipped"
    for k in (1, 7, 20, 21, 90):
        assert (found.at(k) >= truth[:, k - 1]).all()
    largest = np.append(np.argsort(truth[:, 19])[-20:], 1100)
    assert found.sums[largest] == pytest.approx(truth[largest, 19], rel=0.01, abs=1e-4)


def floor_of(seed, groups=None):
    problem = sign_target(*awkward("leverage", seed, 1200), groups=groups).problem
    return Floor(enlarged(problem), np.ones(problem.n_units, dtype=np.float32))


def test_a_check_borrows_only_from_a_floor_of_the_same_data():
    searched, other = floor_of(1), floor_of(3)
    terms = floor_terms(searched, "pairs", 10, 0, 1)
    assert checked_floor(searched.layout, terms, 10, searched).known_sums is searched.known_sums
    lax = replace(terms, share=1e6)
    assert checked_floor(other.layout, lax, 10, searched).known_sums is not searched.known_sums
    assert checked_floor(searched.layout, replace(terms, share=0.99 * terms.share), 10) is None


def test_a_price_means_the_same_in_any_basis():
    floor = floor_of(1, groups=np.arange(1200) // 6)
    terms, vectors = floor_terms(floor, "priced", 10, 0, 1), floor.layout.basis.vectors
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(vectors.shape[1],) * 2))[0]
    turned = Floor(of_columns(floor.layout.problem, vectors @ turn, None), floor.shrink)
    expected = turn.T @ terms.matrix(floor, 10) @ turn
    assert terms.matrix(turned, 10) == pytest.approx(expected, abs=1e-9)


def floor_gap(kind, bound, grouped, inflate=1.0):
    """The least eigenvalue, over every pair of units, of the kept Gram matrix less the floor."""
    y, X = awkward(kind, 2, 60)
    X = np.column_stack([X, np.arange(60) % 7 == 0])
    problem = sign_target(y, X, groups=np.arange(60) // 2 if grouped else None).problem
    shrink = np.random.default_rng(0).uniform(0.9, 1, problem.n_units).astype(np.float32)
    floor = Floor(enlarged(problem), shrink, skew=0.5)
    terms = floor_terms(floor, bound, 2, 0, 1)
    matrix = inflate * terms.matrix(checked_floor(floor.layout, terms, 2), 2)
    sets = itertools.combinations(range(problem.n_units), 2)
    kept = np.array([problem.per_row(problem.kept(list(pair))) for pair in sets])
    grams = np.einsum("si,ij,ik->sjk", kept, floor.vectors, floor.vectors)
    return np.linalg.eigvalsh(grams - matrix).min()


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("bound", ["leverage", "pairs"])
@pytest.mark.parametrize("kind", ["ties", "duplicates", "leverage", "wild scales", "collinear"])
def test_a_skewed_floor_lies_under_every_kept_gram_matrix(kind, bound, grouped):
    assert floor_gap(kind, bound, grouped) > -1e-12


def test_an_inflated_floor_is_caught():
    assert floor_gap("ties", "pairs", False, inflate=1.2) < 0
