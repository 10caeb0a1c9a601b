"""`refine`: check the arguments, fit a correction over the region, and test it."""

from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, cast

import control
import numpy as np
from numpy.typing import ArrayLike

from .._algebra.arrays import Array
from .._blocks.design import Design
from .._blocks.one_set_point import design_at
from .._blocks.safety_filter import SafetyFilter
from .._controllers.controller import Controller, derived, design_of, state_labels_for
from .._controllers.kinds import RefinedController
from .._display.refinement import limits_of
from .._expression.function import Function
from .._laws.guarded import GuardedLaw
from .._laws.refined import RefinedLaw
from .._optimal.evaluation import Check, evaluate
from .._optimal.filter_tuning import FilterPlant
from .._optimal.open_loop import WHOLE_LINE, OpenLoop
from .._optimal.paths import require_casadi
from .._optimal.problem import OptimalControlProblem
from .._optimal.search import traced_problem
from .._optimal.starts import TrainingStarts
from .._optimal.training import FULL_EFFORT, LIGHT_EFFORT, Effort, Training
from .._problem import arguments
from .._problem.plant_choice import for_plant, plant_of
from .._problem.plant_formula import plain_rate
from .._problem.refusals import refuse
from .._problem.region import Box, Cloud, Ellipsoid, Region
from .._runtime import progress
from .._runtime.notices import silenced, warn
from .._runtime.threads import own_threads
from .._simulation import initial_states
from .._simulation.bounds import as_bounds
from .._simulation.closed_loop import ClosedLoop
from .._simulation.scenario import Scenario
from .._simulation.set_point import SetPoint
from .._simulation.timeline import time_points
from .._tracing.user_function import collected_domain_errors
from .._tracking.tracking import Tracking
from .embedded import plant_formula
from .set_point_range import SetPointRange, check_within_bounds
from .uncertainty import Uncertainty

# Beyond these a refinement takes hours, and gains little on the series.
_MOST_STATES, _MOST_STEPS = 40, 5000
_MANY_STEPS = 500
_TRIES_FOR_STARTS = 50
_DRAWS = 2000  # of random parameters, for the fit


