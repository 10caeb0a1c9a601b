"""The law that follows the end of a finite horizon, if no law for the operating point takes over.

It holds the last point of its path, which needs an input that makes that point an equilibrium, and a gain that makes it
stable. Neither comes by itself: a path may brake until its last instant, and with Qf = 0 the last gain is zero.
"""

from dataclasses import replace

import numpy as np

from .._algebra.arrays import Array
from .._algebra.piecewise import Piecewise
from .._blocks.design import Design
from .._laws.series import SeriesLaw
from .._problem.polynomial_system import dynamics_of
from .._problem.problem import ControlProblem
from .._problem.scales import signal_scales
from .._runtime import progress
from .._runtime.notices import silenced
from .._solvers.horizon import Instant, flattened
from .._solvers.pipeline import SolverOptions, plain_form
from .._tracking.timetable import Timetable
from .solving import solve
from .timed_design import Horizon, in_scales

# A path ends at rest if an equilibrium is within this share of its length from its last state.
_AT_REST = 0.02
# In the search for that equilibrium, an input moves this many times as freely as a state.
_INPUT_FREEDOM, _NEWTON_STEPS = 1e3, 8
# A pole whose margin is below this share of the fastest pole's size is not known to be stable.
_ROUNDING = 1e-12


def with_last_point_held(timetable: Timetable, horizon: Horizon, design: Design, scales: Array) -> Timetable:
    """The timetable with an input and a law after its end that hold its last point, as far as there are any."""
    holding_input = _holding_input(horizon, design) if timetable.has_path else np.zeros(horizon.problem.m)
    if holding_input is not None:
        held = horizon._replace(inputs=_with_last(horizon.inputs, holding_input))
        if (law := _stabilising_law(held, timetable, scales)) is not None:
            return replace(timetable, inputs=held.inputs, law=_with_last(timetable.law, law), holds_end=True)
    law = _stabilising_law(horizon, timetable, scales) if timetable.has_path else None
    return timetable if law is None else replace(timetable, law=_with_last(timetable.law, law))


@np.errstate(all="ignore")
def _holding_input(horizon: Horizon, design: Design) -> Array | None:
    """The input, within the limits, that keeps the plant at the path's last state; or None if the path ends in motion.

    It is that of the nearest equilibrium, by Newton's method with steps of least norm.
    """
    problem, end = horizon.problem, horizon.states.knots[-1:]
    n, kept = problem.n, problem.design_states
    unknowns = np.append(kept, n + np.arange(problem.m))
    units = signal_scales(problem, design.linear)[unknowns] * np.where(unknowns < n, 1, _INPUT_FREEDOM)
    states = horizon.states(horizon.states.knots)[kept] / units[: len(kept), None]
    length = np.linalg.norm(states - states[:, -1:], axis=0).max() + 1e-4 * np.linalg.norm(states[:, -1])

    point = np.append(horizon.states(end), horizon.inputs(end))
    carried_over = bool(problem.model.dt) * np.eye(n, len(point))
    for _ in range(_NEWTON_STEPS):
        drift = (horizon.plant.rate(end, point[:, None])[:, 0] - carried_over @ point)[kept]
        if not np.isfinite(drift).all():
            return None
        jacobian = horizon.plant.expand(float(end[0]), point, 1, is_equilibrium=False).linear_part()
        jacobian = (jacobian[:, np.append(np.arange(n), n + problem.controls)] - carried_over)[kept][
            :, unknowns
        ] * units
        # Each equation is scaled by its gradient, so that what is left of it is a distance.
        rows = np.linalg.norm(jacobian, axis=1) + np.finfo(float).tiny
        if not np.isfinite(drift / rows).all() or not np.isfinite(rows).all():
            return None
        if np.linalg.norm(drift / rows) <= 1e-9 * length:
            break
        point[unknowns] -= units * np.linalg.lstsq(jacobian / rows[:, None], drift / rows, rcond=1e-9)[0]
    else:
        return None

    block, u = design.block, point[n:]
    is_near = np.linalg.norm(point[kept] / units[: len(kept)] - states[:, -1]) <= _AT_REST * length
    is_allowed = block.limits is None or np.array_equal(u, np.clip(u, *(block.limits - block.command_offset)))
    return u if is_near and is_allowed else None


def _stabilising_law(horizon: Horizon, timetable: Timetable, scales: Array) -> Array | None:
    """The coefficients of a law that is stable about the last point, on the plant as it is at the end; or None.

    It is the last law if that will do, and otherwise the law of that plant for an infinite horizon.
    """
    end, last = float(horizon.states.knots[-1]), timetable.law.coefficients[-1, 0]
    try:
        with silenced(), progress.muted(), np.errstate(all="ignore"):
            frozen = horizon.problem_at(end, end)
            plant = Instant.of(plain_form(frozen.standard_form(), 1), scales, 1)
            if _is_stabilising(last, plant, horizon.problem):
                return last
            steady = solve(frozen, SolverOptions(horizon.degree)).law
    except ValueError:  # That plant is singular, or has no such law.
        return None
    assert isinstance(steady, SeriesLaw)
    return flattened(in_scales(steady.series, range(1, horizon.degree + 1), horizon.problem, scales))


def _is_stabilising(law: Array, plant: Instant, problem: ControlProblem) -> bool:
    """Whether these coefficients give some feedback, under which the linear loop is stable."""
    gain = law[: plant.B.size].reshape(plant.B.T.shape)
    poles = np.linalg.eigvals(plant.A + plant.B @ gain)
    margins = 1 - np.abs(poles) if problem.is_discrete else -poles.real
    # Each invariant has a marginal pole, which no gain moves and no run excites.
    invariants = dynamics_of(problem.model).invariants
    margins = margins[np.argsort(np.abs(margins))[0 if invariants is None else invariants.terms.nrows :]]
    return bool(gain.any() and margins.min() > _ROUNDING * np.abs(poles).max())


def _with_last(function: Piecewise, value: Array) -> Piecewise:
    """The function with this value from its last knot on."""
    coefficients = function.coefficients.copy()
    coefficients[-1, 0] = value
    return Piecewise(function.knots, coefficients)
