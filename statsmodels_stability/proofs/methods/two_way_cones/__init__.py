"""The certificate for two crossed sets of fixed effects."""
