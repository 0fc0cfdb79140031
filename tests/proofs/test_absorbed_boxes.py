"""Boxes that start from a trap, on panels whose units and years can be emptied."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from designs import exact_sign
from problems import proved_units

from statsmodels_stability import StabilityResults
from statsmodels_stability.design.arrays import Partition
from statsmodels_stability.design.controls.span import Span
from statsmodels_stability.design.problem import Problem
from statsmodels_stability.proofs.allowance import Allowance, TooMuchWork
from statsmodels_stability.proofs.certificate import InvalidCertificate
from statsmodels_stability.proofs.claim import Claim
from statsmodels_stability.proofs.conclusions.sign import Sign
from statsmodels_stability.proofs.lower_bound import LowerBound
from statsmodels_stability.proofs.methods.absorbed_boxes import Region, enclose
from statsmodels_stability.search.lower.absorbed_boxes import (
    Enclosing,
    anchor_count,
    choose_frame,
    enclosing_cases,
    enclosing_steps,
)

KINDS = ("units alone", "years", "short year", "ties", "weights", "wild scales", "protected")
MOST = 4


def design(kind, seed):
    """The condition, and the raw `y, X, weights`. Some units have one, two or three rows."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    sizes = [1, 2, 3, 3, 4, 4, 6]
    units, grid = np.repeat(np.arange(len(sizes)), sizes), 1 if kind == "ties" else 64
    n, years = len(units), np.concatenate([np.arange(size) for size in sizes])
    x, noise, other = np.round(rng.normal(size=(3, n)) * grid) / grid
    dense = np.column_stack([years % 2, np.sign(other)])[:, : 1 + (seed % 3 == 0)]
    if kind == "units alone":
        dense = dense[:, :0]
    if kind == "short year":
        dense = 1.0 * (years == 3)[:, None]
    y = (-1) ** seed * 0.7 * x + dense.sum(axis=1) + units % 3 + noise
    weights = rng.choice([1, 2.25, 4], size=n) if kind == "weights" else np.ones(n)
    if kind == "wild scales":
        y, x, dense, weights = y * 2.0**26, x * 2.0**-26, dense * 2.0**20, 4.0 ** (units % 2 - 9)
    span = Span(dense, Partition(units), np.sqrt(weights))
    protected = rng.random(n) < 0.3 if kind == "protected" else None
    problem = Problem(y, x[:, None], None, span, protected=protected)
    X = np.column_stack([x, dense, units[:, None] == np.arange(len(sizes))])
    return Sign(problem).conditions(n)[0], y, X, weights


def overturning(condition, y, X, weights, size):
    """The sets of this size that overturn the sign. Any near call is settled exactly."""
    sets = np.array(list(itertools.combinations(np.flatnonzero(condition.problem.droppable), size)))
    basis, sign = condition.problem.controls.basis.dense_vectors(), exact_sign(y, X, weights)
    x, r = condition.left[:, 0], condition.right[:, 0]
    kept = np.eye(size) - basis[sets] @ basis[sets].transpose(0, 2, 1)
    lost = np.einsum("si,sij,sj->s", x[sets], np.linalg.pinv(kept, 1e-9, True), r[sets])
    start = sign(np.ones(len(y), dtype=bool))
    near = sets[lost > 0.95 * (x @ r)]
    return (s for s in near if sign(~np.isin(np.arange(len(y)), s)) != start)


def proved(condition):
    claim = Claim(condition)
    for _ in enclosing_steps(claim, condition, lambda: claim.units, lambda: MOST + 1):
        pass
    return claim


def outcome(steps):
    try:
        while True:
            next(steps)
    except StopIteration as stop:
        return stop.value


def kept_fit(condition, dropped):
    """The dense coefficients over the kept rows, and the residuals of all."""
    basis, y = condition.problem.controls.basis, condition.right[:, 0]
    columns, kept = basis.dense_vectors(), ~np.isin(np.arange(len(y)), dropped)
    fitted = np.linalg.lstsq(columns[kept], y[kept], rcond=1e-10)[0]
    return fitted[basis.block.count :], y - columns @ fitted


@pytest.mark.parametrize("kind", KINDS)
def test_no_smaller_set_overturns(kind):
    bounds = []
    for seed in range(8):
        condition, *raw = design(kind, seed)
        claim = proved(condition)
        bounds.append(claim.units)
        for size in range(1, claim.units):
            assert next(overturning(condition, *raw, size), None) is None
        for certificate in claim.certificates:
            assert proved_units(condition, certificate) == claim.units
    assert max(bounds) > (1 if kind == "short year" else 2)


