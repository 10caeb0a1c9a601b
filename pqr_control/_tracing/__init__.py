"""A user's function, as a Taylor series."""
