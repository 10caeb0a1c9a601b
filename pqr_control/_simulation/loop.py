"""A plant and a controller, fused."""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any

import control
import numpy as np
from scipy.integrate import DOP853, Radau

from .._algebra.arrays import Array, column
from .._problem import arguments
from .._problem.base import ExactSystem
from .._problem.design import Design
from .._problem.expansion import from_nlsys, rest_tolerance
from .._problem.plant import DEVIATION_PREFIX, PolynomialSystem
from .._tracing.taylor import DOMAIN_ERRORS

_STEPS_PER_SAMPLE = 5000


class Loop:
    """The closed loop's equations, on a point or a batch of [x; z], in deviations from the operating point."""

    def __init__(
        self,
        design: Design,
        law: Callable[[Array], Array],
        law_jacobian: Callable[[Array], Array],
        integrator_labels: list[str],
        plant: Any,
        sample_time: float | None,
        params: Any,
    ) -> None:
        self.design, self.law, self.law_jacobian, self.params = design, law, law_jacobian, params
        self.plant = plant = _checked_plant(plant, design.model)
        self.is_polynomial = isinstance(plant, PolynomialSystem)
        if params and self.is_polynomial:
            raise control.ControlArgument("params needs a plant= that has parameters; a polynomial model has none")
        self.dt = control.common_timebase(design.model.dt, plant.dt) if design.discrete else 0
        self.sample_time = None if sample_time is None else arguments.positive_number(sample_time, "sample_time")
        if self.sample_time and design.discrete:
            raise ValueError("sample_time is for a continuous design; a discrete one already runs at its plant's dt")

        self.q, self.n = design.integrators.shape
        self.state_labels, self.input_labels = plant.state_labels + integrator_labels, plant.input_labels
        # A plant that is itself a model in deviations has its own origin.
        plant_xeq, plant_ueq = (plant.xeq, plant.ueq) if self.is_polynomial else (0, 0)
        self.xeq = np.concatenate([design.model.xeq - plant_xeq, np.zeros(self.q)])
        self.ueq = design.model.ueq - plant_ueq
        self._is_shifted = bool(self.xeq.any() or self.ueq.any())

    def deviations(self, starts: Any, name: str) -> Array:
        """A start (n,) or starts (n, k) in the plant's coordinates, as deviations with z filled in."""
        points = arguments.real_array(starts, name)
        if points.ndim == 0:
            points = np.full(self.n, points)
        if points.ndim > 2 or len(points) not in (self.n, self.n + self.q) or not points.size:
            size = f"{self.n} or {self.n + self.q}" if self.q else self.n
            raise control.ControlDimension(
                f"{name} has shape {points.shape}; expected {size} entries, with a column for each start"
            )
        points = np.concatenate([points, np.zeros((self.n + self.q - len(points), *points.shape[1:]))])
        return points - column(self.xeq, points)

    def rate(self, t: float, state: Array, u: Array, sampled: Array | None = None) -> Array:
        """The state's rate, or its next value. Under a hold, the integrators see the `sampled` state."""
        x = state[: self.n]
        if self._is_shifted:
            x, u = x + column(self.xeq[: self.n], x), u + column(self.ueq, u)
        if self.is_polynomial:
            rate = self.plant._rate(x, u)
        elif x.ndim == 1:
            rate = self._true_rate(t, x, u)
        else:
            rate = np.column_stack([self._true_rate(t, *point) for point in zip(x.T, u.T)])
        if self.dt and self._is_shifted:
            rate = rate - column(self.xeq[: self.n], x)
        if not self.q:
            return rate
        integrated = self.design.integrators @ (state if sampled is None else sampled)[: self.n]
        return np.concatenate([rate, integrated + state[self.n :] if self.dt else integrated])

    def slopes(self, t: float, state: Array, u: Array, is_held: bool = False) -> tuple[Array, Array]:
        """The derivatives of `rate` in the state and in u, at a point. They are exact for a polynomial plant."""
        n, size, point = self.n, len(state), np.concatenate([(state + self.xeq)[: self.n], u + self.ueq])
        if self.is_polynomial:
            plant = self.plant._jacobian(point[:n], point[n:])
        else:
            # An integrator would size its steps by the deviations, and lose them in the rounding of xeq.
            units = np.concatenate([self.design.amplitudes[:n], np.diag(self.design.R) ** -0.5])
            steps = 1e-7 * (np.abs(point) + 1e-2 * np.minimum(units, 1))
            rates = np.array([self._true_rate(t, w[:n], w[n:]) for w in (point, *(point + np.diag(steps)))])
            plant = np.nan_to_num(rates[1:] - rates[0]).T / steps
        in_state, in_u = np.zeros((size, size)), np.zeros((size, len(u)))
        in_state[:n, :n], in_u[:n] = plant[:, :n], plant[:, n:]
        in_state[n:, :n], in_state[n:, n:] = self.design.integrators * (not is_held), bool(self.dt) * np.eye(self.q)
        return in_state, in_u

    def next_sample(self, t: float, state: Array, u: Array) -> Array:
        """The state one sampling period later, with u held; infinite if it blows up on the way."""
        assert self.sample_time is not None
        if not np.isfinite(state).all() or not np.isfinite(u).all():
            return np.full(len(state), np.inf)
        method = Radau if np.abs(self.design.E).max() * self.sample_time > 300 else DOP853
        atol = 1e-12 * self.typical_sizes(state[:, None])[:, 0]
        with np.errstate(all="ignore"):
            solver = method(
                lambda t, x: self.rate(t, x, u, state), t, state, t + self.sample_time, rtol=1e-10, atol=atol
            )
            for _ in range(_STEPS_PER_SAMPLE):
                solver.step()
                if solver.status != "running":
                    return solver.y if solver.status == "finished" else np.full(len(state), np.inf)
        raise RuntimeError(f"the integrator stalled at t = {solver.t:.6g}. Is the plant discontinuous?")

    @cached_property
    def rest_error(self) -> Array:
        """How far the loop's true rest may be from the operating point, which a root finder only approximates."""
        rest = np.zeros(len(self.xeq))
        if not self._is_shifted:
            return rest
        in_state, in_u = self.slopes(0, rest, 0 * self.ueq)
        closed = in_state - in_u @ self.design.K - bool(self.dt) * np.eye(len(rest))
        drift = np.nan_to_num(self.rate(0, rest, 0 * self.ueq))
        # A larger drift is a real offset, and not an error in the point.
        drift[np.abs(drift) > rest_tolerance(np.hstack([closed, in_u]), np.concatenate([self.xeq, self.ueq]))] = 0
        return np.abs(np.linalg.lstsq(closed, drift)[0]) + 1e-12 * np.abs(self.xeq)

    def typical_sizes(self, starts: Array) -> Array:
        """The size that each state has near each start, for absolute tolerances."""
        amplitudes = self.design.amplitudes[:, None]

        def near(points: Array) -> Array:
            return np.minimum(np.abs(points).max(axis=0), amplitudes * np.abs(points / amplitudes).max(axis=0))

        # At rest, only a disturbance can move the state, and nothing tells how far.
        sizes = np.where(starts.any(axis=0), near(starts), np.minimum(amplitudes, 1))
        # A true plant's rate is rounded relative to its own coordinates, not to the deviations.
        held = np.abs(self.ueq * np.sqrt(np.diag(self.design.R))).max() * amplitudes
        return np.maximum(sizes, 1e-2 * np.maximum(near(self.xeq[:, None]), np.minimum(held, np.abs(self.ueq).max())))

    def _true_rate(self, t: float, x: Array, u: Array) -> Array:
        if np.isfinite(x.sum() + u.sum()):
            try:
                # Copies, because update functions often clip their arguments in place.
                return np.array(self.plant.dynamics(t, x.copy(), u.copy(), self.params))
            except DOMAIN_ERRORS as error:
                if type(error) is ValueError and not str(error).startswith(("math domain", "expected a")):
                    raise
        return np.full(self.n, np.nan)


