"""Taylor coefficients of a function: exact from its graph, or fitted to samples. `taylor` is the way in."""
