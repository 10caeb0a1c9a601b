"""One rule for how a run ended, whichever integrator made it."""

import warnings
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._solvers.modes import stability_margins
from .loop import Loop

CONVERGED, UNSETTLED, DIVERGED = "converged", "unsettled", "diverged"
SETTLING = 0.02

# Growth, against the start, at which a run has diverged.
_ESCAPED = 1e6
# A state this small, against its start, is at rest whatever it does next.
_AT_REST = 1e-6


class Results(NamedTuple):
    """One entry for each start."""

    outcomes: Array
    costs: Array
    peak_inputs: Array
    finals: Array  # a column for each
    stalled: Array


def warn_of_stalls(results: Results) -> None:
    if stalls := results.stalled.sum():
        warnings.warn(
            f"the integrator stalled in {stalls} of {len(results.stalled)} runs, which count as unsettled and whose "
            "costs stop there. Is the plant discontinuous, or does it oscillate very fast?",
            stacklevel=4,
        )


class Judge:
    """Follows a batch of runs from `starts`, in deviations, over the times from `begin` to `end`."""

    def __init__(self, loop: Loop, starts: Array, begin: float, end: float, settling: float) -> None:
        self._loop, self._begin, self.span, self._settling = loop, begin, end - begin, settling
        design, k = loop.design, starts.shape[1]
        amplitudes = design.amplitudes[:, None]
        # Integrators rest wherever a disturbance needs them, so only the plant's states are judged.
        self._metric = design.S[: loop.n, : loop.n] + np.diag(0.01 / design.amplitudes[: loop.n] ** 2)
        reach = np.maximum(np.abs(starts).max(axis=0), amplitudes * np.abs(starts / amplitudes).max(axis=0))
        self._reach = np.maximum(reach, np.maximum(np.abs(loop.xeq)[:, None], 1))
        self._first = self._energy(starts)
        self._quarters = np.zeros((4, k))  # the peak energy in each quarter of the time
        self._widest, self._peak_inputs = np.zeros(k), np.zeros(k)

        # Absolute tolerances for the states and the cost, as multiples of the relative one.
        sizes = loop.typical_sizes(starts)
        self._typical = self._energy(np.where(starts.any(axis=0), starts, sizes))
        self.tolerances = 0.01 * np.vstack([sizes, np.abs(sizes / amplitudes).max(axis=0) ** 2])

    def has_escaped(self, states: Array, runs: Array | int) -> Array:
        return ~(np.abs(states) < _ESCAPED * self._reach[:, runs]).all(axis=0)

    def is_new_height(self, states: Array) -> bool:
        """Whether a single run is farther out than ever before, and ten times as far as its start."""
        return bool(self._energy(states).max() > max(self._quarters.max(), 100 * self._typical[0]))

    def record(self, times: Array | float, states: Array, inputs: Array, runs: Array) -> None:
        quarter = np.minimum(4 * (times - self._begin) / self.span, 3).astype(int)
        np.maximum.at(self._quarters, (quarter, runs), self._energy(states))
        np.maximum.at(self._widest, runs, np.abs(states[: self._loop.n]).max(axis=0))
        np.maximum.at(self._peak_inputs, runs, np.abs(inputs + self._loop.ueq[:, None]).max(axis=0))

    def is_at_rest(self, states: Array, runs: Array) -> Array:
        is_small = np.abs(states).max(axis=0) <= _AT_REST * self._widest[runs]
        return is_small & (self._energy(states) <= _AT_REST**2 * self._first[runs])

    def results(self, finals: Array, costs: Array, diverged: Array, stalled: bool = False) -> Results:
        loop, last = self._loop, self._energy(finals)
        reference = np.where(self._first > 0, self._first, self._quarters.max(axis=0))
        is_small = last <= self._settling**2 * reference
        # The cost may barely see a state, which must settle all the same.
        is_small &= np.abs(finals[: loop.n]).max(axis=0) <= 10 * self._settling * self._widest

        # A run that has stopped near the origin, at another equilibrium or on a cycle, has not converged.
        slowest = stability_margins(loop.design.E, bool(loop.dt)).min() / (float(loop.dt) or 1)
        is_shrinking = self._quarters[3] <= max(0.9, np.exp(-slowest * self.span / 8)) * self._quarters[2]
        floor = self._energy(100 * loop.rest_error[:, None])
        converged = (is_small & (is_shrinking | (last <= _AT_REST**2 * reference))) | (last <= floor)
        outcomes = np.where(diverged, DIVERGED, np.where(converged & (not stalled), CONVERGED, UNSETTLED))
        return Results(
            outcomes, np.where(diverged, np.inf, costs), self._peak_inputs, finals, np.full(len(costs), stalled)
        )

    def _energy(self, states: Array) -> Array:
        x = states[: self._loop.n]
        return np.abs((x * (self._metric @ x)).sum(axis=0))
