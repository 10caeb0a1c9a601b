"""Models in from other libraries, and controllers out to files and C."""
