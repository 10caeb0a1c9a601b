"""A controller as one state-space block: a law, inside wrappers that each add one feature."""
