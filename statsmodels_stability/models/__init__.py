"""Trusted. Where a fit enters: one adapter a library, and the checks that it was read right."""