class LoopSystem(ExactSystem):
    """A `Loop` in the plant's coordinates, with inputs that are added to u."""

    def __init__(self, loop: Loop, name: str | None) -> None:
        self._loop = loop
        super().__init__(
            self._update,
            None,
            inputs=[f"d[{j}]" for j in range(len(loop.ueq))],
            states=loop.state_labels,
            outputs=[label.replace(".", "_") for label in loop.state_labels],
            dt=loop.sample_time or loop.dt,
            name=name,
        )

    def jacobian(self, t: float, x: Array) -> Array:
        """The derivative of the update function in the state, with the inputs at zero."""
        point, rest = np.asarray(x, float), np.zeros(self.ninputs)
        exact = self._derivatives(point, rest, t, None)
        return self.linearize(point, rest, t).A if exact is None else exact[0]

    def _update(self, t: float, x: Array, d: Array, params: Any) -> Array:
        loop = self._loop
        if params and not loop.is_polynomial:
            loop = copy(loop)
            loop.params = (loop.params or {}) | params
        state = x - loop.xeq
        u = loop.law(state) + d
        rate = loop.next_sample(t, state, u) if loop.sample_time else loop.rate(t, state, u)
        return rate + loop.xeq if self.dt else rate

    def _derivatives(self, x: Array, u: Array, t: float, params: Any) -> tuple[Array, Array, Array, Array] | None:
        loop, state = self._loop, x - self._loop.xeq
        if loop.sample_time or not loop.is_polynomial:
            return None
        in_state, in_u = loop.slopes(t, state, loop.law(state) + u)
        return in_state + in_u @ loop.law_jacobian(state), in_u, np.eye(len(x)), np.zeros_like(in_u)

    def _describe(self) -> str:
        return f"{self._loop.plant.name} under feedback of degree {self._loop.design.degree}"


