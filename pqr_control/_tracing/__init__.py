"""A user's function, as an expression graph."""
