"""A plant that cannot be traced, for CasADi: a callback whose derivatives are differences."""

from functools import partial
from typing import Any

import casadi
import numpy as np

from .._algebra.arrays import Array
from .._algebra.differences import finite_difference
from .problem import OptimalControlProblem

# Steps of the differences, as shares of a variable's typical size.
_FIRST_STEP, _SECOND_STEP = 1e-6, 1e-4


class DynamicsCallback:
    """The problem's `dynamics` at all the points of a mesh, with a column for each.

    CasADi prints an error that a callback raises, and goes on. So it is kept in `error`, to be raised afterwards.
    """

    def __init__(self, ocp: OptimalControlProblem, count: int) -> None:
        self.ocp, self.count = ocp, count
        self.sizes = np.ones(ocp.size + ocp.m)
        self.error: BaseException | None = None
        self._derivatives = [_Derivative(self, order) for order in range(3)]

    def __call__(self, times: Any, states: Any, inputs: Any) -> Any:
        rows = casadi.vertcat(states, inputs)
        return casadi.reshape(self._derivatives[0](casadi.vec(times), casadi.vec(rows)), -1, self.count)

    def derivative(self, order: int) -> "_Derivative":
        return self._derivatives[order]

    def evaluate(self, order: int, times: Array, points: Array) -> Array:
        """The derivative of this order. The point is the first axis, and the output is the last."""
        if self.error is None:
            try:
                return (self._values, self._jacobians, self._hessians)[order](times, points).T
            except BaseException as error:
                self.error = error
        return np.full((self.count, *[len(points)] * order, self.ocp.size + 1), np.nan)

    def _values(self, times: Array, points: Array) -> Array:
        return self.ocp.dynamics(times[None], points[: self.ocp.size], points[self.ocp.size :])

    def _jacobians(self, times: Array, points: Array) -> Array:
        return finite_difference(partial(self._values, times), points, _FIRST_STEP * self.sizes)

    def _hessians(self, times: Array, points: Array) -> Array:
        lengths = _SECOND_STEP * self.sizes
        steps, here = np.diag(lengths)[..., None], self._values(times, points)
        rises = [self._values(times, points + step) - here for step in steps]
        hessians = np.empty((len(here), len(steps), len(steps), self.count))
        for i, j in zip(*np.triu_indices(len(steps))):
            bend = self._values(times, points + steps[i] + steps[j]) - here - rises[i] - rises[j]
            hessians[:, i, j] = hessians[:, j, i] = bend / (lengths[i] * lengths[j])
        return hessians


class _Derivative(casadi.Callback):
    """A CasADi callback from the stacked times and points to one order of derivative, also stacked."""

    def __init__(self, dynamics: DynamicsCallback, order: int) -> None:
        super().__init__()
        self._dynamics, self._order = dynamics, order
        self._width = dynamics.ocp.size + dynamics.ocp.m
        self._height = (dynamics.ocp.size + 1) * self._width**order
        self.construct(f"dynamics{order}", {})

    def get_n_in(self) -> int:
        return 2

    def get_sparsity_in(self, index: int) -> Any:
        return casadi.Sparsity.dense(self._dynamics.count * (self._width if index else 1))

    def get_sparsity_out(self, index: int) -> Any:
        return casadi.Sparsity.dense(self._dynamics.count * self._height)

    def eval(self, arguments: Any) -> list[Array]:
        times, points = arguments[0].full().ravel(), arguments[1].full().reshape(-1, self._width).T
        return [self._dynamics.evaluate(self._order, times, points).ravel()]

    def has_jac_sparsity(self, output: int, argument: int) -> bool:
        return True

    def get_jac_sparsity(self, output: int, argument: int, symmetric: bool) -> Any:
        """A block-diagonal pattern, since each point depends on itself alone. The times are never varied."""
        count = self._dynamics.count
        if argument == 0:
            return casadi.Sparsity(count * self._height, count)
        return casadi.diagcat(*[casadi.Sparsity.dense(self._height, self._width)] * count)

    def has_jacobian(self) -> bool:
        return self._order < 2

    def get_jacobian(self, name: str, in_names: Any, out_names: Any, options: Any) -> Any:
        times, points = casadi.MX.sym("times", self.size1_in(0)), casadi.MX.sym("points", self.size1_in(1))
        unused = casadi.MX.sym("values", casadi.Sparsity(self.size1_out(0), 1))
        # CasADi stores a sparse matrix column by column, which is the order of the next derivative.
        blocks = casadi.MX(
            self.get_jac_sparsity(0, 1, False), self._dynamics.derivative(self._order + 1)(times, points)
        )
        in_times = casadi.MX(self.get_jac_sparsity(0, 0, False))
        return casadi.Function(name, [times, points, unused], [in_times, blocks], in_names, out_names, options)
