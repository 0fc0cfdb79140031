"""One certificate for each value of `lower_method`, with its checker."""
