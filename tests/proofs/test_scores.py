"""The certificate for robust and cluster tests, alone, against statsmodels on every small set.

Its bound on the test's margin must hold set by set, which is stronger than the count it proves.
"""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from designs import awkward
from problems import check, concluding, finished, screen_losses, sign_target
from scipy import special

from statsmodels_stability.design.arrays import Partition
from statsmodels_stability.design.case import Case
from statsmodels_stability.proofs.certificate import Checked, InvalidCertificate
from statsmodels_stability.proofs.lemmas.blocks import Atoms
from statsmodels_stability.proofs.lemmas.local_loss import CellLoss, ClusterSquares, tabled_loss
from statsmodels_stability.proofs.methods.scores.design import ScoreDesign
from statsmodels_stability.search.lower.scores.search import ScoresSearch
from statsmodels_stability.support.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels\\.")
COVARIANCES = ["HC0", "HC1", "HC2", "HC3", "one-way", "two-way"]
# Rows a cluster, rows a fixed effect, and each row's unit.
LAYOUTS = {
    "rows": (3, None, None),
    "clusters": (6, None, lambda rows: rows // 6),
    "groups within clusters": (12, None, lambda rows: rows // 6),
    "groups across clusters": (6, None, lambda rows: rows % 13),
    "rows within effects": (4, 4, None),
    "rows within long effects": (16, 16, None),
    "effects within clusters": (8, 4, None),
    "clusters with their effects": (6, 6, lambda rows: rows // 6),
    "clusters within effects": (4, 8, lambda rows: rows // 4),
    "groups across effects": (8, 8, lambda rows: rows % 13),
}
KINDS = ["plain", "ties", "duplicates", "leverage", "wild scales", "collinear", "binary treatment"]


def design(covariance, layout, effect, seed, rare=False):
    """A function from kept rows to statsmodels' fit, and the units."""
    per_cluster, per_effect, grouping = LAYOUTS[layout]
    n = 128 if per_effect == 16 else 96
    y, X = awkward(KINDS[seed % len(KINDS)], seed, n, effect)
    y, X = y / y.std(), X / np.abs(X).max(axis=0)  # statsmodels needs this.
    rows = np.arange(n)
    if rare:  # A dummy and a slope, on neighbours that the runs of `threatening_sets` drop.
        X = np.column_stack([X, np.isin(rows, [5, 6]), np.isin(rows, [10, 11, 12]) * rows])
    if per_effect:
        X = np.column_stack(
            [np.delete(X, 1, axis=1), rows[:, None] // per_effect == range(n // per_effect)]
        )
    weights = 1.0 + rows % 3 * (seed % 2)
    clusters = {"one-way": rows // per_cluster, "two-way": np.c_[rows // per_cluster, rows % 11]}

    def fit(kept=slice(None)):
        options = {"groups": clusters[covariance][kept]} if covariance in clusters else {}
        model = sm.WLS(y[kept], X[kept], weights[kept], hasconst=True)
        return model.fit(
            cov_type="cluster" if options else covariance, cov_kwds=options, use_t=seed % 3 == 0
        )

    return fit, grouping and grouping(rows)


def threatening_sets(screen, n_units, k, rng):
    """The sets that the certificate fears most, runs of neighbours, and random ones."""
    worst = np.argsort(-screen.harm)[:6]
    sets = [*itertools.combinations(worst, k), *(range(i, i + k) for i in range(0, n_units - k, 5))]
    sets += [range(i, i + k) for i in (1, 2, 4)]
    return np.array([*map(list, sets), *(rng.choice(n_units, k, replace=False) for _ in range(8))])


def excesses(covariance, layout, target, effect, seed, inflate=1.0, rare=False):
    """How far the bounds exceed the true margin, and the count that was proved."""
    fit, groups = design(covariance, layout, effect, seed, rare)
    full, rng = fit(), np.random.default_rng(seed)
    if not np.isfinite(full.pvalues[0]):
        return [], 1
    conclusion = concluding(full, Settings(target=target), groups)
    problem, k, found, proved = conclusion.problem, 2 + seed % 2, [], []
    unit = problem.lengths[0] / problem.lengths[1]
    for condition in conclusion.conditions(k + 1):
        search = ScoresSearch(condition, lambda: k + 1, lambda: 1)
        finished(search.attempt(k))
        units, _, screen, _ = check(condition, search.last) if search.last else Checked()
        proved.append(units)
        if screen is None or (rare and not search.last.rare):
            continue
        sets = threatening_sets(screen, problem.n_units, k, rng)
        for dropped, bound in zip(
            sets, inflate * screen.threshold - screen_losses(screen, sets), strict=True
        ):
            results = fit(problem.per_row(problem.kept(dropped)) > 0)
            low, high = results.conf_int()[0] / unit
            estimate, reach = (high + low) / 2, (high - low) / 2
            side = np.sign(condition.outcome @ problem.variables[:, 0])
            margin = {"supports": abs(estimate) - reach, "adds": reach + side * estimate}.get(
                condition.role, reach - abs(estimate)
            )
            # Two-way errors compare other lengths, whose difference has only the margin's sign.
            if covariance == "two-way":
                found.append(
                    min(bound, -margin)
                    if np.isfinite(margin)
                    else bound * (condition.role != "supports")
                )
            elif np.isfinite(margin):
                found.append(bound - margin)
            found.append(min(units - k - 0.5, -np.nan_to_num(margin, nan=1)))
    return found, min(proved, default=1)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("covariance", COVARIANCES)
def test_the_margin_is_bounded_on_every_set(covariance, layout):
    start = COVARIANCES.index(covariance) + 2 * list(LAYOUTS).index(layout)
    questions = [("significance", 2.0), ("significance", 0.0), ("significant_reversal", 0.1)]
    for seed, (target, effect) in enumerate(questions, start):
        found, _ = excesses(covariance, layout, target, effect, seed)
        assert max(found, default=-1) <= 0, (target, effect)


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize(
    "layout", ["rows", "groups within clusters", "clusters with their effects"]
)
def test_it_proves_more_than_two(covariance, layout):
    assert max(excesses(covariance, layout, "significance", 3.0, seed)[1] for seed in (0, 7)) > 2


def test_an_inflated_margin_is_caught():
    assert max(excesses("one-way", "rows", "significance", 2.0, 0, inflate=1.3)[0]) > 0


PIECED = [name for name in LAYOUTS if name != "groups across effects"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("layout", PIECED)
@pytest.mark.parametrize("covariance", ["HC1", "one-way", "two-way"])
def test_the_margin_is_bounded_when_rare_directions_can_be_emptied(covariance, layout):
    start, found = 3 * len(covariance) + PIECED.index(layout), []
    for seed, effect in enumerate((3.0, 0.0), start):
        found += excesses(covariance, layout, "significance", effect, seed, rare=True)[0]
    assert max(found, default=-1) <= 0


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("layout", ["rows", "clusters", "rows within effects"])
def test_a_rare_direction_does_not_stop_the_proof(layout):
    question = "one-way", layout, "significance", 6.0, 0
    found, proved = excesses(*question, rare=True)
    assert proved > 2 and max(found) <= 0
    assert max(excesses(*question, inflate=2, rare=True)[0]) > 0


def test_a_direction_that_only_nearly_lies_in_the_pieces_is_not_set_aside():
    y, X = awkward("plain", 0, 60, 3.0)
    rows = np.arange(60)
    X = np.column_stack([X, rows < 2, (rows == 0) + 1e-7 * np.sin(rows)])
    (condition,) = concluding(
        sm.OLS(y, X).fit(cov_type="HC1"), Settings("significance")
    ).conditions(3)
    with pytest.raises(InvalidCertificate, match="in doubt"):
        ScoreDesign(condition, True, False, 1)


@pytest.mark.parametrize("seed", range(6))
def test_tables_of_cells_within_clusters_cover_every_set(seed):
    rng, rows, k = np.random.default_rng(seed), np.arange(14), 2 + seed % 4
    problem = sign_target(rng.normal(size=14), rng.normal(size=(14, 1))).problem
    cells, clusters = (Atoms(problem, Partition(rows // size)) for size in (3, 6))
    scores, values, offsets = rng.normal(size=14), rng.normal(size=14), rng.normal(size=3)
    costs = np.c_[np.zeros(5), rng.exponential(size=(5, 3)) ** 2]
    tables = [costs[members, : min(k, index.shape[1]) + 1] for members, index in cells.buckets]
    squares = ClusterSquares(clusters, 2.0, offsets, values)
    bound = tabled_loss(scores, CellLoss(cells, tables, np.full(14, 1e3)), [squares], k)
    sets = [np.isin(rows, s) for j in range(k + 1) for s in itertools.combinations(rows, j)]
    worst = max(
        scores @ v
        + costs[np.arange(5), cells.groups.total(1.0 * v).astype(int)].sum()
        + 2 * np.sum((offsets - clusters.groups.total(v * values)) ** 2)
        for v in sets
    )
    assert worst <= bound + 1e-9 < 2 * worst


def small(covariance, grouped, effect, seed):
    n = 48 if grouped else 20
    y, X = awkward("single regressor" if seed % 2 else "plain", 2 * seed, n, effect)
    clusters = {"one-way": np.arange(n) // (4 if grouped else 2)}
    clusters["two-way"] = np.c_[clusters["one-way"], np.arange(n) % 7]

    def fit(kept):
        options = {"groups": clusters[covariance][kept]} if covariance in clusters else {}
        return sm.OLS(y[kept], X[kept]).fit(
            cov_type="cluster" if options else covariance, cov_kwds=options
        )

    return fit, np.arange(n) // (4 if grouped else 1)


@pytest.mark.parametrize("grouped", [False, True], ids=["rows", "groups"])
@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("direction", ["lose", "gain", "reverse"])
def test_counts_against_enumeration_at_the_level_that_just_fails(covariance, grouped, direction):
    """At a level just past the worst pair's p-value, 3 is false. Well short of it, 3 is proved."""
    proved = []
    for seed in (0, 1):
        fit, units = small(
            covariance, grouped, {"lose": 2.0, "gain": 0.0, "reverse": 0.05}[direction], seed
        )
        full = fit(units >= 0)
        refits = [
            fit(~np.isin(units, pair)) for pair in itertools.combinations(np.unique(units), 2)
        ]
        if direction == "reverse":
            refits = [r for r in refits if r.params[0] * full.params[0] < 0]
        sizes = np.abs([r.tvalues[0] for r in [*refits, *[full] * (direction != "reverse")]])
        if not (len(sizes) and np.isfinite(sizes).all()):
            continue
        edge, factors = (
            (sizes.min(), (1.001, 0.25)) if direction == "lose" else (sizes.max(), (0.999, 4, 12))
        )
        for factor in factors:
            alpha = 2 * special.ndtr(-min(edge * factor, 30))
            settings = Settings(
                "significant_reversal" if direction == "reverse" else "significance", alpha=alpha
            )
            conclusion = concluding(full, settings, units if grouped else None)
            searches = [ScoresSearch(c, lambda: 3, lambda: 1) for c in conclusion.conditions(3)]
            for search in searches:
                finished(search.attempt(2))
            bound = min((search.units for search in searches), default=1)
            assert bound < 3 or factor != factors[0]
            proved.append(bound)
    assert 3 in proved or covariance == "two-way" or not proved


def test_extreme_multipliers_prove_nothing_false():
    fit, _ = design("one-way", "rows within effects", 0.35, 0)
    results = fit()
    upper = results.finite_sample_stability(0, target="significance", effort=0.02)["x1"].upper
    (condition,) = concluding(results, Settings("significance")).conditions(upper + 1)
    search = ScoresSearch(condition, lambda: upper + 1, lambda: 1)
    finished(search.attempt(upper))
    honest = search.last.multipliers
    for name, value, patterns in itertools.product(vars(honest), (1e-3, 0.9, 999), (True, False)):
        if value < 1 or name not in ("correlation", "kept_share"):
            edited = replace(
                search.last, patterns=patterns, multipliers=replace(honest, **{name: value})
            )
            assert check(condition, edited)[0] == 1


def test_huge_majorant_weights_do_not_wipe_the_local_terms_from_the_screen():
    (condition,) = concluding(
        design("one-way", "rows", 2.0, 0)[0](), Settings("significance")
    ).conditions(3)
    search = ScoresSearch(condition, lambda: 3, lambda: 1)
    finished(search.attempt(2))
    forged = replace(search.last, weights=np.r_[1e-50, search.last.weights[1:].astype(float)])
    assert check(condition, forged)[2].prices == pytest.approx(
        check(condition, search.last)[2].prices
    )


def test_the_least_correction_counts_the_rank_that_a_case_has_lost():
    y, X = awkward("plain", 1, 40, 0.0)
    X = np.column_stack([X, X[:, 2] + (np.arange(40) == 0)])
    conclusion = concluding(sm.OLS(y, X).fit(cov_type="HC1"), Settings("significance", alpha=0.01))
    condition = conclusion.conditions(3, (), Case(conclusion.problem).dropping(0))[0]
    assert condition.factors(1, False)[0] <= special.ndtri(0.995) * np.sqrt(39 / 36)


def test_a_cell_answers_for_all_the_cells_of_its_cluster():
    fit, _ = design("one-way", "effects within clusters", 2.0, 0)
    (condition,) = concluding(fit(), Settings("significance")).conditions(3)
    totals = ScoreDesign(condition, True).clusters[0].total_over_cells(np.arange(24.0))
    assert totals == pytest.approx(np.repeat(np.arange(24.0).reshape(12, 2).sum(axis=1), 2))
