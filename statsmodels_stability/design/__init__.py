"""Trusted. A regression as arrays: spans, fixed effects, one coefficient and its test."""
