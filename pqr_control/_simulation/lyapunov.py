"""A quadratic Lyapunov function for a loop whose controller has states that its design did not see."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array
from .._problem.problem import ControlProblem
from .._solvers.modes import stability_margins
from .._solvers.solution import LQRSolution

# The share of its own typical cost that each state is charged, so that the function is definite.
_FLOOR = 1e-3


def cost_to_go(
    problem: ControlProblem,
    lqr: LQRSolution,
    A: Array,
    gain: Array,
    scales: Array,
    tested_states: Array,
    input_states: Array,
) -> LQRSolution:
    """The S of AᵀS + SA + W = 0, or of its discrete form, where W is the running cost under u = gain·state.

    A is the Jacobian of the closed loop. If that is unstable there is no such function, and any definite S will do.
    `input_states` are the places of the applied inputs, if the controller keeps those as states.
    """
    cost, signals = problem.cost, np.vstack([np.eye(problem.costed_size, len(A)), gain])
    weight = signals.T @ np.block([[cost.Q, cost.N], [cost.N.T, cost.R]]) @ signals

    is_discrete = bool(problem.model.dt)
    input_rate, W = (A - np.eye(len(A)) if is_discrete else A)[input_states], problem.rate_weight
    if W is None:
        # The linear loop forgets the last input at once, but under a rate limit it lingers. If it cost nothing, even
        # the smallest level set would hold inputs that are far from the law's. So that gap gets its typical cost.
        cost_per_weight = 1 if is_discrete else np.abs(A[input_states, input_states]) / 2
        W = np.diag(1 / (cost_per_weight * scales[input_states] ** 2))
    weight = weight + input_rate.T @ W @ input_rate
    # The equation is solved in the tested states, each divided by its scale.
    block, units = np.ix_(tested_states, tested_states), scales[tested_states]
    decay = lqr.stability_margin if is_discrete else lqr.slowest_decay
    A, weight = A[block] * units / units[:, None], weight[block] * units * units[:, None]
    weight = weight + _FLOOR * decay * np.eye(len(A))
    if not np.isfinite(A).all() or stability_margins(np.linalg.eigvals(A), is_discrete).min() <= 0:
        solution = np.eye(len(A))
    elif is_discrete:
        solution = scipy.linalg.solve_discrete_lyapunov(A.T, weight)
    else:
        solution = scipy.linalg.solve_continuous_lyapunov(A.T, -weight)

    S = np.zeros((len(scales), len(scales)))
    S[block] = (solution + solution.T) / 2 / units / units[:, None]
    return replace(lqr, K=-gain, S=S, state_scales=scales)
