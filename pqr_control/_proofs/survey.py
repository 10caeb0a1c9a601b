"""Sampled runs from a box. They say where a proof is worth trying and how much there is to prove, and prove nothing."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._algebra.sublevel_set import SublevelSet
from .._problem.region import Box
from .._runtime import progress
from .._runtime.deadline import OutOfTime, check_deadline, time_limit
from .._simulation.closed_loop import ClosedLoop
from .._simulation.integration import make_runs
from .._simulation.run_statistics import FINISHED, RunStatistics
from .._simulation.runs import typical_start
from .._simulation.scenario import Scenario
from .._simulation.simulation import Simulation
from .._simulation.sparse_equilibrium import equilibrium_of

# Batches of these sizes are run for as long as there is time.
_BATCHES = 250, 750, 3000, 4000, 8000
# Runs are looked at after this share of the slowest time constant, and then at times that grow by this factor.
_FIRST_SEGMENT, _SEGMENT_GROWTH = 1 / 16, 1.4
# They are given up after this many time constants, if none has arrived in the last two thirds of the time.
_LEAST_HORIZON, _LONGEST_HORIZON = 20, 2000
# A run has diverged once it is this many times as far out as any start, by the norm of the LQR solution.
_ESCAPED = 200


class Survey(NamedTuple):
    """States are deviations, with a column for each. A run converges if it gets to the proved level set."""

    starts: Array
    arrivals: Array  # the time by which each run was there. It is inf if it failed, and NaN if time ran out.
    # Points along the runs, each with the number of its run and its time.
    points: Array
    runs: Array
    times: Array

    @property
    def may_converge(self) -> Array:
        return self.arrivals != np.inf

    @property
    def longest_run(self) -> float:
        """The time that the slowest of the runs that converge took."""
        return float(self.arrivals[np.isfinite(self.arrivals)].max(initial=0))

    def times_to(self, is_reached: Callable[[Array], Array]) -> Array:
        """The time that each run takes to a set, or to the level set if that is sooner."""
        times, inside = np.where(np.isnan(self.arrivals), 2 * self.times.max(), self.arrivals), is_reached(self.points)
        np.minimum.at(times, self.runs[inside], self.times[inside])
        return times

    def joined(self, other: "Survey") -> "Survey":
        other = other._replace(runs=other.runs + len(self.arrivals))
        return Survey(*(np.concatenate(pair, axis=-1) for pair in zip(self, other)))


def survey(loop: ClosedLoop, level: float, box: Box, bounds: Array | None, deadline: float) -> Survey:
    """Runs from as many random starts as there is time for. Only those of the first batch may be left undecided."""
    rng, found = np.random.default_rng(0), None
    for count in _BATCHES:
        begin = time.monotonic()
        batch = simulate_to_level_set(loop, level, box.sample(count, rng), bounds, deadline)
        if found is not None and np.isnan(batch.arrivals).any():
            break
        found = batch if found is None else found.joined(batch)
        if time.monotonic() + 2 * (time.monotonic() - begin) > deadline:
            break
    assert found is not None
    return found


@np.errstate(all="ignore")
def simulate_to_level_set(
    loop: ClosedLoop, level: float, starts: Array, bounds: Array | None, deadline: float
) -> Survey:
    """The runs from these starts, made in segments so that each can end as soon as its outcome is known."""
    level_set, time_constant = SublevelSet(loop.value, level), 1 / abs(loop.linear.slowest_decay)
    farthest = _ESCAPED**2 * loop.squared_norm(starts).max()
    arrivals, going, states = np.full(starts.shape[1], np.nan), np.arange(starts.shape[1]), starts
    seen, now, last_arrival = [(starts, going, np.zeros(len(going)))], 0.0, 0.0
    # The driver reports its progress every few steps, which is the chance to stop it.
    with suppress(OutOfTime), time_limit(deadline), progress.reporting_to(lambda _: check_deadline()):
        while len(going):
            span = max(_FIRST_SEGMENT * time_constant, (_SEGMENT_GROWTH - 1) * now)
            span = loop.period * np.ceil(span / loop.period) if loop.period else span
            states, is_alive = _segment(loop, states, span, bounds)
            now += span
            has_arrived = is_alive & level_set.contains(states)
            last_arrival = now if has_arrived.any() else last_arrival
            horizon = np.clip(3 * last_arrival, _LEAST_HORIZON * time_constant, _LONGEST_HORIZON * time_constant)
            is_going = is_alive & ~has_arrived & (loop.squared_norm(states) < farthest) & (now < horizon)
            arrivals[going[~is_going]] = np.where(has_arrived, now, np.inf)[~is_going]
            going, states = going[is_going], states.compress(is_going, axis=1)
            seen.append((states, going, np.full(len(going), now)))
            check_deadline()
    return Survey(starts, arrivals, *(np.concatenate(field, axis=-1) for field in zip(*seen)))


def _segment(loop: ClosedLoop, starts: Array, span: float, bounds: Array | None) -> tuple[Array, Array]:
    """The states after this time, and whether each run got there within the bounds."""
    simulation = Simulation.of(loop, np.array([0, span]), Scenario(), typical_start(starts))
    simulation = replace(simulation, bounds=bounds)
    stats = RunStatistics(simulation, equilibrium_of(simulation), starts)
    make_runs(stats)
    is_alive = stats.statuses == FINISHED
    if bounds is not None:
        lower, upper = bounds[:, :, None] - stats.turns
        is_alive &= ((lower <= stats.lowest) & (stats.highest <= upper)).all(axis=0)
    return stats.finals + stats.turns, is_alive
