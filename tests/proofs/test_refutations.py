"""Designs on which a checker once claimed too much."""

import numpy as np
import pytest
from designs import exact_sign, sign_truth
from problems import check, sign_target

from statsmodels_stability.design.arrays import Partition
from statsmodels_stability.design.controls.span import Span
from statsmodels_stability.design.problem import Problem
from statsmodels_stability.proofs.certificate import InvalidCertificate
from statsmodels_stability.proofs.conclusions.sign import Sign
from statsmodels_stability.proofs.conditions import RobustTest
from statsmodels_stability.proofs.lemmas.floor import GramFloor
from statsmodels_stability.proofs.methods.quadratic import Quadratic
from statsmodels_stability.proofs.methods.scores.certificate import Scores
from statsmodels_stability.proofs.methods.scores.design import ScoreDesign
from statsmodels_stability.proofs.methods.scores.expansion import Multipliers
from statsmodels_stability.proofs.methods.scores.patterns import Patterns

N = 48
UNITS, YEARS = np.divmod(np.arange(N), 8)
DUMMIES = 1.0 * (UNITS[:, None] == np.arange(6))
NOISE, OTHER = np.round(np.random.default_rng(0).normal(size=(2, N)) * 16) / 64
ZEROS, ONES = np.zeros(N), np.ones(N)


def masked_trend(outlier, rows):
    """`y, x, z`, where `z` explains all that `x` and `y` share on `rows` once row 0 has gone."""
    shared = (YEARS - 4.0) * rows * (np.arange(N) > 0)
    return shared - NOISE, shared + NOISE, np.r_[outlier, YEARS[1:]]


def condition_of(y, x, dense, block=None):
    return Sign(Problem(y, x[:, None], None, Span(dense, block, ONES))).conditions(N)[0]


def listed_design(dense):
    condition = condition_of(NOISE + OTHER, NOISE, dense, Partition(UNITS))
    return ScoreDesign(RobustTest.of_product(condition), True, True)


@pytest.mark.parametrize("outlier", [2.0**20, 2.0**42, 2.0**50])
def test_a_unit_keeps_its_slope_when_its_outlier_goes(outlier):
    y, x, z = masked_trend(outlier, UNITS == 0)
    dense = np.column_stack([DUMMIES * z[:, None], OTHER])
    X = np.column_stack([x, DUMMIES, dense])
    assert sign_truth(exact_sign(y, X), np.arange(N), 1) == 1
    floor = GramFloor(ONES, "leverage", 1.0, 0.5, np.ones(0), np.ones(0))
    multipliers = Multipliers(1.0, 1.0, 0.0, 0.0, 1.0, 1.0, 1.0, 1.0, 0.0, 1.0)
    certificate = Scores(1, True, True, floor, multipliers, ZEROS, ONES)
    with pytest.raises(InvalidCertificate, match="rank is in doubt"):
        check(condition_of(y, x, dense, Partition(UNITS)), certificate)


def test_a_slope_that_ties_really_remove_is_not_in_doubt():
    design = listed_design(np.column_stack([DUMMIES * (0.1 + (YEARS > 5))[:, None], OTHER]))
    local = Patterns(design, 3).buckets[0].local
    assert local is not None and not np.abs(local).sum(axis=(2, 3)).all()


def test_the_margin_covers_the_split_of_nearly_collinear_controls():
    powers = (2000.0 + YEARS[:, None]) ** np.arange(1, 5)
    design = listed_design(np.hstack([DUMMIES * powers[:, :1], powers[:, 1:]]))
    stray = np.linalg.norm(design.problem.controls.basis.residual(design.columns))
    assert design.local.size and stray < design.condition.rounding


@pytest.mark.parametrize("outlier", [2.0**20, 2.0**42, 2.0**50])
def test_a_control_outlives_its_spared_outlier(outlier):
    y, x, z = masked_trend(outlier, True)
    dense = np.column_stack([ONES, z])
    assert sign_truth(exact_sign(y, np.column_stack([x, dense])), np.arange(N), 1) == 1
    floor = GramFloor(ONES, "leverage", 1.0, 0.5, np.ones(1), np.ones(1))
    certificate = Quadratic(1, True, 0, np.array([0]), floor, 1.0, ZEROS, ZEROS, ONES)
    assert check(condition_of(y, x, dense), certificate)[0] == 1


def test_a_control_that_is_constant_but_for_rounding_gives_no_rare_direction():
    rng, treated = np.random.default_rng(0), 1.0 * (np.arange(200) < 3)
    X = np.c_[treated, np.ones(200), rng.normal(size=200), np.where(treated, 0.1 + 0.2, 0.3)]
    y = 30 * treated + rng.normal(size=200)
    assert not sign_target(y, X).problem.sparse_directions
    X[:, 3] = 1e6 + (np.arange(200) > 190)
    assert [len(d.rows) for d in sign_target(y, X).problem.sparse_directions] == [9]


@pytest.mark.parametrize("seed", range(12))
def test_effects_written_as_columns_bring_in_no_direction_from_rounding(seed):
    rng, cells = np.random.default_rng(seed), np.arange(120) // 10
    jittered = 1e-4 * (1 + 0.1 * rng.random(12))[cells] * (1 + 6e-14 * rng.normal(size=120))
    X = np.c_[rng.normal(size=120), jittered, cells[:, None] == np.arange(12)]
    problem = sign_target(rng.normal(size=120), X).problem
    assert problem.with_dense_controls().rank <= problem.rank
