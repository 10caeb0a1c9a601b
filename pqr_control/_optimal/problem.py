"""The open-loop optimal control problem: dynamics, a cost, input limits and state bounds, over a span of time."""

import secrets
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array
from .._expression import derivative, graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._runtime.locks import cached_property
from .._simulation.closed_loop import ClosedLoop
from .open_loop import WHOLE_LINE, OpenLoop
from .pieces import Pieces
from .zoh_step import zoh_step


@dataclass(frozen=True, eq=False)
class OptimalControlProblem:
    """Minimise ∫ L(x, u) dt + x(T)ᵀSx(T) from `begin` to `end`, in deviations from the operating point.

    The state and the input are those of `system`. `dynamics` maps (t, state, input) to the state's derivative and then
    the running cost. In discrete time, where `period` is not zero, it gives the state's change over one step and then
    that step's cost.
    """

    system: OpenLoop
    dynamics: Function
    period: float
    begin: float
    end: float
    bounds: Array  # 2 × the loop's size, perhaps infinite
    # The share of their distance from the equilibrium by which the bounds are drawn in: of all, or a row for each.
    margin: Array | float = 0.0
    stops: Array = field(default_factory=lambda: np.zeros(0))  # times at which the plant jumps or has a pulse
    # Workers tell by this which solvers they have already built. Those serve any times and any margin.
    identity: str = field(default_factory=lambda: secrets.token_hex(16))

    @classmethod
    def of(cls, loop: ClosedLoop, times: Array, bounds: Array | None, starts: Array) -> "OptimalControlProblem":
        """The problem of a loop, for starts like these. It is in discrete time if the design is discrete or sampled."""
        system, period = OpenLoop(loop), loop.problem.sample_time or float(loop.dt)
        bounds = np.repeat(WHOLE_LINE, loop.size, axis=1) if bounds is None else bounds
        if loop.problem.sample_time:
            dynamics = zoh_step(system, float(times[0]), starts)
        else:
            dynamics = Function.of(
                lambda t, state, u: system.express_dynamics(t, state, u, state), 1, system.size, system.m
            )
        return cls(system, dynamics, period, float(times[0]), float(times[-1]), bounds)

    @property
    def loop(self) -> ClosedLoop:
        return self.system.loop

    @property
    def size(self) -> int:
        return self.system.size

    @property
    def m(self) -> int:
        return self.system.m

    @property
    def has_integrators(self) -> bool:
        return self.loop.problem.controller_states.size > 0

    @property
    def has_antiwindup(self) -> bool:
        """Whether integrators stop at an input limit, so that the dynamics change abruptly there."""
        return self.has_integrators and self.loop.design.has_antiwindup

    def bounds_at(self, states: Array) -> Array:
        """The lower and the upper bounds (2, size, k) on the path from each state."""
        return (1 - self.margin) * self.system.shifted(self.bounds, states)

    @property
    def step_count(self) -> int:
        return max(round((self.end - self.begin) / self.period), 1)

    @property
    def time_constant(self) -> float:
        """The median time constant of the linear loop, and at least one step."""
        return max(1 / float(np.median(np.abs(self.loop.linear.continuous_poles))), self.period)

    def until(self, end: float) -> "OptimalControlProblem":
        """The same problem with another final time, which in discrete time is rounded to a step."""
        if self.period and end != self.end:
            end = self.begin + self.period * max(round((end - self.begin) / self.period), 1)
        return self if end == self.end else replace(self, end=end)

    @cached_property
    def cost_to_go(self) -> Function:
        """xᵀSx, which stands for the cost of all that follows the end."""

        def formula(state: Expression) -> Expression:
            errors = self.system.express_errors(state)
            return graph.dot(errors, self.loop.linear.times_S(errors))

        return Function.of(formula, self.size)

    @cached_property
    def pieces(self) -> Pieces | None:
        """The smooth pieces of `dynamics`. None if it has no kink, or if the plant has no formula to show one."""
        return Pieces.of(self.dynamics) if self.loop.plant.is_vectorized else None

    @cached_property
    def dynamics_jacobian(self) -> Function:
        """The Jacobian of `dynamics` in [state; u], row by row."""

        def formula(t: Expression, point: Expression) -> Expression:
            return derivative.jacobian(self.dynamics.express(t, point[: self.size], point[self.size :]), point)

        return Function.of(formula, 1, self.size + self.m)

    @cached_property
    def input_hessian(self) -> Array:
        """The cost of a unit error in each input: diag(R) per unit of time, or diag(R + BᵀSB) per step."""
        return self.system.input_weights * (self.loop.problem.sample_time or 1) + self.value_hessian

    @cached_property
    def value_hessian(self) -> Array:
        """The part of `input_hessian` that comes from the next state: diag(BᵀSB), or zero in continuous time."""
        if not self.period:
            return np.zeros(self.m)
        return np.diag(self.loop.linear.projected_S(self._linear_part[1][: self.loop.problem.size]))

    def linear_paths(self, starts: Array, times: Array) -> Array:
        """The states (size, times, starts) of the linearised plant under LQR, with no limits."""
        A, B = self._linear_part
        state_scales = self.system.state_scales
        closed = (A - B @ self.system.gain) * state_scales / state_scales[:, None]
        states = [starts / state_scales[:, None]]
        for duration in np.diff(times):
            if self.period:
                flow = np.linalg.matrix_power(np.eye(self.size) + closed, round(duration / self.period))
            else:
                flow = scipy.linalg.expm(closed * duration)
            states.append(flow @ states[-1])
        return np.stack(states, axis=1) * state_scales[:, None, None]

    @cached_property
    def _linear_part(self) -> tuple[Array, Array]:
        jacobian = self.dynamics_jacobian(np.array([self.begin]), np.zeros(self.size + self.m)).reshape(
            self.size + 1, -1
        )
        jacobian = np.nan_to_num(jacobian[:-1], posinf=0, neginf=0)
        jacobian[:, self.system.nmoving : self.size] = 0  # The parameters of a set-point keep the equilibrium one.
        return jacobian[:, : self.size], jacobian[:, self.size :]
