"""The closed loop, the driver that simulates it, and the outcome of each run."""