@pytest.mark.parametrize("kind", KINDS)
def test_bounds_hold_for_every_set_even_if_it_empties_units_and_years(kind):
    for seed in range(2):
        condition = design(kind, seed)[0]
        frame, basis = choose_frame(condition, 6), condition.problem.controls.basis
        rng, rows = np.random.default_rng(seed), np.flatnonzero(condition.problem.droppable)
        sets = np.array(list(itertools.combinations(rows, MOST)))
        cells = basis.dense_vectors()[:, : basis.block.count][sets]
        inverse = np.linalg.pinv(np.eye(MOST) - cells @ cells.transpose(0, 2, 1), 1e-9, True)
        for width in (0, 0.05, 1):
            fitted = basis.vectors @ rng.normal(size=frame.width)
            region = Region(
                frame, frame.pulls @ fitted + width * rng.random(len(frame.pulls)), MOST
            )
            multipliers = rng.choice([0, 0.3, 5], size=len(frame.pulls))
            a = np.vstack([np.outer(multipliers, frame.x) - frame.pulls, frame.x])
            lost = np.einsum("dsi,sij,sj->ds", a[:, sets], inverse, (frame.y - fitted)[sets]).max(1)
            assert (lost[:-1] - multipliers * frame.margin <= region.most(multipliers)).all()
            assert lost[-1] <= region.reach() * frame.margin


@pytest.mark.parametrize("kind", ["years", "ties", "weights"])
def test_narrowed_traps_hold_every_overturning_set(kind):
    seen = 0
    for seed in range(12):
        condition, *raw = design(kind, seed)
        k, controls = proved(condition).units, condition.problem.controls.basis.vectors
        frame = choose_frame(condition, anchor_count(condition.problem, k))
        limits = np.full(len(frame.pulls), 20.0)
        trap = enclose(frame, limits, k)[0] if k <= MOST else None
        if trap:
            trap = outcome(Enclosing(condition, k).narrow(trap, k))
            for dropped in itertools.islice(overturning(condition, *raw, k), 10):
                seen += 1
                fitted = controls @ kept_fit(condition, dropped)[0]
                assert not trap.empty and (frame.pulls @ fitted <= trap.region.limits).all()
    assert seen


def test_a_year_that_can_be_emptied_has_no_trap():
    for seed in range(4):
        frame = choose_frame(design("short year", seed)[0], 6)
        for limit in (0.01, 1.0, 1000.0):
            assert enclose(frame, np.full(len(frame.pulls), limit), 3)[0] is None


def test_cases_on_chosen_rows_are_sound():
    bounds = []
    for kind, seed in itertools.product(["years", "weights"], range(3)):
        condition, *raw = design(kind, seed)
        bound = LowerBound(Sign(condition.problem))
        for _ in enclosing_cases(bound, [2, 20][: 1 + seed % 2], lambda: 1, lambda: MOST + 1):
            pass
        bounds.append(bound.units)
        for size in range(1, bound.units):
            assert next(overturning(condition, *raw, size), None) is None
    assert max(bounds) > 2


def exact_certificate():
    for seed in range(8):
        condition, *raw = design("years", seed)
        claim = proved(condition)
        if claim.units > 1 and next(overturning(condition, *raw, claim.units), None) is not None:
            return condition, claim.certificates[0]
    raise AssertionError("no bound was exact")


def test_an_inflated_bound_is_caught():
    condition, certificate = exact_certificate()
    for scale in (0, 0.1, 1, 10):
        inflated = replace(
            certificate, sizes=certificate.sizes + 1, limits=scale * certificate.limits
        )
        assert proved_units(condition, inflated) == 1


def test_malformed_certificates_are_refused():
    condition, good = exact_certificate()
    for change in (
        {"anchors": good.anchors + 100},
        {"anchors": good.anchors[:0]},
        {"corrections": np.append(good.corrections, 0)},
        {"limits": -good.limits},
        {"limits": good.limits * np.nan},
        {"sizes": good.sizes + 1000},
        {"sizes": good.sizes[:0]},
        {"sizes": np.array([1, 2]), "multipliers": np.ones((1, len(good.limits)))},
        {"sizes": np.array([1, 1]), "multipliers": -np.ones((1, len(good.limits)))},
    ):
        with pytest.raises(InvalidCertificate):
            proved_units(condition, replace(good, **change))
    with pytest.raises(TooMuchWork):
        proved_units(condition, good, Allowance(1.0))


@pytest.mark.parametrize("outlier", [False, True])
def test_an_audit_saves_and_verifies_a_trap(outlier, tmp_path):
    rng = np.random.default_rng(0)
    units, years = np.divmod(np.arange(300), 6)
    x, noise = rng.normal(size=(2, 300))
    X = np.column_stack([x, units[:, None] == np.arange(50), years[:, None] == np.arange(1, 6)])
    X = np.column_stack([X, np.r_[25, rng.normal(size=299)]]) if outlier else X
    results = sm.OLS(0.25 * x + noise, X).fit()
    results.finite_sample_stability(0).to_json(tmp_path / "audit.json")
    assert "absorbed boxes" in (tmp_path / "audit.json").read_text()
    assert outlier == ('"steps"' in (tmp_path / "audit.json").read_text())
    report = StabilityResults.from_json(tmp_path / "audit.json").verify(results)
    assert report and report.complete
