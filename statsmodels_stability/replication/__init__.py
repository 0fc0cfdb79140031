"""Save an audit with its certificates, and re-prove it from the data."""
