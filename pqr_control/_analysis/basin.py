"""The starts from which the loop converges, found by simulation."""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._algebra.arrays import read_only
from .._controllers.controller import Controller, design_of, loop_of
from .._controllers.kinds import TrackingController
from .._problem.draws import Distributions
from .._runtime import progress
from .._simulation import initial_states
from .._simulation.runs import run_many, typical_start
from .._simulation.scenario import SETTLING, Scenario
from .._simulation.simulation import Simulation
from .._simulation.timeline import time_points
from .baseline import OPTIMAL, baseline_loop, baseline_scenario
from .basin_result import Basin
from .optimal import optimal_results
from .set_points import path_of, with_set_point
from .sign_off import drawn_parameters, plant_title
from .starts import starts_from


def basin(
    ctrl: Controller,
    timepts: ArrayLike,
    *,
    radius: ArrayLike | None = None,
    samples: int | None = None,
    grid: int | None = None,
    states: Any = None,
    x0: ArrayLike | None = None,
    seed: Any = 0,
    plant: Any = None,
    sample_time: float | None = None,
    params: Any = None,
    settling: float = SETTLING,
    executor: Executor | None = None,
    box: ArrayLike | None = None,
    baseline: Any = None,
    bounds: Any = None,
    disturbance: Any = None,
    delay: float = 0.0,
    noise: ArrayLike | None = None,
    r: Any = None,
) -> Basin:
    """Simulate from many starts, under the controller and under LQR or another baseline.

    The result is sampled, not proved.

    Parameters
    ----------
    ctrl : Controller
        The controller.
    timepts : float or array_like
        The final time, or a list of times that ends with it.
    radius : float or array_like, optional
        The starts are in an ellipsoid: this far from the operating point, in all of the plant's states or in each.
    samples : int, optional
        The number of random starts, uniform in the ellipsoid or the box. The default is 1000. With random parameters
        it may go with `x0`, whose starts are then used in turn.
    grid : int, optional
        Use a grid instead, with this many points along each state. It fills the box, or the box around the ellipsoid.
    states : list of str or int, optional
        The states that vary; the others start at the operating point. The default is all.
    x0 : array_like, optional
        Your own starts (n, k), in place of `radius` or `box`, in the coordinates of the controller or of any `plant`.
        With none of the three, a controller from `refine` is checked over the region that it was refined for.
    seed : int or numpy.random.Generator, optional
        The seed of the random starts, of the parameters, and of the noise.
    plant, sample_time
        As for `closed_loop_response`.
    params : dict, optional
        Parameter values that override the design's. A distribution from ``scipy.stats`` is drawn anew for each run.
        A scheduled controller measures the values, and a box or a radius is about the equilibrium for them.
    settling : float, optional
        As for `closed_loop_response`.
    executor : concurrent.futures.Executor, optional
        Where to run the simulations. The results do not depend on it.
    box : float or array_like, optional
        The starts are in a box, with these half-widths about the operating point, or about the start of a path.
    baseline : Controller or "optimal", optional
        What to compare with. The default is LQR with the limits of `ctrl`, or if `ctrl` has an observer, LQG with
        its covariances. Another controller keeps its own limits, and is charged the cost of `ctrl`. "optimal" is the
        best path that `optimal_response` finds from each start, which knows nothing of `sample_time`, `delay` or
        `noise`.
    bounds, disturbance, delay, noise
        As for `closed_loop_response`. Each run has its own noise, and the baseline's run from that start has the same.
    r
        As for `closed_loop_response`.

    Returns
    -------
    Basin
        The outcome and the cost from each start.

    See Also
    --------
    level_set : A smaller region, found without simulating.
    closed_loop_response : One of these runs in full.

    Notes
    -----
    The starts are integrated as a batch, each with its own step size, at a relative tolerance of 1e-7.

    Examples
    --------
    >>> from pqr_control import pqr
    >>> print(basin(pqr([[0]], [[1]], 1, 1, nonlinear={3: [[1]]}), 20, box=2, grid=10))
    Basin from 10 starts within the box ±2 (sampled, not proved)
              converged  unsettled  diverged  nearest failure
    degree 3         10          0         0       none found
         LQR          4          0         6            1.111
    Against LQR: 6 won, 0 lost, median saving 2.57%.
    Plant: the polynomial model.
    """
    distributions, params = Distributions.split_from(params)
    scenario = Scenario(plant, params, sample_time, settling, bounds, disturbance, delay, noise, seed).replayable()
    ctrl, scenario = with_set_point(ctrl, r, scenario, timepts, "basin", distributions.names)
    if isinstance(baseline, TrackingController) and (tracking := design_of(baseline).law.tracking):
        if r is None and tracking.ntracked:
            raise ValueError("baseline is from track() and ctrl is not, so pass baseline.at(r)")
        its_r = r if tracking.ntracked else None
        baseline, its_scenario = with_set_point(baseline, its_r, scenario, timepts, "basin", distributions.names)
        scenario = replace(scenario, params=its_scenario.params)
    else:
        its_scenario = scenario
    loop = loop_of(ctrl, scenario)
    rival, rival_name = baseline_loop(baseline, ctrl, loop, replace(its_scenario, plant=loop.plant), distributions)
    times = time_points(timepts, float(loop.dt))

    region = starts_from(loop, radius, box, x0, samples, grid, states, seed, bool(distributions))
    starts = region.points
    parameters = drawn_parameters(distributions, loop, starts.shape[1], seed, moves_starts=x0 is None)
    simulation = Simulation.of(loop, times, scenario, typical_start(starts))
    its_starts = initial_states.matching_starts(rival, starts, loop, is_x0=x0 is not None)
    is_optimal = rival_name == OPTIMAL
    its_simulation = Simulation.of(rival, times, baseline_scenario(scenario, is_optimal), typical_start(its_starts))
    if simulation.bounds is not None:
        its_simulation = replace(its_simulation, bounds=initial_states.matching_bounds(rival, simulation.bounds))
    with progress.bar("basin"):
        if is_optimal:
            with progress.stage(0.05):
                [ours] = run_many([simulation], [starts], executor)
            with progress.stage(0.95):
                theirs = optimal_results(its_simulation, its_starts, executor)
        else:
            ours, theirs = run_many([simulation, its_simulation], [starts, its_starts], executor, parameters=parameters)
    if parameters is not None:
        starts = parameters.applied_to([simulation], [starts])[1][0][: loop.size]
    return Basin(
        starts=starts + loop.xeq[:, None],
        outcomes=ours.outcomes,
        baseline_outcomes=theirs.outcomes,
        costs=ours.costs,
        baseline_costs=theirs.costs,
        radius=region.radii,
        params={} if parameters is None else dict(zip(parameters.names, read_only(parameters.values))),
        seeds=None if simulation.noise is None else read_only(np.array(simulation.seeds(starts.shape[1]))),
        _region=region.description,
        _reach=region.reach,
        _centre=loop.xeq + loop.path_start,
        _path=path_of(loop, np.linspace(times[0], times[-1], 400)),
        _nstates=loop.n,
        _bounds=None if simulation.bounds is None else simulation.bounds + loop.xeq,
        _labels=tuple(loop.state_labels),
        _name=loop.design.title,
        _baseline_name=rival_name,
        _plant=plant_title(loop, parameters),
    )
