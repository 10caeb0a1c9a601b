"""Analyses of the closed loop: responses, basins, level sets, certificates and optimal paths."""
