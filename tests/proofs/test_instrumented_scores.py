"""The conditions for robust two-stage tests, alone, against a plain two-stage fit on every set."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pytest
from problems import check, finished
from scipy import special

from statsmodels_stability.design.arrays import Partition
from statsmodels_stability.design.case import Case
from statsmodels_stability.design.controls.dummies import Design
from statsmodels_stability.design.inference.cutoff import Cutoff, Printed
from statsmodels_stability.design.inference.standard_errors import Covariance, Inference
from statsmodels_stability.design.problem import Problem
from statsmodels_stability.proofs.conclusions.instrumented import InstrumentedSign
from statsmodels_stability.proofs.conclusions.significance import Significance, SignificantReversal
from statsmodels_stability.proofs.lower_bound import LowerBound
from statsmodels_stability.search.lower.shared.climb import leading_climb
from statsmodels_stability.search.one_coefficient import audit
from statsmodels_stability.search.strategy import guide_for


@dataclass
class Study:
    y: np.ndarray
    x: np.ndarray
    instruments: np.ndarray
    controls: np.ndarray
    covariance: str
    weights: np.ndarray
    clusters: np.ndarray
    units: np.ndarray
    sign: int = 1

    def fit(self, dropped=()):
        """The textbook sandwich, with none of the package's code."""
        kept = ~np.isin(self.units, dropped)
        root, controls = np.sqrt(self.weights[kept])[:, None], self.controls[kept]
        controls = controls[:, controls.any(axis=0)]
        X, Z = (root * np.c_[first[kept], controls] for first in (self.x, self.instruments))
        y, (n, p) = root[:, 0] * self.y[kept], X.shape
        influence = np.linalg.pinv(Z @ np.linalg.lstsq(Z, X, rcond=None)[0])
        estimates = influence @ y
        scores, factor, df = influence[0] * (y - X @ estimates), 1.0, n - p
        if self.covariance == "HC1":
            factor = n / (n - p)
        if self.covariance == "cluster":
            count = len(set(self.clusters[kept]))
            scores, df = np.bincount(self.clusters[kept], scores), count - 1
            factor = count / (count - 1) * (n - 1) / (n - p)
        return Printed(estimates[0], np.sqrt(factor * scores @ scores), df)

    def ratio(self, dropped=()):
        """t over its critical value."""
        estimate, error, df = self.fit(dropped)
        return estimate / error / special.stdtrit(df, 0.975)

    def conclusion(self, kind=Significance, projected=True, doubt=1e-9):
        rows = np.arange(len(self.y))
        design = Design(np.c_[self.x, self.controls], np.sqrt(self.weights))
        units = Partition(self.units) if self.units.max() < rows[-1] else None
        problem = Problem(
            self.y, self.x[:, None], self.instruments, design.controls(without=0), units=units
        )
        clusters = self.clusters[:, None] if self.covariance == "cluster" else None
        covariance = Covariance(self.covariance, True, clusters, True, True, projected)
        inference = Inference(covariance, Cutoff(0.05), None, self.units, rows)
        return kind(InstrumentedSign(problem), inference, self.fit, abs(self.ratio()) > 1, doubt)


