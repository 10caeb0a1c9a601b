"""One run of the closed loop, followed to its end, a blow-up or a stall."""

import threading
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._runtime.progress import Tick, ignore
from .loop import Loop
from .outcome import Judge, Results
from .steps import Step, continuous_steps, discrete_steps

_BLEW_UP, _STALLED = "the state blew up or left the plant's domain", "the integrator stalled"
# The pace is judged over a window of steps. It is hopeless if the run would take millions.
_WINDOW, _HOPELESS_STEPS = 1000, 2e6
# Hopeless windows in a row that end a run: while it grows, and otherwise, since a fast transient may pass.
_PATIENCE_GROWING, _PATIENCE = 3, 40
# LSODA keeps global state in older versions of SciPy, and reports failure through a warning.
_lsoda_lock = threading.RLock()


class Trajectory(NamedTuple):
    """States and inputs, in deviations, at those of the times asked for that the run reached."""

    times: Array
    states: Array
    inputs: Array
    results: Results
    message: str | None


def run(loop: Loop, start: Array, times: Array, settling: float, rtol: float, tick: Tick = ignore) -> Trajectory:
    begin, end = times[0], times[-1]
    with np.errstate(all="ignore"), _lsoda_lock, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda")
        judge = Judge(loop, start[:, None], begin, end, settling)
        log = _Log(loop, judge, start, times)
        if loop.dt:
            trouble = _follow(discrete_steps(loop, start, begin, end), log, judge, 0, tick)
        else:
            steps = continuous_steps(loop, start, begin, end, rtol, rtol * judge.tolerances[:, 0])
            trouble = _follow(steps, log, judge, _hopeless_step(loop, end - begin), tick)
        log.close_window()
        point = log.last.point
        results = judge.results(point[:-1, None], point[-1:], np.array([trouble == _BLEW_UP]), trouble == _STALLED)
        return Trajectory(*log.samples(), results, trouble and f"{trouble} at t = {log.last.time:.6g}")


def _hopeless_step(loop: Loop, span: float) -> float:
    """Far below what the time allowed, the design's oscillations and the hold each call for."""
    poles = loop.design.E
    events = max(np.abs(poles.imag).max(), 1 / (loop.sample_time or np.inf))
    return min(min(span, 100 / np.abs(poles.real).min()) / _HOPELESS_STEPS, 1e-3 / events if events else np.inf)


def _follow(steps: Iterator[Step], log: "_Log", judge: Judge, hopeless_step: float, tick: Tick) -> str | None:
    """Take the steps, and say what stopped them early."""
    hopeless = growing = 0
    for count, step in enumerate(steps, start=1):
        if not np.isfinite(step.point).all():
            return _BLEW_UP
        is_unresolved = step.time - log.last.time < 1e-14 * abs(step.time)
        log.add(step)
        # Stop before the clock does: older versions of LSODA then print to the terminal.
        if judge.has_escaped(step.point[:-1], 0) or (is_unresolved and log.is_at_new_height and not log.is_complete):
            return _BLEW_UP
        if count % _WINDOW == 0:
            elapsed, has_climbed = log.close_window()
            tick(elapsed / judge.span)
            hopeless = hopeless + 1 if elapsed < _WINDOW * hopeless_step else 0
            growing = growing + 1 if has_climbed else 0
            if min(hopeless, growing) >= _PATIENCE_GROWING:
                return _BLEW_UP
            if hopeless >= _PATIENCE:
                return _STALLED
    return None if log.is_complete else _BLEW_UP if log.is_at_new_height else _STALLED


class _Log:
    """Keeps the states at the times asked for, and passes every step on to the judge, a window at a time."""

    def __init__(self, loop: Loop, judge: Judge, start: Array, times: Array) -> None:
        self._loop, self._judge, self._times, self._slack = loop, judge, times, 1e-12 * judge.span
        self.last = Step(times[0], np.append(start, 0.0), loop.law(start), None)
        self._window = [self.last]
        self._reached, self._states, self._held = 1, [start[:, None]], [self.last.held]

    @property
    def is_complete(self) -> bool:
        return self._reached == len(self._times)

    @property
    def is_at_new_height(self) -> bool:
        return self._judge.is_new_height(self.last.point[:-1, None])

    def add(self, step: Step) -> None:
        self.last = step
        self._window.append(step)
        if not self.is_complete and self._times[self._reached] <= step.time + self._slack:
            due = self._times[self._reached : np.searchsorted(self._times, step.time + self._slack, side="right")]
            self._states.append(step.interpolant()(due)[:-1] if step.interpolant else step.point[:-1, None])
            self._held += [step.held] * len(due)
            self._reached += len(due)

    def close_window(self) -> tuple[float, bool]:
        """The time that the window took, and whether the run reached a new height in it."""
        times, points, held, _ = zip(*self._window)
        path, self._window = np.transpose(points)[:-1], [self.last]
        has_climbed = self._judge.is_new_height(path)
        inputs = np.transpose(held) if self._loop.sample_time else self._loop.law(path)
        self._judge.record(np.array(times), path, inputs, np.zeros(len(times), int))
        return times[-1] - times[0], has_climbed

    def samples(self) -> tuple[Array, Array, Array]:
        """The times, states and inputs, with the last step too if the run ended between two times."""
        times, states, held, period = self._times[: self._reached], self._states, self._held, self._loop.sample_time
        if self.last.time > times[-1] + self._slack:
            times = np.append(times, self.last.time)
            states, held = [*states, self.last.point[:-1, None]], [*held, self.last.held]
        path = np.hstack(states)
        inputs = self._loop.law(path)
        if period:  # At a sampling instant, report the input that starts there.
            periods = (times - times[0]) / period
            inputs = np.where(np.abs(periods - np.round(periods)) < 1e-9, inputs, np.column_stack(held))  # type: ignore[arg-type]
        return times, path, inputs
