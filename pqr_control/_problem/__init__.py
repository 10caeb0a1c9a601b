"""The control problem: the plant, its model, the cost, and the region of interest."""
