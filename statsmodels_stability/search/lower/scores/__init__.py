"""The search of the method `scores`."""
