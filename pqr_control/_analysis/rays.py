"""Following rays out from the operating point, until v stops being a Lyapunov function."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from .._algebra.arrays import Array
from .._algebra.series import MappedSeries
from .._runtime.progress import Tick, ignore
from .._simulation.plants import collected_complaints
from .residual import Flow

# Where each ray is sampled, as fractions of its length.
STATIONS = np.unique(
    np.concatenate([np.geomspace(1e-6, 1e-3, 10), np.geomspace(1e-3, 0.2, 40), np.linspace(0.2, 1, 41)])
)
_BISECTIONS = 20
# A ray that has climbed well above this many of the lowest failures cannot matter.
_LOWEST = 8

# What stops a ray.
REASONS = ("the search radius", "v > 0", "v̇ < 0", "the bounds")
_NOTHING, _SIGN_OF_VALUE, _SIGN_OF_RATE, _BOUNDS = range(4)


class Reach(NamedTuple):
    """For each ray: the highest v before its first failure, the point there, and the reason."""

    levels: Array
    points: Array
    reasons: Array
    complaint: str | None  # an error with which the plant rejected some point

    def is_at_edge(self, ray: int) -> bool:
        """Whether a ray was stopped by the search radius or the bounds."""
        return self.reasons[ray] in (_NOTHING, _BOUNDS)


def follow_rays(flow: Flow, rays: Array, bounds: Array | None, also_at: Array | None, tick: Tick = ignore) -> Reach:
    """`rays` are columns that end on the search radius. `also_at` has a further fraction to test on each."""
    with collected_complaints() as complaints:
        march = _March(flow, rays, bounds)
        march.go_out(also_at, tick)
        march.bisect()
    return Reach(march.levels, rays * march.good, march.reasons, next(iter(complaints), None))


class RayProfiles:
    """v along rays: the coefficients of v(s·x) in s, lowest first, with a column for each point x."""

    def __init__(self, value: MappedSeries) -> None:
        self._parts = {degree: value.between(degree, degree) for degree in value.degrees}

    def __call__(self, points: Array) -> Array:
        coefficients = np.zeros((max(self._parts) + 1, points.shape[1]))
        for degree, part in self._parts.items():
            coefficients[degree] = part(points)[0]
        return coefficients


def rises_all_the_way(coefficients: Array) -> Array:
    slopes = polynomial.polyder(coefficients)
    rises = np.ones(coefficients.shape[1], bool)
    for fraction in STATIONS:
        rises &= polynomial.polyval(fraction, slopes) >= 0
    return rises


class _March:
    """Each ray is known to be `good` up to one fraction of its length, and `bad` at another."""

    def __init__(self, flow: Flow, rays: Array, bounds: Array | None) -> None:
        self._flow, self._rays, self._bounds = flow, rays, bounds
        count = rays.shape[1]
        self.levels, self.good, self.bad = np.zeros(count), np.zeros(count), np.ones(count)
        self.reasons = np.full(count, _NOTHING)
        self._ceilings = np.full(count, np.inf)  # safely above the level of each ray that has failed

    def go_out(self, also_at: Array | None, tick: Tick) -> None:
        count = len(self.levels)
        stations = np.repeat(STATIONS[:, None], count, axis=1)
        if also_at is not None:
            stations = np.sort(np.vstack([stations, also_at]), axis=0)
        marching = np.arange(count)
        for fractions in stations:
            self._probe(marching, fractions[marching])
            tick(1 / len(stations))
            ceiling = np.sort(self._ceilings)[min(_LOWEST, count) - 1]
            marching = marching[(self.reasons[marching] == _NOTHING) & (self.levels[marching] <= ceiling)]
            if not len(marching):
                break

    def bisect(self) -> None:
        failed = np.flatnonzero(self.reasons != _NOTHING)
        for _ in range(_BISECTIONS if len(failed) else 0):
            self._probe(failed, (self.good[failed] + self.bad[failed]) / 2)

    def _probe(self, which: Array, fractions: Array) -> None:
        points = self._rays[:, which] * fractions
        values = self._flow.loop.design.value(points)[0]
        reasons = self._reasons_at(points, values)
        passes, fails = reasons == _NOTHING, reasons != _NOTHING
        passed, failed = which[passes], which[fails]
        self.levels[passed] = np.maximum(self.levels[passed], values[passes])
        self.good[passed] = fractions[passes]
        self.reasons[failed], self.bad[failed] = reasons[fails], fractions[fails]
        self._ceilings[failed] = 1.5 * np.maximum(self.levels[failed], values[fails])

    def _reasons_at(self, points: Array, values: Array) -> Array:
        rates, _ = self._flow.value_rate(points)
        reasons = np.select([~(values > 0), ~(rates < 0)], [_SIGN_OF_VALUE, _SIGN_OF_RATE], _NOTHING)
        # This near an operating point, its own error would decide the sign of v̇.
        rest, amplitudes = self._flow.rest, self._flow.loop.amplitudes
        blur = rest.rounding if rest.holds_load else rest.rounding + np.abs(rest.state)
        reasons[np.abs(points / amplitudes[:, None]).max(axis=0) < 1e3 * (blur / amplitudes).max()] = _NOTHING
        if self._bounds is not None:
            lower, upper = self._bounds[:, :, None]
            reasons[((points < lower) | (points > upper)).any(axis=0)] = _BOUNDS
        return reasons
