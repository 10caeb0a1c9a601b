"""How the value function changes along the closed loop."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._algebra.arrays import Array
from .._controllers.controller import Controller, as_controller
from .._simulation import batch
from .._simulation.loop import Loop


def hjb_residual(
    ctrl: Controller, x: ArrayLike, *, plant: Any = None, sample_time: float | None = None, params: Any = None
) -> Any:
    """The residual ``v̇ + running cost`` of the Hamilton–Jacobi–Bellman equation, which is zero for the optimum.

    In discrete time, v̇ is the change over one step. Under a hold, the residual is its mean over one period.

    Parameters
    ----------
    ctrl : Controller
        The controller, whose value series is v.
    x : array_like
        A point (n,) or a batch (n, k), in the coordinates of the plant.
    plant, sample_time, params
        As for `closed_loop_response`.

    Returns
    -------
    float or ndarray
        The residual at each point. Where it is small against the running cost, the series can be trusted.
    """
    loop = as_controller(ctrl)._loop(plant, sample_time, params)
    points = loop.deviations(x, "x")
    change, cost = value_rate(loop, points.reshape(len(points), -1))
    return float((change + cost)[0]) if points.ndim == 1 else change + cost


def value_rate(loop: Loop, states: Array) -> tuple[Array, Array]:
    """v̇ and the running cost at a batch of deviations."""
    value, period = loop.design.value, loop.sample_time or 1.0
    with np.errstate(all="ignore"):
        if loop.sample_time or loop.dt:
            following = batch.next_samples(loop, states)
            change = np.where(np.isfinite(following.costs), value(following.finals) - value(states), np.inf)
            return change / period, following.costs / period
        inputs = loop.law(states)
        return (value.jacobian(states) * loop.rate(0, states, inputs)).sum(axis=0), loop.design.running_cost(
            states, inputs
        )


def flow(loop: Loop, states: Array) -> Array:
    """The direction in which each state moves."""
    if loop.sample_time or loop.dt:
        return batch.next_samples(loop, states).finals - states
    with np.errstate(all="ignore"):
        return loop.rate(0, states, loop.law(states))
