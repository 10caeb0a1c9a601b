"""A plant and a controller, fused."""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any

import control
import numpy as np
from scipy.integrate import solve_ivp

from .._algebra.arrays import Array, column
from .._algebra.taylor import DOMAIN_ERRORS
from . import arguments
from .base import ExactSystem
from .design import Design
from .expansion import from_nlsys
from .plant import PolynomialSystem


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

    def slopes(self, state: Array, u: Array, is_held: bool = False) -> tuple[Array, Array]:
        """The derivatives of `rate` in the state and in u, at a point, for a polynomial plant."""
        n, size = self.n, len(state)
        plant = self.plant._jacobian(state[:n] + self.xeq[:n], u + self.ueq)
        in_state, in_u = np.zeros((size, size)), np.zeros((size, len(u)))
        in_state[:n, :n], in_u[:n] = plant[:, :n], plant[:, n:]
        in_state[n:, :n], in_state[n:, n:] = (self.design.integrators * (not is_held), bool(self.dt) * np.eye(self.q))
        return in_state, in_u

    def next_sample(self, t: float, state: Array, u: Array) -> Array:
        """The state one sampling period later, with u held; infinite if it blows up on the way."""
        assert self.sample_time is not None
        if not np.isfinite(state).all() or not np.isfinite(u).all():
            return np.full(len(state), np.inf)
        tolerance = 1e-12 * self.typical_sizes(state[:, None])[:, 0]
        with np.errstate(all="ignore"):
            solution = solve_ivp(
                lambda t, x: self.rate(t, x, u, state),
                (t, t + self.sample_time),
                state,
                method="Radau" if self._is_stiff else "DOP853",
                rtol=1e-10,
                atol=tolerance,
            )
        return solution.y[:, -1] if solution.success else np.full(len(state), np.inf)

    def typical_sizes(self, starts: Array) -> Array:
        """The size that each state has near each start, for absolute tolerances."""
        amplitudes = self.design.amplitudes[:, None]
        sizes = np.minimum(np.abs(starts).max(axis=0), amplitudes * np.abs(starts / amplitudes).max(axis=0))
        # At rest, only a disturbance can move the state, and nothing tells how far.
        sizes = np.where(starts.any(axis=0), sizes, 1e-3 * np.minimum(amplitudes, 1))
        # A true plant's rate is rounded relative to its own coordinates, not to the deviations.
        return np.maximum(sizes, 1e-2 * np.abs(self.xeq)[:, None])

    @cached_property
    def _is_stiff(self) -> bool:
        return bool(np.abs(self.design.E).max() * self.sample_time > 300)

    def _true_rate(self, t: float, x: Array, u: Array) -> Array:
        if np.isfinite(x.sum() + u.sum()):
            try:
                # Copies, because update functions often clip their arguments in place.
                return self.plant.dynamics(t, x.copy(), u.copy(), self.params)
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
        in_state, in_u = loop.slopes(state, loop.law(state) + u)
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
    try:
        control.common_timebase(model.dt or 0, plant.dt)
    except ValueError:
        raise ValueError(
            f"timebase mismatch: plant has dt={plant.dt}, and the design has dt={model.dt or 0}. Design for the "
            "plant's timebase, or use sample_time= to run a continuous design at a sampling rate."
        ) from None
    if plant.dt is None and isinstance(plant, control.StateSpace):
        plant = control.ss(plant, dt=model.dt)
    return from_nlsys(plant, 0, degree=1) if isinstance(plant, control.StateSpace) else plant
