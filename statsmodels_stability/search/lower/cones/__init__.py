"""The search of the method `cones`."""
