"""The closed loop, its runs, and the verdict on each."""
