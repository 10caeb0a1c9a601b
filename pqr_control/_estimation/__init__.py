"""Observers: the plant's state, estimated from a few measurements."""
