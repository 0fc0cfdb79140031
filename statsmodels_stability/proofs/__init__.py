"""Trusted. Conclusions, the conditions that uphold them, certificates and their checkers."""
