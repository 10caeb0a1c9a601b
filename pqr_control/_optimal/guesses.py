"""Initial guesses for IPOPT. It finds only the best path near its guess, so they decide what it can find."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._problem.paths import SampledPath
from .mesh import first_mesh
from .open_loop import OpenLoop
from .problem import OptimalControlProblem
from .rollouts import Rollouts

# A multistart guess waits between these shares of the horizon, or of this many of the slowest time constants if less.
_SHORTEST_WAIT, _LONGEST_WAIT, _TIME_TO_SETTLE = 0.01, 0.2, 40
# The angle through which the state may turn within an interval, and the share of its peak below which it has settled.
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
    """States and inputs at some times. After the last time, all is at the equilibrium."""

    times: Array
    states: Array
    inputs: Array
    intervals: int = 0  # the fewest on which a mesh can follow it, if that is known

    def at(self, times: Array, system: OpenLoop) -> tuple[Array, Array]:
        def resampled(rows: Array, equilibrium: Array) -> Array:
            return np.array([np.interp(times, self.times, row, right=last) for row, last in zip(rows, equilibrium)])

        return resampled(self.states, system.nearest_equilibrium(self.states[:, -1])), resampled(
            self.inputs, np.zeros(system.m)
        )


class PathRequest(NamedTuple):
    """An initial state to solve from, with its guesses and its scaling."""

    state: Array
    guesses: list[Guess]
    scales: Scales
    arriving_fraction: float  # the largest fraction of the state from which the law was seen to arrive
    tries_horizons: Literal["never", "if needed", "always"] = "never"  # shorter ones, for further guesses
    must_arrive: bool = True  # whether only a path to the equilibrium is of use


def with_guesses(
    ocp: OptimalControlProblem, law: Callable[[Array], Array], starts: Array, extra_guesses: int
) -> list[PathRequest]:
    """A request for each start, whose guesses are the law's own run and up to `extra_guesses` multistart guesses.

    The best path often waits for the plant to come round, or first moves away, and so do the multistart guesses. Where
    the law's run is lost, its place is taken by the run from a start nearer to the equilibrium, or else by the linear
    loop's path.
    """
    count = starts.shape[1]
    times = first_mesh(ocp, 40)
    linear, linear_inputs = _linear_runs(ocp, starts, times)
    state_sizes, input_sizes = _sizes(ocp, linear, linear_inputs)

    kinds = np.repeat(np.arange(1 + extra_guesses), count)
    runs = Rollouts(
        ocp,
        multistart_policy(ocp, law, kinds),
        np.tile(starts, 1 + extra_guesses),
        np.tile(state_sizes, 1 + extra_guesses),
    )
    paths, costs = runs.trajectories(), ocp.cost_to_go(starts)[0]
    lost = np.flatnonzero(~runs.has_arrived[:count])
    nearer = dict(zip(lost.tolist(), _runs_from_nearer(ocp, law, starts[:, lost], state_sizes[:, lost])))
    requests = []
    for start in range(count):
        own_runs = range(start, len(kinds), count)
        guesses = [Guess(*paths[run]) for run in own_runs if runs.has_arrived[run]]
        arriving_fraction, stand_in = nearer.get(start, (1.0, None))
        if stand_in is not None:
            guesses.insert(0, stand_in)
        if not guesses or (extra_guesses and len(guesses) < 2):
            guesses.append(Guess(times, linear[..., start], linear_inputs[..., start]))
        if extra_guesses:
            guesses += _the_long_way_round(ocp, starts[:, start])
        cost = min(max(costs[start], 1e-3 * runs.costs[own_runs].min()), 1e3 * costs[start]) or 1.0
        scales = Scales(state_sizes[:, start], input_sizes[:, start], cost)
        requests.append(PathRequest(starts[:, start], guesses, scales, arriving_fraction))
    return requests


def add_runs_of(ocp: OptimalControlProblem, law: Callable[[Array], Array], requests: list[PathRequest]) -> None:
    """Add another law's run to the guesses of each request, where that run arrives."""
    starts = np.column_stack([request.state for request in requests])
    for request, other in zip(requests, with_guesses(ocp, law, starts, 0)):
        if other.arriving_fraction == 1:
            request.guesses.extend(other.guesses)


