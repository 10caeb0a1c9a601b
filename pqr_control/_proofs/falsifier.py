"""Points at which the proof cannot go through, found in floating point. They say when to stop, and prove nothing."""

import numpy as np
from numpy.polynomial import polynomial

from .._algebra.arrays import Array
from .._algebra.bisection import narrow
from .._algebra.sublevel_set import highest_on_the_way
from .._expression.function import Function
from .._simulation.closed_loop import ClosedLoop
from .equations import Equations
from .loop_formulas import LoopFormulas
from .polynomials import Boxes
from .reasons import BOUNDS, DOMAIN, RATE, RIDGE

_RAYS = 100
_FRACTIONS = np.arange(1, 33) / 32
# The way to a failure is searched until the place is known to this share of its distance.
_PRECISION, _MOST_ZOOMS = 1e-6, 12


class Falsifier:
    """A search for failures. `ceiling` is the lowest level that is known to hold one. Points are columns of y."""

    def __init__(self, loop: ClosedLoop, equations: Equations) -> None:
        parts = LoopFormulas.of(loop)
        self._value, self._to_x, self._is_discrete = loop.value, equations.to_x, bool(loop.dt)
        self._equations, self._polynomial, self._is_held = equations, equations.value, bool(parts.hold)
        self._rate = Function.of(lambda state: parts.express_dynamics(state, parts.express_command(state)), loop.size)
        self.ceiling, self.reason = np.inf, ""
        self.suspects: list[Array] = []  # where v seems not to fall

    def survey(self, near: float, far: float) -> None:
        """Look along some random rays, between two distances."""
        rays = np.random.default_rng(0).standard_normal((self._polynomial.n, _RAYS))
        rays /= np.abs(rays).max(axis=0)
        self.look_at((rays[:, :, None] * np.geomspace(near, far, 73)).reshape(len(rays), -1))

    def look_at(self, points: Array) -> None:
        """Lower the ceiling to the lowest failure among these points, or on the way to it."""
        if not points.size:
            return
        profiles = self._polynomial.ray_profiles(points)
        peaks = polynomial.polyval(_FRACTIONS, profiles).max(axis=1)
        candidates = np.flatnonzero((peaks > 0) & (peaks < self.ceiling))
        failing = candidates[self._fails(points[:, candidates])]
        if not len(failing):
            return
        end = points[:, failing[peaks[failing].argmin()]]
        self.suspects.append(end)
        good, bad = np.zeros(1), np.ones(1)
        for _ in range(_MOST_ZOOMS):
            good, bad = narrow(lambda fractions: ~self._fails(end[:, None] * fractions.T), good, bad, len(_FRACTIONS))
            self.suspects.append(bad * end)
            if bad - good < _PRECISION * bad:
                break
        point = bad * end[:, None]
        [level] = highest_on_the_way(self._polynomial.ray_profiles(point))
        self.note(float(level), self._reason_at(point))

    def note(self, level: float, reason: str) -> None:
        if level < self.ceiling:
            self.ceiling, self.reason = level, reason

    def _fails(self, points: Array) -> Array:
        if not points.size:
            return np.zeros(0, bool)
        rises = polynomial.polyder(self._polynomial.ray_profiles(points)).sum(axis=0)
        return ~((self._changes(points) < 0) & (rises > 0) & self._keeps_bounds(points))

    def _reason_at(self, point: Array) -> str:
        [change] = self._changes(point)
        if np.isnan(change):
            return DOMAIN
        return RATE if change >= 0 else RIDGE if self._keeps_bounds(point).all() else BOUNDS

    def _keeps_bounds(self, points: Array) -> Array:
        margins = self._equations.margins(self._as_boxes(points))
        return np.all([margin.bounds.low > 0 for margin in margins], axis=0)

    def _as_boxes(self, points: Array) -> Boxes:
        return Boxes(points, np.zeros(points.shape), self._equations.degree, 1)

    def _changes(self, points: Array) -> Array:
        if self._is_held:  # The enclosure of a sample has some slack even at a point, and no box can do better.
            return self._equations.change(self._as_boxes(points)).bounds.high
        states = self._to_x @ points
        rates = self._rate(states)
        if self._is_discrete:
            return self._value(rates)[0] - self._value(states)[0]
        return (self._value.jacobian(states)[0] * rates).sum(axis=0)
