"""Typical sizes of a design's signals, in their own units."""

import numpy as np

from .._algebra.arrays import Array
from .._solvers.solution import LQRSolution
from .problem import ControlProblem


def signal_scales(problem: ControlProblem, linear: LQRSolution) -> Array:
    """Sizes for [x; u] that follow their units, and that all cost about the same."""
    commands = np.abs(linear.K) @ linear.state_scales
    weights = np.diag(problem.cost.R) / linear.slowest_decay
    by_cost = 1 / np.sqrt(np.where(weights > 0, weights, 1))  # for an input that the law leaves alone
    return np.concatenate([linear.state_scales[: problem.n], np.where(commands > 0, commands, by_cost)])