def linear_guess(ocp: OptimalControlProblem, start: Array) -> Guess:
    """The linear loop's path, which reaches the equilibrium even if the plant could not follow it."""
    times = first_mesh(ocp, 40)
    states, inputs = _linear_runs(ocp, start[:, None], times)
    return Guess(times, states[..., 0], inputs[..., 0])


def _the_long_way_round(ocp: OptimalControlProblem, start: Array) -> list[Guess]:
    """For each angle that is far from its target, the linear loop's path to the same target a turn away."""
    periods, guesses = ocp.loop.periods, []
    for angle in np.flatnonzero((periods > 0) & (np.abs(start[: len(periods)]) > periods / 4)):
        turn = np.sign(start[angle]) * periods[angle] * np.eye(ocp.size)[angle]
        guess = linear_guess(ocp, start - turn)
        guesses.append(guess._replace(states=guess.states + turn[:, None]))
    return guesses


def pumping_guesses(ocp: OptimalControlProblem, start: PathRequest) -> list[Guess]:
    """The runs of the relay feedbacks u = ±u_max·sign(x_i) that come nearest to the equilibrium, up to that point.

    A relay on a speed feeds an oscillation, which is how a pendulum is swung up with too little torque to lift it.
    """
    tested_states, sizes = ocp.loop.tested_states, start.scales.states
    states, inputs, signs, levels = (
        each.ravel() for each in np.meshgrid(tested_states, range(ocp.m), [1, -1], _RELAY_LEVELS)
    )
    limits = ocp.system.fixed_limits(start.state[:, None])
    lower, upper = np.where(
        np.isfinite(limits), limits, np.array([-start.scales.inputs, start.scales.inputs])[..., None]
    )

    def relay(times: Array, x: Array, runs: Array) -> Array:
        signal = signs[runs] * x[states[runs], np.arange(len(runs))] / sizes[states[runs]]
        # The offset starts the swing from a standstill.
        drive = levels[runs] * np.tanh(signal / _RELAY_BAND + 0.5) * (np.arange(ocp.m)[:, None] == inputs[runs])
        return np.clip(np.where(drive > 0, drive * upper, -drive * lower), *ocp.system.limits(x))

    runs = Rollouts(ocp, relay, np.repeat(start.state[:, None], len(signs), axis=1), sizes)
    approaches = []
    for times, x, u in runs.trajectories():
        distances = np.nan_to_num(ocp.loop.squared_norm(x), nan=np.inf)
        end = int(distances.argmin()) + 1
        if distances[end - 1] < _WORTH_CATCHING**2 * distances[0]:
            approaches.append((distances[end - 1], guess_from_run(ocp, times[:end], x[:, :end], u[:, :end])))
    return [guess for _, guess in sorted(approaches, key=lambda each: each[0])[:_PUMPING_GUESSES]]


def typical_sizes(ocp: OptimalControlProblem, starts: Array) -> Array:
    """The peak of each state from each start, in the linear loop."""
    return _sizes(ocp, *_linear_runs(ocp, starts, first_mesh(ocp, 40)))[0]


def guess_from_run(ocp: OptimalControlProblem, times: Array, states: Array, inputs: Array) -> Guess:
    """A guess from a run that is known at many times, thinned to points that are evenly spread along its turns."""
    if ocp.period:
        return Guess(times, states, inputs)
    scaled = states / (np.abs(states).max(axis=1, keepdims=True) + np.finfo(float).tiny)
    turns = np.linalg.norm(np.diff(scaled), axis=0) / (np.linalg.norm(scaled[:, 1:], axis=0) + _NEGLIGIBLE)
    intervals = np.append(0, np.cumsum(turns)) / _TURN_PER_INTERVAL
    kept = np.unique(np.floor(10 * intervals), return_index=True)[1]
    return Guess(times[kept], states[:, kept], inputs[:, kept], int(intervals[-1]))


