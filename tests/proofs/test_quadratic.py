"""The quadratic certificates, their floors and their cell tables, each alone."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from designs import KINDS, awkward, exact_sign, panel, sign_truth
from problems import check, quadratic_bound, sign_target
from scipy.optimize import minimize

from statsmodels_stability.design.arrays import Partition
from statsmodels_stability.design.controls.span import Basis
from statsmodels_stability.proofs.lemmas.blocks import worst_split
from statsmodels_stability.proofs.lemmas.floor import Floor, pair_radius
from statsmodels_stability.proofs.lemmas.layout import enlarged
from statsmodels_stability.proofs.lemmas.moved_means import cell_tables
from statsmodels_stability.proofs.proof import Proof
from statsmodels_stability.results.saving.proof_format import decode_proof, encode_proof
from statsmodels_stability.search.lower.shared.floors import floor_terms

NO_ROWS = np.zeros(0, dtype=int)


def bound_and_truth(y, X, weights=None, inflate=0):
    """The certified bound, and a smaller overturning size if enumeration finds one."""
    sign = exact_sign(y, X, weights)
    if not sign(np.ones(len(y), dtype=bool)):
        return 0, None
    (condition,) = sign_target(y, X, weights).conditions(len(y))
    bound = quadratic_bound(condition)[0] + inflate
    return bound, sign_truth(sign, np.arange(len(y)), most=bound - 1)


@pytest.mark.parametrize("kind", KINDS)
def test_never_exceeds_the_truth(kind):
    found = [bound_and_truth(*awkward(kind, seed, n=13, effect=2.0)) for seed in range(6)]
    assert [truth for _, truth in found] == [None] * 6
    assert kind == "leverage" or max(bound for bound, _ in found) > 1


@pytest.mark.parametrize("weighted", [False, True])
def test_with_fixed_effects_that_a_removal_can_empty(weighted):
    bounds = []
    for seed in range(6):
        y, X, _ = panel(seed, [1, 2, 2, 2, 2, 2, 2, 3, 3], effect=0.8, covariates=seed % 2)
        weights = 1.0 + np.arange(19) % 3 if weighted else None
        bound, truth = bound_and_truth(y, X, weights)
        assert truth is None, seed
        bounds.append(bound)
    assert max(bounds) > 2


def test_an_inflated_bound_is_caught():
    assert any(bound_and_truth(*awkward("plain", s, n=14), inflate=1)[1] for s in range(6))
    designs = [panel(seed, [2] * 8 + [3], covariates=0)[:2] for seed in range(4)]
    assert any(bound_and_truth(*design, inflate=1)[1] for design in designs)


def test_fractional_bound_with_fixed_effects_resists_an_optimiser():
    y, X, _ = panel(1, [2, 3, 4] * 4, effect=1.5)
    (condition,) = sign_target(y, X).conditions(len(y))
    weight = quadratic_bound(condition)[1]
    assert weight >= 2

    def slope(removed):
        root = np.sqrt(1 - np.clip(removed, 0, 1))
        return np.linalg.lstsq(X * root[:, None], y * root, rcond=None)[0][0]

    budget = {"type": "ineq", "fun": lambda removed: weight - removed.sum()}
    for start in np.random.default_rng(0).dirichlet(np.ones(36), 5).clip(0, 1 / weight) * weight:
        assert minimize(slope, start, bounds=[(0, 1)] * 36, constraints=budget).fun > 0


def test_a_raised_count_or_lowered_share_is_not_accepted():
    y, X = awkward("plain", 1, n=200, effect=0.3)
    (condition,) = sign_target(y, X).conditions(200)
    bound, _, certificate = quadratic_bound(condition)
    assert check(condition, certificate)[0] == bound > 10
    assert check(condition, replace(certificate, units=2 * bound))[0] == 1
    floor = replace(certificate.floor, share=certificate.floor.share / 2)
    assert check(condition, replace(certificate, floor=floor))[0] == 1


@pytest.mark.parametrize("method", ["leverage", "quartic", "pairs"])
@pytest.mark.parametrize("kind", ["plain", "ties", "duplicates", "leverage", "rare dummy", "panel"])
def test_floor_lies_under_every_kept_gram_matrix(kind, method):
    y, X = panel(0, [2] * 8 + [3], covariates=2)[:2] if kind == "panel" else awkward(kind, 1, n=19)
    rng = np.random.default_rng(0)
    problem = sign_target(y, X, weights=rng.uniform(0.5, 2, 19)).problem
    cells = enlarged(problem, int(kind == "rare dummy"))
    basis = cells.basis
    floor = Floor(cells, rng.uniform(0.3, 1, 19))
    for k in (2, 1, 3):
        matrix = floor_terms(floor, method, k, 0.1, 1.0).matrix(floor, k)
        for dropped in itertools.combinations(range(19), k):
            kept = problem.kept(list(dropped))
            moved = Basis(np.zeros((19, 0)), basis.block, basis.root * kept)
            rows = moved.demean(basis.vectors * kept[:, None])
            assert np.linalg.eigvalsh(rows.T @ rows - matrix)[0] > -1e-12


@pytest.mark.parametrize("method", ["leverage", "quartic", "pairs"])
def test_a_share_is_nearly_attained_on_one_column(method):
    """So a share that was too small would be seen."""
    y, X = awkward("single regressor", 0, n=20)
    control = np.r_[np.ones(5), np.zeros(15)]
    cells = enlarged(sign_target(y, np.column_stack([X, control])).problem)
    floor = Floor(cells, np.ones(20))
    assert floor.share(method, 5, pair_radius(floor, 5)) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("size", [1, 2, 5, 12])
@pytest.mark.parametrize("tails", [1, 3])
def test_cell_tables_bound_every_subset(size, tails):
    rng = np.random.default_rng(size)
    root = rng.uniform(0.5, 2, 3 * size)
    basis = Basis(np.zeros((3 * size, 0)), Partition(np.arange(3 * size) // size), root)
    p, q = basis.demean(rng.normal(size=(3 * size, 2)) ** tails).T
    scores = p * p - q * q + rng.normal(size=3 * size) / 4
    table = cell_tables(basis, scores, p, q, size)[1]
    dropped = np.array(list(itertools.product([0.0, 1.0], repeat=size)))
    for cell, rows in enumerate(np.arange(3 * size).reshape(3, size)):
        moved = (dropped @ (root * p)[rows]) ** 2 - (dropped @ (root * q)[rows]) ** 2
        costs = dropped @ scores[rows] + moved / np.maximum((1 - dropped) @ root[rows] ** 2, 1e-9)
        worst = np.array([costs[dropped.sum(axis=1) == j].max() for j in range(size + 1)])
        assert (table[cell] >= worst - 1e-9).all()
        assert (table[cell] - worst)[:3].max() <= 0.2 * (
            p[rows] @ p[rows] + q[rows] @ q[rows]
        ) + 1e-9


def test_worst_split():
    table = np.array([[0.0, 1.0, 5.0], [0.0, 3.0, 2.0], [0.0, -1.0, -1.0]])
    assert [worst_split([table], k) for k in (1, 2, 3, 6)] == [3, 5, 8, 8]
    assert worst_split([np.tile(table, (400, 1))], 402) == pytest.approx(1205, abs=0.01)


def test_effects_become_columns_where_heavy_rows_leave_no_floor():
    rng, cell = np.random.default_rng(0), np.arange(300) % 10
    X = np.c_[rng.normal(size=(300, 7)), cell[:, None] == np.arange(10)]
    sign = sign_target(X[:, 0] + rng.normal(size=300), X, np.exp(1.8 * rng.normal(size=300)))
    (condition,) = sign.conditions(300)
    bound, _, certificate = quadratic_bound(condition, 5e8)
    order = np.argsort(-condition.left[:, 0] * condition.right[:, 0])
    enough = next(k for k in range(1, 301) if sign.verdict(order[:k]))
    assert certificate.columns and 1 < bound <= enough
    assert check(condition, replace(certificate, units=enough)).units == 1
    (saved,) = decode_proof(encode_proof(Proof(300, ((certificate,),)))).conditions[0]
    assert check(condition, saved).units == bound
