"""Read and refit models. This is the only code that knows statsmodels' internals."""
