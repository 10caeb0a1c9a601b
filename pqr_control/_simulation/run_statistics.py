"""The statistics of a batch of runs, which are gathered as they go."""

import numpy as np

from .._algebra.arrays import Array
from .._expression.compiler import of_columns
from .._problem.angles import whole_turns
from .._runtime.locks import cached_property
from .equilibrium import Equilibrium
from .simulation import Simulation
from .targets import targets_of

# The termination status of a run, from which its outcome is judged.
FINISHED, BLEW_UP, STALLED = 0, 1, 2
# A run that has stalled in ever faster bounces, which no boundary layer would end. It is reported as `STALLED`.
CHATTERED = 5
# A run has these only until it is made again: alone, or with a check of each step for narrow features.
HANDED_OVER, OVERSTEPPED = 3, 4

# The relative tolerance of a batch, which also sets how finely any run is judged.
BATCH_RTOL = 1e-7
# Growth, against the start or what drives the run, at which a run has diverged.
_ESCAPED = 1e6
# A tolerance nearer than this to the rounding of a state would have an integrator chase that rounding.
_ROUNDING_MARGIN = 30
# Noise keeps a state within this many of its standard deviations.
_NOISE_DEVIATIONS = 5
_NEARLY = 0.999
_EPSILON = np.finfo(float).eps

# The arrays that the runs fill in.
_RESULTS = (
    "finals costs statuses lowest highest envelopes peak_squared_norm peak_inputs times_at_limit settling_times".split()
)


