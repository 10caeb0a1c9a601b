"""The instants at which an integrator must stop: samples, late commands, and changes in the plant."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._algebra.arrays import Array
from .._expression.symbolic_batch import looked_up
from .._problem import arguments
from .._runtime.locks import cached_property
from .._runtime.memory import require_room

_DEFAULT_POINTS, _POINTS_IF_LARGE = 1001, 101
# Beyond these a single run would take hours.
_MOST_SAMPLES, _MOST_DISCRETE_STEPS = 10**7, 10**8
NO_EVENT = -1


@dataclass(frozen=True)
class Timeline:
    """Segment i runs from instants[i] to instants[i + 1]."""

    instants: Array
    sample_taken: Array  # at each instant, the number of the sample that is taken there, or NO_EVENT
    sample_applied: Array  # the number of the sample whose command reaches the plant there, or NO_EVENT
    longest_steps: Array  # for each segment
    margin: float  # within which of an instant the loop may jump, or 0 if it never does

    @cached_property
    def mean_step(self) -> float:
        """The mean step size of a run that takes no more steps than it must."""
        return float(np.ptp(self.instants) / np.ceil(np.diff(self.instants) / self.longest_steps).sum())

    @cached_property
    def ages(self) -> Array:
        """At each instant, the number of samples since that whose command arrives there, or NO_EVENT."""
        latest = np.maximum.accumulate(self.sample_taken)
        return np.where(self.sample_applied == NO_EVENT, NO_EVENT, latest - self.sample_applied)

    @cached_property
    def distinct_ages(self) -> list[int]:
        """There is only one, unless rounding moves an arrival to the other side of a sample."""
        return np.unique(self.ages[self.ages != NO_EVENT]).tolist()

    def interior(self, segments: Any) -> tuple[Array, Array] | None:
        """The earliest and latest times at which to evaluate the loop, so as to stay on one side of each jump."""
        if not self.margin:
            return None
        first, last = looked_up(self.instants, segments), looked_up(self.instants, segments + 1)
        margin = np.minimum(self.margin, (last - first) / 2)
        return first + margin, last - margin


class Changes(NamedTuple):
    """The stretches of time over which the loop changes, each with the longest step allowed in it."""

    begins: Array
    ends: Array
    longest_steps: Array
    onsets: Array  # for each stretch, the first time at which the loop was seen to differ


NO_CHANGES = Changes(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0))


def last_evaluated(times: Array, dt: float) -> float:
    """The last time at which a run evaluates its loop, or as near to it as matters."""
    return float(times[-1]) - (dt or 1e-9 * float(times[-1] - times[0]))


def time_points(timepts: ArrayLike, dt: float, is_large: bool = False) -> Array:
    """The times to report, checked. `dt` is 0 in continuous time. A large loop gets fewer by default."""
    times = arguments.real_array(timepts, "timepts")
    if times.size == 1:
        end = arguments.positive_number(times.item(), "timepts, as a final time,")
        if not dt:
            return np.linspace(0, end, _POINTS_IF_LARGE if is_large else _DEFAULT_POINTS)
        _check_step_count(end, dt)
        return dt * np.arange(max(int(end / dt + 1e-9), 1) + 1)
    if times.ndim != 1 or len(times) < 2 or (np.diff(times) <= 0).any():
        raise ValueError("timepts must be a final time, or a list of increasing times")
    if not dt:
        return times
    _check_step_count(times[-1] - times[0], dt)
    steps = np.round((times - times[0]) / dt)
    if np.abs((times - times[0]) / dt - steps).max() > 1e-6 or (np.diff(steps) < 1).any():
        raise ValueError(f"timebase mismatch: timepts must be whole numbers of the sampling time {dt} apart")
    return times[0] + dt * steps


def count_samples(span: float, period: float) -> int:
    """The number of samples that are taken before the final time."""
    return max(int(np.ceil(span / period - 1e-9)), 1)


def check_sample_count(span: float, sample_time: float) -> None:
    if span > _MOST_SAMPLES * sample_time:
        raise ValueError(
            f"sample_time={sample_time:g} gives {span / sample_time:.3g} samples over timepts, and the most is "
            f"{_MOST_SAMPLES:.0e}. Shorten the time, or leave sample_time out: so fast a loop passes for continuous."
        )


def _check_step_count(span: float, dt: float) -> None:
    if span > _MOST_DISCRETE_STEPS * dt:
        raise ValueError(
            f"timepts spans {span / dt:.3g} steps of dt={dt:g}, and the most is {_MOST_DISCRETE_STEPS:.0e}. "
            "Shorten the time."
        )


def find_changes(probes: Array, values: Array, times: Array) -> Changes:
    """The stretches over which `values`, a column for each of `probes`, change. Steps there follow `times`."""
    earlier, later = values[:, :-1], values[:, 1:]
    is_changing = ((earlier != later) & ~(np.isnan(earlier) & np.isnan(later))).any(axis=0)
    spacing = np.diff(times)[np.searchsorted(times, probes[:-1], side="right") - 1]
    # Uneven times are split into stretches of like spacing, each with its own longest step.
    coarseness = np.round(np.log2(spacing / np.median(spacing)) / 2)
    kind = np.where(is_changing, coarseness, np.inf)
    firsts = np.flatnonzero(np.concatenate([[True], kind[1:] != kind[:-1]]))
    lasts = np.append(firsts[1:], len(kind))
    wanted = is_changing[firsts]
    longest_steps = np.minimum.reduceat(spacing, firsts)[wanted]
    return Changes(probes[firsts[wanted]], probes[lasts[wanted]], longest_steps, probes[firsts[wanted] + 1])


def build_timeline(
    begin: float,
    end: float,
    sample_time: float | None,
    delay: float,
    changes: Changes,
    stops: Array,
    longest_step: float,
) -> Timeline:
    taken = np.zeros(0)
    if sample_time:
        taken = begin + sample_time * np.arange(count_samples(end - begin, sample_time))
    slack = 1e-9 * min(sample_time or np.inf, 1e-3 * (end - begin))
    applied = taken[taken + delay < end - slack] + delay

    # Instants that differ only by rounding are one.
    inner = np.sort(np.concatenate([[begin], taken, applied, changes.begins, changes.ends, stops]))
    inner = inner[(inner >= begin) & (inner < end - max(slack, 2e-9 * (end - begin)))]
    instants = np.append(inner[np.diff(inner, prepend=-np.inf) > slack], end)

    def numbered(events: Array, lag: float) -> Array:
        numbers = np.full(len(instants), NO_EVENT)
        numbers[np.searchsorted(instants, events, side="right") - 1] = np.arange(len(events))
        # An event may fall on the final time too, which matters to the input that is reported there.
        if sample_time and abs((periods := (end - begin - lag) / sample_time) - round(periods)) < 1e-9:
            numbers[-1] = round(periods)
        return numbers

    longest = np.full(len(instants) - 1, longest_step)
    middles = (instants[:-1] + instants[1:]) / 2
    for first, last, step in zip(*np.searchsorted(middles, [changes.begins, changes.ends]), changes.longest_steps):
        longest[first:last] = np.minimum(longest[first:last], step)
    margin = max(2 * slack, 2e-14 * (end - begin), 4 * np.spacing(max(abs(begin), abs(end)))) if len(stops) else 0.0
    return Timeline(instants, numbered(taken, 0), numbered(applied, delay), longest, margin)


def discrete_timeline(begin: float, end: float, dt: float, delay: float) -> Timeline:
    """A segment for each step of a discrete loop, with a sample at every instant."""
    count = round((end - begin) / dt)
    require_room(40 * count, f"a run of {count} steps", "Shorten timepts")
    numbers = np.arange(count + 1)
    applied = np.maximum(numbers - round(delay / dt), NO_EVENT)
    return Timeline(begin + dt * numbers, numbers, applied, np.broadcast_to(dt, count), 0.0)
