"""The certificate that covers weak directions by cones, alone and in an audit."""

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
from statsmodels_stability.proofs.claim import Claim
from statsmodels_stability.proofs.lemmas.cover import Cover
from statsmodels_stability.proofs.lemmas.floor import checked_floor
from statsmodels_stability.proofs.lemmas.layout import enlarged
from statsmodels_stability.proofs.lemmas.polarisation import halves
from statsmodels_stability.proofs.methods.weak_direction_cones import Split, canonical
from statsmodels_stability.search.lower.weak_direction_cones import Recipes, weak_steps, weakest

KINDS = ["plain", "weighted", "rare dummy", "groups", "nested effects", "wild"]
NONE = np.zeros(0, dtype=np.intp)


def design(kind, seed, n=16, others=1, effect=2.0):
    """Outcome, design, weights and groups. A few rows hold most of two controls' variation."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    groups = np.arange(3 * n) // 3 if kind in ("groups", "nested effects") else None
    n = n if groups is None else 3 * n
    x = rng.choice([-1, 1], n) + 0.2 * rng.normal(size=n)
    controls = [np.exp(0.9 * rng.normal(size=(n, 2))), rng.uniform(size=(n, others))]
    controls.append(
        groups[:, None] == np.unique(groups) if kind == "nested effects" else np.ones(n)
    )
    if kind == "rare dummy":
        controls.append(np.arange(n) < 3)
    X, y = np.column_stack([x, *controls]), effect * x + rng.normal(size=n)
    weights = rng.uniform(0.5, 2, n) if kind in ("weighted", "wild") else None
    if kind == "wild":
        y, X, weights = y * 1e-40, X * 10.0 ** rng.integers(-30, 30, X.shape[1]), 1e20 * weights
    return y, X, weights, groups


def covers(kind, seed):
    """The condition, its frame, and a certificate for each `k` until one fails."""
    y, *rest = design(kind, seed)
    condition = sign_target(y, *rest).conditions(len(y))[0]
    cells = enlarged(condition.problem, int(kind == "rare dummy"))
    weak = weakest(condition.problem, canonical(cells.basis.vectors), 3)[0][: 1 + seed % 2]
    weak = weak.astype(np.float32)
    frame = Split(condition, cells, weak, (1.0, 0.8, 1.3)[seed % 3])
    cover, found = Recipes(frame, weak), []

    def steps():
        while certificate := (yield from cover.attempt(len(found) + 1)):
            found.append(certificate)

    finished(steps())
    return condition, frame, found


def kept_squares(columns, vector, kept):
    """The residual sum of squares under each row of `kept`."""
    axes, lengths, _ = np.linalg.svd(columns * kept[:, :, None], full_matrices=False)
    explained = np.einsum("sij,si->sj", axes, kept * vector) * (lengths > 1e-9)
    return kept @ vector**2 - (explained**2).sum(axis=1)


@pytest.mark.parametrize("kind", KINDS)
def test_bounds_and_norms_hold_against_enumeration(kind):
    proved = 0
    for seed in range(4):
        condition, frame, found = covers(kind, seed)
        if not found:
            continue
        proved, certificate, problem = proved + 1, found[-1], condition.problem
        k, (y, X, weights, groups) = certificate.units, design(kind, seed)
        assert check(condition, certificate)[0] == k + 1
        labels = np.arange(len(y)) if groups is None else groups
        assert sign_truth(exact_sign(y, X, weights), labels, min(k, 2)) is None

        sets = itertools.combinations(range(problem.n_units), k)
        kept = np.array([~np.isin(labels, s) for s in itertools.islice(sets, 3000)], dtype=float)
        sides = np.hstack([condition.left, condition.right])
        p, q = halves(sides, frame.scale)
        controls = problem.controls.basis.dense_vectors()
        squares = kept_squares(controls, q, kept)
        assert (kept_squares(controls, p, kept) > squares).all()

        fan, floor = (
            Cover(1 + len(certificate.weak)),
            checked_floor(frame.layout, certificate.floor, k),
        )
        for edge in certificate.splits:
            fan.split(*edge)
        p = frame.whole.layout.basis.residual(p[:, None])[:, 0]
        for z, recipe in list(zip(fan.generators, certificate.recipes, strict=True))[:6]:
            tilted = z[0] * p + frame.length * frame.weak @ z[1:]
            left = kept_squares(frame.layout.basis.dense_vectors(), tilted, kept)
            true = 1 - (left - z[0] ** 2 * squares).min() / frame.length**2
            assert true <= frame.norm(floor, certificate.floor, k, z, recipe) ** 2
    assert proved


@pytest.mark.parametrize("n_weak", [1, 2])
def test_the_cones_cover_the_half_space(n_weak):
    rng, fan = np.random.default_rng(n_weak), Cover(1 + n_weak)
    for _ in range(30):
        fan.split(*rng.choice(rng.choice(fan.cones), 2, replace=False))
    points = rng.normal(size=(n_weak + 1, 500))
    points[0] = np.abs(points[0])
    weights = np.linalg.inv(np.array(fan.generators)[fan.cones].transpose(0, 2, 1)) @ points
    assert (weights.min(axis=1).max(axis=0) >= 0).all()


def test_a_basis_is_the_same_however_it_was_turned():
    rng = np.random.default_rng(0)
    vectors, turn = (np.linalg.qr(rng.normal(size=(n, 5)))[0] for n in (40, 5))
    assert np.allclose(canonical(vectors), canonical(vectors @ turn))


def test_an_inflated_bound_is_caught():
    y, X, _, _ = design("plain", 1)
    condition, _, found = covers("plain", 1)
    certificate = found[-1]
    # With no more rows left than controls, nothing is identified.
    inflated = replace(certificate, units=len(y) - X.shape[1] + 1)
    assert check(condition, inflated)[0] == 1
    assert check(condition, replace(certificate, units=certificate.units + 1))[0] == 1
    assert (
        check(condition, replace(certificate, floor=replace(certificate.floor, share=0.0)))[0] == 1
    )
    count = len(Cover(1 + len(certificate.weak)).generators)
    unsplit = replace(
        certificate, splits=certificate.splits[:0], recipes=certificate.recipes[:count]
    )
    assert check(condition, unsplit)[0] == 1


def test_a_damaged_certificate_is_refused():
    condition, _, (*_, certificate) = covers("plain", 1)
    for change in [
        {"units": 16},
        {"weak": certificate.weak[:, 1:]},
        {"weak": certificate.weak[:0]},
        {"spared": np.array([16])},
        {"recipes": certificate.recipes[1:]},
        {"recipes": certificate.recipes * np.nan},
        {"splits": 0 * certificate.splits},
        {"splits": certificate.splits + 10**6},
    ]:
        with pytest.raises(InvalidCertificate):
            check(condition, replace(certificate, **change))
    with pytest.raises(TooMuchWork):
        check(condition, certificate, Allowance(1e3))


def test_it_beats_the_quadratic_certificate():
    y, *rest = design("plain", 0, n=600, others=5, effect=0.7)
    claim = Claim(sign_target(y, *rest).conditions(len(y))[0])
    plain = quadratic_bound(claim.condition, 3e8)[0]
    finished(
        weak_steps(
            claim, claim.condition, lambda: max(plain, claim.units), lambda: plain + 5, claim.offer
        )
    )
    assert claim.units > plain


def test_an_audit_uses_it_and_verifies_from_a_file(tmp_path):
    y, X, _, _ = design("plain", 0, n=600, others=5, effect=0.7)
    results = sm.OLS(y, X).fit()
    audit = finite_sample_stability(results, "x1", effort=0.4)
    assert audit["x1"].lower_method == "weak-direction cones"
    audit.to_json(tmp_path / "audit.json")
    report = StabilityResults.from_json(tmp_path / "audit.json").verify(results)
    assert report and list(report.summary_frame().checked_lower) == [audit["x1"].lower]
