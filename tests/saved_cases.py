"""The audits in `fixtures`, which between them hold every kind of certificate."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.sandbox.regression.gmm import IV2SLS


def crime(formula, **covariance):
    return smf.ols(formula, sm.datasets.statecrime.load_pandas().data).fit(**covariance)


def firms(formula):
    data = sm.datasets.grunfeld.load_pandas().data
    return smf.ols(formula, data.assign(invest=np.log(data.invest), value=np.log(data.value))).fit()


def instrumented(excluded):
    data = sm.add_constant(sm.datasets.grunfeld.load_pandas().data)
    return IV2SLS(data.invest, data[["value", "const"]], data[[*excluded, "const"]]).fit()


CASES = {
    "cones": (lambda: crime("murder ~ poverty + urban"), {}),
    "fixed_effects": (lambda: firms("invest ~ value + capital + C(firm)"), {"params": "value"}),
    "groups": (lambda: firms("invest ~ capital"), {"groups": "firm"}),
    "significance": (
        lambda: crime("murder ~ single", cov_type="HC1"),
        {"target": "significance"},
    ),
    "reversal": (lambda: crime("violent ~ poverty + urban"), {"target": "significant_reversal"}),
    "just_identified": (lambda: instrumented(["capital"]), {}),
    "over_identified": (lambda: instrumented(["capital", "year"]), {}),
}


def emptied():
    """Version 1 saved a p-value for this one that a rerun of the formula does not give."""
    data = sm.datasets.grunfeld.load_pandas().data
    clusters = {"groups": data.firm.factorize()[0]}
    model = smf.ols("invest ~ value + capital + C(firm)", data)
    return model.fit(cov_type="cluster", cov_kwds=clusters)


def panel(formula, **covariance):
    """Two crossed sets of effects, and a control that a few rows hold."""
    rng, rows = np.random.default_rng(2), np.arange(240)
    data = pd.DataFrame(np.round(rng.normal(size=(240, 6)), 3), columns=list("xyabcd"))
    data = data.assign(unit=rows // 12, year=rows % 12, y=data.y + 0.7 * data.x)
    clusters = {"cov_kwds": {"groups": data.unit}} if covariance else {}
    data["a"] *= np.where(rows % 20, 0.05, 1)
    return smf.ols(formula, data).fit(**covariance, **clusters)


def skewed_controls():
    rng = np.random.default_rng([0, 0])
    x = rng.choice([-1, 1], 600) + 0.2 * rng.normal(size=600)
    controls = np.c_[np.exp(0.9 * rng.normal(size=(600, 2))), rng.uniform(size=(600, 5))]
    exog = np.round(np.c_[x, controls, np.ones(600)], 3)
    return sm.OLS(np.round(0.7 * x + rng.normal(size=600), 3), exog).fit()


def many_rows():
    x, noise = np.round(np.random.default_rng(0).normal(size=(2, 40_000)), 3)
    return sm.OLS(0.02 * x + noise, sm.add_constant(x)).fit()


# Those in `fixtures/v2`, which hold what version 2 added.
CASES_2 = {
    "two_way": (lambda: panel("y ~ x + C(unit) + C(year)"), {"params": "x"}),
    "absorbed_boxes": (lambda: firms("invest ~ value + capital + C(firm)"), {"params": "capital"}),
    "weak_directions": (skewed_controls, {"params": 0, "effort": 0.4}),
    "clustered": (
        lambda: panel("y ~ x + C(unit)", cov_type="cluster"),
        {"params": "x", "target": "significance", "groups": "unit", "effort": 0.2},
    ),
    "contrast_protected": (
        lambda: crime("murder ~ poverty + urban", cov_type="HC1"),
        {
            "contrasts": {"sum": "poverty + urban = 0.1"},
            "protect": ["District of Columbia"],
            "target": "significance",
            "effort": 0.2,
        },
    ),
    "many_rows": (many_rows, {}),
}
RANGE_2 = (lambda: crime("murder ~ poverty + urban"), {"params": "poverty", "drop": [1, 6]})

# Those in `fixtures/v3`.
CASES_3 = {
    "listing": (many_rows, {}),
    "priced_floor": (
        lambda: panel("y ~ x + a + b + c + C(year)"),
        {"params": "x", "groups": "unit", "effort": 0.05},
    ),
}


def rare_level():
    """A category of three rows, beside robust errors."""
    x, noise = np.round(np.random.default_rng(4).normal(size=(2, 300)), 3)
    exog = np.c_[x, np.arange(300) < 3, np.ones(300)]
    return sm.OLS(np.round(0.5 * x + noise, 3), exog).fit(cov_type="HC1")


def two_large_sets():
    rng, rows = np.random.default_rng(5), np.arange(7500)
    x, noise = np.round(rng.normal(size=(2, 7500)), 3)
    data = pd.DataFrame({"x": x, "y": np.round(0.06 * x + noise, 3), "a": rows % 375})
    return smf.ols("y ~ x + C(a) + C(b)", data.assign(b=rng.permutation(rows) % 375)).fit()


def _joint(tested):
    return {"joint": tested, "target": "significance", "effort": 0.1}


# Those in `fixtures/v4`.
CASES_4 = {
    "leverage": (two_large_sets, {"params": "x", "effort": 0.2}),
    "rare_level": (rare_level, {"params": 0, "target": "significance", "effort": 0.2}),
    "descending_boxes": (
        lambda: panel("y ~ x + b + c + d + C(year % 6)"),
        {"params": "x", "effort": 0.2},
    ),
    "joint_rejects": (lambda: panel("y ~ x + b + c"), _joint("x, b")),
    "joint_accepts": (lambda: panel("y ~ x + b + c"), _joint({"rest": "b, c = 0.01"})),
    "joint_clustered": (
        lambda: panel("y ~ x + b + C(unit)", cov_type="cluster"),
        _joint(["x", "b"]) | {"groups": "unit"},
    ),
    "first_stage": (
        lambda: instrumented(["capital", "year"]),
        {"target": "first_stage", "threshold": 20},
    ),
    "lagged": (
        lambda: crime("murder ~ single", cov_type="HAC", cov_kwds={"maxlags": 2}),
        {"target": "significance", "effort": 0.2},
    ),
}
