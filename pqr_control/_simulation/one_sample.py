"""One sample period of a continuous plant under a held input, as python-control asks for it.

This does not use the driver, whose statistics take several times as long to set up as a sample takes to integrate. Nor
does it use the driver's LSODA, which must start afresh at its lowest order in every sample, and is then less accurate.
"""

from itertools import pairwise

import numpy as np
from scipy.integrate import DOP853, Radau

from .._algebra.arrays import Array
from .._tracing.branches import Trace
from .closed_loop import ClosedLoop
from .narrow_features import NarrowFeatures
from .pulses import find_stops

_STEPS_PER_SAMPLE, _RTOL = 5000, 1e-10
# The number of the fastest time constants in a sample, from which an implicit method is quicker.
_STIFF = 300


def next_sample(
    loop: ClosedLoop, trace: Trace | None, features: NarrowFeatures | None, t: float, state: Array, disturbance: Array
) -> Array:
    """The state one period after t. The plant's `trace` shows its pulses in time, and `features` those in the state."""
    u, controller_rate = loop.sample(state, None, disturbance)
    edges = np.concatenate([[t], _stops(loop, trace, t, u, disturbance), [t + loop.period]])
    for begin, end in pairwise(np.unique(edges)):
        state = _zoh_step(loop, features, begin, end, state, u, controller_rate, disturbance)
    return state


def _stops(loop: ClosedLoop, trace: Trace | None, t: float, u: Array, disturbance: Array) -> Array:
    """The times within the coming sample at which the plant jumps, or begins a narrow pulse."""
    if trace is None or not trace.depends_on(0):
        return np.zeros(0)
    return find_stops(trace, loop.in_plant_coordinates(np.zeros(loop.n), u, disturbance), t, t + loop.period)


def _zoh_step(
    loop: ClosedLoop,
    features: NarrowFeatures | None,
    t: float,
    end: float,
    state: Array,
    u: Array,
    controller_rate: Array,
    disturbance: Array,
) -> Array:
    """The state at the time `end`, with u held; infinite if it blows up or leaves the plant's domain."""
    if features is None:
        return _solver_steps(loop, t, end, state, u, controller_rate, disturbance)[-1][1]
    stop = end
    for _ in range(_STEPS_PER_SAMPLE):
        steps = _solver_steps(loop, t, stop, state, u, controller_rate, disturbance)
        times, states = np.array([time for time, _ in steps]), np.array([x for _, x in steps]).T
        x, inputs = loop.in_plant_coordinates(
            states[: loop.n], u[:, None].repeat(len(steps), axis=1), disturbance[:, None]
        )
        points = np.vstack([times, x, inputs])
        tolerances = _RTOL * np.abs(states[: loop.n]) + 1e-14 * np.abs(x)
        with np.errstate(all="ignore"):
            within = features.first_hidden(points[:, :-1], points[:, 1:], tolerances[:, :-1] + tolerances[:, 1:])
        if np.isfinite(within).any():
            # Go back to the step that passed over a feature, and end it within that, where error control sees it.
            (t, state), stop = steps[within.argmin()], within.min()
        elif stop < end:
            t, state, stop = stop, steps[-1][1], end
        else:
            return steps[-1][1]
    raise _stall_error(t)


def _solver_steps(
    loop: ClosedLoop, t: float, end: float, state: Array, u: Array, controller_rate: Array, disturbance: Array
) -> list[tuple[float, Array]]:
    """The time and the state at the start, and after each of an integrator's steps. The last state may be infinite."""
    assert loop.sample_time is not None
    steps, blown_up = [(t, state)], (end, np.full(len(state), np.inf))
    if not np.isfinite(state).all() or not np.isfinite(u).all():
        return [*steps, blown_up]

    margin = min(1e-13 * loop.sample_time + 4 * np.spacing(abs(end)), (end - t) / 2)  # to keep clear of a jump
    has_met_edge = False  # of the plant's domain, in the latest steps

    def rate(now: float, moving: Array) -> Array:
        nonlocal has_met_edge
        value = loop.rate(min(max(now, t + margin), end - margin), moving, u, controller_rate, disturbance)
        has_met_edge = has_met_edge or not np.isfinite(value).all()
        return value

    # From a rate that is NaN, SciPy would choose a first step of NaN, and retry it for ever.
    with np.errstate(all="ignore"):
        if not np.isfinite(rate(t, state)).all():
            return [*steps, blown_up]

    # The plant's rate is rounded relative to its own coordinates, and not to the deviations.
    rounding = 1e-14 * np.pad(np.abs(loop.plant.xeq), (0, loop.size - loop.n))
    ueq = loop.plant.ueq[loop.problem.controls]
    if ueq.any():
        commands = loop.input_sizes(loop.state_scales)
        in_scales = np.max(np.abs(ueq) / np.where(commands > 0, commands, np.inf))
        rounding += 1e-14 * np.minimum(in_scales * loop.state_scales, np.abs(ueq).max())
    atol = 1e-12 * loop.typical_sizes(state[:, None])[:, 0] + rounding
    method = Radau if loop.linear.fastest_rate * loop.sample_time > _STIFF else DOP853
    with np.errstate(all="ignore"):
        solver = method(rate, t, state, end, rtol=_RTOL, atol=atol)
        looked_at = t
        for step in range(_STEPS_PER_SAMPLE):
            if step % 100 == 0:
                # Steps that are shorter than the state's rounding never cross the edge, and never leave it.
                if has_met_edge and solver.t - looked_at < 1e-9 * loop.sample_time:
                    return [*steps, blown_up]
                has_met_edge, looked_at = False, solver.t
            try:
                solver.step()
            except ValueError:
                # Radau cannot factor a Jacobian taken across the edge of the domain. Other errors are the plant's.
                if method is DOP853 or np.isfinite(solver.J).all():
                    raise
                return [*steps, blown_up]
            if solver.status == "failed":
                return [*steps, blown_up]
            steps.append((solver.t, solver.y))
            if solver.status == "finished":
                return steps
    if has_met_edge:
        return [*steps, blown_up]
    raise _stall_error(solver.t)


def _stall_error(t: float) -> RuntimeError:
    return RuntimeError(f"the integrator stalled at t = {t:.6g}. Is the plant discontinuous?")
