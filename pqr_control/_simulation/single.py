"""One run of a continuous loop, with its cost as a further state.

LSODA does most of the work. It starts afresh at the lowest order whenever the input jumps, so the short periods of a
hold go to a Runge–Kutta method, which has nothing to lose there. A large loop has a method of its own.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.integrate import DOP853, LSODA, RK45, DenseOutput, OdeSolver, Radau

from .._algebra.arrays import Array
from .._runtime import progress
from .._runtime.locks import ForkSafeLock
from .._runtime.notices import silenced
from .hold import start_hold
from .large_run import LargeRun
from .pace import Pace
from .path import Path
from .rate import LoopRate
from .record import BLEW_UP, FINISHED, STALLED, Record
from .sliding import SlidingWatch
from .stalls import boundary_layers, is_at_pole
from .timeline import count_samples

_WINDOW, _SLIDING_WINDOW = 1000, 200
# A period that takes more explicit steps than this is long, stiff or not smooth, and LSODA does the rest of it.
_MOST_EXPLICIT_STEPS = 6
# Over this share of the fastest time constant, a step or two of order 5 take fewer calls than one of order 8.
_SHORT_PERIOD = 0.1
# Where a step is looked into, so that a peak between its ends is not missed.
_WITHIN_STEP = np.linspace(0, 1, 17)[1:]
# A run is shown to the record in stretches of at most this many numbers.
_UNSEEN_ENTRIES = 2**21
# The width of the boundary layer in which a run slides, against the size of the state; and that run's tolerance.
_LAYER, _SLIDING_RTOL = 1e-7, 1e-8
# LSODA keeps global state in older versions of SciPy.
_lsoda_lock = ForkSafeLock()


def integrate(record: Record, run: int, rtol: float, path: Path | None = None) -> None:
    """Make one run of the record, from its start."""
    record.forget(run)
    with _lsoda_lock, silenced("lsoda"):  # It reports a failure through a warning, as well as its status.
        _Run(record, run, rtol, path).follow()
        if record.endings[run] != STALLED:
            return
        with boundary_layers(record, np.array([run]), _LAYER) as has_layers:
            if has_layers:
                record.forget(run)
                if path is not None:
                    path.clear()
                _Run(record, run, max(rtol, _SLIDING_RTOL), path, is_sliding=True).follow()


class _Stretch(NamedTuple):
    times: Array
    states: Array
    held: Array | None


def _steps_of(solver: OdeSolver) -> Iterator[OdeSolver]:
    """The solver after each step, until it ends or fails."""
    while solver.status == "running":
        solver.step()
        if solver.status == "failed":
            return
        yield solver


def _looked_into(step: DenseOutput, held: Array | None) -> _Stretch:
    times = step.t_old + (step.t - step.t_old) * _WITHIN_STEP
    return _Stretch(times, step(times)[:-1], held)


class _Run:
    def __init__(self, record: Record, run: int, rtol: float, path: Path | None, is_sliding: bool = False) -> None:
        self._is_sliding = is_sliding
        self._record, self._runs, self._rtol, self._path = record, np.array([run]), rtol, path
        self._experiment = experiment = record.experiment
        self._loop = experiment.loop
        self._pace, self._sliding = Pace(record), SlidingWatch(record)
        self._hold = start_hold(experiment, record.starts[:, self._runs]) if self._loop.sample_time else None
        self._time = experiment.begin
        self._interior: tuple[Array, Array] | None = None  # of the present segment of the timeline
        self._point = np.append(record.starts[:, run], 0.0)
        self._unseen: list[_Stretch] = []  # what the record has not yet seen
        self._last_change = np.zeros(len(self._point))
        self._last_interpolant: DenseOutput | None = None
        self._atol = record.absolute_tolerances(rtol, self._runs)[:, 0]
        self._explicit_step = 0.1 / self._loop.linear.fastest_rate  # the one to try first
        self._explicit_failures = 0  # in a row
        self._large = LargeRun(record, run) if self._loop.is_large else None

    def follow(self) -> None:
        ending = self._take_steps()
        self._flush()
        if ending == STALLED and self._is_at_pole():
            ending = BLEW_UP
        record, run = self._record, self._runs[0]
        record.finals[:, run], record.costs[run], record.endings[run] = self._point[:-1], self._point[-1], ending
        if self._path is not None:
            if ending == FINISHED:
                self._take_final_sample()
            self._path.end_at(self._time, self._point[:-1], self._held)

    def _take_steps(self) -> int:
        """Go as far as the run can, and say how it ended."""
        window_began = looked_at = self._time
        for count, solver in enumerate(self._steps(), start=1):
            if not np.isfinite(solver.y).all():
                return BLEW_UP
            is_unresolved = solver.t - self._time < 1e-14 * abs(solver.t) and solver.status == "running"
            self._keep(solver)
            # Stop before the clock does: older versions of LSODA then print to the terminal.
            if self._record.has_escaped(self._point[:-1, None], self._runs)[0] or (is_unresolved and self._is_lost()):
                return BLEW_UP
            if count % _SLIDING_WINDOW == 0:
                if self._is_caught() or (self._time - looked_at < self._pace.hopeless_step and self._is_at_pole()):
                    return STALLED
                looked_at = self._time
            if count % _WINDOW == 0 or len(self._unseen) * len(self._point) > _UNSEEN_ENTRIES:
                self._flush()
                progress.advance((self._time - window_began) / self._experiment.span)
                window_began = self._time
            if count % _WINDOW == 0:
                ending = self._pace.check(np.array([self._time]), _WINDOW, self._runs)[0]
                if ending != FINISHED:
                    return ending
        if self._time >= self._experiment.end:
            return FINISHED
        return BLEW_UP if self._is_lost() else STALLED

    def _is_caught(self) -> bool:
        rate, now = LoopRate(self._experiment, self._hold, np.array([0])), np.array([self._time])
        return bool(self._sliding.has_stalled(rate, now, self._point[:, None], _SLIDING_WINDOW, self._runs)[0])

    def _is_at_pole(self) -> bool:
        rate, now = LoopRate(self._experiment, self._hold, np.array([0])), np.array([self._time])
        return bool(is_at_pole(rate, now, self._point[:, None], self._record.extents[:, self._runs])[0])

    def _steps(self) -> Iterator[OdeSolver]:
        """The solver after each step. They stop short of the end if it fails."""
        timeline, plant = self._experiment.timeline, self._loop.plant
        longest_steps = timeline.longest_steps
        if plant.may_depend_on_time and not self._experiment.is_one_step:  # That was looked for at only one state.
            longest_steps = np.minimum(longest_steps, self._experiment.span / 500)
        for segment, (until, longest) in enumerate(zip(timeline.instants[1:], longest_steps)):
            self._interior = timeline.interior(segment)
            if self._hold is not None:
                self._hold.pass_instants(np.array([segment]), self._point[:-1, None], np.array([0]))
            if segment == 0:
                self._unseen.append(_Stretch(np.array([self._time]), self._point[:-1, None], self._held))
            # After each failure, the explicit method waits twice as long for its next turn.
            if self._large is not None:
                yield from _steps_of(
                    self._large.solver(self._time, self._point, until, longest, self._hold, self._clock)
                )
            elif self._is_sliding:
                yield from self._radau_steps(until, longest)
            elif self._hold is not None and segment % 2 ** min(self._explicit_failures, 8) == 0:
                yield from self._explicit_steps(until, longest)
            if self._time < until and self._large is None and not self._is_sliding:
                yield from self._lsoda_steps(until, longest)
            if self._time < until:
                return

    def _explicit_steps(self, until: float, longest: float) -> Iterator[OdeSolver]:
        first = min(self._explicit_step, until - self._time)
        tolerances = {"rtol": self._rtol, "atol": self._atol}
        is_short = (until - self._time) * self._loop.linear.fastest_rate < _SHORT_PERIOD
        method = RK45 if is_short else DOP853
        solver = method(self._rate, self._time, self._point, until, max_step=longest, first_step=first, **tolerances)
        self._explicit_failures += 1
        for _ in range(_MOST_EXPLICIT_STEPS):
            solver.step()
            if solver.status == "failed":
                return
            first = max(first, solver.step_size)
            yield solver
            if solver.status == "finished":
                self._explicit_step, self._explicit_failures = 2 * first, 0
                return

    def _lsoda_steps(self, until: float, longest: float) -> Iterator[OdeSolver]:
        tolerances = {"rtol": self._rtol, "atol": self._atol}
        solver = LSODA(self._rate, self._time, self._point, until, jac=self._slopes, max_step=longest, **tolerances)
        return _steps_of(solver)

    def _radau_steps(self, until: float, longest: float) -> Iterator[OdeSolver]:
        """Started within a boundary layer, LSODA would not notice that it is stiff."""

        def jacobian(t: float, point: Array) -> Array:
            return np.nan_to_num(self._slopes(t, point), posinf=0, neginf=0)

        first = min(max(10 * self._last_step, 1e-6 * longest), until - self._time)
        options = {"rtol": self._rtol, "atol": self._atol, "max_step": longest, "first_step": first}
        return _steps_of(Radau(self._rate, self._time, self._point, until, jac=jacobian, **options))

    @property
    def _last_step(self) -> float:
        last = self._last_interpolant
        return 0.0 if last is None else last.t - last.t_old

    @property
    def _held(self) -> Array | None:
        return None if self._hold is None else self._hold.u[:, 0].copy()

    def _clock(self, t: float) -> float:
        """The time at which to evaluate the loop, which is never beyond a jump at either end of the segment."""
        return t if self._interior is None else min(max(t, float(self._interior[0])), float(self._interior[1]))

    def _rate(self, t: float, point: Array) -> Array:
        t, state, out = self._clock(t), point[:-1], np.empty(len(point))
        if self._hold is None:
            u, own_rate = self._loop.law(state), None
        else:
            u, own_rate = self._hold.u[:, 0], self._hold.own_rate[:, 0]
        out[:-1] = self._experiment.rate(t, state, u, own_rate)
        out[-1] = self._experiment.cost(t, state, u)
        return out

    def _slopes(self, t: float, point: Array) -> Array:
        loop, experiment, t, state = self._loop, self._experiment, self._clock(t), point[:-1]
        u = loop.law(state) if self._hold is None else self._hold.u[:, 0]
        sizes = self._record.sizes[:, self._runs[0]]
        slopes = loop.slopes(experiment.clock(t), state, u, sizes, experiment.push(t))
        cost_in_state, cost_in_u = loop.cost_slopes(state, u)
        out = np.zeros((len(point), len(point)))
        if self._hold is None:
            law_slopes = loop.law_jacobian(state)
            out[:-1, :-1] = loop.closed_slopes(slopes, law_slopes)
            out[-1, :-1] = cost_in_state + cost_in_u @ law_slopes
        else:
            out[:-1, :-1] = slopes.in_state
            out[-1, :-1] = cost_in_state
        return out

    def _keep(self, solver: OdeSolver) -> None:
        interpolant, held, point = solver.dense_output(), self._held, solver.y.copy()
        change = point - self._point
        # Where a state turns, its peak is within this step or the last.
        has_turned = (change * self._last_change < 0).any() and solver.t - self._time > self._pace.hopeless_step
        # Among many states some always do, and looking would cost more than the step.
        looks = self._large is None
        if looks and has_turned and len(self._unseen) > 1:
            self._unseen[-1] = _looked_into(self._last_interpolant, self._unseen[-1].held)
        ending = _Stretch(np.array([solver.t]), point[:-1, None], held)
        # An explicit step may span a whole period, in which a state can go out and come back.
        may_hide_peak = looks and (has_turned or not isinstance(solver, LSODA))
        self._unseen.append(_looked_into(interpolant, held) if may_hide_peak else ending)
        if self._path is not None:
            self._path.add_until(solver.t, partial(self._states_at, interpolant), held)
        self._time, self._point, self._last_change, self._last_interpolant = solver.t, point, change, interpolant

    def _states_at(self, interpolant: DenseOutput, times: Array) -> Array:
        """Within the step just taken. Its start is known exactly."""
        return np.where(times <= self._time, self._point[:, None], interpolant(times))[:-1]

    def _flush(self) -> None:
        """Show the record what it has not seen."""
        times = np.concatenate([stretch.times for stretch in self._unseen])
        states = np.hstack([stretch.states for stretch in self._unseen])
        if self._hold is None:
            inputs = self._loop.law(states)
        else:
            lengths = [len(stretch.times) for stretch in self._unseen]
            inputs = np.repeat(np.array([stretch.held for stretch in self._unseen]).T, lengths, axis=1)
        self._record.add(times[:, None], states[..., None], inputs[..., None], self._runs)
        self._unseen = [_Stretch(times[-1:], states[:, -1:], self._unseen[-1].held)]

    def _is_lost(self) -> bool:
        """Whether the run is farther out than ever before, and far from its start."""
        record = self._record
        energy = record.energy(self._point[:-1, None] - record.rest.state[:, None])
        return bool(((energy >= record.peak_energy[self._runs]) & self._pace.is_far_out(energy, self._runs))[0])

    def _take_final_sample(self) -> None:
        """If a sample falls on the final time, the input to report there is the one that would start."""
        if self._hold is None:
            return
        span, period, only = self._experiment.span, self._loop.period, np.array([0])
        number = count_samples(span, period)
        if abs(span / period - number) < 1e-9:
            self._hold.take(np.array([number]), self._point[:-1, None], only)
        arriving = (span - self._experiment.delay) / period
        if abs(arriving - round(arriving)) < 1e-9:
            self._hold.apply(np.array([round(arriving)]), only)
