"""The audits in `fixtures/v1`, which between them hold every kind of certificate."""

import numpy as np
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
