"""The Taylor series of a design's plant at any time and about any point, for a time-varying design."""

from contextlib import suppress

import numpy as np

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from .._expansion import exact
from .._problem.equilibrium import is_drifting
from .._problem.formula import Formula
from .._problem.plant_choice import own_plant
from .._problem.plant_formula import frozen_formula
from .._problem.polynomial_system import dynamics_of, true_state_labels
from .._problem.problem import ControlProblem
from .._runtime.notices import silenced
from .._simulation.pulses import find_stops
from .._tracing.user_function import UntraceableError, collected_domain_errors

_PROBES = 201


class PathExpansion:
    """The design's plant, traced near a path. Points are deviations [x; u], where u is what the controller sets."""

    def __init__(self, problem: ControlProblem, span: tuple[float, float], points: Array) -> None:
        """The plant is used over this span of time, and near these columns."""
        self._problem, plant, n = problem, own_plant(problem.model), problem.n
        self._placed = np.eye(n + len(plant.ueq))[:, np.append(np.arange(n), n + problem.controls)]
        self._centre = np.append(plant.xeq, plant.ueq)
        self._sizes = 1e-2 * (np.abs(points).max(axis=1) + np.minimum(np.abs(problem.operating_point), 1) + 1e-3)
        times, rng = _probe_times(span, float(problem.model.dt or 0)), np.random.default_rng(0)
        nearby = points[:, rng.integers(points.shape[1], size=_PROBES)]
        x, u = self._arguments(nearby + self._sizes[:, None] * rng.uniform(-1, 1, nearby.shape))
        with collected_domain_errors(), np.errstate(all="ignore"):
            with suppress(UntraceableError):  # Its expansions are then fitted to samples.
                plant = plant.traced((times[None], x, u), span[0])
            self._plant = plant
            self.depends_on_time = plant.may_depend_on_time
            if self.depends_on_time and (plant.trace is None or not plant.trace.depends_on(0)):
                self.depends_on_time = not np.array_equal(
                    plant.rate(times, x, u), plant.rate(0 * times, x, u), equal_nan=True
                )
        self._steady = None if self.depends_on_time else self._formula(span[0])
        self._names = true_state_labels(problem.model) + [problem.origin.inputs[j] for j in problem.controls]

    def rate(self, t: Array, points: Array) -> Array:
        """ẋ, or the deviation of the next x, at each column."""
        x, u = self._arguments(points)
        with collected_domain_errors(), np.errstate(all="ignore"):
            return self._plant.rate(t, x, u) - (self._plant.xeq[:, None] if self._problem.model.dt else 0)

    def stops(self, begin: float, end: float) -> Array:
        """The times within a span at which the plant jumps, or begins a narrow pulse."""
        if not self.depends_on_time or self._plant.trace is None:
            return np.zeros(0)
        found = find_stops(
            self._plant.trace, tuple(np.split(self._centre + self._placed @ self._sizes, [self._problem.n])), begin, end
        )
        margin = 1e-9 * (end - begin)
        found = np.unique(found[(found > begin + margin) & (found < end - margin)])
        return found[np.diff(found, prepend=begin) > margin]

    def expand(self, t: float, point: Array, degree: int, is_equilibrium: bool) -> Terms:
        """The Taylor terms about a point, in the states and all of the plant's inputs.

        With `is_equilibrium` the point is the operating point, and a plant that drifts there is refused.
        """
        problem, n = self._problem, self._problem.n
        if is_equilibrium and not self.depends_on_time:
            return self._own_terms(degree)
        formula, point = self._steady or self._formula(t), point + problem.operating_point
        with silenced(), np.errstate(all="ignore"):  # A path may well cross a kink, where either slope will do.
            found = exact.on_one_side(formula.function, point, degree) if self._plant.is_vectorized else None
            value, terms = found or formula.expand(point, degree, self._names[:n], self._names)
        if is_equilibrium:
            self._check_equilibrium(t, value - (problem.origin.xeq if problem.model.dt else 0), terms)
        places = self._placed.argmax(axis=0)
        groups = [group._replace(indices=np.sort(places[group.indices], axis=1)) for group in terms.groups.values()]
        return Terms(groups, n, len(self._centre))

    def _own_terms(self, degree: int) -> Terms:
        dynamics = dynamics_of(self._problem.model)
        terms = dynamics.terms.of_degree(1, degree)
        return terms if dynamics.mass is None else terms.premultiply(dynamics.mass.inverse)

    def _check_equilibrium(self, t: float, drift: Array, terms: Terms) -> None:
        problem, point = self._problem, self._problem.operating_point
        is_moving = is_drifting(drift, terms.linear_part(), point, bool(problem.model.dt), terms)[problem.design_states]
        if is_moving.any():
            state = problem.design_states[is_moving.argmax()]
            raise ValueError(
                f"the plant leaves its operating point: at t = {t:.6g}, {self._names[state]} changes by "
                f"{drift[state]:.4g} there. Find a path for it, and pass that to follow()."
            )

    def _formula(self, t: float) -> Formula:
        """The plant at one time, as a formula of [x; u] in the true coordinates."""
        obstacle = None if self._plant.is_vectorized else "the plant has no trace"
        return frozen_formula(self._plant, self._problem, t, self._sizes, obstacle).with_last(
            self._plant.variable_values
        )

    def _arguments(self, points: Array) -> list[Array]:
        """The plant's own x and all of its inputs, at each column."""
        return np.split(self._placed @ points + self._centre[:, None], [self._problem.n])


def _probe_times(span: tuple[float, float], dt: float) -> Array:
    """Times that are spread over the span. On a discrete plant they are on its steps."""
    times = np.linspace(*span, _PROBES)
    return span[0] + dt * np.round((times - span[0]) / dt) if dt else times
