"""The steps of one run of the closed loop, with its cost as a further state."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import LSODA

from .._algebra.arrays import Array
from .loop import Loop


class Step(NamedTuple):
    time: float
    point: Array  # the state, then the cost so far
    held: Array | None  # the input, under a hold
    interpolant: Callable[[], Any] | None  # valid until the next step is taken


def sample_instants(begin: float, end: float, period: float | None) -> Array:
    """The times at which u is sampled, and the final time."""
    if period is None:
        return np.array([begin, end])
    return np.append(begin + period * np.arange(max(np.ceil((end - begin) / period - 1e-9), 1)), end)


def discrete_steps(loop: Loop, start: Array, begin: float, end: float) -> Iterator[Step]:
    state, cost = start, 0.0
    for now, following in pairwise(sample_instants(begin, end, float(loop.dt))):
        u = loop.law(state)
        cost += float(loop.design.running_cost(state, u))
        state = loop.rate(now, state, u)
        yield Step(following, np.append(state, cost), None, None)


def continuous_steps(loop: Loop, start: Array, begin: float, end: float, rtol: float, atol: Array) -> Iterator[Step]:
    """They stop short of the end if LSODA fails."""
    design, point = loop.design, np.append(start, 0.0)
    sampled = held = None

    def rate(t: float, point: Array) -> Array:
        state, out = point[:-1], np.empty(len(point))
        u = loop.law(state) if held is None else held
        out[:-1], out[-1] = loop.rate(t, state, u, sampled), design.running_cost(state, u)
        return out

    def jacobian(t: float, point: Array) -> Array:
        state, out = point[:-1], np.zeros((len(point), len(point)))
        u = loop.law(state) if held is None else held
        in_state, in_u = loop.slopes(t, state, u, held is not None)
        gradient = design.cost_gradient(state, u)
        out[:-1, :-1], out[-1, :-1] = in_state, gradient[: len(state)]
        if held is None:
            out[:, :-1] += np.vstack([in_u, gradient[len(state) :]]) @ loop.law_jacobian(state)
        return out

    # Near rest the steps grow without bound, and could pass over a disturbance in a true plant.
    longest = (end - begin) / (16 if loop.is_polynomial else 500)
    for now, following in pairwise(sample_instants(begin, end, loop.sample_time)):
        if loop.sample_time:
            sampled = point[:-1]
            held = loop.law(sampled)
        solver = LSODA(rate, now, point, following, rtol=rtol, atol=atol, jac=jacobian, max_step=longest)
        while solver.status == "running":
            solver.step()
            if solver.status == "failed":
                return
            point = solver.y
            yield Step(solver.t, point, held, solver.dense_output)
