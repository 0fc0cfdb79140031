"""Damped rows with a lift, and floors against most of the groups, against enumeration."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from designs import KINDS, awkward, exact_sign, panel, sign_truth
from problems import check, finished, quadratic_bound, screen_losses, sign_target

import statsmodels_stability as ss
from statsmodels_stability.proofs.certificate import InvalidCertificate
from statsmodels_stability.proofs.lemmas.floor import checked_floor
from statsmodels_stability.proofs.lemmas.layout import enlarged
from statsmodels_stability.proofs.lemmas.polarisation import Lift
from statsmodels_stability.proofs.methods.quadratic import QuadraticBound, relaxation
from statsmodels_stability.search.lower.quadratic.search import QuadraticSearch
from statsmodels_stability.search.lower.quadratic.tuning import Move, Moves, Tuning

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

SHAPES = ["rows", "cells", "groups", "nested"]


def weighted(shape, seed):
    """`y, X, weights, groups`, with weights that are exact in binary."""
    rng = np.random.default_rng(seed)
    groups = None
    if shape == "rows":
        y, X = awkward(KINDS[seed % len(KINDS)], seed, 16, effect=2.0)
    elif shape == "cells":
        y, X, _ = panel(seed, [2, 4, 5, 6], effect=4.0)
    elif shape == "groups":
        (y, X), groups = awkward(KINDS[seed % len(KINDS)], seed, 30, 2.0), np.arange(30) // 3
    else:
        y, X, groups = panel(seed, [3] * 10, effect=2.0, covariates=2)
    return y, X, 4.0 ** np.round(rng.normal(size=len(y))), groups


def damped_attempt(condition, k, level=4):
    search = QuadraticSearch(condition, lambda: condition.problem.n_units, lambda: 1)
    finished(search._attempt(Tuning(pairs=True, sparing=0, damping=level), k))
    return search.last


def bound_of(condition, certificate):
    layout = enlarged(condition.problem, certificate.rare, certificate.spared, certificate.damping)
    floor = checked_floor(layout, certificate.floor, certificate.units)
    return QuadraticBound(condition, relaxation(condition, layout), floor, certificate)


def kept_product(condition, dropped):
    problem = condition.problem
    kept = problem.per_row(problem.kept(dropped)) > 0
    controls, right = problem.controls.basis.dense_vectors()[kept], condition.right[kept, 0]
    fitted = controls @ np.linalg.lstsq(controls, right, rcond=1e-10)[0]
    return condition.left[kept, 0] @ (right - fitted)


@pytest.mark.parametrize("shape", SHAPES)
def test_any_lift_bounds_the_product_under_every_removal(shape):
    gaps = []
    for seed in range(12):
        rng, k = np.random.default_rng(seed), 1 + seed % 3
        for condition in sign_target(*weighted(shape, seed)).conditions(k + 1):
            if (found := damped_attempt(condition, k)) is None:
                continue
            sets = np.array(list(itertools.combinations(range(condition.problem.n_units), k)))
            products = np.array([kept_product(condition, dropped) for dropped in sets])
            for noise in (0, 0.003, 0.03, 1):
                parts = found.lift.tangent, found.lift.shift
                lift = Lift(*(part + noise * rng.normal(size=len(part)) for part in parts))
                bound = bound_of(condition, replace(found, lift=lift))
                screen = bound.screen()
                assert (screen.threshold - screen_losses(screen, sets) <= products + 1e-9).all()
                gaps.append(products.min() - bound.slack())
    # Some bounds are close, so that a missing term would show.
    assert len(gaps) >= 24 and -1e-9 <= min(gaps) < 0.05


@pytest.mark.parametrize("shape", SHAPES)
def test_a_lift_proves_nothing_false(shape):
    proved = []
    for seed in range(6):
        y, X, weights, groups = weighted(shape, seed)
        for condition in sign_target(y, X, weights, groups).conditions(5):
            found = [damped_attempt(condition, k) for k in range(1, 5)]
            proved.append(max([1, *(check(condition, each).units for each in found if each)]))
            units = np.arange(len(y)) if groups is None else groups
            assert sign_truth(exact_sign(y, X, weights), units, proved[-1] - 1) is None
    assert max(proved) > 2


def test_a_lift_must_fit_the_rows():
    (condition,) = sign_target(*weighted("rows", 0)).conditions(2)
    found = damped_attempt(condition, 1)
    with pytest.raises(InvalidCertificate, match="lift does not fit"):
        check(condition, replace(found, lift=Lift(np.zeros(1), found.lift.shift)))
    with pytest.raises(InvalidCertificate, match="tangent"):
        Lift(np.full(16, np.nan), found.lift.shift)


def test_a_lifted_proof_is_saved_and_verified(tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 10)), columns=[*"abcdefghxy"])
    data["y"] += data.x
    weights = rng.lognormal(sigma=1.5, size=200)
    fit = smf.wls("y ~ x + " + " + ".join("abcdefgh"), data, weights=weights).fit()
    ss.finite_sample_stability(fit, "x", effort=0.2, progress=False).to_json(
        tmp_path / "audit.json"
    )
    assert '"lift"' in (tmp_path / "audit.json").read_text()
    assert ss.StabilityResults.from_json(tmp_path / "audit.json").verify(fit)


def test_a_floor_is_found_against_most_of_the_groups():
    rng = np.random.default_rng(0)
    groups, levels = np.arange(3000) % 15, rng.integers(5, size=3000)
    X = np.column_stack([rng.normal(size=(3000, 6)), levels[:, None] == range(5)])
    y = 0.5 * X[:, 0] + rng.normal(size=3000)
    (condition,) = sign_target(y, X, groups=groups).conditions(15)
    assert quadratic_bound(condition, work=4e8)[0] >= 14


def test_a_move_that_pays_goes_first_and_one_that_fails_last():
    moves = Moves()
    first, *rest, last = moves.in_order(True, False, False)
    moves.record(first, paid=False)
    moves.record(last, paid=True)
    assert moves.in_order(True, False, False) == [last, *rest, first]
    assert Move("damping", 1)(Tuning(pairs=True)) == Tuning(pairs=True, damping=1, sparing=0)
