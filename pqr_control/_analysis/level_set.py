"""The largest level set of the value function on which it is a Lyapunov function, found by sampling."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import control
import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from .._algebra.arrays import Array, chunks
from .._controllers.controller import Controller, as_controller
from .._problem import arguments
from .._runtime.jobs import run_jobs
from .._runtime.progress import Tick, ignore, progress_bar, share
from .._simulation.loop import Loop
from .contours import plot_contours
from .region import describe_radii, search_radii, unit_directions
from .report import Report
from .residual import value_rate

# Where each ray is sampled, as fractions of its length.
_STATIONS = np.unique(
    np.concatenate([np.geomspace(1e-6, 1e-3, 10), np.geomspace(1e-3, 0.2, 40), np.linspace(0.2, 1, 41)])
)
_BISECTIONS = 20
_RAYS_PER_JOB = 500
_REFINEMENTS, _ELITE, _OFFSPRING = 20, 8, 8
_REASONS = ("the search radius", "v > 0", "v̇ < 0")


@dataclass(frozen=True, repr=False, eq=False)
class LevelSet(Report):
    """The result of `level_set`: sampled, not proved. It prints as a table.

    Attributes
    ----------
    level : float
        Sampling found v > 0 and v̇ < 0 throughout the part of ``v < level`` that surrounds the origin.
    limited_by : str
        What stops the level from being higher: "the search radius", "v > 0" or "v̇ < 0".
    point : ndarray
        Where that limit was met, in the coordinates of the plant.
    radius : ndarray
        The search radius along each state.
    """

    level: float
    limited_by: str
    point: Array
    radius: Array
    _loop: Loop

    def contains(self, x: ArrayLike) -> Any:
        """Whether points are in the set.

        Parameters
        ----------
        x : array_like
            A point (n,) or a batch (n, k), in the coordinates of the plant.

        Returns
        -------
        bool or ndarray
            True within the search radius, where v is below the level and rises all the way from the origin.
        """
        points, value = self._loop.deviations(x, "x"), self._loop.design.value
        batch = points.reshape(len(points), -1)
        parts = np.array([np.zeros(batch.shape[1]), *(value.part(d)(batch) for d in range(1, value.degree + 1))])
        inside = np.linalg.norm(batch / self.radius[:, None], axis=0) <= 1
        inside &= parts.sum(axis=0) < self.level
        # Asking that v rise, and not only stay below the level, keeps out what lies behind a thin ridge.
        slopes = polynomial.polyder(parts)
        for fraction in _STATIONS:
            inside &= polynomial.polyval(fraction, slopes) >= 0
        return bool(inside[0]) if points.ndim == 1 else inside

    def plot(self, *, states: Any = None, ax: Any = None) -> control.ControlPlot:
        """Draw the value function's contours, the closed loop's flow and the set, in a plane through the origin.

        Parameters
        ----------
        states : list of str or int, optional
            The two states that span the plane; the default is the first two. Against a single state,
            v and v̇ are drawn.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        ControlPlot
            The lines, axes and figure.
        """
        return plot_contours(self._loop, self.radius, self.contains, states, ax)

    def _table(self) -> tuple[str, list[list[str]], str]:
        place = np.array2string(self.point, precision=4, threshold=8)
        rows = [["level", "limited by", "at"], [f"{self.level:.6g}", self.limited_by, place]]
        return f"Level set of v within radius {describe_radii(self.radius)} (sampled, not proved)", rows, ""


def level_set(
    ctrl: Controller,
    radius: ArrayLike,
    *,
    samples: int = 1000,
    seed: Any = 0,
    plant: Any = None,
    sample_time: float | None = None,
    params: Any = None,
    executor: Executor | None = None,
) -> LevelSet:
    """Find the largest level set of the value function on which v > 0 and v̇ < 0.

    The loop converges from everywhere in such a set. Only its component around the origin counts, since a
    truncated v turns negative far out. Random rays are followed outwards, and the search then closes in on
    the worst, so the result is sampled, not proved, and may be too large in many dimensions.

    Parameters
    ----------
    ctrl : Controller
        The controller, whose value series is v.
    radius : float or array_like
        The ellipsoid that the set must stay in: one radius, or one for each state and integrator.
    samples : int, optional
        The number of random rays.
    seed : int or numpy.random.Generator, optional
        Their seed.
    plant, sample_time, params
        As for `closed_loop_response`.
    executor : concurrent.futures.Executor, optional
        Where to follow the random rays. The result does not depend on it.

    Returns
    -------
    LevelSet
        The level, and what limits it.
    """
    loop = as_controller(ctrl)._loop(plant, sample_time, params)
    radii = search_radii(radius, loop, with_integrators=True)
    samples, rng, n = arguments.positive_integer(samples, "samples"), np.random.default_rng(seed), len(radii)
    # Level sets are long where S is small, so half of the rays are spread evenly in S's own metric.
    strengths, axes = np.linalg.eigh(loop.design.S * radii * radii[:, None])
    stretch = axes / np.sqrt(np.maximum(strengths / (strengths[-1] or 1), 1e-12))

    def spread(count: int) -> Array:
        directions = unit_directions(rng, n, count)
        directions[:, ::2] = stretch @ directions[:, ::2]
        return directions / np.linalg.norm(directions, axis=0)

    rays = np.hstack([axes, -axes, spread(samples if n > 1 else 0)])
    with progress_bar("level_set") as tick:
        jobs = [(loop, radii[:, None] * rays[:, job]) for job in chunks(rays.shape[1], _RAYS_PER_JOB)]
        found = np.hstack(run_jobs(_follow_rays, jobs, executor, share(tick, 0.5)))
        for step in np.geomspace(0.5, 0.005, _REFINEMENTS if n > 1 else 0):
            elite = np.argsort(found[0])[:_ELITE]
            rays, found = rays[:, elite], found[:, elite]
            nearby = rays.repeat(_OFFSPRING, axis=1) + step * spread(len(elite) * _OFFSPRING)
            nearby /= np.linalg.norm(nearby, axis=0)
            rays, found = (np.hstack([rays, nearby]), np.hstack([found, _follow_rays(loop, radii[:, None] * nearby)]))
            tick(0.5 / _REFINEMENTS)
    worst = found[0].argmin()
    level, fraction, reason = found[:, worst]
    return LevelSet(float(level), _REASONS[int(reason)], loop.xeq + fraction * radii * rays[:, worst], radii, loop)


def _follow_rays(loop: Loop, rays: Array, tick: Tick = ignore) -> Array:
    """For each ray: the highest v before its first failure, the fraction of the ray there, and the reason."""
    count, amplitudes = rays.shape[1], loop.design.amplitudes
    levels, good, bad, reasons = np.zeros(count), np.zeros(count), np.ones(count), np.zeros(count, int)
    ceilings = np.full(count, np.inf)  # safely above the level of each ray that has failed

    def probe(which: Array, fractions: Array) -> None:
        points = rays[:, which] * fractions
        values = loop.design.value(points)
        failures = np.where(values > 0, 2 * ~(value_rate(loop, points)[0] < 0), 1)
        # This near an operating point, its own error would decide the sign of v̇.
        failures[np.abs(points / amplitudes[:, None]).max(axis=0) < 1e3 * (loop.rest_error / amplitudes).max()] = 0
        passed, failed = which[failures == 0], which[failures > 0]
        levels[passed], good[passed] = (np.maximum(levels[passed], values[failures == 0]), fractions[failures == 0])
        reasons[failed], bad[failed] = failures[failures > 0], fractions[failures > 0]
        ceilings[failed] = 1.5 * np.maximum(levels[failed], values[failures > 0])

    marching = np.arange(count)
    for fraction in _STATIONS:
        probe(marching, np.full(len(marching), fraction))
        tick(1 / len(_STATIONS))
        # A ray that has climbed above the few lowest failures cannot matter.
        ceiling = np.sort(ceilings)[min(_ELITE, count) - 1]
        if not len(marching := marching[(reasons[marching] == 0) & (levels[marching] <= ceiling)]):
            break
    if len(failed := np.flatnonzero(reasons)):
        for _ in range(_BISECTIONS):
            probe(failed, (good[failed] + bad[failed]) / 2)
    return np.array([levels, good, reasons])
