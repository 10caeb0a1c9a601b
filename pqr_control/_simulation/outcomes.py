"""One rule for the outcome of a run, whichever method made it.

A run has converged if it ends near the equilibrium, and is on its way there. The first is read off its statistics. The
second holds if the equilibrium is stable, and each state is already there, or is closing in with no other
equilibrium in its way. Where that is in doubt, the run is extended beyond its final time.

A run that ends while it follows a path has converged if it ends near that path.
"""

import numpy as np

from .._algebra.arrays import Array
from .integration import make_runs
from .run_statistics import BLEW_UP, FINISHED, RunStatistics
from .sparse_equilibrium import equilibrium_of

CONVERGED, UNSETTLED, DIVERGED, VIOLATED = "converged", "unsettled", "diverged", "violated"

# A state this small, against its own peak, has settled.
_SETTLED = 1e-6
# How far above the integrator's tolerance a state that has settled may hover.
_HOVER = 100
# The samples of a path fix it only to about this share of each state's travel.
_PATH_ERROR = 1e-3
# A doubtful run is followed for up to this many more spans, each of at most this many time constants.
_EXTENSIONS, _EXTENSION_TIME_CONSTANTS = 3, 8


def outcomes_of(stats: RunStatistics) -> tuple[Array, Array]:
    """The outcome of each run, and whether it converged, which one that violated its bounds may also have."""
    floors = np.maximum(_SETTLED * stats.peak_distances, _HOVER * stats.state_tolerances)
    if is_on_path := stats.simulation.is_judged_by_path:
        floors = np.maximum(floors, _PATH_ERROR * (stats.highest - stats.lowest))
    converged = (stats.statuses == FINISHED) & _ends_near_equilibrium(stats, floors)
    if (set_point := stats.simulation.loop.set_point) is not None and set_point.is_past_end:
        converged[:] = False
    if converged.any() and not is_on_path:
        converged[converged] = ~stats.targets.is_unstable(np.flatnonzero(converged))
    if converged.any() and not is_on_path:
        converged[converged] = _confirm(stats, np.flatnonzero(converged), floors[:, converged])
    kinds = [_has_left_bounds(stats), stats.statuses == BLEW_UP, converged]
    return np.select(kinds, [VIOLATED, DIVERGED, CONVERGED], UNSETTLED), converged


def _has_left_bounds(stats: RunStatistics) -> Array:
    bounds = stats.simulation.bounds
    if bounds is None:
        return np.zeros(stats.count, bool)
    # A state that settles on its bound may cross it by the integrator's error.
    slack = _HOVER * stats.state_tolerances
    return ((stats.lowest < bounds[0, :, None] - slack) | (stats.highest > bounds[1, :, None] + slack)).any(axis=0)


def _ends_near_equilibrium(stats: RunStatistics, floors: Array) -> Array:
    is_near = _is_near(stats, stats.final_offsets, floors + stats.noise_band)
    targets = stats.targets
    if stats.simulation.is_judged_by_path or not targets.holds_load.any():
        return is_near
    # Behind an observer, integrators may balance a load while the true outputs are far from their references.
    hidden = stats.equilibrium.simulation.loop.hidden_offsets(targets.states)
    return is_near & (~targets.holds_load | _is_near(stats, hidden, floors))


def _is_near(stats: RunStatistics, offsets: Array, excused: Array) -> Array:
    settling, kept = stats.simulation.settling, stats.simulation.loop.problem.design_states
    excess = offsets - np.clip(offsets, -excused, excused)
    is_near = stats.squared_norm(excess) <= settling**2 * stats.reference_squared_norm
    # The cost may barely see a state, which must settle all the same.
    return is_near & (np.abs(excess[kept]).max(axis=0) <= 10 * settling * stats.peak_distances[kept].max(axis=0))


