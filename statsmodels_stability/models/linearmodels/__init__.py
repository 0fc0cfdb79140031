"""Fits by linearmodels, which is imported only once one is given."""
