"""Where IPOPT starts. It finds only the best path near its guess, so the guesses decide what it can find."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .mesh import first_mesh
from .rollouts import Rollouts
from .task import Task

# A detour lasts between these shares of the time.
_SHORTEST_DETOUR, _LONGEST_DETOUR = 0.01, 0.2
_NEARER = (0.97, 0.92, 0.85, 0.75, 0.6, 0.4)
_GOLDEN = (5**0.5 - 1) / 2


class Scales(NamedTuple):
    """Typical sizes along one path. The program's variables are in these units."""

    states: Array
    inputs: Array
    cost: float


class Guess(NamedTuple):
    """States and inputs at some times. After the last, all is at rest."""

    times: Array
    states: Array
    inputs: Array

    def at(self, times: Array) -> tuple[Array, Array]:
        def resampled(rows: Array) -> Array:
            return np.array([np.interp(times, self.times, row, right=0) for row in rows])

        return resampled(self.states), resampled(self.inputs)


class Start(NamedTuple):
    """One open-loop problem to solve."""

    state: Array
    guesses: list[Guess]
    scales: Scales
    nearness: float  # the fraction of it from which the law was seen to arrive


def with_guesses(task: Task, law: Callable[[Array], Array], starts: Array, detours: int) -> list[Start]:
    """Each start with the law's own run, and with runs that first do something else.

    The best path often waits for the plant to come round, or first moves away. Where the law's run is lost, its
    place is taken by the run from a start nearer to rest, or else by the linear loop's path, which reaches rest even
    though the plant could not follow it.
    """
    count = starts.shape[1]
    times = first_mesh(task, 40)
    linear = task.linear_paths(starts, times)
    linear_inputs = np.einsum("ij,jtk->itk", -task.loop.design.linear.K, linear)
    linear_inputs = np.clip(linear_inputs, *task.limits[:, :, None, None])
    state_sizes, input_sizes = _sizes(task, linear, linear_inputs)

    kinds = np.repeat(np.arange(1 + detours), count)
    runs = Rollouts(task, _detouring(task, law, kinds), np.tile(starts, 1 + detours), np.tile(state_sizes, 1 + detours))
    paths, costs = runs.paths(), task.cost_to_go(starts)[0]
    lost = np.flatnonzero(~runs.has_arrived[:count])
    nearer = dict(zip(lost.tolist(), _runs_from_nearer(task, law, starts[:, lost], state_sizes[:, lost])))
    problems = []
    for start in range(count):
        own_runs = range(start, len(kinds), count)
        guesses = [Guess(*paths[run]) for run in own_runs if runs.has_arrived[run]]
        nearness, stand_in = nearer.get(start, (1.0, None))
        if stand_in is not None:
            guesses.insert(0, stand_in)
        if not guesses or (detours and len(guesses) < 2):
            guesses.append(Guess(times, linear[..., start], linear_inputs[..., start]))
        cost = min(max(costs[start], 1e-3 * runs.costs[own_runs].min()), 1e3 * costs[start]) or 1.0
        scales = Scales(state_sizes[:, start], input_sizes[:, start], cost)
        problems.append(Start(starts[:, start], guesses, scales, nearness))
    return problems


def _runs_from_nearer(
    task: Task, law: Callable[[Array], Array], starts: Array, sizes: Array
) -> list[tuple[float, Guess | None]]:
    """For each start, the farthest fraction of it from which the law does arrive, and that run."""
    count, tries = starts.shape[1], len(_NEARER)
    if not count:
        return []
    shrunk = np.hstack([fraction * starts for fraction in _NEARER])
    runs = Rollouts(task, lambda times, states, numbers: law(states), shrunk, np.tile(sizes, tries))
    paths, has_arrived = runs.paths(), runs.has_arrived.reshape(tries, count)
    return [
        (_NEARER[first], Guess(*paths[first * count + start])) if has_arrived[first, start] else (0.0, None)
        for start, first in enumerate(has_arrived.argmax(axis=0))
    ]


def _sizes(task: Task, states: Array, inputs: Array) -> tuple[Array, Array]:
    """For each start, how large each state and input gets. One that hardly moves gets a size by its cost."""
    amplitudes = task.loop.amplitudes[:, None]
    peaks = np.abs(states).max(axis=1)
    in_amplitudes = (peaks / amplitudes)[task.loop.judged].max(axis=0)
    state_sizes = np.maximum(peaks, 0.02 * amplitudes * np.where(in_amplitudes > 0, in_amplitudes, 1))
    commands = np.abs(task.loop.design.linear.K) @ state_sizes
    widest = np.abs(task.limits).max(axis=0)[:, None]
    input_sizes = np.maximum(np.abs(inputs).max(axis=1), np.minimum(0.02 * commands, widest))
    return state_sizes, np.where(input_sizes > 0, input_sizes, 1)


def _detouring(task: Task, law: Callable[[Array], Array], kinds: Array) -> Callable[[Array, Array, Array], Array]:
    """Kind 0 is the law. Each other kind has its own length of detour: at rest, or for every third one reversed."""
    # These fill the range evenly, however many there are. The first is near its middle.
    places = (0.55 + (kinds - 1) * _GOLDEN) % 1
    durations = (task.end - task.begin) * _SHORTEST_DETOUR * (_LONGEST_DETOUR / _SHORTEST_DETOUR) ** places
    is_reversed = kinds % 3 == 0
    ends = task.begin + np.where(kinds == 0, 0, np.where(is_reversed, 0.3 * durations, durations))
    factors = np.where(is_reversed, -0.5, 0.0)

    def policy(times: Array, states: Array, runs: Array) -> Array:
        inputs = law(states) * np.where(times < ends[runs], factors[runs], 1)
        return np.clip(inputs, *task.limits[:, :, None])

    return policy
