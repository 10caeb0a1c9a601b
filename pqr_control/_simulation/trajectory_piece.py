"""The points through which some runs have passed, as `RunStatistics` takes them in."""

from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array, places_of_extremes
from .simulation import Simulation
from .steppers.base import Trial

_SAMPLED_POINTS = 100


class TrajectoryPiece(NamedTuple):
    """Times (T, k), states (size, T, k) and inputs (m, T, k). Each input is the one that led up to its time."""

    times: Array
    states: Array
    inputs: Array
    ends: Array | slice = slice(None)  # the points at which a step begins or ends; the others are within steps

    @classmethod
    def of_trials(cls, simulation: Simulation, trials: list[Trial], subdivisions: int) -> "TrajectoryPiece":
        """The ends of these steps, and points within those that may hide a peak."""
        ends = [trials[0].start, *(trial.end for trial in trials)]
        times, x = np.array([end.t for end in ends]), _side_by_side([end.x for end in ends])
        # Each point is repeated for those that lead up to it, which are then filled in.
        counts = np.ones(len(ends), int)
        if subdivisions > 1:
            divided = np.flatnonzero(_may_hide_peak(trials, times, x, simulation.hopeless_step))
            counts[divided + 1] = subdivisions
            times, x = np.repeat(times, counts, axis=0), np.repeat(x, counts, axis=1)
            fractions = np.arange(1, subdivisions) / subdivisions
            for step, first in zip(divided, np.cumsum(counts)[divided]):
                trial, within = trials[step], slice(first, first + len(fractions))
                times[within] = trial.start.t + fractions[:, None] * (trial.end.t - trial.start.t)
                x[:, within] = trial.dense(fractions)

        known = [end.u for end in ends if end.u is not None]
        if len(known) == len(ends):
            inputs = _side_by_side(known).repeat(counts, axis=1)
        else:
            inputs = _commands(simulation, times, x[:-1])
        return cls(times, x[:-1], inputs, np.cumsum(counts) - 1 if subdivisions > 1 else slice(None))

    @classmethod
    def of_step(cls, simulation: Simulation, trial: Trial, held: Array | None) -> "TrajectoryPiece":
        """The two ends of one step, with any input that is held over it."""
        times, states = np.array([trial.start.t, trial.end.t]), _side_by_side([trial.start.x, trial.end.x])[:-1]
        return cls(times, states, _commands(simulation, times, states) if held is None else _side_by_side([held] * 2))

    @classmethod
    def joined(cls, parts: list["TrajectoryPiece"]) -> "TrajectoryPiece":
        """The pieces as one. Each starts where the one before it ends, and all have as many points in a step."""
        if len(parts) == 1:
            return parts[0]

        def in_a_row(first: Array, *later: Array) -> Array:
            return np.concatenate([first, *(array[..., 1:, :] for array in later)], axis=-2)

        times, states, inputs = map(in_a_row, *(part[:3] for part in parts))
        return cls(times, states, inputs, parts[0].ends)

    def sample_of_plant_points(self, simulation: Simulation) -> tuple[Array, Array, Array]:
        """The plant's arguments t, x and u at an even spread of the points, and where each signal has its extremes."""
        t = self.times.ravel()
        states, inputs = (rows.reshape(len(rows), -1) for rows in (self.states, self.inputs))
        extremes = [place for row in (*states, *inputs) for place in places_of_extremes(row)]
        chosen = np.append(np.linspace(0, len(t) - 1, _SAMPLED_POINTS).astype(int), extremes)
        points = simulation.plant_points(t[chosen], states[:, chosen], inputs[:, chosen])
        points[0] = simulation.clock(np.minimum(points[0], simulation.last_time))
        return points[:1], points[1 : 1 + simulation.loop.n], points[1 + simulation.loop.n :]

    def first_hidden(self, simulation: Simulation, tolerances: Array) -> Array:
        """`NarrowFeatures.first_hidden` for each step and run, with the states' `tolerances` in each run."""
        assert simulation.narrow_features is not None
        # Error control has not seen the points within the steps.
        times, states, inputs = self.times[None, self.ends], self.states[:, self.ends], self.inputs[:, self.ends]
        first_inputs = inputs[:, 1:] if simulation.loop.period else inputs[:, :-1]
        steps = times[:, :-1], states[:, :-1], first_inputs, times[:, 1:], states[:, 1:], inputs[:, 1:]
        is_suspect = simulation.compiler.at_each_point(_screen, simulation, *steps)
        hidden = np.full(is_suspect.shape, np.inf)
        if is_suspect.any():
            places, runs = np.nonzero(is_suspect)
            chords = _chords(simulation, *(part[:, places, runs] for part in steps))
            of_plant = tolerances[: simulation.loop.n, runs]
            hidden[places, runs] = simulation.narrow_features.first_hidden(*chords, of_plant)
        return hidden


def _chords(simulation: Simulation, *steps: Array) -> tuple[Array, Array]:
    """The plant's points at both ends of a batch of steps, from the times, states and inputs at one and the other."""
    begin, first_states, first_inputs, end, last_states, last_inputs = steps
    margin = np.minimum(simulation.timeline.margin, (end - begin) / 2)  # to keep clear of a jump in time
    starts = simulation.plant_points((begin + margin)[0], first_states, first_inputs)
    return starts, simulation.plant_points((end - margin)[0], last_states, last_inputs)


def _screen(simulation: Simulation, *steps: Array) -> Array:
    assert simulation.narrow_features is not None
    return simulation.narrow_features.markers.may_cross(*_chords(simulation, *steps))


def _commands(simulation: Simulation, times: Array, states: Array) -> Array:
    return simulation.loop_at(times.ravel()).law(states.reshape(len(states), -1)).reshape(-1, *times.shape)


def _side_by_side(batches: list[Array]) -> Array:
    """The batches stacked on axis 1. For many small ones, this is quicker than `np.stack`."""
    return np.concatenate(batches, axis=1).reshape(len(batches[0]), len(batches), -1)


def _may_hide_peak(trials: list[Trial], times: Array, x: Array, negligible_step: float) -> Array:
    """For each step, whether it is long, or a state turns at either of its ends. At a window's edge, one may."""
    changes = np.diff(x, axis=1)
    turns = np.ones(len(trials) + 1, bool)
    turns[1:-1] = (changes[:, 1:] * changes[:, :-1] < 0).any(axis=(0, 2))
    is_felt = (np.diff(times, axis=0) > negligible_step).any(axis=1)
    return np.array([trial.is_long for trial in trials]) | ((turns[:-1] | turns[1:]) & is_felt)
