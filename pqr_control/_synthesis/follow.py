"""`follow`: check a path, and design the feedback along it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._algebra.arrays import Array
from .._algebra.piecewise import Piecewise
from .._blocks.design import Design
from .._controllers.controller import Controller, derived, design_of
from .._laws.series import SeriesLaw
from .._problem.angles import whole_turns
from .._problem.paths import SampledPath, as_path
from .._problem.polynomial_system import true_state_labels
from .._problem.refusals import refuse
from .._problem.weights import terminal_weight
from .._runtime import progress
from .._runtime.notices import silenced, warn
from .after_the_end import with_last_point_held
from .path_expansion import PathExpansion
from .path_fitting import FittedPath, fit_path
from .timed_design import Horizon, in_scales, quadratic_cost, scales_of

# The relative error of the gain in a step. Samples of a path are seldom better than that.
_TOLERANCE = 1e-4
# A path ends at the operating point if its last distance from it is within this share of its greatest: the first if it
# is still moving, and the second if not. A moving path that ends within the third gets a warning.
_ARRIVING, _AT_EQUILIBRIUM, _NEARLY = 0.02, 1e-4, 0.2
# The gap that is left is closed over this share of the path.
_BLEND = 0.1
# An input may be beyond a limit by this share of its own range, as a solver's tolerance leaves it.
_BEYOND = 0.01


def follow(ctrl: Controller, path: Any, *, Qf: ArrayLike | None = None) -> Controller:
    """Make a controller follow a trajectory, with the optimal feedback on the errors from it.

    At degree 1 this is time-varying LQR. The higher terms are Al'brekht's, solved backwards along the path.

    Parameters
    ----------
    ctrl : Controller
        It gives the plant, the degree and the cost of the errors. It may have a guard, limits, integrators and an
        observer. The limits apply to the whole input, with the path's own.
    path : ClosedLoopResponse, OptimalControlResult or (t, x, u)
        In the coordinates of `ctrl`, with a column of x and of u for each time. It may come from `optimal_response`,
        from ``control.optimal``, or from a flat system's trajectory.
    Qf : array_like, optional
        The weight of the error at the end, for a path that does not end at the operating point. The default is
        ``ctrl.S``.

    Returns
    -------
    TimeVaryingController
        It reads the time, as any ``nlsys`` does. If the path ends at the operating point, the terminal cost is
        ``ctrl.value``, and `ctrl` takes over with no jump in u. Otherwise it holds the last point, by the last law if
        that is stable there. A path that ends in motion cannot be held: no run that goes on past its end counts as
        converged, and the status of its C says so.

    Raises
    ------
    ValueError
        If the plant cannot follow the path, within its limits. The message says where, and by how much. Also if
        the plant cannot be integrated along it.

    See Also
    --------
    optimal_response : Find a path to the operating point.
    pqr : With ``horizon=``, the same about the operating point.

    Examples
    --------
    >>> from pqr_control import closed_loop_response, pqr
    >>> t = np.linspace(0, 1, 11)
    >>> follower = follow(pqr([[0]], [[1]], 1, 1), (t, t**2, 2 * t))
    >>> follower([0.25], t=0.5).round(6), closed_loop_response(follower, 1, [0]).states[:, -1].round(6)
    (array([1.]), array([1.]))
    """
    design, problem = design_of(ctrl), design_of(ctrl).problem
    refuse("follow", design.traits)
    if not isinstance(design.core, SeriesLaw) or design.block.nreferences:
        raise ValueError("follow needs a series for one operating point. Pass the controller from pqr, or from at().")

    # The path becomes functions of time, in deviations, once the plant is seen to follow it.
    given = as_path(path, problem, "path")
    _check_times(given.times, problem.model.dt)
    offset = problem.operating_point * design.is_absolute
    sampled = _shifted(given, offset, problem.periods)
    plant = PathExpansion(problem, (given.times[0], given.times[-1]), np.vstack(sampled[1:]))
    found = _fit_quietly(design, sampled, plant)
    if found is None or found.mismatch.ratio > 1:
        otherwise = _shifted(given, problem.operating_point - offset, problem.periods)
        raise _path_error(design, found, _coordinates_hint(design, otherwise, plant))
    _check_limits(design, sampled)

    # The terminal cost is that of the law which takes over, or else Qf.
    states, inputs, scales = found.states, found.inputs, scales_of(design)
    if hands_over := _ends_at_operating_point(design, sampled, plant):
        if Qf is not None:
            warn("path ends at the operating point, so its terminal cost is ctrl.value, and Qf is not used")
        states, inputs = _blended_to_zero(states, problem.design_states), _with_last_sample_zero(inputs)
        terminal = in_scales(design.value, range(2, design.degree + 2), problem, scales)
    else:
        seen = problem.augmented_states
        weight = design.linear.S[np.ix_(seen, seen)] if Qf is None else terminal_weight(Qf, len(seen))
        terminal = quadratic_cost(weight, scales, design.degree)

    # The HJB equation is solved backwards along the path.
    horizon = Horizon(problem, plant, states, inputs, design.degree, _TOLERANCE)
    horizon.check_size()
    with progress.bar("follow"):
        timetable = horizon.timetable(scales, terminal, design.core.series if hands_over else None)
        timetable = timetable if hands_over else with_last_point_held(timetable, horizon, design, scales)
    return derived(ctrl, design.timed(timetable))


def _check_times(times: Array, dt: Any) -> None:
    if dt and not np.allclose(np.diff(times), float(dt), rtol=1e-6, atol=0):
        raise ValueError(f"the plant is discrete, so path must have a point for each of its steps of {float(dt):g}")


def _shifted(path: SampledPath, offset: Array, periods: Array) -> SampledPath:
    """The path less an offset [x; u], with each angle on the turn that ends nearest to zero."""
    states = path.states - offset[: len(periods), None]
    return SampledPath(
        path.times, states - whole_turns(states[:, -1:], periods), path.inputs - offset[len(periods) :, None]
    )


def _fit_quietly(design: Design, path: SampledPath, plant: PathExpansion) -> FittedPath | None:
    with silenced():
        return fit_path(path, plant, design.linear.state_scales[: design.problem.n], bool(design.problem.model.dt))


def _coordinates_hint(design: Design, otherwise: SampledPath, plant: PathExpansion) -> str | None:
    """Advice for a path that the plant can follow as `otherwise`, which is its reading in the other coordinates."""
    found = _fit_quietly(design, otherwise, plant) if design.problem.origin.is_shifted else None
    if found is None or found.mismatch.ratio > 1:
        return None
    if design.is_absolute:
        return "The path seems to be in deviations, and ctrl is absolute: add xeq and ueq."
    return "The path seems to be in the plant's own coordinates: pass ctrl.absolute()."


def _path_error(design: Design, found: FittedPath | None, hint: str | None) -> ValueError:
    if found is None:
        hint = hint or "If the plant chatters on a switch there, as with dry friction that sticks, smooth the switch."
        return ValueError(f"the plant could not be integrated between the samples of path. {hint}")
    problem, (_, time, state, of_path, of_plant) = design.problem, found.mismatch
    kind = "in a step" if problem.model.dt else "per unit of time"
    hint = hint or "Find the path on the design's own plant, with its params."
    return ValueError(
        f"the plant cannot follow path: at t = {time:.6g}, {true_state_labels(problem.model)[state]} changes by "
        f"{of_path:.4g} {kind} in the path, and by {of_plant:.4g} in the plant under the same input. {hint}"
    )


def _check_limits(design: Design, path: SampledPath) -> None:
    block, names = design.block, [design.problem.origin.inputs[j] for j in design.problem.controls]
    inputs = path.inputs[:, :-1]
    slack = _BEYOND * np.ptp(path.inputs, axis=1, keepdims=True) + 1e-9 * np.abs(path.inputs).max()
    excesses = {}
    if block.limits is not None:
        excesses["limit"] = np.abs(inputs - np.clip(inputs, *(block.limits - block.command_offset)[..., None])), slack
    if block.rate_limits is not None and inputs.shape[1] > 1:
        rates = block.rate_limits[:, None]
        excesses["rate limit"] = (
            np.abs(np.diff(inputs)) / np.diff(path.times[:-1]) - rates,
            10 * _BEYOND * np.nan_to_num(rates),
        )
    for kind, (excess, allowed) in excesses.items():
        if (excess > allowed).any():
            row, column = np.unravel_index((excess - allowed).argmax(), excess.shape)
            raise ValueError(
                f"the plant cannot follow path: at t = {path.times[column]:.6g}, {names[row]} is beyond its {kind} by "
                f"{excess[row, column]:.4g}. Find the path within the limits of ctrl."
            )


def _ends_at_operating_point(design: Design, path: SampledPath, plant: PathExpansion) -> bool:
    problem, linear = design.problem, design.linear
    kept = np.isin(np.arange(problem.n), problem.design_states)[:, None]
    distances = np.sqrt(linear.squared_norm(path.states * kept))
    if distances[-1] <= _AT_EQUILIBRIUM * distances.max():
        return True
    # A path that has settled near the operating point was meant to stop short of it.
    rate = plant.rate(path.times[-1:], np.vstack([path.states[:, -1:], path.inputs[:, -1:]]))
    rate = (rate - path.states[:, -1:]) / float(problem.model.dt) if problem.model.dt else rate
    is_moving = np.sqrt(linear.squared_norm(rate * kept))[0] > 0.1 * linear.slowest_decay * distances[-1]
    share = distances[-1] / distances.max()
    if is_moving and _ARRIVING < share < _NEARLY:
        warn(
            f"path ends {share:.0%} short of the operating point, so ctrl does not take over. If it was meant to "
            "arrive, give it more time."
        )
    return bool(is_moving and share <= _ARRIVING)


def _blended_to_zero(states: Piecewise, kept: Array) -> Piecewise:
    """The path with its last gap taken off smoothly, so that these states end at zero."""
    knots, gap = states.knots, states.coefficients[-1, 0] * np.isin(np.arange(states.size), kept)
    begin = knots[np.searchsorted(knots, knots[-1] - _BLEND * np.ptp(knots), side="right") - 1]
    s = np.clip((knots - begin) / (knots[-1] - begin), 0, 1)
    slopes = np.outer(gap, 6 * s * (1 - s) / (knots[-1] - begin))
    correction = Piecewise.from_slopes(knots, np.outer(gap, s**2 * (3 - 2 * s)), slopes[:, :-1], slopes[:, 1:])
    return Piecewise(knots, states.coefficients - correction.coefficients)


def _with_last_sample_zero(inputs: Piecewise) -> Piecewise:
    """The input with its last sample at zero. One that is not held goes there in a straight line."""
    coefficients = inputs.coefficients.copy()
    if coefficients.shape[1] > 1:
        coefficients[-2, 1] -= coefficients[-1, 0]
    coefficients[-1] = 0
    return Piecewise(inputs.knots, coefficients)