def _checked_plant(plant: Any, model: PolynomialSystem) -> Any:
    if plant is None:
        return model
    if not isinstance(plant, control.NonlinearIOSystem):
        raise control.ControlArgument(f"plant must be a system in state-space form, not a {type(plant).__name__}")
    if (plant.nstates, plant.ninputs) != (model.nstates, model.ninputs):
        raise control.ControlDimension(
            f"plant has {plant.nstates} states and {plant.ninputs} inputs; "
            f"the design has {model.nstates} and {model.ninputs}"
        )
    for kind in ("state", "input"):
        theirs, ours = (
            [s.removeprefix(DEVIATION_PREFIX) for s in getattr(system, f"{kind}_labels")] for system in (plant, model)
        )
        if theirs != ours and sorted(theirs) == sorted(ours):
            raise ValueError(f"plant has its {kind}s in the order {theirs}; put them in the design's, {ours}")
    try:
        control.common_timebase(model.dt or 0, plant.dt)
    except ValueError:
        raise ValueError(
            f"timebase mismatch: plant has dt={plant.dt}, and the design has dt={model.dt or 0}. Design for the "
            "plant's timebase, or use sample_time= to run a continuous design at a sampling rate."
        ) from None
    return _as_polynomial(plant, model) if isinstance(plant, control.StateSpace) else plant


def _as_polynomial(plant: control.StateSpace, model: PolynomialSystem) -> PolynomialSystem:
    """A linear plant, in the form that takes batches and has an exact Jacobian."""
    point = np.concatenate([model.xeq, model.ueq])
    slopes = np.hstack([plant.A - bool(model.dt) * np.eye(model.nstates), plant.B])
    if (np.abs(slopes @ point) > rest_tolerance(slopes, point)).any():
        raise ValueError(
            "plant is linear and not at rest at the design's operating point, so it seems to be in deviations. "
            "For a linearisation, pass from_nlsys(sys, xeq, ueq, degree=1), which remembers its point."
        )
    return from_nlsys(plant, 0, degree=1, name=plant.name)
