"""Set-points: where the plant should be for each, and one law that serves them all."""
