"""The response of the closed loop from one start, with its cost."""

from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from .._algebra.arrays import Array
from .._controllers.controller import Controller, as_controller
from .._problem import arguments
from .._runtime.progress import Tick, progress_bar
from .._simulation import trajectory
from .._simulation.loop import Loop
from .._simulation.outcome import SETTLING, warn_of_stalls

_RTOL = 1e-10
_DEFAULT_POINTS = 1001


class ClosedLoopResponse(control.TimeResponseData):
    """A ``TimeResponseData`` that also says what the run cost and how it ended.

    Attributes
    ----------
    cost : float
        The cost up to the last time; ``inf`` if the run diverged.
    outcome : str
        "converged", "unsettled" or "diverged".
    peak_input : float
        The largest magnitude of any input.
    """

    cost: float
    outcome: str
    peak_input: float


def closed_loop_response(
    ctrl: Controller,
    timepts: ArrayLike,
    x0: ArrayLike,
    *,
    plant: Any = None,
    sample_time: float | None = None,
    params: Any = None,
    settling: float = SETTLING,
) -> ClosedLoopResponse:
    """Simulate the closed loop, and integrate its cost.

    Stiff plants are handled, and a blow-up is an outcome, not an error.

    Parameters
    ----------
    ctrl : Controller
        The controller.
    timepts : float or array_like
        The times to report, or just the final time. They do not affect the accuracy.
    x0 : array_like
        The start, in the coordinates of the plant simulated. Integrators start at zero unless given.
    plant : NonlinearIOSystem, optional
        The true plant. The default is the polynomial model, in deviations from the operating point.
    sample_time : float, optional
        Hold u for this long between samples.
    params : dict, optional
        Parameter values for `plant`.
    settling : float, optional
        A run has converged once it is within this fraction of its start, and still closing in.

    Returns
    -------
    ClosedLoopResponse
        Its states and outputs are the loop's states, and its inputs are u. A run that diverges ends early.

    Examples
    --------
    >>> from pqr_control import pqr
    >>> ctrl = pqr([[0]], [[1]], 1, 1, nonlinear={3: [[1]]}, degree=3)
    >>> closed_loop_response(ctrl, 10, [2]).outcome, closed_loop_response(ctrl.truncate(1), 10, [2]).outcome
    ('converged', 'diverged')
    """
    loop = as_controller(ctrl)._loop(plant, sample_time, params)
    start = loop.deviations(x0, "x0")
    if start.ndim == 2 and start.shape[1] != 1:
        raise control.ControlDimension("x0 must be one start; compare_degrees and basin take many")
    with progress_bar("closed_loop_response") as tick:
        return respond(loop, start.ravel(), time_points(loop, timepts), settling_fraction(settling), tick)


def respond(loop: Loop, start: Array, times: Array, settling: float, tick: Tick) -> ClosedLoopResponse:
    run = trajectory.run(loop, start, times, settling, _RTOL, tick)
    states = run.states + loop.xeq[:, None]
    response = ClosedLoopResponse(
        run.times,
        states,
        states,
        run.inputs + loop.ueq[:, None],
        issiso=False,
        output_labels=loop.state_labels,
        state_labels=loop.state_labels,
        input_labels=loop.input_labels,
        sysname=f"degree {loop.design.degree}",
        title=f"Closed-loop response at degree {loop.design.degree}, {run.results.outcomes[0]}",
        success=run.message is None,
        message=run.message,
    )
    response.cost, response.outcome = float(run.results.costs[0]), str(run.results.outcomes[0])
    response.peak_input = float(run.results.peak_inputs[0])
    warn_of_stalls(run.results)
    return response


def time_points(loop: Loop, timepts: ArrayLike) -> Array:
    times, dt = arguments.real_array(timepts, "timepts"), float(loop.dt)
    if times.size == 1:
        end = arguments.positive_number(times.item(), "timepts, as a final time,")
        times = dt * np.arange(max(int(end / dt + 1e-9), 1) + 1) if dt else np.linspace(0, end, _DEFAULT_POINTS)
    if times.ndim != 1 or len(times) < 2 or (np.diff(times) <= 0).any():
        raise ValueError("timepts must be a final time, or a list of increasing times")
    if dt:
        steps = np.round((times - times[0]) / dt)
        if np.abs((times - times[0]) / dt - steps).max() > 1e-6 or (np.diff(steps) < 1).any():
            raise ValueError(f"timebase mismatch: timepts must be whole numbers of the sampling time {dt} apart")
        times = times[0] + dt * steps
    return times


def settling_fraction(settling: float) -> float:
    if arguments.positive_number(settling, "settling") >= 1:
        raise ValueError(f"settling must be a fraction of the start, between 0 and 1, not {settling}")
    return float(settling)
