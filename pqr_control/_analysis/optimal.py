"""The best open-loop run that can be found, to hold a law against."""

from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._algebra.arrays import Array
from .._algebra.piecewise import through
from .._blocks.design import Design
from .._controllers.controller import Controller, design_of, state_labels_for
from .._controllers.regulator import regulator_of
from .._laws.guarded import USUAL_MAX_GAIN
from .._laws.series import SeriesLaw
from .._optimal.fallback import BestKnown, against_runs, may_compete
from .._optimal.mesh import OptimalPath, snapped_to_limits
from .._optimal.open_loop import OpenLoop
from .._optimal.paths import DOUBTFUL_COST, Solution, require_casadi
from .._optimal.search import guarded_design, search, traced_problem
from .._problem.angles import whole_turns
from .._problem.paths import SampledPath, as_path
from .._problem.refusals import refuse
from .._runtime import progress
from .._runtime.notices import silenced, warn
from .._simulation.closed_loop import ClosedLoop
from .._simulation.outcomes import CONVERGED, DIVERGED, UNSETTLED, VIOLATED
from .._simulation.run_statistics import BLEW_UP, RunStatistics
from .._simulation.runs import Results, Run, results_of, run_many, run_one
from .._simulation.scenario import Scenario
from .._simulation.simulation import Simulation
from .._simulation.sparse_equilibrium import equilibrium_of
from .._simulation.timeline import time_points
from .response import ClosedLoopResponse, one_start, response_of

# The number of multistart guesses, and the relative error of the cost: from one start, and from each of many.
_THOROUGH, _BRISK = (9, 2e-5), (4, 3e-4)
_POINTS_PER_INTERVAL = 8
_OPTIMUM = "the best path found"
_NO_PATH = "no path was found, by the solver or by a law, which does not prove that there is none"


class _Search(NamedTuple):
    """The best result from each start, and the laws whose runs it was compared with."""

    system: OpenLoop
    best: list[BestKnown]
    names: list[str]
    simulations: list[Simulation]
    results: list[Results]


def optimal_response(
    ctrl: Controller,
    timepts: ArrayLike,
    x0: ArrayLike,
    *,
    r: ArrayLike | None = None,
    guess: Any = None,
    bounds: Any = None,
    plant: Any = None,
    params: Any = None,
) -> ClosedLoopResponse:
    """Find the best open-loop run from one start, for the controller's cost and within its limits.

    It needs CasADi, the extra ``refine``.

    Parameters
    ----------
    ctrl : Controller
        It gives the cost, the limits and the first guesses.
    timepts : float or array_like
        The times to report, or just the final time. The terminal cost is xᵀSx, so allow time to settle.
    x0 : array_like
        The start, in the coordinates of the controller, or of any ``plant=``.
    r : float or array_like, optional
        The set-point, if `ctrl` is a tracker. The cost is about its equilibrium.
    guess : ClosedLoopResponse, OptimalControlResult or (t, x, u), optional
        One more path to start the search from, in the coordinates of `x0`. The plant need not be able to follow it.
    bounds, plant, params
        As for `closed_loop_response`. The path keeps within the bounds, and any limit on the input's rate.

    Returns
    -------
    ClosedLoopResponse
        The path, with its cost up to the last time. It is never worse than the run of `ctrl`, of its guarded form
        or of LQR. ``success`` says whether it is a local optimum, and if it is not, ``message`` says what it is:

        - the best of those runs, with a warning, if the solver failed to match it;
        - only the start, with the cost ``inf`` and the outcome "diverged", if the solver and all of those laws
          failed, which does not prove that there is no path;
        - only the start, with the outcome "violated", if that is outside the bounds.

    See Also
    --------
    refine : A feedback law that comes near such paths.
    basin : With ``baseline="optimal"``, the same from many starts.

    Notes
    -----
    The problem is solved by Radau collocation and IPOPT, on a mesh that is refined until the cost settles to
    about 2e-5, or 1e-3 if the path runs along a kink of the plant. IPOPT finds only the best path near its guess.
    The guesses are the controller's own run, runs that first wait or go the other way, and the best paths over
    shorter times, so **a better path may exist**. One that reaches the equilibrium is preferred to one that does not.

    Examples
    --------
    >>> from pqr_control import closed_loop_response, pqr
    >>> lqr = pqr([[0]], [[1]], 1, 1, nonlinear={3: [[1]]}, degree=1)
    >>> round(optimal_response(lqr, 10, [0.9]).cost, 3), round(closed_loop_response(lqr, 10, [0.9]).cost, 3)
    (1.219, 1.661)
    """
    regulator = regulator_of(ctrl, r, "optimal_response", plant, params)
    require_casadi()
    scenario = Scenario(plant, params, bounds=bounds)
    design = open_loop_design(design_of(regulator))
    loop = ClosedLoop(design, scenario, state_labels_for(design, regulator))
    start = one_start(loop, x0)
    if len(loop.input_states):  # A tracker's applied input is a deviation from its own operating point.
        start[loop.input_states] += ctrl.ueq - regulator.ueq
    simulation = Simulation.of(loop, time_points(timepts, float(loop.dt)), scenario, start)
    path = None if guess is None else _in_deviations(as_path(guess, loop.problem, "guess"), simulation, start)
    with progress.bar("optimal_response"):
        searched = _find(simulation, start[:, None], _THOROUGH, None, path)
    [best] = searched.best

    if best.law is None:
        return _response_of_path(simulation, searched.system, start, best)
    with silenced():
        run = run_one(searched.simulations[best.law], start)
    if best.is_solved:
        return response_of(run, simulation, _OPTIMUM)
    name = f"the run of {searched.names[best.law]}"
    message = f"the solver found no optimum, so this is only {name}, and a better path may well exist"
    return response_of(run._replace(message=message), simulation, f"{name} (no optimum found)")


