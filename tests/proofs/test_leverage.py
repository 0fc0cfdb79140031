"""Sparse effects and the leverage certificate, against dummies written out and enumeration."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from problems import check, concluding

from statsmodels_stability import StabilityResults, finite_sample_range, finite_sample_stability
from statsmodels_stability.design.arrays import Partition
from statsmodels_stability.design.controls import effects, network
from statsmodels_stability.design.controls.crossed import CrossedSpan
from statsmodels_stability.design.controls.span import Span
from statsmodels_stability.design.problem import Problem
from statsmodels_stability.design.subsamples.hat_updates import HatUpdates
from statsmodels_stability.proofs.certificate import InvalidCertificate
from statsmodels_stability.proofs.conclusions.sign import Sign
from statsmodels_stability.proofs.conditions import Penalised, RobustTest
from statsmodels_stability.proofs.lemmas import repair as repairing
from statsmodels_stability.proofs.lemmas.repair import Repair
from statsmodels_stability.proofs.lemmas.stages import Stages
from statsmodels_stability.proofs.methods.leverage import ClusterScores, Harm, Leverage, Moves
from statsmodels_stability.proofs.methods.scip import Scip
from statsmodels_stability.search.upper.sweep import Sweep
from statsmodels_stability.support.settings import Settings

KINDS = ["two sets", "three sets", "components", "cascade", "weighted", "duplicates", "wild"]
UNITS = ["rows", "groups", "a level", "protected"]


@pytest.fixture(autouse=True)
def always_sparse(monkeypatch):
    monkeypatch.setattr(effects, "_FEW_LEVELS", 0)
    monkeypatch.setattr(effects, "_SOME_LEVELS", 0)
    monkeypatch.setattr(effects, "_LITTLE_WORK", 0)
    monkeypatch.setattr(network, "_BATCH_LEVELS", 3)


def frame(kind, seed, n=36, slope=1.0):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    a, b, c = rng.integers(6, size=n), rng.integers(4, size=n), rng.integers(3, size=n)
    if kind == "components":
        b = b % 2 + 2 * (a % 3)
    if kind == "cascade":  # A chain of levels, each held by the next alone.
        a[:5], b[:5] = [0, 6, 6, 7, 7], [4, 4, 5, 5, 6]
    x, z, noise = rng.standard_t(5, size=(3, n))
    weights = np.exp(rng.normal(size=n) * {"weighted": 1, "wild": 3}.get(kind, 0))
    z = z * 1e6 + 1e7 if kind == "wild" else z * (np.arange(n) < (3 if seed % 3 == 0 else n))
    data = pd.DataFrame({"y": slope * x + noise + b, "x": x, "z": z, "a": a, "b": b, "c": c})
    data = data.assign(w=weights, g=np.arange(n) // 3)
    if kind == "duplicates":
        data.iloc[1::4] = data.iloc[::4][: len(data.iloc[1::4])].to_numpy()
    return data, ["a", "b", "c"] if kind == "three sets" else ["a", "b"]


def problem_of(kind, seed, units):
    data, sets = frame(kind, seed)
    root = np.sqrt(data.w.to_numpy())
    span = effects.Effects(data[sets].to_numpy(int)).span(data[["z"]].to_numpy(), root)
    assert isinstance(span, CrossedSpan)
    labels = {"groups": data.g, "a level": data.b}.get(units)
    groups = None if labels is None else Partition.from_labels(labels.to_numpy(int))
    protected = np.arange(len(data)) % 3 == 0 if units == "protected" else None
    columns = np.hstack(
        [*(pd.get_dummies(data[s]) for s in sets), data[["z"]] / data.z.abs().max()]
    )
    problem = Problem(data.y.to_numpy(), data[["x"]].to_numpy(), None, span, 0.0, groups, protected)
    return problem, columns.astype(float) * root[:, None]


def plain_problem(kind, seed, units):
    """The same data with dense dummies, beside a whole block, part of one, or none."""
    problem, _ = problem_of(kind, seed, units)
    span = problem.controls
    second, codes = span.network.others[0].codes, span.block.codes
    dense = np.c_[span.dense / np.abs(span.dense).max(), second[:, None] == np.unique(second)]
    block = [span.block, Partition.from_labels(np.where(codes > 1, codes, -1)), None][seed % 3]
    plain = Span(dense, block, span.root)
    return replace(problem, controls=plain), plain.columns() * span.root[:, None]


def removals(problem, k, most=150):
    units = np.flatnonzero(problem.droppable)
    sets = [s for size in range(1, k + 1) for s in itertools.combinations(units, size)]
    chosen = np.random.default_rng(k).permutation(len(sets))[:most]
    return [np.array(sets[index]) for index in chosen]


def kept_residuals(problem, columns, vectors, dropped):
    kept = problem.per_row(problem.kept(dropped))[:, None]
    fitted = np.linalg.lstsq(kept * columns, kept * vectors, rcond=1e-11)[0]
    return kept * (vectors - columns @ fitted)


def value_of(priced, dropped):
    return priced.constant + np.sum(priced.prices[dropped])


@pytest.mark.parametrize("kind", KINDS)
def test_sparse_effects_match_their_dummies(kind):
    problem, columns = problem_of(kind, 1, "rows")
    basis = problem.controls.basis
    assert basis.leverage() == pytest.approx(np.diag(columns @ np.linalg.pinv(columns)), abs=1e-7)
    for dropped in [np.arange(3), np.arange(1, 30, 2), np.flatnonzero(columns[:, 0])]:
        kept = problem.kept(dropped)
        after = problem.controls.reweighted(kept)
        assert after.rank == np.linalg.matrix_rank(kept[:, None] * columns, 1e-9)
        expected = kept_residuals(problem, columns, problem.variables, dropped)
        assert after.residual(kept[:, None] * problem.variables) == pytest.approx(
            expected, abs=1e-8
        )
    sweep = Sweep.without(problem, np.array([8, 20])).toggled(11).toggled(8)
    expected = kept_residuals(problem, columns, problem.variables, np.array([11, 20]))
    assert sweep.moments == pytest.approx(expected.T @ expected, abs=1e-7)


def hidden_dependency(seed):
    """Without the last two rows, two levels of one set add up to two of another, of one size."""
    rng = np.random.default_rng(seed)
    copies, n = rng.integers(1, 4), rng.integers(45, 60)
    b = np.r_[np.tile([0, 1, 0, 1], copies), rng.integers(2, 11, n), 0, 0]
    c = np.r_[np.tile([0, 1, 1, 0], copies), rng.integers(2, 10, n), 2, 2]
    return np.c_[rng.integers(12, size=len(b)), (b + 5) % 11, (c + 4) % 10]


@pytest.mark.parametrize("sets", [[0, 1, 2], [1, 2]])
def test_a_dependency_that_a_removal_makes_lowers_the_rank(sets):
    for seed in range(150):
        codes = hidden_dependency(seed)[:, sets]
        n, dummies = len(codes), 1.0 * np.hstack([pd.get_dummies(own) for own in codes.T])
        span = effects.Effects(codes).span(np.zeros((n, 0)), np.ones(n))
        found = span.reweighted(1.0 * (np.arange(n) < n - 2))
        assert found.rank == np.linalg.matrix_rank(dummies[:-2])


def test_a_condition_shows_a_null_vector_that_lapack_does_not_probe():
    for seed in (9, 10, 94, 136):
        n = len(codes := hidden_dependency(seed))
        basis = effects.Effects(codes).span(np.zeros((n, 0)), np.ones(n)).basis
        ((gram, masses),) = basis.network.grams(1.0 * (np.arange(n) < n - 2))
        assert network._factorised(gram, masses, basis.fitting._spanning[0])[1] < 1e-12


@pytest.mark.parametrize("build", [problem_of, plain_problem])
@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("kind", KINDS)
def test_prices_cover_every_loss(kind, units, build):
    tightest = 0.0
    for seed, k in enumerate([1, 2, 3]):
        problem, columns = build(kind, seed, units)
        spared = np.array([0, 7][: seed % 3], dtype=np.intp)
        stages = Stages(problem, spared)
        priced = Repair(stages, k).loss(stages.paired(problem.variables[:, :1]))
        for dropped in removals(problem, k):
            lost = 1 - np.sum(
                kept_residuals(problem, columns, problem.variables[:, :1], dropped) ** 2
            )
            assert lost <= value_of(priced, dropped)
            tightest = max(tightest, lost / value_of(priced, dropped))
    assert tightest > 0.2, "so prices that were much too low would be caught"


def roomy_problem(kind, seed, units):
    """Enough rows a level that `φ` stays below 1, with outliers in one variable at a time."""
    data, sets = frame(kind, seed, n=120)
    data.loc[::17, "y"] *= 8
    data.loc[3::19, "x"] *= 8
    data["x"] *= 3.0 ** (data.a % 3)
    root = np.sqrt(data.w.to_numpy())
    span = effects.Effects(data[sets].to_numpy(int)).span(data[["z"]].to_numpy(), root)
    labels = {"groups": data.g, "a level": data.b}.get(units)
    groups = None if labels is None else Partition.from_labels(labels.to_numpy(int))
    protected = np.arange(len(data)) % 3 == 0 if units == "protected" else None
    problem = Problem(data.y.to_numpy(), data[["x"]].to_numpy(), None, span, 0.0, groups, protected)
    columns = span.columns() * root[:, None]
    return problem, columns / np.linalg.norm(columns, axis=0)


def dearest(problem, priced, k):
    """Every set among the units of highest price, where a bound is most likely to be tight."""
    units = [u for u in np.argsort(-priced.prices) if problem.droppable[u]][:5]
    return [np.array(s) for size in range(1, k + 1) for s in itertools.combinations(units, size)]


@pytest.mark.parametrize("build", [problem_of, plain_problem, roomy_problem])
@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("kind", KINDS)
def test_prices_cover_every_shift_and_difference(kind, units, build):
    for seed, k in enumerate([1, 3, 2]):
        problem, columns = build(kind, seed, units)
        stages = Stages(problem, np.array([0, 7][: seed % 3], dtype=np.intp))
        sides = problem.variables @ np.array([[1.0, 1.0], [0.7, -0.7]])
        repair, pair = Repair(stages, k), stages.paired(sides)
        difference = repair.difference(pair[..., 0], sides[:, 1])
        one, both = repair.shift(pair[..., :1]), repair.shift(pair)
        for dropped in removals(problem, k, 40) + dearest(problem, one, k):
            after = kept_residuals(problem, columns, sides, dropped)
            moves = (after - sides)[problem.per_row(problem.kept(dropped)) > 0] ** 2
            assert after[:, 1] @ after[:, 1] - after[:, 0] @ after[:, 0] <= value_of(
                difference, dropped
            )
            assert moves[:, 0].sum() <= value_of(one, dropped)
            assert moves.sum() <= value_of(both, dropped)


@pytest.mark.parametrize("n_sets", [1, 2])
@pytest.mark.parametrize("seed", range(8))
def test_differences_are_covered_in_blocks_so_small_that_the_prices_are_tight(seed, n_sets):
    rng, rows, size = np.random.default_rng(seed), np.arange(12), 2 + seed % 2
    cells, root = Partition(rows // size), np.exp(rng.normal(size=12) * (seed > 5))
    span = Span(np.zeros((12, 0)), cells, root)
    if n_sets == 2:
        levels = Partition(rows % size + size * (rows // (2 * size)))
        span = CrossedSpan(span.dense, network.Network(cells, [levels]), root)
    y, x = rng.standard_t(2, size=(2, 12))
    problem, columns = Problem(y, x[:, None], None, span), span.columns() * root[:, None]
    sides = problem.variables @ np.array([[1.0, 1.0], [1.0, -1.0]])
    for spared, k in itertools.product([[], [0], [7]], [1, 2]):
        stages = Stages(problem, np.array(spared, dtype=np.intp))
        priced = Repair(stages, k).difference(stages.paired(sides)[..., 0], sides[:, 1])
        for dropped in removals(problem, k):
            p, q = kept_residuals(problem, columns, sides, dropped).T
            assert q @ q - p @ p <= value_of(priced, dropped)


@pytest.mark.parametrize("units", ["groups", "a level"])
@pytest.mark.parametrize("kind", KINDS)
def test_eigenvalues_and_pulls_match_a_dense_basis(kind, units):
    problem, _ = problem_of(kind, 2, units)
    stages = Stages(problem, np.array([5]))
    vectors, root = stages.fitting.vectors(np.arange(36)), stages.basis.root
    z = stages.paired(problem.variables[:, :1])[1, :, 0]
    cells, pulls = stages.network.block, stages.further_pulls(z)
    sums = problem.per_unit(z[:, None] * stages.basis.vectors)
    assert stages.dense_pulls(z) == pytest.approx(np.linalg.norm(sums, axis=1), abs=1e-4)
    for cell in range(cells.count):
        own = vectors[cells.rows(cell)]
        assert stages.fitting.cell_ceilings[cell] == pytest.approx(
            np.linalg.norm(own @ own.T), abs=1e-8
        )
    for atom, top in enumerate(stages.further_by_atom):
        rows = stages.components.codes == atom
        own, weights = vectors[rows], root[rows]
        assert pulls[atom] == pytest.approx(np.linalg.norm(z[rows] @ own), abs=1e-4)
        if stages._nested:
            levels = stages._nested.codes[rows]
            dummies = weights[:, None] * (levels[:, None] == np.unique(levels))
            own = own - dummies @ np.linalg.pinv(dummies) @ own
        assert top == pytest.approx(np.linalg.norm(own, 2) ** 2, abs=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_the_harm_to_a_penalised_product_is_bounded(kind):
    problem, columns = plain_problem(kind, 0, "rows")
    y, x = problem.variables.T
    penalty = problem.controls.basis.residual(np.sin(np.arange(36.0))[:, None])[:, 0] / 9
    condition = Penalised(problem, x[:, None], y[:, None], penalty, problem.rounding)
    harm = Harm(condition, Stages(problem, np.array([4]))).against(2)(1.3)
    for dropped in removals(problem, 2):
        a, b, c = kept_residuals(problem, columns, np.c_[x, y, penalty], dropped).T
        assert c @ c - a @ b <= value_of(harm, dropped)


def fixed_factors(count, k, losing):
    return [2.0, 1.5, 1.0][:count]


def true_harm(test, columns, dropped):
    problem, vectors = test.problem, np.c_[test.influence, test.errors, test.outcome]
    a, e, y = kept_residuals(problem, columns, vectors, dropped).T
    e = e - a * (a @ e) / (a @ a) * bool(test.regressor.size)
    lengths = np.array([np.sum((c.total(a * e) if c else a * e) ** 2) for c in test.clusters])
    squares, ours = np.square(test.factors(1, True)) * lengths, np.array(test.supporting)
    longer = np.sqrt(squares[ours].sum() + (test.role == "supports") * (a @ y) ** 2)
    shorter = np.sqrt(squares[~ours].sum() + (test.role == "opposes") * (a @ y) ** 2)
    return shorter - longer - (test.role == "adds") * (a @ y)


@pytest.mark.parametrize("role", ["supports", "adds", "opposes"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_harm_to_a_test_is_bounded_on_every_set(kind, role):
    gaps = []
    for seed in range(6):
        problem, columns = (plain_problem if seed % 4 > 1 else problem_of)(
            kind, seed, UNITS[seed % 4]
        )
        y, x = problem.variables.T
        rows = np.arange(len(y))
        clusters = [[None], [Partition(rows % 5)], [Partition(rows // m) for m in (6, 9, 3)]][
            seed % 3
        ]
        supporting = [adds == (role != "supports") for adds in (True, True, False)][: len(clusters)]
        regressor = x[:, None][:, : seed % 5 != 4]
        factors = partial(fixed_factors, len(clusters))
        vectors = regressor, x, y - (x @ y) * x, y
        test = RobustTest(
            problem, *vectors, clusters, supporting, role, factors, 0, problem.rounding
        )
        k = 1 + (seed > 3)
        harm = Harm(test, Stages(problem, rows[: seed % 2])).against(k)(0.8)
        gaps += [value_of(harm, s) - true_harm(test, columns, s) for s in removals(problem, k, 40)]
    assert 0 <= min(gaps) < np.inf


@pytest.mark.parametrize("units", ["rows", "groups", "protected"])
@pytest.mark.parametrize("kind", KINDS)
def test_effects_within_clusters_change_the_scores_by_a_product_alone(kind, units):
    for seed, k in enumerate([1, 2, 3]):
        problem, columns = (problem_of, roomy_problem, plain_problem)[seed](kind, seed, units)
        stages, (y, x) = Stages(problem, np.zeros(0, dtype=np.intp)), problem.variables.T
        if not stages.cells:
            continue
        is_split = kind == "components" and stages.further is not None
        blocks = (stages.components if is_split else stages.cells).groups
        clusters = Partition.from_labels(blocks.codes + 1)
        nested = stages.steps_within([clusters])
        assert nested == 1 + is_split and not stages.steps_within([clusters, None])
        vectors, factors = (x[:, None], x, y - (x @ y) * x, y), partial(fixed_factors, 1)
        test = RobustTest(
            problem, *vectors, [clusters], [False], "supports", factors, 0, problem.rounding
        )
        harm = Harm(test, stages).against(k)(1.0)
        for dropped in removals(problem, k, 60):
            assert true_harm(test, columns, dropped) <= value_of(harm, dropped)


@pytest.mark.parametrize("n_sets", [1, 2])
@pytest.mark.parametrize("seed", range(6))
def test_the_change_in_nested_scores_is_covered_and_nearly_reached(seed, n_sets):
    rng, rows, size = np.random.default_rng(seed), np.arange(48), 2 + seed % 2
    cells, clusters, root = Partition(rows // size), Partition(rows // 12), np.ones(48)
    span = Span(rng.normal(size=(48, seed // 4)), cells, root)
    if n_sets == 2:
        levels = Partition(rows % size + size * clusters.codes)
        span = CrossedSpan(span.dense, network.Network(cells, [levels]), root)
    problem = Problem(rng.normal(size=48), rng.normal(size=(48, 1)), None, span)
    stages, (r, a) = Stages(problem, rows[:0]), problem.variables.T
    test = RobustTest(
        problem, a[:, None][:, :0], a, r, r, [clusters], [False], "adds", None, 0, 0.0
    )
    repair, pairs = Repair(stages, 1), [stages.paired(side[:, None]) for side in (a, r)]
    moves = Moves(test, pairs, repair, 1e-9, stages.steps_within([clusters]))
    change, shares = ClusterScores(test, stages, clusters).change(repair, moves), []
    for dropped in rows[:, None]:
        after = kept_residuals(problem, span.columns(), np.c_[a, r], dropped)
        moved = clusters.total(after.prod(axis=1) - a * r)
        shares.append(moved @ moved / value_of(change, dropped))
    assert moves.nested == n_sets and 0.15 < max(shares) <= 1


def test_an_inflated_bound_is_caught_and_other_checkers_refuse():
    data, sets = frame("two sets", 1, n=120, slope=0.45)
    span = effects.Effects(data[sets].to_numpy(int)).span(data[["z"]].to_numpy(), np.ones(120))
    sign = Sign(Problem(data.y.to_numpy(), data[["x"]].to_numpy(), None, span))
    (condition,), certificate = sign.conditions(120), Leverage(2, np.zeros(0, dtype=np.intp), 1.0)
    assert check(condition, certificate).units == 3
    order = np.argsort(-condition.left[:, 0] * condition.right[:, 0])
    enough = next(k for k in range(1, 120) if sign.verdict(order[:k]))
    assert check(condition, replace(certificate, units=enough)).units == 1
    with pytest.raises(InvalidCertificate, match="these effects"):
        check(condition, Scip(2))
    with pytest.raises(InvalidCertificate, match="spared"):
        check(condition, replace(certificate, spared=np.array([120])))


@pytest.mark.parametrize("target", ["sign", "significance"])
@pytest.mark.parametrize("seed", range(8))
def test_audits_never_pass_the_truth(seed, target, tmp_path):
    pf = pytest.importorskip("pyfixest")
    kind = KINDS[seed % 6]
    data, sets = frame(kind, seed, n=48, slope=[0.25, 0.6][seed % 2])
    data["part"] = data.a % 3
    groups = "part" if kind == "components" else [None, "g"][seed % 3 == 1]
    vcov = ["hetero", {"CRV1": "g"}, "iid", {"CRV1": "g + c"}][seed % 4]
    results = pf.feols(f"y ~ x + z | {' + '.join(sets)}", data, vcov=vcov, weights="w")
    audit = finite_sample_stability(results, "x", target=target, groups=groups, effort=0.1)
    record = audit["x"]
    conclusion = concluding(results, Settings(target=target), groups)
    assert isinstance(conclusion.problem.controls, CrossedSpan)
    assert not any(
        map(conclusion.own_verdict, removals(conclusion.problem, min(record.lower - 1, 3)))
    )
    assert record.lower <= (record.upper or np.inf)
    audit.to_json(tmp_path / "audit.json")
    assert StabilityResults.from_json(tmp_path / "audit.json").verify(results).complete


def test_sparse_and_dense_effects_agree_and_each_verifies_the_other(monkeypatch, tmp_path):
    pf = pytest.importorskip("pyfixest")
    results = pf.feols("y ~ x + z | a + b", frame("two sets", 1, n=150, slope=0.5)[0])
    sparse = finite_sample_stability(results, "x", effort=0.1)["x"]
    spread = finite_sample_range(results, "x", drop=2, effort=0.1)
    assert spread.verify(results) and np.isfinite(spread.summary_frame().select_dtypes(float)).all(
        axis=None
    )
    with monkeypatch.context() as dense:
        dense.setattr(effects, "_FEW_LEVELS", 32)
        written = finite_sample_stability(results, "x", effort=0.1)
        written.to_json(tmp_path / "audit.json")
    assert sparse.lower_method in ("leverage", "cases") != written["x"].lower_method
    assert 3 < sparse.lower <= written["x"].upper and written["x"].lower <= sparse.upper
    assert StabilityResults.from_json(tmp_path / "audit.json").verify(results).complete


@pytest.mark.parametrize("units", ["rows", "groups", "a level"])
@pytest.mark.parametrize("kind", KINDS)
def test_updates_match_refits_or_say_that_they_cannot(kind, units):
    problem, columns = problem_of(kind, 1, units)
    hat, usable = HatUpdates(problem), 0
    for dropped in removals(problem, 2, 25):
        updates = hat.updates(dropped[None])
        moments, rounding = hat.moments(updates)
        expected = kept_residuals(problem, columns, problem.variables, dropped)
        assert np.abs(moments[:, :, 0] - expected.T @ expected).max() <= rounding[0]
        assert np.abs(hat.residuals(updates)[:, :, 0] - expected.T).max() <= rounding[0]
        usable += rounding[0] < 1e-3
    assert usable or kind == "wild"


def crossed(codes, y, x):
    span = effects.Effects(np.array(codes)).span(np.zeros((len(codes), 0)), np.ones(len(codes)))
    return Problem(y, x[:, None], None, span)


@pytest.mark.parametrize("depth", [22, 70])
def test_a_direction_as_faint_as_rounding_is_not_taken_for_none(depth):
    links = [row for i in range(1, depth + 1) for row in [(i, i, 0), (i, 0, i), (i + 1, i, i)]]
    codes = [(0, 0, 0), (1, 0, 0), *links] * 10 + [(depth + 1, 0, 0)]
    x, noise = np.random.default_rng(0).normal(size=(2, len(codes)))
    problem, last = crossed(codes, x + noise, x), np.array([len(codes) - 1])
    assert not crossed(codes[:-1], x[:-1], noise[:-1]).controls.is_factorised
    if problem.controls.is_factorised:
        assert not Sign(problem).stands(last) and Sign(problem).verdict(last) is None
        with pytest.raises(InvalidCertificate, match="factorised"):
            Stages(problem, last)


def test_age_period_and_cohort_effects_have_their_exact_rank():
    age, period = np.random.default_rng(0).integers((30, 17), size=(3000, 2)).T
    span = crossed(np.c_[age, period, 30 + period - age], 1.0 * age, 1.0 * period).controls
    assert span.is_factorised and span.basis.rank == 30 + 17 + len(set(period - age)) - 3


@pytest.mark.parametrize("protected", [False, True])
def test_a_wide_gap_names_the_small_levels(protected):
    pf = pytest.importorskip("pyfixest")
    data = frame("two sets", 1, n=300)[0]
    data["a"], data.loc[:7, "b"] = np.arange(300) % 30, [4] * 3 + [5] * 5
    options = {"protect": data.b > 3} if protected else {}
    results = pf.feols("y ~ x | a + b", data)
    note = finite_sample_stability(results, effort=1e-9, **options)["x"].note
    assert ("'b'" in note and "the smallest has 3" in note) != protected


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("scale", [1e-85, 1e85])
def test_prices_do_not_depend_on_the_scale_of_the_weights(units, scale):
    problem = problem_of("weighted", 1, units)[0]
    scaled = replace(problem, controls=problem.controls.with_root(scale * problem.controls.root))
    plain, other = (
        Harm(Sign(p).conditions(3)[0], Stages(p, np.zeros(0, dtype=int))).against(2)(1.0)
        for p in (problem, scaled)
    )
    assert other.prices == pytest.approx(plain.prices, rel=1e-5, abs=1e-8)


def industries(seed):
    """Ten components, each of 200 units in ten years."""
    rows = np.arange(20_000)
    codes = np.c_[rows // 10, rows % 10 + 10 * (rows // 2000)]
    return crossed(codes, *np.random.default_rng(seed).normal(size=(2, len(rows))))


@pytest.mark.parametrize("seed", range(3))
def test_prices_by_count_cover_spread_and_crowded_sets(seed, monkeypatch):
    problem, k = industries(seed), 160
    stages = Stages(problem, np.zeros(0, dtype=np.intp))
    sides, repair = problem.variables @ np.array([[1, 1], [1, -1]]), Repair(stages, k)
    priced = repair.difference(stages.paired(sides)[..., 0], sides[:, 1])
    monkeypatch.setattr(repairing, "_FEWEST_TO_SPLIT", k)
    plain = repair.difference(stages.paired(sides)[..., 0], sides[:, 1])
    assert repair.most(priced) < repair.most(plain)
    # A set that crowds into one level moves its mean, most of all if it has one sign.
    level, products = np.arange(0, 2000, 10), sides**2 @ [1, -1]
    for score, count in itertools.product([*sides.T, -sides[:, 0], products], (0, 40, 41, 100, k)):
        crowded = level[np.argsort(-score[level])[:count]]
        dropped = pd.unique(np.r_[crowded, np.argsort(-products)])[:k]
        kept = problem.kept(dropped)
        after = problem.controls.reweighted(kept).residual(kept[:, None] * sides)
        assert np.sum(after**2 @ [-1, 1]) <= value_of(priced, dropped)


def test_prices_by_count_are_tight_on_either_side_of_the_split():
    problem, k = industries(0), 160
    repair = Repair(Stages(problem, np.zeros(0, dtype=np.intp)), k)
    own = np.prod(problem.variables, axis=1) * 20_000
    prices = repair._with_gains_by_count(own, lambda step: 2.0 * (step is repair._further))
    cheapest, dearest_first = np.sort(prices[:2000]), np.argsort(-own[:2000])
    assert prices[own.argmax()] == own.max() and (prices >= own).all()
    spare = [cheapest[:j].sum() - (own[dearest_first[:j]] + 2).sum() for j in range(40, k + 1)]
    assert min(spare) == pytest.approx(0, abs=1e-9)
