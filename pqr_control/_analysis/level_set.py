"""The largest level set of the value function on which it is a Lyapunov function, found by sampling."""

import pickle
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from .._algebra.arrays import Array, chunks
from .._algebra.sublevel_set import SublevelSet
from .._controllers.controller import Controller, design_of, loop_of
from .._controllers.regulator import regulator_of
from .._display.report import Report, Table
from .._problem import arguments
from .._problem.refusals import refuse
from .._problem.region import Ellipsoid, describe_widths, sample_count, unit_directions
from .._runtime import progress
from .._runtime.jobs import run_jobs
from .._runtime.notices import warn
from .._simulation import initial_states
from .._simulation.bounds import as_bounds
from .._simulation.closed_loop import ClosedLoop
from .._simulation.scenario import Scenario
from .._simulation.speedup import with_traced_plant
from .._tracing.user_function import collected_domain_errors, outside_its_domain
from .between_samples import lowest_overshoot
from .level_search import LevelSearch
from .rays import REASONS, ConfinedFlow, RayLevels, follow_rays
from .residual import Flow
from .set_plots import plot_level_set

_RAYS_PER_JOB = 500
# The search ends after this many rounds, or at the first that lowers the level by less than this share.
_MOST_ROUNDS, _SETTLED = 10, 1e-4
_KNOWN_POINTS = 4
# When a plant that has no formula is compared with itself at time zero, in the design's slowest time constants.
_PROBED_TIMES = np.geomspace(1e-2, 1e3, 100)
# Where a state that is left out is tried, with a row for each decade. It has no weight, so nothing tells its size.
_PROBED_OFFSETS = np.outer(10.0 ** np.arange(-9, 9), np.outer([1, -1], np.geomspace(1, 10, 100)))


