"""What can be audited, what overturns it, and what upholds it."""
