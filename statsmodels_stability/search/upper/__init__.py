"""Searches for a set that overturns a conclusion."""
