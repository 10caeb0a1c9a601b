"""How the value function changes along the closed loop."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._algebra.arrays import Array
from .._controllers.controller import Controller, design_of, loop_of
from .._controllers.regulator import regulator_of
from .._problem.refusals import refuse
from .._simulation import initial_states
from .._simulation.closed_loop import ClosedLoop
from .._simulation.integration import make_runs
from .._simulation.loop_cost import running_cost
from .._simulation.run_statistics import BLEW_UP, RunStatistics
from .._simulation.runs import typical_start
from .._simulation.scenario import Scenario
from .._simulation.simulation import Simulation
from .._simulation.sparse_equilibrium import equilibrium_of
from .._simulation.speedup import with_traced_plant


def hjb_residual(
    ctrl: Controller,
    x: ArrayLike,
    *,
    r: ArrayLike | None = None,
    plant: Any = None,
    sample_time: float | None = None,
    params: Any = None,
) -> Any:
    """The residual ``v̇ + running cost`` of the Hamilton–Jacobi–Bellman equation, which is zero for the optimum.

    In discrete time, v̇ is the change over one step. Under a hold, the residual is its mean over one period. It
    allows for any discount, and with ``gamma`` it is that of Isaacs' equation, under the worst disturbance.

    Parameters
    ----------
    ctrl : Controller
        The controller. Its value function ``ctrl.value`` is v.
    x : array_like
        A point (n,) or a batch (n, k), in the coordinates of the controller, or of any ``plant=``.
    r : float or array_like, optional
        The set-point, if `ctrl` is a tracker. The result is that of ``ctrl.at(r)``.
    plant, sample_time, params
        As for `closed_loop_response`.

    Returns
    -------
    float or ndarray
        The residual at each point. Where it is small against the running cost, the series can be trusted.

    See Also
    --------
    level_set : Where v̇ is negative.

    Notes
    -----
    On the design's own plant, it falls as the distance from the operating point to the power ``degree + 2``. Under a
    hold it stops at the error of the integrator, which is about 1e-7 of v. The plant is taken as it is at t = 0.

    Examples
    --------
    >>> from pqr_control import pqr
    >>> hjb_residual(pqr([[0]], [[1]], 1, 1, nonlinear={3: [[1]]}, degree=3), [[0.1, 1]])
    array([1.e-06, 1.e+00])
    """
    ctrl = regulator_of(ctrl, r, "hjb_residual", plant, params)
    refuse("hjb_residual", design_of(ctrl).traits)
    loop = loop_of(ctrl, Scenario(plant, params, sample_time))
    # The last input, which a rate limit keeps, only restricts the command.
    if loop.n + loop.block.nstates > loop.problem.costed_size + len(loop.input_states):
        raise ValueError(
            "hjb_residual needs the cost to go of every state, and ctrl has some that its design did not see. Pass the "
            "controller from pqr."
        )
    points = loop.wrapped(initial_states.deviations(loop, x, "x"))
    if points.ndim == 2 and points.shape[1] > 1:
        [loop] = with_traced_plant([loop], [points], np.array([0, loop.sample_time or 0.0]))
    batch, problem = points.reshape(len(points), -1), loop.problem
    if problem.gamma:
        change, cost = _against_the_worst(loop, batch)
    else:
        change, cost = Flow(loop, typical_start(points)).value_rate(batch, is_cost_to_go=True)
    residuals = change + cost
    if problem.discount:
        duration, value = loop.sample_time or 1.0, _cost_to_go(loop, batch)
        lost = -np.expm1(-problem.discount * loop.period) / duration if loop.period else problem.discount
        residuals = residuals - lost * (value + duration * change if loop.period else value)
    return float(residuals[0]) if points.ndim == 1 else residuals


def _cost_to_go(loop: ClosedLoop, states: Array) -> Array:
    """The design's value series, with each angle taken the short way round."""
    return loop.design.value(loop.wrapped(states)[: loop.problem.size])[0]


def _against_the_worst(loop: ClosedLoop, states: Array) -> tuple[Array, Array]:
    """v̇ and the running cost, in the game of a design with gamma."""
    design, problem = loop.design, loop.problem
    if loop.sample_time:
        raise ValueError(
            "hjb_residual cannot take a sample_time for a design with gamma, whose worst disturbance varies between "
            "samples. Leave sample_time out."
        )
    assert design.worst is not None and problem.gamma is not None
    u, disturbance = loop.law(states), np.zeros((problem.model.ninputs, states.shape[1]))
    disturbance[problem.other_inputs] = design.worst(states[: problem.size])
    rate = loop.rate(0, states, u, disturbance=disturbance)
    cost = running_cost(loop, states, u, rate) - problem.gamma**2 * (disturbance**2).sum(axis=0)
    if loop.dt:
        return _cost_to_go(loop, rate) - _cost_to_go(loop, states), cost
    return (design.value.jacobian(states)[0] * rate).sum(axis=0), cost


class Flow:
    """The loop's motion at time zero, on batches of deviations that are about the size of `example`."""

    def __init__(self, loop: ClosedLoop, example: Array) -> None:
        loop.require_motion_between_samples("a level set or a residual")
        self.loop = loop
        # A continuous loop takes no step, and needs this only to find its equilibrium.
        span = loop.period or 1e-9 / loop.design.linear.fastest_rate
        self._one_step = Simulation.of(loop, np.array([0, span]), Scenario(), example, is_one_step=True)
        self.equilibrium = equilibrium_of(self._one_step)

    @np.errstate(all="ignore")
    def value_rate(self, states: Array, is_cost_to_go: bool = False) -> tuple[Array, Array]:
        """v̇ and the running cost. v is the loop's candidate for a Lyapunov function, or else the design's value."""
        loop = self.loop
        if not loop.period:
            inputs = loop.law(states)
            rate = loop.rate(0, states, inputs)
            return (loop.value.jacobian(states)[0] * rate).sum(axis=0), running_cost(loop, states, inputs, rate)
        step = self._step(states)
        has_blown_up = step.statuses == BLEW_UP
        before, after = (_cost_to_go(loop, x) if is_cost_to_go else loop.value(x)[0] for x in (states, step.finals))
        change = np.where(has_blown_up, np.inf, after - before)
        duration = loop.sample_time or 1.0
        return change / duration, np.where(has_blown_up, np.inf, step.costs) / duration

    @np.errstate(all="ignore")
    def motion(self, states: Array) -> Array:
        """The direction in which each state moves."""
        if self.loop.period:
            return self._step(states).finals - states
        return self.loop.rate(0, states, self.loop.law(states))

    @np.errstate(all="ignore")
    def stays_within(self, states: Array, bounds: Array) -> Array:
        """Whether the run from each state keeps within the bounds all through one period."""
        step = RunStatistics(replace(self._one_step, bounds=bounds), self.equilibrium, states)
        make_runs(step)
        lower, upper = bounds[:, :, None]
        return ((step.lowest >= lower) & (step.highest <= upper)).all(axis=0)

    def _step(self, states: Array) -> RunStatistics:
        stats = RunStatistics(self._one_step, self.equilibrium, states)
        make_runs(stats)
        return stats
