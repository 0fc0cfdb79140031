"""Fits by pyfixest, which is imported only once one is given."""
