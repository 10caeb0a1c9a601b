"""The open-loop optimal control problem: dynamics, a cost, input limits and state bounds, over a span of time."""

import secrets
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array
from .._expression import derivative, graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._runtime.locks import cached_property
from .._simulation.closed_loop import ClosedLoop
from .pieces import Pieces
from .zoh_step import zoh_step


@dataclass(frozen=True, eq=False)
class OptimalControlProblem:
    """Minimise ∫ L(x, u) dt + x(T)ᵀSx(T) from `begin` to `end`, in deviations from the operating point.

    The state is the design's: the plant's, then the controller's. `dynamics` maps (t, state, u) to the state's
    derivative and then the running cost. In discrete time, where `period` is not zero, it gives the state's change over
    one step and then that step's cost.
    """

    loop: ClosedLoop
    dynamics: Function
    period: float
    begin: float
    end: float
    limits: Array  # 2 × m, perhaps infinite
    bounds: Array  # 2 × size, perhaps infinite
    stops: Array = field(default_factory=lambda: np.zeros(0))  # times at which the plant jumps or has a pulse
    # Workers tell by this which solvers they have already built. Those do not depend on the times or the bounds.
    identity: str = field(default_factory=lambda: secrets.token_hex(16))

    @classmethod
    def of(cls, loop: ClosedLoop, times: Array, bounds: Array | None, starts: Array) -> "OptimalControlProblem":
        """The problem of a loop, for starts like these. It is in discrete time if the design is discrete or sampled."""
        size, m = loop.size, len(loop.ueq)
        unbounded = np.array([[-np.inf], [np.inf]])
        limits = np.repeat(unbounded, m, axis=1) if loop.design.limits is None else loop.design.limits
        bounds = np.repeat(unbounded, size, axis=1) if bounds is None else bounds
        period = loop.problem.sample_time or float(loop.dt)
        if loop.problem.sample_time:
            dynamics = zoh_step(loop, float(times[0]), starts)
        else:
            dynamics = Function.of(partial(_express_dynamics, loop), 1, size, m)
        return cls(loop, dynamics, period, float(times[0]), float(times[-1]), limits, bounds)

    @property
    def size(self) -> int:
        return self.loop.size

    @property
    def m(self) -> int:
        return len(self.loop.ueq)

    @property
    def has_integrators(self) -> bool:
        return self.size > self.loop.n

    @property
    def has_antiwindup(self) -> bool:
        """Whether integrators stop at an input limit, so that the dynamics change abruptly there."""
        return self.has_integrators and self.loop.design.has_antiwindup

    @property
    def step_count(self) -> int:
        return max(round((self.end - self.begin) / self.period), 1)

    @property
    def time_constant(self) -> float:
        """The median time constant of the linear loop, and at least one step."""
        return max(1 / float(np.median(np.abs(self.loop.design.linear.continuous_poles))), self.period)

    def until(self, end: float) -> "OptimalControlProblem":
        """The same problem with another final time, which in discrete time is rounded to a step."""
        if self.period and end != self.end:
            end = self.begin + self.period * max(round((end - self.begin) / self.period), 1)
        return self if end == self.end else replace(self, end=end)

    @cached_property
    def cost_to_go(self) -> Function:
        """xᵀSx, which stands for the cost of all that follows the end."""
        return Function.of(lambda state: graph.dot(state, self.loop.design.linear.times_S(state)), self.size)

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
        return np.diag(self.loop.problem.cost.R) * (self.loop.problem.sample_time or 1) + self.value_hessian

    @cached_property
    def value_hessian(self) -> Array:
        """The part of `input_hessian` that comes from the next state: diag(BᵀSB), or zero in continuous time."""
        if not self.period:
            return np.zeros(self.m)
        return np.diag(self.loop.design.linear.projected_S(self._linear_part[1]))

    def linear_paths(self, starts: Array, times: Array) -> Array:
        """The states (size, times, starts) of the linearised plant under LQR, with no limits."""
        A, B = self._linear_part
        state_scales = self.loop.state_scales
        closed = (A - B @ self.loop.design.linear.K) * state_scales / state_scales[:, None]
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
        return jacobian[:, : self.size], jacobian[:, self.size :]


def _express_dynamics(loop: ClosedLoop, t: Expression, state: Expression, u: Expression) -> Expression:
    """The `dynamics` of a loop with no hold, in either timebase."""
    rate = loop.express_rate(t, state, u)
    return graph.concatenate([rate - state if loop.dt else rate, loop.problem.cost.express(state, u)])