def guess_from_path(ocp: OptimalControlProblem, path: SampledPath) -> Guess:
    """A guess from the plant's states and inputs, in deviations."""
    states, choices = ocp.loop.states_at(np.vstack([path.states, path.inputs])), path.inputs
    if ocp.system.chooses_rate:
        choices = np.gradient(path.inputs, path.times, axis=1) * (float(ocp.loop.dt) or 1)
    return Guess(path.times, states, choices, guess_from_run(ocp, path.times, states, choices).intervals)


def _linear_runs(ocp: OptimalControlProblem, starts: Array, times: Array) -> tuple[Array, Array]:
    """LQR's states on the linearised plant, and its inputs clipped to the limits, as (rows, times, starts)."""
    states = ocp.linear_paths(starts, times)
    inputs = np.einsum("ij,jtk->itk", -ocp.system.gain, states)
    return states, np.clip(inputs, *ocp.system.fixed_limits(starts)[:, :, None])


def _runs_from_nearer(
    ocp: OptimalControlProblem, law: Callable[[Array], Array], starts: Array, sizes: Array
) -> list[tuple[float, Guess | None]]:
    """For each start, the farthest fraction of it from which the law does arrive, and that run."""
    count, tries = starts.shape[1], len(_NEARER)
    if not count:
        return []
    shrunk = np.hstack([starts - (1 - fraction) * ocp.system.errors(starts) for fraction in _NEARER])
    runs = Rollouts(ocp, lambda times, states, numbers: law(states), shrunk, np.tile(sizes, tries))
    paths, has_arrived = runs.trajectories(), runs.has_arrived.reshape(tries, count)
    return [
        (_NEARER[first], Guess(*paths[first * count + start])) if has_arrived[first, start] else (0.0, None)
        for start, first in enumerate(has_arrived.argmax(axis=0))
    ]


def _sizes(ocp: OptimalControlProblem, states: Array, inputs: Array) -> tuple[Array, Array]:
    """The peak of each state and input from each start. One that hardly moves gets a size by its cost."""
    state_scales = ocp.system.state_scales[:, None]
    peaks = np.abs(states).max(axis=1)
    in_scales = (peaks / state_scales)[ocp.loop.tested_states].max(axis=0)
    state_sizes = np.maximum(peaks, 0.02 * state_scales * np.where(in_scales > 0, in_scales, 1))
    commands = np.abs(ocp.system.gain) @ state_sizes
    widest = np.abs(ocp.system.fixed_limits(states[:, 0])).max(axis=0)
    input_sizes = np.maximum(np.abs(inputs).max(axis=1), np.minimum(0.02 * commands, widest))
    return state_sizes, np.where(input_sizes > 0, input_sizes, 1)


def multistart_policy(
    ocp: OptimalControlProblem, law: Callable[[Array], Array], kinds: Array
) -> Callable[[Array, Array, Array], Array]:
    """The policy of runs of these kinds, of which kind 0 is the law itself.

    Each other kind waits for its own length of time before it follows the law: with zero input, or for every third kind
    with the law's input reversed.
    """
    # These fill the range evenly, however many there are. The first is near its middle.
    places = (0.55 + (kinds - 1) * _GOLDEN) % 1
    span = min(ocp.end - ocp.begin, _TIME_TO_SETTLE / ocp.loop.linear.slowest_decay)
    durations = span * _SHORTEST_WAIT * (_LONGEST_WAIT / _SHORTEST_WAIT) ** places
    is_reversed = kinds % 3 == 0
    ends = ocp.begin + np.where(kinds == 0, 0, np.where(is_reversed, 0.3 * durations, durations))
    factors = np.where(is_reversed, -0.5, 0.0)

    def policy(times: Array, states: Array, runs: Array) -> Array:
        inputs = law(states) * np.where(times < ends[runs], factors[runs], 1)
        return np.clip(inputs, *ocp.system.limits(states))

    return policy
