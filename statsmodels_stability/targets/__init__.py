"""The conclusions that can be audited."""
