"""The whole audit against exact integer arithmetic on every subset."""

import numpy as np
import pytest
import statsmodels.api as sm
from designs import KINDS, awkward, exact_sign, kept_rows, sign_truth


@pytest.mark.parametrize("kind", KINDS)
def test_bounds_hold_the_truth(kind):
    for seed in range(12):
        y, X = awkward(kind, seed, n=9)
        weights = 2.0 ** np.random.default_rng(seed).integers(-2, 3, 9) if seed % 5 == 0 else None
        model = sm.OLS(y, X) if weights is None else sm.WLS(y, X, weights)
        (record,) = model.fit().finite_sample_stability(0).values()
        sign = exact_sign(y, X, weights)
        truth = sign_truth(sign, np.arange(9))
        assert record.lower <= truth <= record.upper == len(record.dropped), seed
        assert truth == 0 or sign(kept_rows(record, 9)) != sign(np.ones(9, dtype=bool)), seed
        assert record.fractional_lower <= record.fractional_upper <= record.upper + 1e-9, seed
        assert record.lower >= np.ceil(record.fractional_lower), seed


@pytest.mark.parametrize("kind", ["plain", "ties", "leverage", "no intercept", "categories"])
def test_weights_attain_the_fractional_upper_bound(kind):
    for seed in range(6):
        y, X = awkward(kind, seed, n=60, effect=0.5)
        (record,) = sm.OLS(y, X).fit().finite_sample_stability(0, value=0.01).values()
        assert ((record.weights >= 0) & (record.weights <= 1)).all()
        assert (1 - record.weights).sum() == pytest.approx(record.fractional_upper)
        assert sm.WLS(y, X, record.weights).fit().params[0] == pytest.approx(0.01, abs=1e-7)


def test_an_outlier_that_swamps_the_rest_does_not_fool_the_bounds():
    for seed, column in enumerate([0, 1, 2] * 3):
        y, X = awkward("plain", 2 * seed + 1, n=9, effect=2.0)
        [y, X[:, 0], X[:, 2]][column][0] = 2.0**30
        (record,) = sm.OLS(y, X).fit().finite_sample_stability(0).values()
        assert record.lower <= sign_truth(exact_sign(y, X), np.arange(9)) <= record.upper