def refine(
    ctrl: Controller,
    timepts: ArrayLike,
    *,
    box: ArrayLike | None = None,
    radius: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    setpoints: Any = None,
    bounds: Any = None,
    plant: Any = None,
    params: Any = None,
    seed: Any = 0,
    executor: Executor | None = None,
) -> RefinedController:
    """Bring a controller near the optimum for all starts in a region, on the true plant and within its limits.

    It needs CasADi, the extra ``refine``; the result needs only NumPy. It takes from seconds to a minute or two;
    longer beyond a dozen states, or for a discrete or sampled design with hundreds of steps in `timepts`.

    Parameters
    ----------
    ctrl : Controller
        It gives the cost, the limits and the series. Apply `limit` first, so that the fit knows of the range
        and the rate. It may be a tracker, or scheduled, and is then fitted over its ranges.
    timepts : float or array_like
        A final time that is long enough for a good run to settle, or a list of times that ends with it.
    box : float or array_like, optional
        The region of starts, as half-widths about the operating point.
    radius : float or array_like, optional
        Or the region as an ellipsoid about the operating point: one radius, or one for each state.
    x0 : array_like, optional
        Or your own starts (n, k), in the coordinates of the controller or of any `plant`. The region is then their
        neighbourhoods, to 5% of their extent in each state.
    setpoints : (low, high), optional
        For a tracker: the range of set-points, as a number or an entry for each output. The region is then about the
        equilibrium of each, and `x0` holds starts for the middle one.
    bounds, plant
        As for `closed_loop_response`. With bounds, the law is fitted to keep them, and gets a safety filter that brakes
        in time wherever it would not. The report names any bound that could get no filter, and so may be broken.
    params : dict, optional
        Parameter values that override the design's. For a distribution from ``scipy.stats``, one law is fitted for all
        of its values, which the law does not measure. The equilibrium must not move with them.
    seed : int or numpy.random.Generator, optional
        The seed of the starts and of the fit.
    executor : concurrent.futures.Executor, optional
        Where to solve for the paths. The default is as many threads as BLAS is allowed. The result does not
        depend on it.

    Returns
    -------
    RefinedController
        In the coordinates of `ctrl`, with its limits and its Taylor terms. Read its ``report``. It remembers the
        plant, the region and the bounds, which are then the defaults of the analyses.

    Raises
    ------
    ValueError
        If no start in the region can be brought to the equilibrium, a set-point of the range cannot be held, the
        design's gain is unstable for some value drawn of a parameter, or the plant has more than 40 states.

    See Also
    --------
    optimal_response : The best path from one start.
    DegreeComparison.best : The best of the series, with no CasADi and for any number of states.

    Notes
    -----
    A small network is added to the guarded series. It is fitted to optimal paths, and then tuned on the cost of its
    own runs; further paths are solved where it does worst. Far outside the region only the guarded series is left.
    If it does worse on the test starts than `ctrl`, the result is the law of `ctrl`. Nothing here is proved.

    Examples
    --------
    >>> from pqr_control import closed_loop_response, pqr
    >>> lqr = pqr([[0]], [[1]], 1, 1, nonlinear={3: [[1]]}, degree=1)
    >>> refined = refine(lqr, 10, box=2)
    >>> [closed_loop_response(law, 10, [2]).outcome for law in (lqr, refined)], refined.report.mean_excess < 0.01
    (['diverged', 'converged'], True)
    """
    design = design_of(ctrl)
    refuse("refine", design.traits)
    _check_size(design)
    require_casadi()
    design, set_points = design.idealised(), SetPointRange.from_argument(setpoints, design)
    # The test has a stream of its own, so that its starts are the same whatever the fit does.
    for_fit, for_test = np.random.default_rng(arguments.random_generator(seed).integers(2**63)).spawn(2)
    uncertainty = Uncertainty.from_argument(params, design.schedule)
    scenario, times = Scenario(plant, uncertainty.params), time_points(timepts, float(design.problem.model.dt or 0))
    drawn = np.zeros((0, _DRAWS if uncertainty.distributions else 1))
    if set_points is not None:  # A tracker's loop is taken about the middle of its range.
        drawn = set_points.for_fit(for_fit)
        set_points.check_followed(design, drawn)
        middle = SetPoint.of(design.sampled(None), set_points.middle, times, float(design.problem.model.dt or 0))
        scenario = replace(scenario, set_point=middle)

    # The law is fitted to the problem that it was designed for, and then tested inside all of its wrappers.
    loop = _loop_of(design.as_designed(), ctrl, scenario)
    _check_horizon(times[-1] - times[0], loop.period)
    uncertainty.check(loop)
    region = _region(loop, box, radius, x0)
    loop, carried = uncertainty.carried_by(
        loop, drawn.shape[1], for_fit, set_points.scheduled_params(drawn) if set_points else {}
    )
    state_bounds, system = as_bounds(bounds, loop), OpenLoop(loop)
    starts = TrainingStarts(system, region, np.vstack([carried, system.reference_offsets(drawn)]))
    if set_points is not None and state_bounds is not None:
        check_within_bounds(loop, state_bounds, system.equilibria(starts.parameters), drawn)
    examples = starts.sample(200, for_fit)
    ocp = traced_problem(loop, times, state_bounds, examples)
    uncertainty.check_equilibrium_stays(ocp, examples)
    uncertainty.check_stable(ocp, starts.parameters)
    effort = FULL_EFFORT if ocp.loop.plant.is_vectorized else LIGHT_EFFORT
    checks = _checks(ctrl, design, ocp, scenario, region, set_points, uncertainty, effort.test_starts, for_test)

    # The test keeps the original law if the fitted one does worse.
    with progress.bar("refine"):
        with progress.stage(0.85):
            fitted, extra_guesses = _fit(design, ocp, starts, effort, for_fit, executor)
        with progress.stage(0.15):
            kept, test_results = evaluate(checks, design, fitted, extra_guesses, executor)
    has_other_plant = plant is not None or bool(set(params or ()) - set(loop.plant.variables))
    return cast(RefinedController, derived(ctrl, _with_record(kept, test_results, ocp, region, has_other_plant)))


