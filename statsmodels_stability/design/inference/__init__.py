"""A library's test on any subsample: its standard error, corrections and degrees of freedom."""
