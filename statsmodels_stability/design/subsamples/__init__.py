"""Fits without given sets of units, by updates and not from the rows."""
