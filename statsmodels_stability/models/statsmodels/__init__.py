"""The adapter for statsmodels' OLS, WLS and IV2SLS."""
