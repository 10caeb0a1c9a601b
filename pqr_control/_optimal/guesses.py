"""Where IPOPT starts. It finds only the best path near its guess, so the guesses decide what it can find."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .mesh import first_mesh
from .rollouts import Rollouts
from .task import Task

# A detour lasts between these shares of the time, or of this many of the slowest time constants if that is less.
_SHORTEST_DETOUR, _LONGEST_DETOUR, _TIME_TO_SETTLE = 0.01, 0.2, 40
# The angle through which the state may turn within an interval, and the share of its peak below which it is at rest.
_TURN_PER_INTERVAL, _NEGLIGIBLE = 0.8, 0.03
# A relay switches over this share of a state's size. Its run is a guess if it comes within this share of the start.
_RELAY_BAND, _WORTH_CATCHING, _PUMPING_GUESSES = 0.02, 0.5, 3
# Its shares of the limit. Each reaches the top of a swing at another phase.
_RELAY_LEVELS = (1, 0.92, 0.84, 0.76, 0.68)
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
    intervals: int = 0  # the fewest on which a mesh can follow it, if that is known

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
    tries_horizons: Literal["never", "if needed", "always"] = "never"  # shorter ones, for further guesses
    must_arrive: bool = True  # whether only a path to the equilibrium is of use


def with_guesses(task: Task, law: Callable[[Array], Array], starts: Array, detours: int) -> list[Start]:
    """Each start with the law's own run, and with runs that first do something else.

    The best path often waits for the plant to come round, or first moves away. Where the law's run is lost, its
    place is taken by the run from a start nearer to rest, or else by the linear loop's path, which reaches rest even
    though the plant could not follow it.
    """
    count = starts.shape[1]
    times = first_mesh(task, 40)
    linear, linear_inputs = _linear_runs(task, starts, times)
    state_sizes, input_sizes = _sizes(task, linear, linear_inputs)

    kinds = np.repeat(np.arange(1 + detours), count)
    runs = Rollouts(task, detouring(task, law, kinds), np.tile(starts, 1 + detours), np.tile(state_sizes, 1 + detours))
    paths, costs = runs.trajectories(), task.cost_to_go(starts)[0]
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


def add_runs_of(task: Task, law: Callable[[Array], Array], problems: list[Start]) -> None:
    """Add another law's run to the guesses of each problem, where that run arrives."""
    starts = np.column_stack([problem.state for problem in problems])
    for problem, other in zip(problems, with_guesses(task, law, starts, 0)):
        if other.nearness == 1:
            problem.guesses.extend(other.guesses)


def linear_guess(task: Task, start: Array) -> Guess:
    """The linear loop's path, which reaches the equilibrium even if the plant could not follow it."""
    times = first_mesh(task, 40)
    states, inputs = _linear_runs(task, start[:, None], times)
    return Guess(times, states[..., 0], inputs[..., 0])


def pumping_guesses(task: Task, start: Start) -> list[Guess]:
    """The relay feedbacks, u = ±u_max·sign(x_i), that come nearest to the equilibrium, each up to that point.

    One on a speed feeds an oscillation, which is how a pendulum is swung up with too little torque to lift it.
    """
    tested_states, sizes = task.loop.tested_states, start.scales.states
    states, inputs, signs, levels = (
        each.ravel() for each in np.meshgrid(tested_states, range(task.m), [1, -1], _RELAY_LEVELS)
    )
    lower, upper = np.where(np.isfinite(task.limits), task.limits, [-start.scales.inputs, start.scales.inputs])[
        :, :, None
    ]

    def relay(times: Array, x: Array, runs: Array) -> Array:
        signal = signs[runs] * x[states[runs], np.arange(len(runs))] / sizes[states[runs]]
        # The offset starts the swing from a standstill.
        drive = levels[runs] * np.tanh(signal / _RELAY_BAND + 0.5) * (np.arange(task.m)[:, None] == inputs[runs])
        return np.where(drive > 0, drive * upper, -drive * lower)

    runs = Rollouts(task, relay, np.repeat(start.state[:, None], len(signs), axis=1), sizes)
    approaches = []
    for times, x, u in runs.trajectories():
        distances = np.nan_to_num(task.loop.squared_norm(x), nan=np.inf)
        end = int(distances.argmin()) + 1
        if distances[end - 1] < _WORTH_CATCHING**2 * distances[0]:
            approaches.append((distances[end - 1], guess_from_run(task, times[:end], x[:, :end], u[:, :end])))
    return [guess for _, guess in sorted(approaches, key=lambda each: each[0])[:_PUMPING_GUESSES]]


