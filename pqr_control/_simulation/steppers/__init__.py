"""The integration methods. `base` has their interface, and each other file has one kind."""
