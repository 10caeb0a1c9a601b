"""Where a loop depends on time. Near an equilibrium an integrator's steps grow, and would pass over a pulse."""

import zlib
from dataclasses import dataclass

import numpy as np

from .._algebra.arrays import Array, chunks
from .._runtime.locks import cached_property
from .._tracing.branches import Trace
from .closed_loop import ClosedLoop
from .pulses import NO_STOPS, Stops, stops_of_plant, trace_of
from .signals import Signal
from .timeline import NO_CHANGES, Changes, find_changes

# How many times are looked at for changes, besides those asked for; and how many if no formula shows its pulses.
PROBES, _BLIND_PROBES = 1001, 20_001


@dataclass(frozen=True, eq=False)
class TimeDependence:
    """The changes of the signals over `times`, and those of the plant if it `may_change`. Each is found on demand."""

    loop: ClosedLoop
    may_change: bool
    signals: tuple[Signal, ...]  # any disturbance, and any set-point
    times: Array
    last_time: float  # at which the plant is evaluated
    probe_state: Array

    @property
    def is_present(self) -> bool:
        """Whether the plant or a signal was seen to change."""
        return len(self.changes.begins) > 0 or len(self.stops) > 0

    @property
    def stops(self) -> Array:
        """The times at which the plant or a signal jumps, has a corner, or begins a narrow pulse."""
        known = self._known_stops
        return known.times if known.is_complete else np.union1d(known.times, self.changes.onsets)

    def stops_between(self, begin: float, end: float) -> Stops:
        """The stops that the formulas of the plant and the signals show, over any stretch of time."""
        loop, parts = self.loop, [NO_STOPS, *(signal.stops(begin, end) for signal in self.signals)]
        if self.may_change and not loop.dt:
            states = np.outer(self.probe_state, [0, 1, 100])
            x, u = loop.in_plant_coordinates(states[: loop.n], loop.law(states), None)
            parts.append(stops_of_plant(loop.plant, self.trace, x, u, begin, end))
        return Stops(np.unique(np.concatenate([part.times for part in parts])), all(part.is_complete for part in parts))

    @cached_property
    def trace(self) -> Trace | None:
        """The plant's formula, unverified, if it has one."""
        return trace_of(self.loop.plant, float(self.times[0]))

    @cached_property
    def changes(self) -> Changes:
        """The stretches of time over which sampling shows the plant or a signal to change."""
        functions = [signal for signal in self.signals if signal.is_function]
        if not self.may_change and not functions:
            return NO_CHANGES
        probes = self._probe_times()
        if len(probes) < 2:
            return NO_CHANGES
        values = [signal(probes) for signal in functions]
        if self.may_change:
            values.append(self._fingerprints(probes, self.probe_state))
            if not self._known_stops.is_complete:  # A pulse may act only as far out as the starts are.
                values.append(self._fingerprints(probes, 100 * self.probe_state))
        return find_changes(probes, np.vstack(values), self.times)

    @cached_property
    def _known_stops(self) -> Stops:
        return self.stops_between(float(self.times[0]), float(self.times[-1]))

    def _probe_times(self) -> Array:
        if self.loop.dt:  # No step can be missed, so these only tell whether anything drives the run.
            return self.times[:-1][:PROBES]
        count = PROBES if self._known_stops.is_complete else _BLIND_PROBES
        probes = np.union1d(self.times, np.linspace(self.times[0], self.times[-1], count))
        probes[-1] = max(self.last_time, (probes[-2] + probes[-1]) / 2)
        return probes

    def _fingerprints(self, times: Array, state: Array) -> Array:
        """A row that changes whenever the derivative at this state does. The derivatives could fill the memory."""
        u, parts = self.loop.law(state), []
        for part in chunks(len(times), PROBES):
            count = len(times[part])
            rates = self.loop.rate(times[part], np.tile(state[:, None], count), np.tile(u[:, None], count))
            parts += [zlib.crc32(column.tobytes()) for column in rates.T]
        return np.array([parts])
