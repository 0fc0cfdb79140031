"""Proofs that no smaller set overturns a conclusion: each a search and a short checker."""