# Rows a cluster, rows a fixed effect, and each row's unit.
LAYOUTS = {
    "rows": (3, None, lambda rows: rows),
    "rows within effects": (12, 12, lambda rows: rows),
    "clusters with their effects": (6, 6, lambda rows: rows // 6),
    "groups within clusters": (12, None, lambda rows: rows // 6),
    "groups across effects": (8, 24, lambda rows: rows % 47),
}
# The conclusion, and t statistics at which it is safe and at which it is not.
QUESTIONS = {
    "losing": (Significance, 12.0, 1.0),
    "gaining": (Significance, 0.0, 2.4),
    "reversal": (SignificantReversal, 2.0, 0.0),
}


def study(covariance, layout, seed, n=288, n_instruments=1):
    """An estimate of zero, with weights, ties, a negative first stage and wild scales by turns."""
    per_cluster, per_effect, grouping = LAYOUTS[layout]
    rng, rows = np.random.default_rng(seed), np.arange(n)
    z, control = rng.normal(size=(n, n_instruments)), rng.exponential(size=n)
    z = 2.0 * (z > 0.2) if seed % 3 == 0 else z + 0.3 * control[:, None]
    errors = rng.uniform(-1.5, 1.5, n) * (1 + 0.3 * np.abs(z[:, 0]))
    errors += 0.3 * rng.normal(size=n)[rows // per_cluster]
    x = (-1) ** seed * z.sum(axis=1) + 0.6 * errors + control + 0.5 * rng.normal(size=n)
    y = errors - control
    cells = rows[:, None] // (per_effect or n) == np.arange(n // (per_effect or n))
    weights = 1.0 + rows % 3 * (seed % 2)
    controls, scale = np.c_[control, cells], 100.0 ** (seed % 3 - 1)
    grouped = rows // per_cluster, grouping(rows)
    data = Study(scale * y, x, z / scale, controls, covariance, weights, *grouped)
    return replace(data, y=data.y - data.fit().estimate * x, sign=(-1) ** (seed // 2))


def proves(conclusion, k, case=None):
    """Whether the conditions alone rule out `k` units."""
    guide, left = guide_for(conclusion, k + 1, None, case), k - len(case.dropped if case else ())
    conditions = conclusion.conditions(k + 1, guide, case)
    for condition in conditions:
        search = leading_climb(condition)(condition, lambda: left + 1, lambda: 1)
        finished(search.attempt(left))
        if search.last is None or check(condition, search.last)[0] <= left:
            return False
    return bool(conditions)


def distance(data, conclusion, dropped):
    """Positive while the conclusion stands."""
    ratio = data.ratio(dropped) * conclusion.problem.direction
    return min((1 - side * ratio for side in conclusion.sides), default=abs(ratio) - 1)


def least_distance(data, conclusion, k, spare=5):
    """Over every set of `k` among the `k + spare` units that matter most alone."""
    alone = [distance(data, conclusion, [unit]) for unit in range(conclusion.problem.n_units)]
    sets = itertools.combinations(np.argsort(alone)[: k + spare], k)
    return min(distance(data, conclusion, dropped) for dropped in sets)


def at_the_edge(data, question, k, doubt=1e-9):
    """The study with the effect nearest to falling at which `k` units are ruled out."""
    kind, safe, unsafe = QUESTIONS[question]
    error, found = data.fit().error, None
    for _ in range(4):
        t = (safe + unsafe) / 2
        moved = replace(data, y=data.y + t * error * data.x * data.sign)
        conclusion = moved.conclusion(kind, doubt=doubt)
        if bool(conclusion.sides) == (question != "losing") and proves(conclusion, k):
            safe, found = t, (moved, conclusion)
        else:
            unsafe = t
    return found


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_worst_sets_stand_at_the_edge_of_what_is_proved(layout, question):
    turn = list(LAYOUTS).index(layout) + list(QUESTIONS).index(question)
    for seed, covariance in enumerate(["cluster", ["HC0", "HC1"][turn % 2]], turn):
        found = at_the_edge(study(covariance, layout, seed), question, 2)
        assert found, covariance
        assert least_distance(*found, 2) > 0


@pytest.mark.parametrize(("covariance", "count"), [("HC1", 2), ("cluster", 3)])
def test_several_instruments_against_every_pair(covariance, count):
    data = study(covariance, "groups within clusters", count, n_instruments=count)
    assert least_distance(*at_the_edge(data, "losing", 2), 2, spare=len(data.y)) > 0


@pytest.mark.parametrize(("question", "doubt"), [("losing", -0.4), ("gaining", -0.6)])
def test_an_inflated_bound_is_caught(question, doubt):
    """A negative doubt moves the critical value in the conclusion's favour."""
    found = at_the_edge(study("HC1", "rows", 0), question, 3, doubt)
    assert least_distance(*found, 3) < 0


def test_a_case_is_proved_only_where_it_stands():
    data, conclusion = at_the_edge(study("cluster", "groups within clusters", 1), "losing", 2)
    units = range(conclusion.problem.n_units)
    order = np.argsort([distance(data, conclusion, [unit]) for unit in units])
    assert proves(conclusion, 3, Case(conclusion.problem).dropping(order[-1]).keeping(order[0]))
    k = next(k for k in units if distance(data, conclusion, order[:k]) < 0)
    assert not proves(conclusion, k, Case(conclusion.problem, order[: k - 1]))


def test_an_audit_reaches_half_of_its_witness_and_replays():
    data = study("HC1", "rows", 1)
    data.y += 6 * data.fit().error * data.x
    bounds = audit(data.conclusion(), 0.2, 0.1)
    assert abs(data.ratio(bounds.dropped)) < 1
    assert len(bounds.dropped) / 2 <= bounds.lower <= len(bounds.dropped)
    replayed = LowerBound(data.conclusion())
    replayed.replay(bounds.proof, bounds.lower)
    assert replayed.units == bounds.lower


def test_other_standard_errors_have_no_conditions():
    data = study("cluster", "rows", 0)
    data.y += 8 * data.fit().error * data.x
    guide = guide_for(data.conclusion(), 3, None)
    assert data.conclusion().conditions(3, guide)
    assert not data.conclusion(projected=False).conditions(3, guide)
    assert not replace(data, covariance="HC3").conclusion().conditions(3, guide)