def _confirm(stats: RunStatistics, runs: Array, floors: Array) -> Array:
    """For each of these runs, all near the equilibrium, whether it is on its way there."""
    equilibrium, simulation = stats.equilibrium, stats.simulation
    if equilibrium.is_time_varying and simulation.noise is not None:
        return _converges_without_noise(stats, runs)
    is_confirmed, is_refuted = _read_approach(stats, runs, floors)
    if equilibrium.is_time_varying:  # What follows the final time is not known.
        return is_confirmed & _has_no_equilibrium_in_the_way(stats, runs, floors)
    if simulation.noise is not None:  # Noise has kept the run from closing in, which shows nothing.
        is_refuted[:] = False

    finals = stats.finals[:, runs]
    for _ in range(_EXTENSIONS):
        doubtful = np.flatnonzero(~is_confirmed & ~is_refuted)
        if not len(doubtful):
            break
        slowest_decay = stats.targets.slowest_decay(runs[doubtful]).min()
        extension = simulation.extended(min(_EXTENSION_TIME_CONSTANTS / slowest_decay, simulation.span))
        further = RunStatistics(extension, equilibrium, finals[:, doubtful])
        make_runs(further)
        confirmed, refuted = _read_approach(further, np.arange(len(doubtful)), floors[:, doubtful])
        is_confirmed[doubtful] = confirmed & (further.statuses == FINISHED)
        is_refuted[doubtful] = refuted | (further.statuses != FINISHED)
        finals[:, doubtful] = further.finals
    return is_confirmed


def _has_no_equilibrium_in_the_way(stats: RunStatistics, runs: Array, floors: Array) -> Array:
    """Whether Newton's method takes each run to the same point as it takes the equilibrium, under the last forcing."""
    equilibrium, tested_states = stats.equilibrium, stats.simulation.loop.tested_states
    if not equilibrium.has_constant_jacobian:
        return np.ones(len(runs), bool)
    ends = (stats.targets.newton_steps(states[:, runs], runs)[1] for states in (stats.targets.states, stats.finals))
    gaps = np.abs(np.subtract(*ends))
    return ~(gaps > 0.1 * stats.envelopes[1][:, runs] + floors)[tested_states].any(axis=0)


def _converges_without_noise(stats: RunStatistics, runs: Array) -> Array:
    """Whether each run converges over the same span again with no noise, which can hide that it is stuck."""
    quiet = stats.simulation.without_noise()
    again = RunStatistics(quiet, equilibrium_of(quiet), stats.finals[:, runs])
    make_runs(again)
    _, converged = outcomes_of(again)
    return converged


def _read_approach(stats: RunStatistics, runs: Array, floors: Array) -> tuple[Array, Array]:
    """Whether each run is surely on its way to the equilibrium, and whether it is surely stuck."""
    targets, simulation = stats.targets, stats.simulation
    tested_states = simulation.loop.tested_states
    floors = floors[tested_states]
    earlier, later = (envelope[np.ix_(tested_states, runs)] for envelope in stats.envelopes)
    distances = np.abs(stats.final_offsets[np.ix_(tested_states, runs)])
    has_arrived = (distances <= floors).all(axis=0)

    # Half of the decay that the slowest mode gives over a quarter of the time, or a tenth.
    shrinkage = np.maximum(0.9, np.exp(-targets.slowest_decay(runs) * simulation.span / 8))
    is_closing_in = ((later <= shrinkage * earlier) | (later <= floors)).all(axis=0)
    is_stable = targets.is_stable(runs)
    if not is_stable.any() or has_arrived.all():
        return has_arrived | is_closing_in, np.zeros(len(runs), bool)

    after_one, after_several = (left[tested_states] for left in targets.newton_steps(stats.finals[:, runs], runs))
    # What the linearisation leaves out must be small even against the damping, or it could feed a cycle.
    is_linear = (after_one <= 0.1 * targets.least_damping(runs) * later + floors).all(axis=0)
    has_clear_way = (after_several <= 0.1 * later + floors).all(axis=0)
    is_confirmed = has_arrived | np.where(is_stable, is_linear | (is_closing_in & has_clear_way), is_closing_in)
    # A state that has stood still for half of the time, away from this equilibrium, is at another.
    is_standing = (np.abs(earlier - distances) <= 1e-3 * distances) & (after_several > 0.9 * distances + floors)
    return is_confirmed, is_stable & is_standing.any(axis=0) & ~is_confirmed