@dataclass(frozen=True, repr=False, eq=False)
class LevelSet(Report):
    """The result of `level_set`: sampled, not proved. It prints as a table.

    Attributes
    ----------
    level : float
        Sampling found v > 0 and v̇ < 0 throughout the part of ``v < level`` around the operating point.
    limited_by : str
        What stops the level from being higher: "the search radius", "v > 0", "v̇ < 0" or "the bounds".
    point : ndarray
        Where `limited_by` was met, in the coordinates of the controller, or of any ``plant=``.
    radius : ndarray
        The search radius along each state.

    See Also
    --------
    level_set : The call that returns it.

    Examples
    --------
    >>> from pqr_control import pqr
    >>> level_set(pqr([[0]], [[1]], 1, 1, nonlinear={3: [[1]]}, degree=1), 3).contains([[0.9, 1.1]])
    array([ True, False])
    """

    level: float
    limited_by: str
    point: Array
    radius: Array
    _flow: Flow
    _bounds: Array | None  # in deviations

    def contains(self, x: ArrayLike) -> Any:
        """Whether points are in the set.

        Parameters
        ----------
        x : array_like
            A point (n,) or a batch (n, k), in the coordinates of the controller, or of any ``plant=``.

        Returns
        -------
        bool or ndarray
            True within the search radius, where v rises all the way from the operating point and stays within the
            level.
        """
        points = self._flow.loop.wrapped(initial_states.deviations(self._flow.loop, x, "x"))
        inside = self._contains_deviations(points.reshape(len(points), -1))
        return bool(inside[0]) if points.ndim == 1 else inside

    def plot(self, *, states: Any = None, ax: Any = None) -> control.ControlPlot:
        """Draw the contours of v, the flow, the set and any bounds, in a plane through the operating point.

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
        if self._flow.loop.plant.update is None:
            raise ValueError("the flow cannot be drawn, since the plant could be neither pickled nor traced")
        return plot_level_set(self._flow, self.radius, self._bounds, self._contains_deviations, states, ax)

    def _contains_deviations(self, points: Array) -> Array:
        loop = self._flow.loop
        is_searched = Ellipsoid(self.radius[loop.tested_states]).contains(points[loop.tested_states])
        return is_searched & SublevelSet(loop.value, self.level).contains(points)

    @property
    def _plant(self) -> str:  # type: ignore[override]
        return self._flow.loop.plant.title

    def __getstate__(self) -> dict[str, Any]:
        """A plant that can be neither pickled nor traced is left behind. Only `plot` needs it."""
        loop = self._flow.loop
        try:
            pickle.dumps(loop.plant)
        except (pickle.PicklingError, AttributeError, TypeError):
            flow = object.__new__(ConfinedFlow)
            no_code: dict[str, Any] = {"system": loop.problem.model, "update": None, "params": {}}
            flow.loop = loop.with_plant(replace(loop.plant, name=loop.plant.title, **no_code))
            return vars(self) | {"_flow": flow}
        return vars(self)

    def __copy__(self) -> "LevelSet":
        return self  # It never changes, and a copy keeps its plant.

    def __deepcopy__(self, memo: dict[int, Any]) -> "LevelSet":
        return self

    def _tables(self) -> list[Table]:
        place = np.array2string(self.point, precision=4, threshold=8)
        rows = [["level", "limited by", "at"], [f"{self.level:.6g}", self.limited_by, place]]
        return [Table(f"Level set of v within radius {describe_widths(self.radius)} (sampled, not proved)", rows)]


def level_set(
    ctrl: Controller,
    radius: ArrayLike | None = None,
    *,
    r: ArrayLike | None = None,
    samples: int = 1000,
    seed: Any = 0,
    plant: Any = None,
    sample_time: float | None = None,
    params: Any = None,
    executor: Executor | None = None,
    bounds: Any = None,
) -> LevelSet:
    """Find the largest level set of the value function on which v > 0 and v̇ < 0.

    The loop converges from everywhere in such a set; in a sampled or discrete one, no step may leave it. Only
    its component around the operating point counts, since a truncated v turns negative far out. The result
    is sampled, not proved.

    Parameters
    ----------
    ctrl : Controller
        The controller. Its value function ``ctrl.value`` is v.
    radius : float or array_like, optional
        The ellipsoid that the set must stay in: one radius, or one for each state and integrator. For a controller
        from `refine`, the default is the extent of its region.
    r : float or array_like, optional
        The set-point, if `ctrl` is a tracker. The result is that of ``ctrl.at(r)``.
    samples : int, optional
        The number of random rays.
    seed : int or numpy.random.Generator, optional
        Their seed.
    plant, sample_time, params
        As for `closed_loop_response`.
    executor : concurrent.futures.Executor, optional
        Where to follow the random rays. The result does not depend on it.
    bounds : (lower, upper), optional
        As for `closed_loop_response`. Runs from the set stay within them, between samples too. They cannot
        be on a state that the design leaves out.

    Returns
    -------
    LevelSet
        The level, and what limits it.

    See Also
    --------
    certify : The same set by proof, for a few states.
    basin : The starts that converge, which are often far more.

    Notes
    -----
    Random rays are followed outwards to their first failure. Local searches for the highest v̇ within the set
    then lower the level, until they find no further failure. One that is very narrow can still be missed.

    Examples
    --------
    >>> from pqr_control import pqr
    >>> round(level_set(pqr([[0]], [[1]], 1, 1, nonlinear={3: [[1]]}, degree=1), 3).level, 4)
    1.0
    """
    ctrl = regulator_of(ctrl, r, "level_set", plant, params)
    refuse("level_set", design_of(ctrl).traits)
    loop = loop_of(ctrl, Scenario(plant, params, sample_time))
    region = Ellipsoid.from_argument(_default_radius(loop) if radius is None else radius, loop.size)
    radii, limits = region.radii, as_bounds(bounds, loop)
    if limits is not None:
        _check_bounded_states(limits, loop)
    count, rng = sample_count(samples, loop.size + 20), arguments.random_generator(seed)
    rays = _first_rays(loop, radii, count, rng)
    [loop] = with_traced_plant([loop], [rays], np.array([0, loop.sample_time or 0.0]))
    _check_time_invariance(loop, rays)
    _check_left_out_states(loop, rays)
    flow = ConfinedFlow(loop, 0.1 * radii)
    if (
        flow.equilibrium.is_unstable and not flow.equilibrium.holds_load
    ):  # v then rises in some cone, which rays could miss.
        return LevelSet(0.0, "v̇ < 0", loop.xeq, radii, flow, limits)

    with progress.bar("level_set"):
        jobs = [(flow, rays[:, job], limits, None) for job in chunks(rays.shape[1], _RAYS_PER_JOB)]
        with progress.stage(0.3):
            lowest = _lowest(run_jobs(follow_rays, jobs, executor))
        with progress.stage(0.7):
            lowest = _refine(lowest, flow, region, limits, count, rng)
    if lowest.domain_error is not None:
        warn(outside_its_domain(lowest.domain_error))
    point = loop.xeq + lowest.points[:, 0]
    found = LevelSet(float(lowest.levels[0]), REASONS[lowest.reasons[0]], point, radii, flow, limits)
    if limits is None or not loop.sample_time or found.level <= 0:
        return found
    return _within_bounds_between_samples(found, flow, rays, limits, rng)


def _default_radius(loop: ClosedLoop) -> Array:
    region = loop.problem.region
    if region is None or not region.widths.all():
        raise control.ControlArgument(
            "level_set needs a radius, unless ctrl was refined over a region in all its states"
        )
    return region.widths


def _within_bounds_between_samples(
    found: LevelSet, flow: Flow, rays: Array, bounds: Array, rng: np.random.Generator
) -> LevelSet:
    loop = flow.loop
    with collected_domain_errors():
        worst = lowest_overshoot(flow, rays, bounds, found._contains_deviations, rng)
    if worst is None:
        return found
    level = float(loop.value(worst[:, None])[0, 0])
    return replace(found, level=level, limited_by="the bounds", point=loop.xeq + worst)


def _check_time_invariance(loop: ClosedLoop, rays: Array) -> None:
    """v̇ is taken at time zero, which says nothing of other times."""
    plant = loop.plant
    if not plant.may_depend_on_time:
        return
    if plant.trace is None or not plant.trace.depends_on(0):
        states = rays[:, np.arange(len(_PROBED_TIMES)) % rays.shape[1]] * 0.1
        times, u = _PROBED_TIMES / loop.design.linear.slowest_decay, loop.law(states)
        times = np.ceil(times / loop.period) * loop.period if loop.dt else times
        with np.errstate(all="ignore"), collected_domain_errors():
            # An inner solver that starts from its last answer does not repeat its last digits.
            if np.allclose(loop.rate(times, states, u), loop.rate(0, states, u), rtol=1e-6, atol=0, equal_nan=True):
                return
    raise ValueError(
        "level_set cannot take a plant that depends on time, since v̇ < 0 at one time says nothing of the others. "
        "Pass the plant as it is at a fixed time as plant=, or use basin."
    )


def _check_left_out_states(loop: ClosedLoop, rays: Array) -> None:
    """The set has no limit in a state that is left out, so v̇ must be the same wherever that state is."""
    left_out = np.setdiff1d(np.arange(loop.n), loop.problem.design_states)
    if not len(left_out):
        return
    states = rays[:, np.arange(_PROBED_OFFSETS.shape[1]) % rays.shape[1]] * 0.1
    with np.errstate(all="ignore"), collected_domain_errors():
        u = loop.law(states)
        rates = loop.rate(0, states, u)[loop.problem.design_states]
        tolerance = 1e-6 * np.fmax.reduce(np.abs(rates), axis=1, keepdims=True)
        for offsets, index in product(_PROBED_OFFSETS, left_out):
            moved = states.copy()
            moved[index] = offsets
            if (np.abs(loop.rate(0, moved, u)[loop.problem.design_states] - rates) > tolerance).any():
                raise ValueError(
                    f"level_set cannot take a plant in which a kept state depends on {loop.state_labels[index]}, "
                    "which state_indices leaves out. Keep that state in the design, or use basin."
                )


def _check_bounded_states(bounds: Array, loop: ClosedLoop) -> None:
    """v does not see a state that is left out, so no level of v keeps it within bounds."""
    bounded = np.flatnonzero(np.isfinite(bounds).any(axis=0))
    left_out = np.setdiff1d(bounded, loop.tested_states)
    if len(left_out):
        raise ValueError(
            f"bounds has a bound on {loop.state_labels[left_out[0]]}, which state_indices leaves out, so no level "
            "set can keep it. Give None for that state, or check the bound with basin."
        )


def _first_rays(loop: ClosedLoop, radii: Array, count: int, rng: np.random.Generator) -> Array:
    """The axes of S, and random rays. Each ends on the search radius."""
    to_x = np.diag(radii)[:, loop.tested_states]
    strengths, axes = np.linalg.eigh(loop.quadratic_value.projected_S(to_x))
    directions = unit_directions(rng, len(axes), count if len(axes) > 1 else 0)
    # Level sets are long where S is small, so half of the rays are spread evenly in S's own metric.
    stretch = axes / np.sqrt(np.maximum(strengths / (strengths[-1] or 1), 1e-12))
    directions[:, ::2] = stretch @ directions[:, ::2]
    directions /= np.linalg.norm(directions, axis=0)
    return to_x @ np.hstack([axes, -axes, directions])


def _refine(
    lowest: RayLevels, flow: Flow, region: Ellipsoid, bounds: Array | None, samples: int, rng: np.random.Generator
) -> RayLevels:
    """Lower the level to that of each failure that a local search finds within it."""
    size = len(flow.loop.tested_states)
    # Each climber costs a gradient at every step, so there are fewer where that is slow.
    budget = 4000 if flow.loop.plant.is_vectorized else 200
    climbers = int(np.clip(min(samples // 8, budget // size), 8, 256))

    def lowered_by(points: Array) -> RayLevels:
        fractions = region.norm(points)
        points, fractions = points[:, fractions > 0], fractions[fractions > 0]
        with progress.muted():
            return _lowest([lowest, follow_rays(flow, points / fractions, bounds, np.minimum(fractions, 1))])

    for _ in range(_MOST_ROUNDS):
        level = lowest.levels[0]
        if level <= 0:
            break
        search = LevelSearch(flow, region, bounds, level)
        lowest = lowered_by(search.worst_points(lowest.points, climbers, rng))
        lowest = lowered_by(search.lowest_failure_near(lowest.points[:, 0], lowest.is_at_edge(0))[:, None])
        progress.advance(1 / _MOST_ROUNDS)
        if lowest.levels[0] > (1 - _SETTLED) * level:
            break
    return lowest


def _lowest(parts: list[RayLevels]) -> RayLevels:
    """The few rays with the lowest levels, lowest first."""
    levels, points, reasons, domain_errors = zip(*parts)
    kept = np.argsort(np.concatenate(levels), kind="stable")[:_KNOWN_POINTS]
    domain_error = next(filter(None, domain_errors), None)
    return RayLevels(
        np.concatenate(levels)[kept], np.hstack(points)[:, kept], np.concatenate(reasons)[kept], domain_error
    )