class RunStatistics:
    """Arrays have a last axis over the runs. States are deviations from the operating point.

    A squared norm is that of a state's offset from the equilibrium, in the norm of the LQR solution.
    """

    def __init__(self, simulation: Simulation, equilibrium: Equilibrium, starts: Array) -> None:
        loop, count = simulation.loop, starts.shape[1]
        # A run starts from the nearest turn of each angle, so that its tolerances and its bounds are about that one.
        # A baseline with no `angles` of its own tells the turns apart, and must start where it was put.
        is_wrapped = np.pad(loop.problem.periods > 0, (0, loop.size - loop.n), constant_values=True)
        self.turns = 0 * starts if simulation.is_one_step else whole_turns(starts, loop.periods * is_wrapped)
        starts = starts - self.turns
        self.simulation, self.equilibrium, self.starts = simulation, equilibrium, starts
        self.numbers = np.arange(count)  # of the runs within their job, by which each finds its own noise
        self.targets = targets = targets_of(equilibrium, starts)
        starts, rest = starts - targets.references, targets.states - targets.references
        starts_at_zero = ~starts[loop.dimensional_states].any(axis=0)
        # A start at the operating point has no size of its own, and takes that of what drives it.
        driven_sizes = np.max([np.abs(rest), targets.forced_sizes, targets.noise_levels], axis=0)
        self.sizes = loop.typical_sizes(np.where(starts_at_zero, driven_sizes, np.where(starts == 0, rest, starts)))
        # A wrong estimate, say, can move a plant that starts at the operating point.
        plant_starts_at_zero = ~starts[: loop.n].any(axis=0) | starts_at_zero
        self.typical_squared_norm = np.where(
            plant_starts_at_zero, self.squared_norm(self.sizes), self.squared_norm(starts)
        )

        starts = self.starts
        self.finals, self.costs = starts.copy(), np.zeros(count)
        self.statuses = np.full(count, FINISHED)

        first_inputs = (
            np.zeros((len(loop.ueq), count)) if simulation.delay or not loop.constraints else loop.law(starts)
        )
        whole_starts = simulation.completed(simulation.begin, starts, first_inputs)
        self.lowest, self.highest = whole_starts.copy(), whole_starts.copy()
        self.envelopes = np.zeros((2, *starts.shape))  # the largest offsets in the last two quarters of the time
        self.first_squared_norm = self.squared_norm(starts - self._targets_at(simulation.begin))
        self.peak_squared_norm = self.first_squared_norm.copy()
        self.peak_inputs = np.zeros(count)
        self.times_at_limit = np.zeros(count)
        self.settling_times = np.zeros(count)

        is_forced = simulation.time_dependence.is_present
        is_forced = is_forced or simulation.disturbance is not None or simulation.noise is not None
        is_forced = is_forced or not (loop.set_point is None or loop.set_point.stands_still)
        self.is_driven = plant_starts_at_zero | targets.holds_load | is_forced
        self.reach = _ESCAPED * self._scale_of_escape(driven_sizes)  # beyond which a state has escaped

    @property
    def count(self) -> int:
        return self.starts.shape[1]

    @property
    def reference_squared_norm(self) -> Array:
        """The squared norm that `settling` refers to: the start's, or the peak if something else drives the run."""
        return np.where(self.is_driven, self.peak_squared_norm, self.first_squared_norm)

    @property
    def peak_distances(self) -> Array:
        """The farthest that each state has been from the equilibrium."""
        return np.maximum(self.highest - self.targets.states, self.targets.states - self.lowest)

    @property
    def final_offsets(self) -> Array:
        """The distance of each state from the equilibrium at the end, with its sign."""
        return self.simulation.loop.wrapped(self.finals - self._targets_at(self.simulation.end))

    @property
    def stays_at_equilibrium(self) -> Array:
        """Whether each run has never been farther from the equilibrium than rounding can take it."""
        return np.all(self.peak_distances <= self._blur, axis=0)

    @property
    def extents(self) -> Array:
        """The size of each state in each run: its typical size, or the farthest that it has been."""
        return np.maximum(self.sizes, self.peak_distances)

    @property
    def noise_band(self) -> Array:
        """The largest offset that the noise alone may give each state."""
        return _NOISE_DEVIATIONS * self.targets.noise_levels

    @cached_property
    def _blur(self) -> Array:
        """The distance within which a state cannot be told from its equilibrium."""
        return _ROUNDING_MARGIN * (self.equilibrium.rounding[:, None] + _EPSILON * np.abs(self.targets.references))

    def squared_norm(self, offsets: Array) -> Array:
        """The squared norm of each column of offsets from the equilibrium."""
        return self.simulation.loop.squared_norm(offsets)

    def is_far_out(self, squared_norms: Array, runs: Array) -> Array:
        """Whether runs with these squared norms are ten times as far out as they started."""
        return squared_norms > 100 * self.typical_squared_norm[runs]

    @property
    def state_tolerances(self) -> Array:
        """Absolute tolerances in a batch. A state far below its typical size is still followed, as it may be stuck."""
        followed = np.clip(self.peak_distances, 1e-4 * self.sizes, self.sizes)
        return np.maximum(0.01 * BATCH_RTOL * followed, self._blur)

    def absolute_tolerances(self, rtol: float) -> Array:
        """Tolerances for the states and then the cost, by the size of the start or of what drives the run."""
        sizes, loop = self.sizes, self.simulation.loop
        cost_size = np.abs(sizes / loop.state_scales[:, None])[loop.dimensional_states].max(axis=0) ** 2
        blur = self._blur
        # Rounding changes the cost of a state in proportion to that state.
        cost_blur = (blur * (np.abs(self.starts) + blur) / loop.state_scales[:, None] ** 2)[loop.dimensional_states]
        of_cost = np.maximum(0.01 * rtol * cost_size, cost_blur.sum(axis=0))
        clock_blur = _ROUNDING_MARGIN * self.equilibrium.clock_rounding[:, None]
        return np.vstack([np.maximum(0.01 * rtol * sizes, blur + clock_blur), of_cost])

    def add(self, times: Array, states: Array, inputs: Array, runs: Array) -> None:
        """Take in a stretch of some runs: times (T, k), states (size, T, k) and inputs (m, T, k).

        It starts where the last one ended. Each input is the one that led up to its time.
        """
        simulation = self.simulation
        kept = self.highest, *self.envelopes, self.peak_squared_norm, self.peak_inputs
        so_far = -of_columns(self.lowest, runs), *of_columns(kept, runs)
        of_runs = simulation, *of_columns((self.targets.states, self._band), runs)
        (depths, *peaks), (squared_norms, is_at_limit) = simulation.compiler.largest(
            _measure, so_far, of_runs, times[None], states, inputs
        )
        self.lowest[:, runs] = -depths
        for of_all, of_these in zip(kept, peaks):
            of_all[..., runs] = of_these
        self._add_settling(times, squared_norms, runs)
        if is_at_limit is not None:
            self.times_at_limit[runs] += np.einsum("ij,ij->j", np.diff(times, axis=0), is_at_limit[1:])

    def add_final_inputs(self, inputs: Array, runs: Array) -> None:
        """Take in the inputs that would start at the final time."""
        self.peak_inputs[runs] = np.fmax(self.peak_inputs[runs], _largest_input(self.simulation, inputs))

    def replace_runs(self, runs: Array, other: "RunStatistics") -> None:
        """Take the results of these runs from statistics that have only them."""
        for name in _RESULTS:
            getattr(self, name)[..., runs] = getattr(other, name)

    def _targets_at(self, time: float) -> Array:
        return _targets_at(self.simulation, self.targets.states, np.array([time]))

    @cached_property
    def _band(self) -> Array | None:
        return None if self.simulation.noise is None else self.noise_band

    def _add_settling(self, times: Array, squared_norms: Array, runs: Array) -> None:
        """Update the last time at which each run came within `settling` of the equilibrium."""
        threshold = self.simulation.settling**2 * self.reference_squared_norm[runs]
        is_outside = squared_norms > threshold
        which = np.flatnonzero(is_outside.any(axis=0))
        last = len(times) - 1 - is_outside[::-1, which].argmax(axis=0)
        following = np.minimum(last + 1, len(times) - 1)
        fraction = 1.0
        if not self.simulation.loop.dt:  # Between two points, the norm falls exponentially.
            before, after = squared_norms[last, which], squared_norms[following, which]
            fraction = np.nan_to_num(np.log(before / threshold[which]) / np.log(before / after), posinf=0)
        crossing = times[last, which] + fraction * (times[following, which] - times[last, which])
        self.settling_times[runs[which]] = crossing - self.simulation.begin

    def _scale_of_escape(self, driven_sizes: Array) -> Array:
        """For each state and run, the larger of all guesses at its size. One that is not tested may go anywhere."""
        loop = self.simulation.loop
        state_scales = loop.state_scales[:, None]
        tested_states = np.maximum(np.abs(self.starts), driven_sizes)[loop.tested_states]
        by_cost = state_scales * np.maximum((tested_states / state_scales[loop.tested_states]).max(axis=0), 1)
        by_number = np.maximum(tested_states.max(axis=0), np.maximum(loop.magnitudes[:, None], 1))
        by_motion = self.equilibrium.transient_sizes(self.starts)
        scale = np.full(self.starts.shape, np.inf)
        scale[loop.tested_states] = np.max([by_cost, by_number, by_motion], axis=0)[loop.tested_states]
        return scale


