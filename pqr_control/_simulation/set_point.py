"""The set-point that a tracker is given during a run."""

from dataclasses import dataclass
from typing import Any, Self

import control
import numpy as np

from .._algebra.arrays import Array
from .._blocks.clock import Clock
from .._blocks.design import Design
from .._blocks.one_set_point import design_at
from .._blocks.reference_generator import ReferenceGenerator
from .._runtime.notices import warn
from .signals import Signal, TimeUntil, as_signal
from .timeline import last_evaluated

# Besides those asked for, so many times are looked at for a set-point that the tracker refuses.
_CHECKED_TIMES = 201
# The extremes of r are sought at so many times if no formula shows its pulses.
_BLIND_PROBES = 20_001
# The shares of the span, after each jump or onset of a pulse, at which r is looked at.
_INTO_PULSE = np.geomspace(1e-10, 1e-2, 64)


@dataclass(frozen=True, eq=False)
class SetPoint:
    """A run is in deviations from the equilibrium of the last set-point, or of the part of it that stands still."""

    signal: Signal  # r(t)
    final: Array  # r at the last time
    is_steady: bool  # whether that stands still under any exosystem
    equilibrium: Array  # [x; u], as a deviation from the tracker's operating point
    regulator: Design  # the tracker about that equilibrium, which gives the cost and the scales of the run
    # For a law that changes with time, r is that time. The loop stays about the operating point.
    start: Array | None = None  # [x; u] of the path at the first time
    has_handed_over: bool = True  # whether the law for that point has taken over by the last time
    is_past_end: bool = False  # whether the run outlasts a law that can hold nothing after its end

    @classmethod
    def of_time(cls, design: Design, times: Array) -> Self:
        clock = design.block
        assert isinstance(clock, Clock)
        timetable, start = clock.timetable, clock.solve_reference(times[:1])[2:]
        rounding = 1e-9 * (timetable.end - timetable.begin)
        has_handed_over = bool(timetable.hands_over and times[-1] >= timetable.end - rounding)
        last = max(timetable.end, timetable.states.knots[-1])  # A sampled law ends on the sample nearest to its path's.
        if is_past_end := bool(not timetable.holds_end and times[-1] > last + rounding):
            warn(
                f"the run goes past the end of ctrl, at t = {last:g}, and so does not count as converged. Its path "
                "ends in motion, or no feedback is stable there. End the run by then, or end the path at an "
                "equilibrium."
            )
        final = np.array([timetable.end if has_handed_over else min(times[-1], timetable.end)])
        regulator = design.without(Clock)
        signal = TimeUntil(timetable.end)
        return cls(signal, final, False, np.zeros(len(start)), regulator, start, has_handed_over, is_past_end)

    @classmethod
    def of(cls, tracker: Design, r: Any, times: Array, dt: float) -> Self:
        """`tracker` must be sampled as it is in the run, since that decides which set-points it follows."""
        block = tracker.block
        assert isinstance(block, ReferenceGenerator)
        tracking = block.tracking
        signal, last_time = (
            as_signal(r, times, block.nreferences, "r", "entries of the set-point"),
            last_evaluated(times, dt),
        )
        if not (signal.is_function or signal.is_constant):  # Samples of an angle are joined the short way round.
            samples = block.turns.unwrapped(signal(times))
            signal = as_signal(samples, times, block.nreferences, "r", "entries of the set-point")
        first, final = signal(times[:1])[:, 0], signal(np.array([last_time]))[:, 0]
        # A number would stand for every entry, and so for the output's rate too.
        if tracking.moves and np.size(r(float(times[0])) if callable(r) else r) < len(first):
            raise control.ControlDimension(f"r must have all {len(first)} states of the exosystem, and not one number")
        if signal.is_constant and not tracking.stands_still(first):
            raise ValueError(
                f"r = {first} is given as a constant, but it moves under the exosystem. "
                "Pass it as a function of t, or as an array with a column for each of timepts."
            )
        probes = _times_to_check(signal, times, last_time) if signal.is_function and not dt else times
        if refusal := block.refusal(signal(np.minimum(probes, last_time))):
            raise ValueError(refusal)
        steady = tracking.r0 + tracking.steady_part @ (final - tracking.r0) if tracking.moves else final
        set_point, equilibrium = block.equilibrium_of(steady)
        return cls(signal, final, tracking.stands_still(final), equilibrium, design_at(tracker, set_point, equilibrium))

    @property
    def stands_still(self) -> bool:
        return self.signal.is_constant and self.is_steady


def _times_to_check(signal: Signal, times: Array, last_time: float) -> Array:
    """An even grid, and the times at which each entry of r is lowest and highest, even within a short pulse."""
    begin, end = float(times[0]), float(times[-1])
    stops = signal.stops(begin, end)
    onsets = stops.times[:_CHECKED_TIMES]
    candidates = np.concatenate(
        [
            np.linspace(begin, end, _CHECKED_TIMES if stops.is_complete else _BLIND_PROBES),
            (stops.times[:-1] + stops.times[1:]) / 2,
            np.add.outer(onsets, (end - begin) * _INTO_PULSE).ravel(),
        ]
    )
    values = signal(np.minimum(candidates, last_time))
    extremes = candidates[np.append(values.argmin(axis=1), values.argmax(axis=1))]
    return np.unique(np.concatenate([times, np.linspace(begin, end, _CHECKED_TIMES), extremes]))