def typical_sizes(task: Task, starts: Array) -> Array:
    """How large each state gets from each start, by the linear loop."""
    return _sizes(task, *_linear_runs(task, starts, first_mesh(task, 40)))[0]


def guess_from_run(task: Task, times: Array, states: Array, inputs: Array) -> Guess:
    """A run that is known at many times, thinned to points that are evenly spread along its turns."""
    if task.period:
        return Guess(times, states, inputs)
    scaled = states / (np.abs(states).max(axis=1, keepdims=True) + np.finfo(float).tiny)
    turns = np.linalg.norm(np.diff(scaled), axis=0) / (np.linalg.norm(scaled[:, 1:], axis=0) + _NEGLIGIBLE)
    intervals = np.append(0, np.cumsum(turns)) / _TURN_PER_INTERVAL
    kept = np.unique(np.floor(10 * intervals), return_index=True)[1]
    return Guess(times[kept], states[:, kept], inputs[:, kept], int(intervals[-1]))


def _linear_runs(task: Task, starts: Array, times: Array) -> tuple[Array, Array]:
    """LQR's states on the linearised plant, and its inputs clipped to the limits, as (rows, times, starts)."""
    states = task.linear_paths(starts, times)
    inputs = np.einsum("ij,jtk->itk", -task.loop.design.linear.K, states)
    return states, np.clip(inputs, *task.limits[:, :, None, None])


def _runs_from_nearer(
    task: Task, law: Callable[[Array], Array], starts: Array, sizes: Array
) -> list[tuple[float, Guess | None]]:
    """For each start, the farthest fraction of it from which the law does arrive, and that run."""
    count, tries = starts.shape[1], len(_NEARER)
    if not count:
        return []
    shrunk = np.hstack([fraction * starts for fraction in _NEARER])
    runs = Rollouts(task, lambda times, states, numbers: law(states), shrunk, np.tile(sizes, tries))
    paths, has_arrived = runs.trajectories(), runs.has_arrived.reshape(tries, count)
    return [
        (_NEARER[first], Guess(*paths[first * count + start])) if has_arrived[first, start] else (0.0, None)
        for start, first in enumerate(has_arrived.argmax(axis=0))
    ]


def _sizes(task: Task, states: Array, inputs: Array) -> tuple[Array, Array]:
    """For each start, how large each state and input gets. One that hardly moves gets a size by its cost."""
    state_scales = task.loop.state_scales[:, None]
    peaks = np.abs(states).max(axis=1)
    in_scales = (peaks / state_scales)[task.loop.tested_states].max(axis=0)
    state_sizes = np.maximum(peaks, 0.02 * state_scales * np.where(in_scales > 0, in_scales, 1))
    commands = np.abs(task.loop.design.linear.K) @ state_sizes
    widest = np.abs(task.limits).max(axis=0)[:, None]
    input_sizes = np.maximum(np.abs(inputs).max(axis=1), np.minimum(0.02 * commands, widest))
    return state_sizes, np.where(input_sizes > 0, input_sizes, 1)


def detouring(task: Task, law: Callable[[Array], Array], kinds: Array) -> Callable[[Array, Array, Array], Array]:
    """Kind 0 is the law. Each other kind has its own length of detour: at rest, or for every third one reversed."""
    # These fill the range evenly, however many there are. The first is near its middle.
    places = (0.55 + (kinds - 1) * _GOLDEN) % 1
    span = min(task.end - task.begin, _TIME_TO_SETTLE / task.loop.design.linear.slowest_decay)
    durations = span * _SHORTEST_DETOUR * (_LONGEST_DETOUR / _SHORTEST_DETOUR) ** places
    is_reversed = kinds % 3 == 0
    ends = task.begin + np.where(kinds == 0, 0, np.where(is_reversed, 0.3 * durations, durations))
    factors = np.where(is_reversed, -0.5, 0.0)

    def policy(times: Array, states: Array, runs: Array) -> Array:
        inputs = law(states) * np.where(times < ends[runs], factors[runs], 1)
        return np.clip(inputs, *task.limits[:, :, None])

    return policy
