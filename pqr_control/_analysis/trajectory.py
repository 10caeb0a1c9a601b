"""One run of the closed loop, with its cost as a further state."""

import threading
import warnings
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import LSODA

from .._algebra.arrays import Array
from .._systems.loop import Loop
from .outcome import Judge, Results

# Steps allowed: in all, for each radian of the fastest oscillation or each sample, and far from the start.
_STEPS, _STEPS_PER_EVENT, _STEPS_WHILE_FAR = 30_000, 100, 3_000
# LSODA keeps global state in older versions of SciPy, and reports failure through a warning.
_lsoda_lock = threading.RLock()


class Trajectory(NamedTuple):
    """States and inputs, in deviations, at those of the times asked for that the run reached."""

    times: Array
    states: Array
    inputs: Array
    results: Results
    message: str | None


class _Step(NamedTuple):
    time: float
    point: Array  # the state, then the cost so far
    held: Array | None
    interpolant: Callable[[], Any] | None


def run(loop: Loop, start: Array, times: Array, settling: float, rtol: float) -> Trajectory:
    judge = Judge(loop, start[:, None], times[0], times[-1], settling)
    with np.errstate(all="ignore"):
        if loop.dt:
            return _follow(loop, judge, start, times, _discrete_steps(loop, start, times), np.inf)
        events = np.abs(loop.design.E.imag).max() + (1 / loop.sample_time if loop.sample_time else 0)
        budget = _STEPS + _STEPS_PER_EVENT * events * (times[-1] - times[0])
        with _lsoda_lock, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "lsoda")
            return _follow(loop, judge, start, times, _continuous_steps(loop, judge, start, times, rtol), budget)


def sample_instants(begin: float, end: float, period: float | None) -> Array:
    """The times at which u is sampled, and the final time."""
    if period is None:
        return np.array([begin, end])
    return np.append(begin + period * np.arange(max(np.ceil((end - begin) / period - 1e-9), 1)), end)


def _discrete_steps(loop: Loop, start: Array, times: Array) -> Iterator[_Step]:
    state, cost, instants = start, 0.0, sample_instants(times[0], times[-1], float(loop.dt))
    for now, following in pairwise(instants):
        u = loop.law(state)
        cost += float(loop.design.running_cost(state, u))
        state = loop.rate(now, state, u)
        yield _Step(following, np.append(state, cost), None, None)


def _continuous_steps(loop: Loop, judge: Judge, start: Array, times: Array, rtol: float) -> Iterator[_Step]:
    design, point = loop.design, np.append(start, 0.0)
    atol = 0.01 * rtol * np.append(judge.sizes, judge.cost_sizes)
    sampled = held = None

    def rate(t: float, point: Array) -> Array:
        state, out = point[:-1], np.empty(len(point))
        u = loop.law(state) if held is None else held
        out[:-1], out[-1] = loop.rate(t, state, u, sampled), design.running_cost(state, u)
        return out

    def jacobian(t: float, point: Array) -> Array:
        state, out = point[:-1], np.zeros((len(point), len(point)))
        u = loop.law(state) if held is None else held
        in_state, in_u = loop.slopes(state, u, held is not None)
        gradient = design.cost_gradient(state, u)
        out[:-1, :-1], out[-1, :-1] = in_state, gradient[: len(state)]
        if held is None:
            out[:, :-1] += np.vstack([in_u, gradient[len(state) :]]) @ loop.law_jacobian(state)
        return out

    instants = sample_instants(times[0], times[-1], loop.sample_time)
    for begin, end in pairwise(instants):
        if loop.sample_time:
            sampled = point[:-1]
            held = loop.law(sampled)
        solver = LSODA(
            rate,
            begin,
            point,
            end,
            rtol=rtol,
            atol=atol,
            jac=jacobian if loop.is_polynomial else None,
            # Near rest the steps grow without bound, and could pass over a disturbance in a true plant.
            max_step=(times[-1] - times[0]) / (16 if loop.is_polynomial else 500),
        )
        while solver.status == "running":
            solver.step()
            if solver.status == "failed":
                return
            point = solver.y
            yield _Step(solver.t, point, held, solver.dense_output)


def _follow(loop: Loop, judge: Judge, start: Array, times: Array, steps: Iterator[_Step], budget: float) -> Trajectory:
    """Take steps until the end, a blow-up or a stall, and keep the states at `times`."""
    now, point, slack = times[0], np.append(start, 0.0), 1e-12 * (times[-1] - times[0])
    visited: list[tuple[float, Array, Array | None]] = [(now, point, loop.law(start))]
    samples, held_inputs = [start[:, None]], [loop.law(start)[:, None]]
    reached, steps_while_far, diverged = 1, 0, False
    for step in steps:
        if not np.isfinite(step.point).all():
            diverged = True
            break
        # Stop before the clock does: older versions of LSODA then print to the terminal.
        if step.time - now < 1e-14 * abs(now) and judge.has_grown(point[:-1], 0) and step.time < times[-1] - slack:
            break
        now, point = step.time, step.point
        visited.append((now, point, step.held))
        if reached < len(times) and times[reached] <= now + slack:
            due = times[reached : np.searchsorted(times, now + slack, side="right")]
            samples.append(step.interpolant()(due)[:-1] if step.interpolant else point[:-1, None])
            if step.held is not None:
                held_inputs.append(np.tile(step.held[:, None], len(due)))
            reached += len(due)
        if judge.is_far(point[:-1], 0):
            steps_while_far += not loop.dt
            diverged = bool(judge.has_escaped(point[:-1], 0)) or steps_while_far > _STEPS_WHILE_FAR
        if diverged or len(visited) > budget:
            break

    stalled = not diverged and reached < len(times)
    path = np.array([point[:-1] for _, point, _ in visited]).T
    inputs = np.array([held for _, _, held in visited]).T if loop.sample_time else loop.law(path)
    judge.record(np.array([time for time, _, _ in visited]), path, inputs, np.zeros(len(visited), int))
    # A run that grows until the integrator cannot follow it is escaping.
    if stalled and judge.has_grown(point[:-1], 0):
        diverged, stalled = True, False
    results = judge.results(point[:-1, None], point[-1:], np.array([diverged]), stalled)

    kept, message = times[:reached], None
    if diverged or stalled:
        what = "the state blew up or left the plant's domain" if diverged else "the integrator stalled"
        message = f"{what} at t = {now:.6g}"
        if now > kept[-1] + slack:
            kept, samples, held_inputs = (
                np.append(kept, now),
                [*samples, path[:, -1:]],
                [*held_inputs, inputs[:, -1:]],
            )
    states = np.hstack(samples)
    if not loop.sample_time:
        return Trajectory(kept, states, loop.law(states), results, message)
    # At a sampling instant, report the input that starts there.
    periods = (kept - times[0]) / loop.sample_time
    is_instant = np.abs(periods - np.round(periods)) < 1e-9
    return Trajectory(kept, states, np.where(is_instant, loop.law(states), np.hstack(held_inputs)), results, message)
