"""Ways of finding a set of rows that overturns a conclusion."""
