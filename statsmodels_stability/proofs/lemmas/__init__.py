"""The bounds that methods share. `docs/architecture.md` says which uses which."""