def _loop_of(design: Design, ctrl: Controller, scenario: Scenario) -> ClosedLoop:
    return ClosedLoop(design, scenario, state_labels_for(design, ctrl))


def _checks(
    ctrl: Controller,
    design: Design,
    ocp: OptimalControlProblem,
    scenario: Scenario,
    region: Region,
    set_points: SetPointRange | None,
    uncertainty: Uncertainty,
    count: int,
    rng: np.random.Generator,
) -> list[Check]:
    """The checks of the result, with `count` starts in all. Each set-point has its own problem, as `at` gives it."""
    bounds, times = ocp.bounds[:, : ocp.system.nmoving], np.array([ocp.begin, ocp.end])

    def check(r: Array, localised: Callable[[Design], Design], scenario: Scenario, bounds: Array, count: int) -> Check:
        whole, loop = (_loop_of(localised(each), ctrl, scenario) for each in (design, design.as_designed()))
        starts = _starts_within(region, bounds, count, rng)
        loop, carried = uncertainty.carried_by(loop, count, rng, {})
        starts, bounds = np.vstack([starts, carried]), np.hstack([bounds, np.repeat(WHOLE_LINE, len(carried), axis=1)])
        # The fit's own problem has its solvers built already.
        problem = traced_problem(loop, times, bounds, starts) if len(r) or len(carried) else ocp
        return Check(problem, whole.with_plant(problem.loop.plant).carrying(loop.carried_units), starts, r, localised)

    if set_points is None:
        return [check(np.zeros(0), lambda each: each, scenario, bounds, count)]
    checks, tested = [], set_points.for_test(rng)
    for r, equilibrium in zip(tested.T, ocp.system.equilibria(ocp.system.reference_offsets(tested)).T):
        set_point, deviation = np.split(design.block.solve_reference(r)[1:], [len(r)])
        there = replace(scenario, set_point=None, params={**scenario.params, **set_points.scheduled_params(r.tolist())})
        localised = partial(design_at, set_point=set_point, deviation=deviation)
        checks.append(
            check(r, localised, there, bounds - equilibrium[: bounds.shape[1]], max(count // tested.shape[1], 1))
        )
    return checks


def _fit(
    design: Design,
    ocp: OptimalControlProblem,
    starts: TrainingStarts,
    effort: Effort,
    rng: np.random.Generator,
    executor: Executor | None,
) -> tuple[Design, int]:
    """The design with a fitted law and any safety filter, and the number of multistart guesses that its plant needs."""
    inner = GuardedLaw(design.series, design.problem, design.linear, design.degree, max_gain=1.0)
    uncorrected = RefinedLaw(inner, design.linear.K, design.degree, None)
    if count := design.block.nreferences:
        drawn = (starts.parameters[len(ocp.loop.carried_units) :] + ocp.loop.solved_reference[1:, None])[:count]
        drawn = Function.of(cast(Tracking, design.law.tracking).express_coordinates, count)(drawn)
        uncorrected = replace(uncorrected, set_points=np.array([drawn.min(axis=1), drawn.max(axis=1)]))
    filter_plant = _filter_plant(ocp.loop) if np.isfinite(ocp.bounds[:, : ocp.loop.n]).any() else None
    # With threads of our own, the rounding does not depend on their number. The user's plant keeps BLAS's.
    threads = own_threads() if ocp.loop.plant.is_vectorized else nullcontext()
    with threads, np.errstate(all="ignore"), collected_domain_errors():
        training = Training(ocp, filter_plant, uncorrected, starts, effort, rng, executor)
        fitted = training.with_safety_filter(design.without(SafetyFilter).with_law(training.run()))
    # The test tries some in any case, since a better family of paths that the fit missed must show in the report.
    return fitted, max(training.extra_guesses, 2 * ocp.loop.plant.is_vectorized)


def _filter_plant(loop: ClosedLoop) -> FilterPlant:
    """The plant's formula for a safety filter, or a stand-in, which serves only if it proves to agree with the plant.

    The model stands in for a plant with no trace, so that the result can still be saved and exported. A plant that
    changes with time is taken as it is at t = 0.
    """
    design = loop.design if loop.set_point is None else loop.set_point.regulator
    names = () if loop.design.schedule is None else loop.design.schedule.names
    plant, model = loop.plant.with_variables(names).untraced(), design.problem.model
    with silenced():
        formula = plant_formula(design, plant)
    is_exact = formula.obstacle is None and not loop.plant.may_depend_on_time
    if formula.obstacle is not None and not names:
        formula = plant_formula(design, plant_of(model, model.xeq, model.ueq))
    return FilterPlant(formula, None if is_exact else partial(plain_rate, plant, design.problem))


def _with_record(
    design: Design, test_results: dict[str, Array], ocp: OptimalControlProblem, region: Region, has_other_plant: bool
) -> Design:
    """The design with its test results, and with the plant, the region and the bounds that they hold for."""
    loop, problem, bounds = ocp.loop, design.problem, None
    if has_other_plant:
        problem = for_plant(problem, loop.plant)
    if np.isfinite(ocp.bounds).any():  # They are kept as deviations from the design's own operating point.
        bounds = ocp.bounds[:, : problem.size] + (loop.problem.operating_state - problem.operating_state)
    is_idealised = ocp.system.chooses_rate and not (loop.period or problem.weighs_rate)
    test_results |= limits_of(design.in_deviations().block) | {"is_idealised": np.array([float(is_idealised)])}
    law = replace(cast(RefinedLaw, design.law), test_results=test_results, tested_on=loop.plant.title)
    return design.with_problem(replace(problem, region=region, bounds=bounds)).with_law(law).idealised(False)


def _check_size(design: Design) -> None:
    if design.problem.size > _MOST_STATES:
        raise ValueError(
            f"refine is for at most {_MOST_STATES} states, and ctrl has {design.problem.size}. Take "
            "compare_degrees(…).best, which picks the degree and the guard, or refine on a reduced model."
        )


def _check_horizon(horizon: float, period: float) -> None:
    if period and horizon > _MOST_STEPS * period:
        raise ValueError(
            f"timepts spans more than {_MOST_STEPS} steps of {period:g}, which is too many for refine. Shorten "
            "it; or, since so fast a loop passes for continuous, refine a continuous design."
        )
    if period and horizon > _MANY_STEPS * period:
        warn(
            f"timepts spans over {_MANY_STEPS} steps, and each is an unknown of every path, so refine may take many "
            "minutes. Shorten it; or, if the loop passes for continuous, refine a continuous design."
        )


def _region(loop: ClosedLoop, box: Any, radius: Any, x0: Any) -> Region:
    if loop.problem.region is not None and box is None and radius is None and x0 is None:
        return loop.problem.region
    if sum(given is not None for given in (box, radius, x0)) != 1:
        raise control.ControlArgument("give the region of starts as exactly one of box, radius and x0")
    region: Region
    size = loop.problem.size
    if box is not None:
        region = Box.from_argument(box, loop.n, size - loop.n)
    elif radius is not None:
        region = Ellipsoid.from_argument(radius, loop.n, size - loop.n)
    else:
        region = Cloud(loop.wrapped(initial_states.deviations(loop, x0, "x0")).reshape(loop.size, -1)[:size])
    if not region.widths[loop.problem.augmented_states].any():
        raise ValueError("the region must reach away from the operating point, in some state that the design sees")
    return region


def _starts_within(region: Region, bounds: Array, count: int, rng: np.random.Generator) -> Array:
    """Random starts in the region and within the bounds. One outside them would be lost before it began."""
    starts = region.sample(_TRIES_FOR_STARTS * count if np.isfinite(bounds).any() else count, rng)
    starts = np.pad(starts, [(0, bounds.shape[1] - len(starts)), (0, 0)])
    starts = starts[:, ((starts >= bounds[0, :, None]) & (starts <= bounds[1, :, None])).all(axis=0)]
    if starts.shape[1] < count:
        raise ValueError("nearly all of the region is outside bounds; make the region smaller, or the bounds wider")
    return starts[:, :count]
