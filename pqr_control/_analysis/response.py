"""The response of the closed loop from one start, with its cost."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import control
import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import ArrayLike

from .._algebra.arrays import Array
from .._controllers.controller import Controller, loop_of
from .._display.axes import mark_range, spare_earlier_analysis
from .._display.report import Table, Tabulated, number
from .._laws.series import SeriesLaw
from .._problem.angles import whole_turns
from .._runtime import progress
from .._simulation import initial_states
from .._simulation.closed_loop import ClosedLoop
from .._simulation.runs import Run, run_one
from .._simulation.scenario import SETTLING, Scenario
from .._simulation.simulation import Simulation
from .._simulation.timeline import time_points
from .set_points import path_of, with_set_point

# The most states whose peaks a table lists.
MOST_PEAKS = 12
# In a figure of Matplotlib's default size.
_ROWS_THAT_FIT = 4


class ClosedLoopResponse(Tabulated, control.TimeResponseData):
    """A ``TimeResponseData`` that also says what the run cost and how it ended. It prints as a table.

    Attributes
    ----------
    cost : float
        The cost up to the last time; ``inf`` if the run blew up.
    outcome : str
        "converged", "unsettled", "diverged" or "violated".
    peak_input : float
        The largest magnitude of any input.
    peak_states : ndarray
        For each state, the value that it took farthest from its target: the operating point, or the equilibrium of
        a tracker's last set-point.
    settling_time : float
        How long it took to come within `settling` of the equilibrium for good, beyond what any noise accounts for;
        ``inf`` if it did not converge.
    time_at_limit : float
        For how long some input was at one of its limits.
    estimates : ndarray or None
        An observer's estimate of the plant's state at each time, in the same coordinates as that state.

    See Also
    --------
    closed_loop_response : The call that returns it.

    Examples
    --------
    >>> from pqr_control import limit, pqr
    >>> response = closed_loop_response(limit(pqr([[0]], [[1]], 1, 1), -1, 1), 10, [3])
    >>> round(response.time_at_limit, 2), round(response.settling_time, 2)
    (2.0, 4.81)
    """

    cost: float
    outcome: str
    peak_input: float
    peak_states: Array
    settling_time: float
    time_at_limit: float
    estimates: Array | None
    _ranges: dict[str, Array]
    _path: Mapping[str, Array] = MappingProxyType({})  # by label, any path that was followed

    def plot(self, *args: Any, **kwargs: Any) -> control.ControlPlot:
        """Draw it as python-control does, with the limits and bounds marked and the cost in the title.

        An observer's estimate is dashed, beside its state.

        Parameters
        ----------
        *args, **kwargs
            As for ``control.time_response_plot``.

        Returns
        -------
        ControlPlot
            The lines, axes and figure.
        """
        if kwargs.get("ax") is None:
            spare_earlier_analysis()
        earlier = plt.get_fignums()
        drawn = super().plot(*args, **kwargs)
        if plt.get_fignums() != earlier and len(drawn.axes) > _ROWS_THAT_FIT:  # The figure is ours.
            drawn.figure.set_figheight(min(1 + 1.2 * len(drawn.axes), 16))
            drawn.figure.tight_layout()
        estimates = {} if self.estimates is None else dict(zip(self.state_labels, self.estimates))
        for axis in np.ravel(drawn.axes):
            signal = axis.get_ylabel()
            if signal in estimates and signal not in self.input_labels:
                _draw_estimate(axis, self.t, estimates[signal], has_legend=signal == self.state_labels[0])
            if signal in self._path:
                _draw_path(axis, self.t, self._path[signal], has_legend=signal == self.state_labels[0])
            mark_range(axis, self._ranges.get(signal), "limit" if signal in self.input_labels else "bound")
        return drawn

    def _tables(self) -> list[Table]:
        summary = [
            ["outcome", "cost", "settling time", "time at a limit", "peak |u|"],
            [
                self.outcome,
                number(self.cost),
                *timing(self.settling_time, self.time_at_limit),
                f"{self.peak_input:.4g}",
            ],
        ]
        shown = slice(min(MOST_PEAKS, self.noutputs))
        peaks = [["", *self.state_labels[shown]], ["peak", *(f"{peak:.6g}" for peak in self.peak_states[shown])]]
        return [
            Table(f"Closed-loop response, {self.sysname}", summary, self.message or ""),
            Table("Each state at its farthest from its target", peaks, more_states(self.noutputs)),
        ]


def closed_loop_response(
    ctrl: Controller,
    timepts: ArrayLike,
    x0: ArrayLike,
    *,
    r: Any = None,
    plant: Any = None,
    sample_time: float | None = None,
    params: Any = None,
    settling: float = SETTLING,
    bounds: Any = None,
    disturbance: Any = None,
    delay: float = 0.0,
    noise: ArrayLike | None = None,
    seed: Any = 0,
) -> ClosedLoopResponse:
    """Simulate the closed loop, and integrate its cost.

    Stiff plants are handled, and a blow-up is an outcome, not an error.

    Parameters
    ----------
    ctrl : Controller
        The controller.
    timepts : float or array_like
        The times to report, or just the final time. They affect the accuracy only if the plant or the disturbance
        cannot be traced in t: a pulse shorter than 1/20,000 of the span is then felt only if they resolve it.
    x0 : array_like
        The start. It and the results are in the controller's coordinates: the plant's own after ``absolute()``,
        `output_feedback`, `track` or `schedule`, and otherwise deviations from the operating point. With `plant` they
        are that plant's. The controller's states start at zero unless given, so an observer's estimate starts at the
        operating point.
    r : float, array_like or callable, optional
        A tracker's set-point, in any form that `disturbance` takes. The cost is that of the errors from its
        equilibrium, or from the moving reference of an exosystem. The outcome is about the last set-point.
    plant : NonlinearIOSystem, optional
        The plant to simulate. The default is ``ctrl.plant``, the one that the controller was designed for.
    sample_time : float, optional
        Run the controller at this period, behind a zero-order hold. The default is the design's own, if it has one.
    params : dict, optional
        Parameter values. They change only the names given; the design's own plant keeps the design's other values.
    settling : float, optional
        A run has converged once its distance from the equilibrium is below this fraction of the initial distance, and
        it is heading there.
    bounds : (lower, upper), optional
        On the simulated states: for all of them or for each, with None or an infinity for no bound. A run
        that leaves them goes on, and has the outcome "violated". The default is those that ``ctrl`` was refined for.
    disturbance : float, array_like or callable, optional
        Added to the plant's inputs: a constant, a function of t, or an array with a column for each of
        `timepts`, which is joined by straight lines.
    delay : float, optional
        In a sampled or discrete loop, the time from a sample to its input. Until the first one arrives,
        the input has its operating value, or that of a tracker's first set-point.
    noise : float or array_like, optional
        In a sampled or discrete loop, the standard deviation of the error in each measured signal.
    seed : int or numpy.random.Generator, optional
        The seed of the noise.

    Returns
    -------
    ClosedLoopResponse
        Its states are the plant's and then the controller's. Its outputs are those states, less an observer's, and its
        inputs are u, without the disturbance. A run that blows up ends early.

    See Also
    --------
    compare_degrees : The same for each degree of a design.
    basin : The outcome from many starts.

    Notes
    -----
    The cost is integrated as a further state, by LSODA at a relative tolerance of 1e-10. In discrete time it
    is the sum over the steps before the last time.

    Examples
    --------
    >>> from pqr_control import pqr
    >>> ctrl = pqr([[0]], [[1]], 1, 1, nonlinear={3: [[1]]}, degree=3)
    >>> closed_loop_response(ctrl, 10, [2]).outcome, closed_loop_response(ctrl.truncate(1), 10, [2]).outcome
    ('converged', 'diverged')
    """
    scenario = Scenario(plant, params, sample_time, settling, bounds, disturbance, delay, noise, seed)
    ctrl, scenario = with_set_point(ctrl, r, scenario, timepts, "closed_loop_response")
    loop = loop_of(ctrl, scenario)
    start = one_start(loop, x0)
    simulation = Simulation.of(loop, time_points(timepts, float(loop.dt), loop.is_large), scenario, start)
    with progress.bar("closed_loop_response"):
        return response_of(run_one(simulation, start), simulation)


def one_start(loop: ClosedLoop, x0: ArrayLike) -> Array:
    start = initial_states.deviations(loop, x0, "x0")
    if start.ndim == 2 and start.shape[1] != 1:
        raise control.ControlDimension("x0 must be one start; compare_degrees and basin take many")
    return start.ravel()


def response_of(run: Run, simulation: Simulation, name: str | None = None) -> ClosedLoopResponse:
    """The default name is that of the law."""
    loop, results = simulation.loop, run.results
    if name is None:
        name = f"degree {loop.design.degree}" if isinstance(loop.design.core, SeriesLaw) else loop.design.title
    outcome, cost = str(results.outcomes[0]), float(results.costs[0])
    response = ClosedLoopResponse(
        run.times,
        run.states[: loop.problem.size],
        run.states,
        run.inputs,
        issiso=False,
        output_labels=loop.state_labels[: loop.problem.size],
        state_labels=loop.state_labels,
        input_labels=loop.input_labels,
        sysname=name,
        title=f"Closed-loop response, {name}: {outcome}, cost {cost:.5g}",
        success=run.message is None,
        message=run.message,
    )
    response.cost, response.outcome = cost, outcome
    response.peak_input, response.peak_states = float(results.peak_inputs[0]), results.peak_states[:, 0]
    response.settling_time, response.time_at_limit = float(results.settling_times[0]), float(results.times_at_limit[0])
    response.estimates = loop.estimated_states(run.states)
    if (path := path_of(loop, run.times)) is not None:  # Each angle is drawn on the run's own turn.
        path[: loop.n] += whole_turns(run.states[: loop.n, :1] - path[: loop.n, :1], loop.periods)
        response._path = dict(zip(loop.state_labels[: loop.n] + loop.input_labels, path))
    response._ranges, response._plant = signal_ranges(simulation), loop.plant.title
    return response


def signal_ranges(simulation: Simulation) -> dict[str, Array]:
    """The bounds of each state and the limits of each input, by label, in the plant's coordinates."""
    loop = simulation.loop
    ranges: dict[str, Array] = {}
    if simulation.bounds is not None:
        ranges.update(zip(loop.state_labels, (simulation.bounds + loop.xeq).T))
    if loop.limits is not None:
        ranges.update(zip(loop.input_labels, (loop.limits + loop.ueq).T))
    return ranges


def _draw_estimate(axis: Any, times: Array, estimate: Array, has_legend: bool) -> None:
    axis.plot(times, estimate, "--", color="C1", linewidth=1.2, label="estimate")
    if has_legend:
        _add_legend(axis)


def _draw_path(axis: Any, times: Array, path: Array, has_legend: bool) -> None:
    axis.plot(times, path, ":", color="k", linewidth=1.2, label="path")
    if has_legend:
        _add_legend(axis)


def _add_legend(axis: Any) -> None:
    lines = {line.get_label(): line for line in axis.lines if line.get_label() in ("estimate", "path")}
    axis.legend(handles=list(lines.values()), fontsize="small")


def timing(settling_time: float, time_at_limit: float) -> list[str]:
    """The cells for these two figures."""
    return [f"{settling_time:.4g}" if np.isfinite(settling_time) else "-", number(time_at_limit, ".4g")]


def more_states(count: int) -> str:
    return f"... and {count - MOST_PEAKS} more states, in peak_states." if count > MOST_PEAKS else ""
