"""The certificate for two crossed blocks of fixed effects, and each of its steps, alone."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from designs import exact_sign, sign_truth
from problems import check, finished, quadratic_bound, sign_target

from statsmodels_stability import StabilityResults, finite_sample_stability
from statsmodels_stability.proofs.allowance import Allowance, TooMuchWork
from statsmodels_stability.proofs.certificate import InvalidCertificate
from statsmodels_stability.proofs.lemmas.cover import Cover
from statsmodels_stability.proofs.methods.two_way_cones.certificate import Losses
from statsmodels_stability.proofs.methods.two_way_cones.floor import Crossed, crossing_of, shares
from statsmodels_stability.proofs.proof import Proof
from statsmodels_stability.results.saving.proof_format import decode_proof, encode_proof
from statsmodels_stability.search.lower.two_way_cones import TwoWayRefinement

KINDS = ["balanced", "short panel", "short period", "both", "weighted", "wild"]


def crossed(kind, seed, n_panels=9, n_periods=3, others=1, effect=1.0):
    """Outcome, design and weights. A short panel or period has two rows, so it can be emptied."""
    rng = np.random.default_rng(seed)
    panel, period = np.divmod(np.arange(n_panels * n_periods), n_periods)
    if kind not in ("balanced", "short period"):
        panel, period = panel[1:], period[1:]
        keep = (panel > 0) | (period < 3)
        panel, period = panel[keep], period[keep]
    if kind not in ("balanced", "short panel"):
        panel, period = np.r_[panel, 1, 2], np.r_[period, n_periods, n_periods]
    n = len(panel)
    controls = rng.standard_t(3, (n, others))
    x = rng.choice([-1, 1], n) + 0.3 * rng.normal(size=n) + controls.sum(axis=1)
    y = effect * x + rng.normal(size=n) + panel - period + controls.sum(axis=1)
    dummies = [
        panel[:, None] == np.arange(n_panels),
        period[:, None] == 1 + np.arange(period.max()),
    ]
    X = np.column_stack([x, controls, *dummies])
    weights = rng.uniform(0.5, 2, n) if kind in ("weighted", "wild") else None
    if kind == "wild":
        y, X = y * 1e-40, X * 10.0 ** rng.integers(-30, 30, X.shape[1])
        weights = 1e20 * weights * np.where(np.arange(n) == 7, 1e-6, 1)
    return y, X, weights


def condition_of(y, X, weights):
    return sign_target(y, X, weights).conditions(len(y))[0]


def searched(condition, goal=10**6):
    search = TwoWayRefinement(condition, crossing_of(condition.problem), lambda: goal, lambda: 1)
    finished(search.steps())
    return search.certificate


def kept_squares(columns, vector, kept):
    """The residual sum of squares under each row of `kept`."""
    axes, lengths, _ = np.linalg.svd(columns * kept[:, :, None], full_matrices=False)
    explained = np.einsum("sij,si->sj", axes, kept * vector) * (lengths > 1e-9)
    return kept @ vector**2 - (explained**2).sum(axis=1)


def removals(crossing, k, rng):
    """Every set of `k` rows within one panel and one period, and some others."""
    n, sets = len(crossing.root), []
    for panel, period in [(0, crossing.periods.count - 1), (1, 0), (2, 1)]:
        rows = np.union1d(crossing.panels.rows(panel), crossing.periods.rows(period))
        sets += itertools.combinations(rows, min(k, len(rows)))
    sets += [rng.choice(n, rng.integers(k + 1), replace=False) for _ in range(100)]
    return np.array([~np.isin(np.arange(n), rows) for rows in sets], dtype=float)


@pytest.mark.parametrize("kind", KINDS)
def test_the_loss_at_a_generator_is_bounded_whatever_its_price_and_shift(kind):
    rng, checked = np.random.default_rng(0), 0
    for seed, (k, cap) in enumerate([(1, 0.3), (2, 0.1), (2, 0.3), (3, 0.1), (3, 0.2)]):
        condition = condition_of(*crossed(kind, seed, n_panels=12, n_periods=6))
        crossing = crossing_of(condition.problem)
        if not (floor := shares(crossing, Crossed(k, 0.05, 0.02, cap))):
            continue
        losses, kept = Losses(condition, crossing, floor, 1.2), removals(crossing, k, rng)
        blocks = [
            c.codes[:, None] == np.arange(c.count) for c in (crossing.panels, crossing.periods)
        ]
        blocks = np.hstack(blocks) * (crossing.root / crossing.root.max())[:, None]
        of_q = kept_squares(np.hstack([blocks, crossing.others]), losses.q, kept)
        for angle in (0.0, 0.6, -np.pi / 2):
            z = np.array([np.cos(angle), np.sin(angle)])
            true = 1 - kept_squares(blocks, losses.axes @ z, kept) + z[0] ** 2 * of_q
            for price in (0.0, 0.03, 0.1, 0.3):
                base = losses.at(z, price, 0.01 * rng.normal(size=crossing.shifts.shape[1])).base
                assert (true <= base + price * (1 - kept).sum(axis=1)).all()
        checked += 1
    assert checked >= 2


@pytest.mark.parametrize("kind", KINDS)
def test_never_exceeds_the_truth(kind):
    bounds = []
    for seed in range(4):
        y, X, weights = crossed(kind, seed, n_periods=4, others=seed % 3, effect=0.5 + seed)
        condition = condition_of(y, X, weights)
        certificate = searched(condition, goal=3)
        bounds.append(check(condition, certificate)[0] if certificate else 1)
        assert sign_truth(exact_sign(y, X, weights), np.arange(len(y)), bounds[-1] - 1) is None
    assert max(bounds) > 1


def test_an_inflated_bound_is_caught():
    for seed in range(20):
        y, X, weights = crossed("balanced", seed, n_periods=4, others=0, effect=0.25)
        condition = condition_of(y, X, weights)
        certificate = searched(condition, goal=2)
        if certificate and sign_truth(exact_sign(y, X), np.arange(len(y)), 2) == 2:
            inflated = replace(
                certificate, units=2, crossed=replace(certificate.crossed, horizon=2)
            )
            assert (check(condition, certificate)[0], check(condition, inflated)[0]) == (2, 1)
            return
    pytest.fail("no design met its bound")


@pytest.mark.parametrize("n_others", [1, 2, 3])
def test_cones_hold_only_for_a_form_below_the_identity(n_others):
    rng, cover = np.random.default_rng(n_others), Cover(1 + n_others)
    for _ in range(150):
        corners = cover.generators[cover.cones]
        cosines = corners @ corners.transpose(0, 2, 1)
        cone, first, second = np.unravel_index(cosines.argmin(), cosines.shape)
        cover.split(cover.cones[cone, first], cover.cones[cone, second])
    for _ in range(20):
        axes = np.linalg.qr(rng.normal(size=(1 + n_others, 1 + n_others)))[0]
        losses = (cover.generators @ axes) ** 2 @ np.r_[1.0, rng.uniform(0, 1, n_others)]
        assert not cover.holds(np.sqrt(losses)).all()
        assert cover.holds(np.sqrt(0.7 * losses)).all()
    assert not cover.holds(np.full(len(cover.generators), np.nan)).any()


@pytest.fixture(scope="module")
def long_panel():
    condition = condition_of(*crossed("balanced", 0, n_panels=20, n_periods=15, effect=1.5))
    return condition, searched(condition)


def test_goes_past_the_size_of_a_period_and_survives_saving(long_panel):
    condition, certificate = long_panel
    ((saved,),) = decode_proof(encode_proof(Proof(conditions=((certificate,),)))).conditions
    assert check(condition, saved)[0] > max(20, quadratic_bound(condition)[0])


def test_a_damaged_certificate_is_refused(long_panel):
    condition, certificate = long_panel
    assert check(condition, replace(certificate, prices=0 * certificate.prices))[0] == 1
    for change in [
        {"units": certificate.crossed.horizon + 1},
        {"prices": -certificate.prices},
        {"prices": certificate.prices[1:]},
        {"shifts": certificate.shifts * np.nan},
        {"splits": 0 * certificate.splits},
        {"splits": certificate.splits + 10**6},
    ]:
        with pytest.raises(InvalidCertificate):
            check(condition, replace(certificate, **change))
    with pytest.raises(InvalidCertificate):
        check(condition_of(*crossed("balanced", 0, n_periods=2)), certificate)
    with pytest.raises(TooMuchWork):
        check(condition, certificate, Allowance(1e3))


@pytest.mark.parametrize("others", [0, 2])
def test_an_audit_uses_it_and_verifies_from_a_file(others, tmp_path):
    y, X, _ = crossed("balanced", 0, n_panels=20, n_periods=15, others=others, effect=1.5)
    results = sm.OLS(y, X).fit()
    audit = finite_sample_stability(results, "x1", effort=0.4)
    assert audit["x1"].lower_method == "two-way cones"
    audit.to_json(tmp_path / "audit.json")
    report = StabilityResults.from_json(tmp_path / "audit.json").verify(results)
    assert report and list(report.summary_frame().checked_lower) == [audit["x1"].lower]
