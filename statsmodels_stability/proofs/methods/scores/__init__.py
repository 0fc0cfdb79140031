"""The certificate for robust and cluster tests. Its derivation is in `expansion`."""
