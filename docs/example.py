"""Audit a regression of US states' murder rates in 2009, from statsmodels' `statecrime` data."""

import statsmodels.api as sm
import statsmodels.formula.api as smf

import statsmodels_stability  # noqa: F401  # Attaches the method.

data = sm.datasets.statecrime.load_pandas().data
results = smf.ols("murder ~ poverty + urban + hs_grad", data).fit()
audit = results.finite_sample_stability()
print(results.summary(slim=True))
print(f"\n{audit['hs_grad']}\nThose rows: {', '.join(audit['hs_grad'].dropped)}")
