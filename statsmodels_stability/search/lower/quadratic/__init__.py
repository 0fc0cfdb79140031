"""The search of the method `quadratic`."""
