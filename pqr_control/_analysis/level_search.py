"""A local search for the worst points of a level set, which random rays miss when there are many states."""

import numpy as np
import scipy.optimize
from numpy.polynomial import polynomial

from .._algebra.arrays import Array
from .._algebra.bisection import bisect
from .._algebra.sublevel_set import RayProfiles
from .._problem.region import Ellipsoid, unit_directions
from .._runtime.notices import silenced
from .._tracing.user_function import collected_domain_errors
from .residual import Flow

_CLIMBS = 30
_OUTSIDE_DOMAIN = 1e6  # the height of a point at which the plant has no rate
_DIFFERENCE = 1e-4
_CROSSING_GRID = np.geomspace(1e-3, 1, 40)
_BISECTIONS = 10
# Beyond this many states, the dense steps of a constrained descent cost more than they give.
_LARGEST_DESCENT = 100


class LevelSearch:
    """Climbers within the set {v ≤ level}. Most seek the highest v̇, and the others the edge of the region.

    They move in coordinates y in which the set is about the unit ball. A climber outside the set stands for
    the point where its ray leaves it, so that no step needs a constraint.
    """

    def __init__(self, flow: Flow, region: Ellipsoid, bounds: Array | None, level: float) -> None:
        self._flow, self._region, self._bounds, self._level = flow, region, bounds, level
        self._profiles = RayProfiles(flow.loop.value)
        self._tested_states = flow.loop.tested_states
        directions = np.diag(region.radii)[:, self._tested_states]
        strengths, axes = np.linalg.eigh(flow.loop.quadratic_value.projected_S(directions))
        self._to_x = directions @ axes / np.sqrt(1 + np.maximum(strengths, 0) / level)

    def worst_points(self, known: Array, count: int, rng: np.random.Generator) -> Array:
        """The ends of local ascents that start at the `known` points, and at `count` random ones."""
        from_known = np.linalg.lstsq(self._to_x, known)[0]
        fresh = unit_directions(rng, len(self._tested_states), count)
        # A failure is most often on the surface, but may be an island inside.
        fresh *= np.where(np.arange(count) % 4 == 3, rng.uniform(0.3, 1, count), 3)
        climbers = np.hstack([3 * from_known, 3 * from_known, fresh])
        seeks_edge = np.zeros(climbers.shape[1], bool)
        seeks_edge[: known.shape[1]] = True
        seeks_edge[2 * known.shape[1] :: 4] = True
        with collected_domain_errors(), np.errstate(all="ignore"):
            return self._inside(self._climb(climbers, seeks_edge))

    def lowest_failure_near(self, point: Array, is_at_edge: bool) -> Array:
        """Slide a point of failure down v, along the border of that failure. Rays alone close in on it slowly."""
        if len(self._tested_states) > _LARGEST_DESCENT:
            return point
        value = self._flow.loop.value

        def relative_value(y: Array) -> tuple[float, Array]:
            x = self._to_x @ y
            return value(x)[0] / self._level, value.jacobian(x)[0] @ self._to_x / self._level

        def failure(ys: Array) -> Array:
            """Positive just beyond the border, so that the answer is itself a failure."""
            points = self._to_x @ ys
            return (self._nearness_to_edge(points) - 1 if is_at_edge else self._relative_rates(points)) - 1e-6

        def failure_gradient(y: Array) -> Array:
            steps = 0.1 * _DIFFERENCE * np.eye(len(y))
            ahead, behind = np.split(failure(y[:, None] + np.hstack([steps, -steps])), 2)
            return (ahead - behind) / (0.2 * _DIFFERENCE)

        start = np.linalg.lstsq(self._to_x, point)[0]
        border = {"type": "ineq", "fun": lambda y: failure(y[:, None]), "jac": failure_gradient}
        # Near the start, since a truncated v falls without end far out.
        nearby = scipy.optimize.Bounds(start - 0.3 * np.linalg.norm(start), start + 0.3 * np.linalg.norm(start))
        with collected_domain_errors(), np.errstate(all="ignore"), silenced("Values in x were outside bounds"):
            found = scipy.optimize.minimize(
                relative_value, start, jac=True, method="SLSQP", bounds=nearby, constraints=border, tol=1e-9
            )
        return self._to_x @ found.x if np.isfinite(found.x).all() else point

    def _climb(self, climbers: Array, seeks_edge: Array) -> Array:
        """Conjugate gradients, in which each climber adapts its own step length."""
        heights = self._heights(climbers, seeks_edge)
        step_lengths = np.full(len(heights), 0.2)
        direction, last_gradient = np.zeros(climbers.shape), np.ones(climbers.shape)
        for _ in range(_CLIMBS):
            gradient = self._gradients(climbers, heights, seeks_edge)
            carried = ((gradient - last_gradient) * gradient).sum(axis=0) / (last_gradient**2).sum(axis=0)
            direction = gradient + np.clip(np.nan_to_num(carried), 0, 10) * direction
            unit = np.nan_to_num(direction / np.linalg.norm(direction, axis=0))

            # A line search of three step lengths at once.
            lengths = step_lengths * np.array([[0.3], [1], [2.5]])
            trials = climbers[:, None] + unit[:, None] * lengths * np.linalg.norm(climbers, axis=0)
            tried = self._heights(trials.reshape(len(trials), -1), np.tile(seeks_edge, 3)).reshape(3, -1)
            best = tried.argmax(axis=0), np.arange(len(heights))
            has_risen = tried[best] > heights
            climbers = np.where(has_risen, trials[:, best[0], best[1]], climbers)
            heights = np.where(has_risen, tried[best], heights)
            step_lengths = np.minimum(np.where(has_risen, lengths[best], 0.1 * step_lengths), 0.5)
            direction, last_gradient = direction * has_risen, gradient
            if (step_lengths < 1e-4).all():
                break
        return climbers

    def _gradients(self, climbers: Array, heights: Array, seeks_edge: Array) -> Array:
        size, count = climbers.shape
        steps = _DIFFERENCE * np.linalg.norm(climbers, axis=0)
        moved = climbers[:, None] + np.eye(size)[:, :, None] * steps
        nearby = self._heights(moved.reshape(size, -1), np.tile(seeks_edge, size)).reshape(size, count)
        return np.nan_to_num((nearby - heights) / steps, posinf=0, neginf=0)

    def _heights(self, climbers: Array, seeks_edge: Array) -> Array:
        points = self._inside(climbers)
        heights = np.empty(len(seeks_edge))
        heights[seeks_edge] = self._nearness_to_edge(points[:, seeks_edge])
        heights[~seeks_edge] = self._relative_rates(points[:, ~seeks_edge])
        return heights

    def _relative_rates(self, points: Array) -> Array:
        """v̇ against the cost, which is about −1 in every direction near the origin, so that trouble stands out."""
        loop = self._flow.loop
        rates, costs = self._flow.value_rate(points)
        margin = loop.design.linear.slowest_decay if loop.sample_time else loop.design.linear.stability_margin
        relative = rates / (np.abs(costs) + margin * loop.quadratic_value.squared_norm(points))
        return np.where(np.isfinite(relative), relative, _OUTSIDE_DOMAIN)

    def _nearness_to_edge(self, points: Array) -> Array:
        nearness = self._region.norm(points)
        if self._bounds is not None:
            lower, upper = self._bounds[:, :, None]
            nearness = np.fmax(nearness, np.nanmax(points / np.where(points > 0, upper, lower), axis=0))
        return nearness

    def _inside(self, climbers: Array) -> Array:
        """The points x, drawn back along their rays to where v first reaches the level or stops rising."""
        points = self._to_x @ climbers
        coefficients = self._profiles(points)
        derivative = polynomial.polyder(coefficients)

        def has_left(fractions: Array) -> Array:
            value, slope = (polynomial.polyval(fractions, each, tensor=False) for each in (coefficients, derivative))
            return (value >= self._level) | (slope < 0)

        is_out = has_left(_CROSSING_GRID[:, None])
        first = is_out.argmax(axis=0)
        low, high = np.append(0, _CROSSING_GRID)[first], _CROSSING_GRID[first]
        low, high = bisect(lambda fractions: ~has_left(fractions), low, high, _BISECTIONS)
        # A last step by the secant makes the crossing smooth enough to be differenced.
        at_low, at_high = (polynomial.polyval(end, coefficients, tensor=False) for end in (low, high))
        crossing = np.where(
            at_high > self._level, low + (high - low) * (self._level - at_low) / (at_high - at_low), high
        )
        return points * np.where(is_out.any(axis=0), crossing, 1)