def _response_of_path(simulation: Simulation, system: OpenLoop, start: Array, best: BestKnown) -> ClosedLoopResponse:
    """The solver's path as a response, which holds only the start if there is no path."""
    loop = simulation.loop
    results = _results(simulation, system, start[:, None], [best.solution])
    if best.solution.path is None:
        message = _NO_PATH if results.outcomes[0] == DIVERGED else "the start is outside the bounds, so no path exists"
        times, states, inputs = simulation.times[:1], start[:, None], loop.law(start)[:, None]
    else:
        message = (
            "" if best.is_solved else "the cost did not settle as the mesh was refined, so this may not be an optimum"
        )
        times = simulation.times
        states, inputs = _within_limits(simulation, system, best.solution.path, times)
        states += (start - best.solution.path.start)[:, None]  # any whole turns
    run = Run(times, states + loop.xeq[:, None], inputs + loop.ueq[:, None], results, message or None)
    return response_of(run, simulation, _OPTIMUM if best.is_solved else "no optimum found")


def open_loop_design(design: Design) -> Design:
    """The design whose cost and limits a best path has. A path knows the whole state, so there is no observer."""
    refuse("optimal_response", design.traits)
    return design.as_designed()


def optimal_results(simulation: Simulation, starts: Array, executor: Executor | None) -> Results:
    """The cost and outcome of the best path found from each start, with no added hold, delay or noise."""
    searched = _find(simulation, starts, _BRISK, executor)
    results = _results(simulation, searched.system, starts, [each.solution for each in searched.best])
    laws = np.array([-1 if each.law is None else each.law for each in searched.best])
    for law, of_law in enumerate(searched.results):
        results = Results(*(np.where(laws == law, theirs, ours) for ours, theirs in zip(results, of_law)))
    return results


def _in_deviations(guess: SampledPath, simulation: Simulation, start: Array) -> SampledPath:
    """A guess in the loop's deviations, which begins at the first time and on the turn at which the search does."""
    loop = simulation.loop
    states = guess.states - loop.xeq[: loop.n, None]
    states -= whole_turns(states[:, :1] - loop.wrapped(start)[: loop.n, None], loop.periods)
    return SampledPath(guess.times - guess.times[0] + simulation.begin, states, guess.inputs - loop.ueq[:, None])


def _find(
    simulation: Simulation,
    starts: Array,
    effort: tuple[int, float],
    executor: Executor | None,
    guess: SampledPath | None = None,
) -> _Search:
    design, (extra_guesses, tolerance) = simulation.loop.design, effort
    starts = simulation.loop.wrapped(starts)
    ocp = traced_problem(simulation.loop, simulation.times, simulation.bounds, starts)
    laws = [ocp.system.policy(each) for each in dict.fromkeys([guarded_design(design), design])]
    with progress.stage(0.9):
        found = search(ocp, laws, starts, extra_guesses, tolerance, executor, is_thorough=True, guess=guess)

    rivals = {
        name: each for name, each in _rivals(design).items() if may_compete(ocp, ocp.system.policy(each), starts, found)
    }
    simulations = [simulation.with_design(rival) for rival in rivals.values()]
    if starts.shape[1] > 1:  # As in the analyses, a batch uses the trace, and a single run makes plain calls.
        simulations = [each.with_loop(each.loop.with_plant(ocp.loop.plant)) for each in simulations]
    results = []
    if rivals:
        # The troubles of laws that the user did not ask about would only confuse.
        with silenced(), progress.stage(0.1):
            results = run_many(simulations, [starts] * len(rivals), executor, is_traced=True)
    best = against_runs(ocp, starts, found, simulations, results, tolerance, executor)
    _warn_of_doubts(best)
    return _Search(ocp.system, best, list(rivals), simulations, results)


