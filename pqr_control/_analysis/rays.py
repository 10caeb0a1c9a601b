"""Following rays out from the operating point, until v stops being a Lyapunov function."""

import math
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._algebra.bisection import narrow
from .._algebra.sublevel_set import RayProfiles, turning_values
from .._runtime import progress
from .._runtime.locks import cached_property
from .._simulation.run_statistics import BLEW_UP, RunStatistics
from .._tracing.user_function import collected_domain_errors
from .residual import Flow

# Where each ray is sampled, as fractions of its length.
_STATIONS = np.unique(
    np.concatenate([np.geomspace(1e-6, 1e-3, 10), np.geomspace(1e-3, 0.2, 40), np.linspace(0.2, 1, 41)])
)
_BISECTIONS = 20
# A batch of fewer points than this costs little more than one. Few rays are therefore probed at several places at once.
_CHEAP_BATCH, _MOST_PLACES = 500, 15
# A ray that has climbed well above this many of the lowest failures cannot matter.
_LOWEST = 8

# What stops a ray.
REASONS = ("the search radius", "v > 0", "v̇ < 0", "the bounds")
_NOTHING, _SIGN_OF_VALUE, _SIGN_OF_RATE, _BOUNDS = range(4)


class RayLevels(NamedTuple):
    """For each ray: the highest v before its first failure, the point there, and the reason."""

    levels: Array
    points: Array
    reasons: Array
    domain_error: str | None  # an error with which the plant rejected some point

    def is_at_edge(self, ray: int) -> bool:
        """Whether a ray was stopped by the search radius or the bounds."""
        return self.reasons[ray] in (_NOTHING, _BOUNDS)


def follow_rays(flow: Flow, rays: Array, bounds: Array | None, also_at: Array | None) -> RayLevels:
    """`rays` are columns that end on the search radius. `also_at` has a further fraction to test on each."""
    with collected_domain_errors() as domain_errors:
        search = _RaySearch(flow, rays, bounds)
        search.go_out(also_at)
        search.bisect()
    return RayLevels(search.levels, rays * search.good, search.reasons, next(iter(domain_errors), None))


class ConfinedFlow(Flow):
    """The motion of a loop in which a step out of the set around the origin is a failure, though v may fall.

    A truncated v falls again far out, so a long step can land lower than it began, beyond a ridge.
    """

    def _step(self, states: Array) -> RunStatistics:
        step = super()._step(states)
        before, on_the_way = self._profiles(states).sum(axis=0), turning_values(self._profiles(step.finals))
        has_left = (on_the_way.max(axis=0) > before) | (on_the_way.min(axis=0) < 0)
        step.statuses[has_left & (on_the_way[-1] < before)] = BLEW_UP
        return step

    @cached_property
    def _profiles(self) -> RayProfiles:
        return RayProfiles(self.loop.value)


class _RaySearch:
    """The search outwards along rays. Each is known to be `good` up to one fraction, and `bad` at another."""

    def __init__(self, flow: Flow, rays: Array, bounds: Array | None) -> None:
        self._flow, self._rays, self._bounds = flow, rays, bounds
        count = rays.shape[1]
        self.levels, self.good, self.bad = np.zeros(count), np.zeros(count), np.ones(count)
        self.reasons = np.full(count, _NOTHING)
        self._ceilings = np.full(count, np.inf)  # safely above the level of each ray that has failed

    def go_out(self, also_at: Array | None) -> None:
        count = len(self.levels)
        stations = np.repeat(_STATIONS[:, None], count, axis=1)
        if also_at is not None:
            stations = np.sort(np.vstack([stations, also_at]), axis=0)
        active, ahead = np.arange(count), stations
        while len(active) and len(ahead):
            fractions = ahead[: self._places_at_once(len(active)), active]
            passed = self._probe_ahead(active, fractions)
            ahead = ahead[passed:]
            progress.advance(passed / len(stations))
            ceiling = np.sort(self._ceilings)[min(_LOWEST, count) - 1]
            active = active[(self.reasons[active] == _NOTHING) & (self.levels[active] <= ceiling)]

    def bisect(self) -> None:
        """Close in on each failure, by halves or by smaller parts."""
        failed = np.flatnonzero(self.reasons != _NOTHING)
        if not len(failed):
            return

        def passes(fractions: Array) -> Array:
            values, reasons = self._probe(failed, fractions)
            self._note(failed, fractions, values, reasons)
            return reasons == _NOTHING

        parts = self._places_at_once(len(failed)) + 1
        good, bad = self.good[failed], self.bad[failed]
        for _ in range(math.ceil(_BISECTIONS / math.log2(parts))):
            good, bad = narrow(passes, good, bad, parts)

    def _places_at_once(self, rays: int) -> int:
        if not self._flow.loop.plant.is_vectorized:
            return 1
        return int(np.clip(_CHEAP_BATCH // rays, 1, _MOST_PLACES))

    def _probe_ahead(self, which: Array, fractions: Array) -> int:
        """Go on by these rows of fractions, or by the first alone. Returns how many were taken."""
        if len(fractions) > 1:
            with collected_domain_errors() as domain_errors:
                findings = self._probe(which, fractions)
            # The plant may have rejected only points beyond a ray's first failure, which the user need not hear of.
            if not domain_errors:
                self._note(which, fractions, *findings)
                return len(fractions)
        self._note(which, fractions[:1], *self._probe(which, fractions[:1]))
        return 1

    def _probe(self, which: Array, fractions: Array) -> tuple[Array, Array]:
        """v and the reason for any failure, at `fractions` that have a row for each place and a column for each ray."""
        points = (self._rays[:, None, which] * fractions).reshape(len(self._rays), -1)
        values = self._flow.loop.value(points)[0]
        return values.reshape(fractions.shape), self._reasons_at(points, values).reshape(fractions.shape)

    def _note(self, which: Array, fractions: Array, values: Array, reasons: Array) -> None:
        """Take in what a probe found, as far as each ray's first failure."""
        is_good = np.logical_and.accumulate(reasons == _NOTHING)
        self.levels[which] = np.maximum(self.levels[which], np.where(is_good, values, 0).max(axis=0))
        self.good[which] = np.maximum(self.good[which], np.where(is_good, fractions, 0).max(axis=0))

        columns = np.flatnonzero(~is_good[-1])
        failed, first_failure = which[columns], (is_good[:, columns].sum(axis=0), columns)
        self.reasons[failed], self.bad[failed] = reasons[first_failure], fractions[first_failure]
        self._ceilings[failed] = 1.5 * np.maximum(self.levels[failed], values[first_failure])

    def _reasons_at(self, points: Array, values: Array) -> Array:
        rates, _ = self._flow.value_rate(points)
        reasons = np.select([~(values > 0), ~(rates < 0)], [_SIGN_OF_VALUE, _SIGN_OF_RATE], _NOTHING)
        # This near an operating point, its own error would decide the sign of v̇.
        equilibrium, state_scales = self._flow.equilibrium, self._flow.loop.state_scales
        blur = equilibrium.rounding if equilibrium.holds_load else equilibrium.rounding + np.abs(equilibrium.state)
        reasons[np.abs(points / state_scales[:, None]).max(axis=0) < 1e3 * (blur / state_scales).max()] = _NOTHING
        if self._bounds is not None:
            lower, upper = self._bounds[:, :, None]
            reasons[((points < lower) | (points > upper)).any(axis=0)] = _BOUNDS
        return reasons
