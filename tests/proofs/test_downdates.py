"""The short cuts for many small cells, each against the plain computation."""

import itertools

import numpy as np
import pytest

from statsmodels_stability.design import problem as problems
from statsmodels_stability.design.arrays import Partition
from statsmodels_stability.design.controls import effects
from statsmodels_stability.design.controls.span import Basis, Span
from statsmodels_stability.design.subsamples import residuals
from statsmodels_stability.proofs.lemmas import blocks, moved_means


def absorbed(seed, grouped):
    """Uneven cells and weights, rows outside every cell, wild scales and a rare dummy."""
    rng, n = np.random.default_rng(seed), 6000
    codes = np.where(np.arange(n) < 200, -1, rng.integers(900, size=n))
    dense = np.column_stack([rng.standard_t(2, (n, 2)) * [1e-8, 1e8], np.arange(n) % 300 == 0])
    span = Span(dense, Partition.from_labels(codes), np.exp(rng.normal(size=n)))
    x, noise = np.round(rng.normal(size=(2, n)))
    units = Partition.from_labels(np.where(codes < 0, 900 + np.arange(n), codes // 2))
    return problems.Problem(x + noise, x[:, None], None, span, units=units if grouped else None)


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("weight", [0.0, 1e-200, 0.3])
def test_downdating_the_touched_cells_is_a_fresh_fit(weight, grouped, monkeypatch):
    problem = absorbed(grouped, grouped)
    cells, dropped = problem.controls.block, np.arange(1, 600, 17)
    if not grouped:  # One cell is emptied, and one is left with a single row.
        dropped = np.r_[dropped, cells.rows(0), cells.rows(1)[1:]]
    kept = np.maximum(problem.kept(dropped), weight)
    quick, refit = residuals.Residuals(problem, kept), problem.refit(kept)
    monkeypatch.setattr(residuals, "can_downdate", lambda _: False)
    monkeypatch.setattr(problems, "_MANY_ROWS", 0)
    slow, further = residuals.Residuals(problem, kept), np.cos(problem.variables)
    assert quick._touched and not slow._touched and quick.rank == slow.rank
    for name in ("residuals", "moments", "leverage"):
        assert getattr(quick, name) == pytest.approx(getattr(slow, name), rel=1e-8, abs=1e-11)
    assert quick.off_controls(further) == pytest.approx(slow.off_controls(further), abs=1e-9)
    assert problem._downdated(problem.per_row(kept))
    assert problem.refit(kept).estimate == pytest.approx(refit.estimate, rel=1e-11)


@pytest.mark.parametrize("tails", [0, 1, 3])
def test_pooled_cells_bound_the_worst_removal_and_lose_nothing(tails, monkeypatch):
    rng, size, count, k = np.random.default_rng(tails), 11, 120, 6
    root = np.exp(rng.normal(size=size * count) * (tails > 0))
    basis = Basis(np.zeros((len(root), 0)), Partition(np.arange(len(root)) // size), root)
    draws = rng.normal(size=len(root))
    p = basis.demean((np.sign(draws) * np.abs(draws) ** tails)[:, None])[:, 0]
    scores = p * p + 3 * rng.normal(size=len(root))
    dropped = np.array(list(itertools.product([0.0, 1.0], repeat=size))).T
    own, sums, weights = (values.reshape(count, size) for values in (scores, root * p, root**2))
    costs = own @ dropped + (sums @ dropped) ** 2 / np.maximum(weights @ (1 - dropped), 1e-9)
    exact = np.column_stack([costs[:, dropped.sum(0) == j].max(1) for j in range(k + 1)])

    monkeypatch.setattr(moved_means, "_LARGE", 1000)
    tables = moved_means.cell_tables(basis, scores, p, 0 * p, k)
    worst = blocks.worst_split([exact], k)
    assert len(tables[-1]) < count and worst - 1e-9 <= blocks.worst_split(tables, k) < 1.1 * worst
    monkeypatch.setattr(moved_means, "kth_largest", lambda *_: np.inf)
    for rows in np.arange(len(root)).reshape(count, 1, size):
        pooled = moved_means._pooled(scores[rows], p[rows], root[rows], k)[1]
        assert (pooled >= exact[rows[0, 0] // size] - 1e-9).all()


@pytest.mark.parametrize("k", [1, 40, 400])
@pytest.mark.parametrize("ties", [False, True])
def test_leaving_out_idle_blocks_keeps_the_knapsack_bound(k, ties, monkeypatch):
    rng = np.random.default_rng(k)
    tables = [rng.normal(size=(1100, depth)).cumsum(axis=1) / 2 for depth in (1, 3, 6)]
    tables = [np.round(table) if ties else table for table in tables]
    quick = blocks.worst_split(tables, k)
    monkeypatch.setattr(blocks, "_MANY_ENTRIES", np.inf)
    slow = blocks.worst_split(tables, k)
    assert blocks._one_by_one([table[:, : k + 1] for table in tables], k) - 1e-9 <= quick
    assert quick <= slow + 1e-9


def test_the_first_rows_clear_no_redundant_column(monkeypatch):
    monkeypatch.setattr(effects, "_FIRST_ROWS", 30)
    rng, rows = np.random.default_rng(0), np.arange(600)
    codes, free = np.column_stack([rows // 6, rows % 6]), rng.normal(size=600)
    for column, redundant in [(rows % 7, []), (rows == 500, []), (rows // 6 + 2 * free, [0])]:
        matrix = np.column_stack([column, free])
        assert effects.redundant_columns(matrix, codes, rows).tolist() == redundant
