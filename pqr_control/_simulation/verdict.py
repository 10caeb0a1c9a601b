"""One rule for how a run ended, whichever method made it.

A run has converged if it ends near rest, and is on its way there. The first is read off the record. The
second holds if the loop is stable at rest, and each state is already there, or is closing in with no other
equilibrium in its way. Where the record leaves that in doubt, the run is followed beyond its final time.
"""

import numpy as np

from .._algebra.arrays import Array
from .integration import make_runs
from .large_rest import rest_of
from .record import BLEW_UP, FINISHED, Record

CONVERGED, UNSETTLED, DIVERGED, VIOLATED = "converged", "unsettled", "diverged", "violated"

# A state this small, against its own peak, is at rest.
_AT_REST = 1e-6
# How far above the integrator's tolerance a state at rest may hover.
_HOVER = 100
# A doubtful run is followed for up to this many more spans, each of at most this many time constants.
_SEQUELS, _SEQUEL_TIME_CONSTANTS = 3, 8


def outcomes_of(record: Record) -> tuple[Array, Array]:
    """The outcome of each run, and whether it converged, which one that violated its bounds may also have."""
    floors = np.maximum(_AT_REST * record.peak_distances, _HOVER * record.state_tolerances)
    converged = (record.endings == FINISHED) & _ends_near_rest(record, floors)
    if converged.any() and record.rest.is_unstable:
        converged[:] = False
    if converged.any():
        converged[converged] = _confirm(record, np.flatnonzero(converged), floors[:, converged])
    kinds = [_has_left_bounds(record), record.endings == BLEW_UP, converged]
    return np.select(kinds, [VIOLATED, DIVERGED, CONVERGED], UNSETTLED), converged


def _has_left_bounds(record: Record) -> Array:
    bounds = record.experiment.bounds
    if bounds is None:
        return np.zeros(record.count, bool)
    # A state that comes to rest on its bound may cross it by the integrator's error.
    slack = _HOVER * record.state_tolerances
    return ((record.lowest < bounds[0, :, None] - slack) | (record.highest > bounds[1, :, None] + slack)).any(axis=0)


def _ends_near_rest(record: Record, floors: Array) -> Array:
    settling, kept = record.experiment.settling, record.experiment.loop.problem.kept
    offsets = record.finals - record.rest.state[:, None]
    excused = floors + record.noise_band
    excess = offsets - np.clip(offsets, -excused, excused)
    is_near = record.energy(excess) <= settling**2 * record.reference_energy
    # The cost may barely see a state, which must settle all the same.
    return is_near & (np.abs(excess[kept]).max(axis=0) <= 10 * settling * record.peak_distances[kept].max(axis=0))


def _confirm(record: Record, runs: Array, floors: Array) -> Array:
    """Which of these runs, all near rest, are on their way there."""
    rest, experiment = record.rest, record.experiment
    if rest.is_time_varying and experiment.noise is not None:
        return _converges_without_noise(record, runs)
    is_confirmed, is_refuted = _read_approach(record, runs, floors)
    if rest.is_time_varying:  # What follows the final time is not known.
        return is_confirmed & _has_no_equilibrium_in_the_way(record, runs, floors)
    if experiment.noise is not None:  # It has kept the run from closing in, which shows nothing.
        is_refuted[:] = False

    sequel = experiment.continued(min(_SEQUEL_TIME_CONSTANTS / rest.slowest_decay, experiment.span))
    finals = record.finals[:, runs]
    for _ in range(_SEQUELS):
        doubtful = np.flatnonzero(~is_confirmed & ~is_refuted)
        if not len(doubtful):
            break
        further = Record(sequel, rest, finals[:, doubtful])
        make_runs(further)
        confirmed, refuted = _read_approach(further, np.arange(len(doubtful)), floors[:, doubtful])
        is_confirmed[doubtful] = confirmed & (further.endings == FINISHED)
        is_refuted[doubtful] = refuted | (further.endings != FINISHED)
        finals[:, doubtful] = further.finals
    return is_confirmed


def _has_no_equilibrium_in_the_way(record: Record, runs: Array, floors: Array) -> Array:
    """Whether Newton's method takes each run to the same point as it takes the equilibrium, under the last forcing."""
    rest, judged = record.rest, record.experiment.loop.judged
    if not rest.has_constant_jacobian:
        return np.ones(len(runs), bool)
    _, distances = rest.newton_steps(np.column_stack([rest.state, record.finals[:, runs]]))
    gaps = np.abs(distances[:, 1:] - distances[:, :1])
    return ~(gaps > 0.1 * record.envelopes[1][:, runs] + floors)[judged].any(axis=0)


def _converges_without_noise(record: Record, runs: Array) -> Array:
    """Noise can hide that a run is stuck. Where what follows the final time is not known, the same span stands in."""
    quiet = record.experiment.without_noise()
    again = Record(quiet, rest_of(quiet), record.finals[:, runs])
    make_runs(again)
    _, converged = outcomes_of(again)
    return converged


def _read_approach(record: Record, runs: Array, floors: Array) -> tuple[Array, Array]:
    """Whether each run is surely on its way to rest, and whether it is surely stuck."""
    rest, experiment = record.rest, record.experiment
    judged = experiment.loop.judged
    floors = floors[judged]
    earlier, later = (envelope[np.ix_(judged, runs)] for envelope in record.envelopes)
    distances = np.abs(record.finals[:, runs] - rest.state[:, None])[judged]
    has_arrived = (distances <= floors).all(axis=0)

    # Half of the decay that the slowest mode gives over a quarter of the time, or a tenth.
    shrinkage = max(0.9, np.exp(-rest.slowest_decay * experiment.span / 8))
    is_closing_in = ((later <= shrinkage * earlier) | (later <= floors)).all(axis=0)
    if not rest.is_stable or has_arrived.all():
        return has_arrived | is_closing_in, np.zeros(len(runs), bool)

    after_one, after_several = (left[judged] for left in rest.newton_steps(record.finals[:, runs]))
    # What the linearisation leaves out must be small even against the damping, or it could feed a cycle.
    is_linear = (after_one <= 0.1 * rest.least_damping * later + floors).all(axis=0)
    has_clear_way = (after_several <= 0.1 * later + floors).all(axis=0)
    is_confirmed = has_arrived | is_linear | (is_closing_in & has_clear_way)
    # A state that has stood still for half of the time, away from rest, is at another equilibrium.
    is_standing = (np.abs(earlier - distances) <= 1e-3 * distances) & (after_several > 0.9 * distances + floors)
    return is_confirmed, is_standing.any(axis=0) & ~is_confirmed
