"""Optimal paths on the true plant, and a law that is fitted to them."""
