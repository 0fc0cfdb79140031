"""Simulated designs whose Gram matrix a few rows can collapse."""

import sys

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from harness import header, row, timed
from statsmodels.sandbox.regression.gmm import IV2SLS


def panel(rng, units, years, t):
    """Unit effects, and a slope whose t statistic is about `t`."""
    data = pd.DataFrame(
        {"unit": np.repeat(range(units), years), "year": np.tile(range(1, years + 1), units)}
    )
    data["x"], noise = rng.normal(size=(2, len(data)))
    return data.assign(
        y=t / np.sqrt(len(data)) * data.x + rng.normal(size=units)[data.unit] + noise
    )


def workers_and_firms(rng):
    data = panel(rng, 200, 5, 5)
    moves = (rng.random(200) < 0.2)[data.unit] & (data.year > 2)
    data["firm"] = np.where(moves, rng.integers(25, size=200)[data.unit], data.unit % 25)
    return smf.ols("y ~ x + C(unit) + C(firm)", data).fit(), None


def effects_across_groups(rng):
    data = panel(rng, 150, 8, 5).assign(group=rng.integers(80, size=1200))
    return smf.ols("y ~ x + C(unit)", data).fit(), "group"


def trends(degree):
    def build(rng):
        terms = " + ".join(f"C(unit):I(year**{power})" for power in range(1, degree + 1))
        return smf.ols(f"y ~ x + C(unit) + {terms}", panel(rng, 20, 10, 5)).fit(), None

    return build


def population_weights(rng):
    exog = pd.DataFrame(rng.normal(size=(400, 15))).add_prefix("z").rename(columns={"z0": "x"})
    y = 0.6 * exog.x + rng.normal(size=400)
    return sm.WLS(y, sm.add_constant(exog), np.exp(1.5 * rng.normal(size=400))).fit(), None


def heavy_tails(rng):
    data = panel(rng, 100, 10, 5)
    data[["a", "b", "c"]] = rng.standard_t(2, size=(1000, 3))
    return smf.ols("y ~ x + a + b + c + C(unit)", data).fit(), None


def over_identified(rng):
    data = panel(rng, 100, 6, 0)
    data[["z1", "z2"]] = rng.normal(size=(600, 2))
    data["x"] += 0.7 * (data.z1 + data.z2)
    dummies = pd.get_dummies(data.unit, prefix="unit", dtype=float)
    exog, instrument = (data[own].join(dummies) for own in (["x"], ["z1", "z2"]))
    return IV2SLS(data.y + 0.22 * data.x, exog, instrument).fit(), None


def cubic(first_year):
    def build(rng):
        data = panel(rng, 30, 10, 9)
        data["year"] += first_year - 1.0
        return smf.ols("y ~ x + year + I(year**2) + I(year**3)", data).fit(), None

    return build


SHAPES = {
    "200 workers, 25 firms, a fifth move": workers_and_firms,
    "150 effects across 80 groups": effects_across_groups,
    "a trend for each of 20 units": trends(1),
    "a quadratic trend for each": trends(2),
    "lognormal weights, 400 x 16": population_weights,
    "controls with 2 degrees of freedom, 100 units": heavy_tails,
    "two instruments, 100 units": over_identified,
    "a cubic in years from 1": cubic(1),
    "a cubic in years from 2001": cubic(2001),
}


def main() -> None:
    header("The sign, default settings", "design", "lower", "upper", "method", "seconds")
    for name, build in SHAPES.items():
        if all(word in name for word in sys.argv[1:]):
            results, groups = build(np.random.default_rng(0))
            record, seconds = timed(results, "x", groups=groups)
            row(name, record.lower, record.upper, record.lower_method, seconds)


if __name__ == "__main__":
    main()
