"""Controllers: a law and its own states, as a python-control system."""
