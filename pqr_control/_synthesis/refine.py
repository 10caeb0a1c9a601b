"""`refine`: check the arguments, fit a correction over the region, and test it."""

from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, cast

import control
import numpy as np
from numpy.typing import ArrayLike

from .._algebra.arrays import Array
from .._blocks.design import Design
from .._controllers.controller import Controller, RefinedController, derived, design_of, loop_of
from .._laws.guarded import GuardedLaw
from .._laws.refined import RefinedLaw
from .._optimal.evaluation import evaluate, series_within
from .._optimal.paths import require_casadi
from .._optimal.problem import OptimalControlProblem
from .._optimal.search import traced_problem
from .._optimal.training import FULL_EFFORT, LIGHT_EFFORT, Effort, Training
from .._problem import arguments
from .._problem.plant_choice import for_plant
from .._problem.refusals import refuse
from .._problem.region import Box, Cloud, Ellipsoid, Region
from .._runtime import progress
from .._runtime.notices import warn
from .._runtime.threads import own_threads
from .._simulation import initial_states
from .._simulation.bounds import as_bounds
from .._simulation.closed_loop import ClosedLoop
from .._simulation.scenario import Scenario
from .._simulation.timeline import time_points
from .._tracing.user_function import collected_domain_errors

# Beyond these a refinement takes hours, and gains little on the series.
_MOST_STATES, _MOST_STEPS = 40, 5000
_MANY_STEPS = 500
_TRIES_FOR_STARTS = 50


def refine(
    ctrl: Controller,
    timepts: ArrayLike,
    *,
    box: ArrayLike | None = None,
    radius: ArrayLike | None = None,
    x0: ArrayLike | None = None,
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
        It gives the cost, the limits and the series. Apply `limit` first, so that the fit knows of the limits.
    timepts : float or array_like
        A final time that is long enough for a good run to settle, or a list of times that ends with it.
    box : float or array_like, optional
        The region of starts, as half-widths about the operating point.
    radius : float or array_like, optional
        Or the region as an ellipsoid.
    x0 : array_like, optional
        Or your own starts (n, k). The region is then their neighbourhoods, to 5% of their extent in each state.
    bounds, plant, params
        As for `closed_loop_response`. The fit aims to keep within the bounds, and a run that leaves them is lost.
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
        If no start in the region can be brought to the equilibrium, or the plant has more than 40 states.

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
    # The law is fitted to the problem that it was designed for, and then tested inside all of its wrappers.
    whole = loop_of(ctrl, Scenario(plant, params))
    loop = ClosedLoop(design.as_designed(), Scenario(whole.plant), ctrl.state_labels)
    times = time_points(timepts, float(loop.dt))
    _check_horizon(times[-1] - times[0], loop.period)
    region, state_bounds = _region(loop, box, radius, x0), as_bounds(bounds, loop)
    # The test has a stream of its own, so that its starts are the same whatever the fit does.
    for_fit, for_test = np.random.default_rng(arguments.random_generator(seed).integers(2**63)).spawn(2)
    test_starts = _starts_within(region, state_bounds, FULL_EFFORT.test_starts, for_test)

    ocp = traced_problem(loop, times, state_bounds, region.sample_for_fit(200, for_fit))
    effort = FULL_EFFORT if ocp.loop.plant.is_vectorized else LIGHT_EFFORT
    with progress.bar("refine"):
        with progress.stage(0.85):
            fitted, extra_guesses = _train(design, ocp, region, effort, for_fit, executor)
        with progress.stage(0.15):
            starts = test_starts[:, : effort.test_starts]
            law = evaluate(ocp, whole, fitted, starts, state_bounds, extra_guesses, executor)

    problem = design.problem if plant is None and not params else for_plant(design.problem, loop.plant)
    refined = design.with_problem(replace(problem, region=region, bounds=state_bounds))
    return cast(RefinedController, derived(ctrl, refined.with_law(replace(law, tested_on=loop.plant.title))))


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


def _train(
    design: Design,
    ocp: OptimalControlProblem,
    region: Region,
    effort: Effort,
    rng: np.random.Generator,
    executor: Executor | None,
) -> tuple[RefinedLaw, int]:
    """The guarded series with a fitted correction, and the number of multistart guesses that this plant needs."""
    inner = GuardedLaw(series_within(design), design.problem, design.linear, design.degree, max_gain=1.0)
    # With threads of our own, the rounding does not depend on their number. The user's plant keeps BLAS's.
    threads = own_threads() if ocp.loop.plant.is_vectorized else nullcontext()
    with threads, np.errstate(all="ignore"), collected_domain_errors():
        training = Training(ocp, inner, region, effort, rng, executor)
        return training.run(), training.extra_guesses


def _region(loop: ClosedLoop, box: Any, radius: Any, x0: Any) -> Region:
    if loop.problem.region is not None and box is None and radius is None and x0 is None:
        return loop.problem.region
    if sum(given is not None for given in (box, radius, x0)) != 1:
        raise control.ControlArgument("give the region of starts as exactly one of box, radius and x0")
    region: Region
    if box is not None:
        region = Box.from_argument(box, loop.n, loop.size - loop.n)
    elif radius is not None:
        region = Ellipsoid.from_argument(radius, loop.n, loop.size - loop.n)
    else:
        region = Cloud(initial_states.deviations(loop, x0, "x0").reshape(loop.size, -1))
    if not region.widths[loop.tested_states].any():
        raise ValueError("the region must reach away from the operating point, in some state that the design sees")
    return region


def _starts_within(region: Region, bounds: Array | None, count: int, rng: np.random.Generator) -> Array:
    """Random starts in the region and within the bounds. One outside them would be lost before it began."""
    if bounds is None:
        return region.sample(count, rng)
    starts = region.sample(_TRIES_FOR_STARTS * count, rng)
    starts = starts[:, ((starts >= bounds[0, :, None]) & (starts <= bounds[1, :, None])).all(axis=0)]
    if starts.shape[1] < count:
        raise ValueError("nearly all of the region is outside bounds; make the region smaller, or the bounds wider")
    return starts[:, :count]
