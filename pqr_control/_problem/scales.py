"""Typical sizes of a design's signals, in their own units."""

import numpy as np

from .._algebra.arrays import Array
from .._solvers.solution import LQRSolution
from .polynomial_system import dynamics_of
from .problem import ControlProblem

_SHORT = 0.1


def input_sizes(problem: ControlProblem, linear: LQRSolution, state_sizes: Array) -> Array:
    """The size of each input under LQR, where the problem's states have these sizes."""
    state_sizes = state_sizes[: problem.size]
    return state_sizes[problem.costed_size :] if problem.weighs_rate else np.abs(linear.K) @ state_sizes


def short_time(problem: ControlProblem, linear: LQRSolution) -> float:
    """A time that is short beside the loop's response to its input, though not beside a stiff mode of the plant."""
    rate = float(np.median(np.abs(linear.continuous_poles)))
    if not (problem.is_discrete or linear.is_low_rank or dynamics_of(problem.model).has_constraints):
        # At a high gain, the loop crosses over at the eigenvalues of KB.
        K = linear.K[:, problem.augmented_states]
        loop_gain = K[:, -problem.m :] if problem.weighs_rate else K @ problem.equations.linear_part()[1]
        rate = max(rate, float(np.abs(np.linalg.eigvals(loop_gain)).max()))
    return _SHORT / rate


def signal_scales(problem: ControlProblem, linear: LQRSolution) -> Array:
    """Sizes for [x; u] that follow their units, and that all cost about the same."""
    commands = input_sizes(problem, linear, linear.state_scales)
    weights = np.diag(problem.cost.R) / linear.slowest_decay
    by_cost = 1 / np.sqrt(np.where(weights > 0, weights, 1))  # for an input that the law leaves alone
    return np.concatenate([linear.state_scales[: problem.n], np.where(commands > 0, commands, by_cost)])