def _targets_at(simulation: Simulation, equilibria: Array, times: Array) -> Array:
    """Where runs should be at these times: at their equilibria, or on the path."""
    if not simulation.is_judged_by_path:
        return equilibria
    loop = simulation.loop
    return loop.states_at(loop.path_at(times)) + equilibria * (np.arange(loop.size) >= loop.carried.start)[:, None]


def _measure(
    of_runs: tuple[Simulation, Array, Array | None], times: Array, states: Array, inputs: Array
) -> tuple[tuple[Array, ...], tuple[Array, Array | None]]:
    """For a batch of points: the values whose peaks are kept, the squared norm for settling, and `_is_at_limit`."""
    (simulation, equilibria, noise_band), t = of_runs, times[0]
    loop = simulation.loop
    whole = simulation.completed(t, states, inputs)
    offsets = loop.wrapped(states - _targets_at(simulation, equilibria, t))
    quarters = (t - simulation.begin) * (4 / simulation.span)
    distances = np.abs(offsets)
    envelopes = np.where((quarters >= 2) & (quarters < 3), distances, 0), np.where(quarters >= 3, distances, 0)
    squared_norms = for_settling = loop.squared_norm(offsets)
    if noise_band is not None:  # A run has settled once it is as near as the noise allows.
        for_settling = loop.squared_norm(offsets - np.clip(offsets, -noise_band, noise_band))
    values = -whole, whole, *envelopes, squared_norms, _largest_input(simulation, inputs)
    return values, (for_settling, _is_at_limit(simulation, inputs))


def _largest_input(simulation: Simulation, inputs: Array) -> Array:
    return np.abs(inputs + simulation.loop.ueq[:, None]).max(axis=0)


def _is_at_limit(simulation: Simulation, inputs: Array) -> Array | None:
    loop = simulation.loop
    if (limits := loop.limits) is None:
        return None
    # In continuous time, an input that is a state only closes in on its limit.
    is_approached = len(loop.input_states) and not loop.period
    lower, upper = limits[:, :, None] * (_NEARLY if is_approached else 1)
    return ((inputs <= lower) | (inputs >= upper)).any(axis=0)