def _rivals(design: Design) -> dict[str, Design]:
    """The laws whose runs a best path must match, by name."""
    rivals = {"the controller": design}
    if design.degree > 1 or not isinstance(design.core, SeriesLaw):
        rivals["LQR"] = design.lqr()
    if design.degree > 1 and isinstance(design.core, SeriesLaw) and not design.is_guarded:
        rivals["the guarded controller"] = design.guarded(USUAL_MAX_GAIN)
    return rivals


def _warn_of_doubts(best: list[BestKnown]) -> None:
    if unsolved := sum(each.law is not None and not each.is_solved for each in best):
        warn(
            f"the solver found no optimum from {unsolved} of {len(best)} starts. The best run of the controller, its "
            "guarded form or LQR stands in there, and may cost far more than the optimum. Smooth any jump in the "
            "plant, or shorten timepts."
        )
    worst = max((each.solution.uncertainty for each in best if each.law is None), default=0)
    if worst > DOUBTFUL_COST:
        warn(
            f"the cost of a best path still changed by {worst:.1%} on the finest mesh, and may be off by more. "
            "Shorten timepts, or smooth any jump in the plant."
        )


def _results(simulation: Simulation, system: OpenLoop, starts: Array, found: list[Solution]) -> Results:
    with np.errstate(all="ignore"):
        stats = RunStatistics(simulation, equilibrium_of(simulation), starts)
        for run, each in enumerate(found):
            if each.path is None:
                stats.statuses[run] = BLEW_UP
            else:
                _record_path(stats, system, run, each.path)
    starts = stats.starts
    left = stats.squared_norm(stats.final_offsets)
    is_near = (left <= simulation.settling**2 * stats.reference_squared_norm) | ~starts.any(axis=0)
    converged = (stats.statuses != BLEW_UP) & is_near
    is_outside: Any = np.zeros(len(found), bool)
    if simulation.bounds is not None:
        is_outside = ((starts < simulation.bounds[0, :, None]) | (starts > simulation.bounds[1, :, None])).any(axis=0)
    kinds = [is_outside, stats.statuses == BLEW_UP, converged]
    return results_of(stats, np.select(kinds, [VIOLATED, DIVERGED, CONVERGED], UNSETTLED), converged)


def _record_path(stats: RunStatistics, system: OpenLoop, run: int, path: OptimalPath) -> None:
    times = path.mesh
    if not path.is_in_steps:
        times = np.interp(np.arange(0, len(times) - 0.99, 1 / _POINTS_PER_INTERVAL), np.arange(len(times)), times)
    states, inputs = _within_limits(stats.simulation, system, path, times)
    if path.is_in_steps:  # The record wants the input that led up to each time.
        inputs = np.column_stack([inputs[:, 0], inputs[:, :-1]])
    stats.add(times[:, None], states[..., None], inputs[..., None], np.array([run]))
    stats.finals[:, run], stats.costs[run] = path.states[:, -1], path.running_cost


def _within_limits(simulation: Simulation, system: OpenLoop, path: OptimalPath, times: Array) -> tuple[Array, Array]:
    """The states and the plant's inputs at these times. Between its points, a path may overshoot a little."""
    loop, (states, inputs) = simulation.loop, path.at(times)
    if system.chooses_rate and path.is_in_steps:  # Each step's input follows from the state at its start.
        at_steps, rates, _ = path.samples()
        inputs = path._replace(inputs=system.plant_inputs(at_steps, rates)).at(times)[1]
    elif system.chooses_rate:
        inputs = states[loop.input_states]
    if loop.problem.sample_time and not loop.dt:  # Between samples the plant moves on a curve, under the held input.
        edges = np.column_stack([path.start, path.states])
        held = system.plant_inputs(edges[:, :-1], path.inputs)
        slopes = [loop.rate(path.mesh[ends], edges[:, ends], held)[: loop.n] for ends in (slice(-1), slice(1, None))]
        is_within = times <= path.mesh[-1]
        states[: loop.n, is_within] = through(path.mesh, edges[: loop.n], (slopes[0], slopes[1]))(times[is_within])
    if simulation.bounds is not None:
        states = np.clip(states, *simulation.bounds[:, :, None])
    if loop.limits is not None:
        inputs = snapped_to_limits(inputs, loop.limits[..., None])
    if loop.block.rate_limits is not None and not path.is_in_steps:
        for k, travel in enumerate(np.outer(np.diff(times), loop.block.rate_limits)):
            inputs[:, k + 1] = np.clip(inputs[:, k + 1], inputs[:, k] - travel, inputs[:, k] + travel)
        states[loop.input_states] = inputs
    return states, inputs
