"""The running cost of a closed loop, by the problem that it is `scored_by`."""

import numpy as np

from .._algebra.arrays import Array
from .closed_loop import ClosedLoop


def running_cost(loop: ClosedLoop, state: Array, u: Array, rate: Array, disturbance: Array | None = None) -> Array:
    """The cost at a point or on a batch. `rate` is the loop's, which holds that of the input if it is weighted."""
    if loop.costs_algebraic_states:
        state = loop.completed(state, u, disturbance)
    cost, W = loop.scored_by.cost(*_errors(loop, state, u)), loop.scored_by.rate_weight
    if loop.steps_at_samples:  # The design's cost is an integral, which the trapezoid rule takes over the step.
        cost = (cost + loop.scored_by.cost(*_errors(loop, rate, u))) * (loop.period / 2)
        W = None if W is None else W / loop.period
    if W is None:
        return cost
    input_rate = (rate - state if loop.dt else rate)[loop.input_states]
    return cost + (input_rate * (W @ input_rate)).sum(axis=0)


def cost_gradient(loop: ClosedLoop, state: Array, u: Array) -> tuple[Array, Array]:
    """The derivatives of the running cost in the state and in u, at a point, but for a term in u's rate."""
    gradient = loop.scored_by.cost.gradient(*_errors(loop, state, u))
    in_state = np.zeros(loop.size)
    in_state[loop.costed] = gradient[: -len(u)]
    return in_state, gradient[-len(u) :]


def _errors(loop: ClosedLoop, state: Array, u: Array) -> tuple[Array, Array]:
    """The states and the inputs that the cost acts on. A tracker's are those about its present reference."""
    if loop.set_point is None:
        return loop.wrapped(state)[loop.costed], u
    reference = loop.reference_at(state)
    errors = np.concatenate([state[: loop.n] - reference[: loop.n], state[loop.n :]])
    return loop.wrapped(errors)[loop.costed], u - reference[loop.n :]
