"""A continuous plant over one sample, in a fixed number of operations, as a microcontroller needs.

The method is Rodas3 (Sandu and others, 1997): linearly implicit, of order 3, and L-stable. So a plant that is stiff,
or that turns stiff away from the equilibrium, needs no more steps than its slow modes do.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._expression.matrix import Matrix
from .._expression.routine import Routine
from .steady import discretized

# From a state and an input, to the rate and to its derivative in the state.
DynamicsAndJacobian = Callable[[Expression, Expression], tuple[Expression, Matrix]]
Square = TypeVar("Square", Matrix, Array)

# The error allowed in the linearised step, with each state in units of its own scale.
_TOLERANCE = 1e-5
_MOST_SUBSTEPS = 1024


class Predictor:
    """For `order` states and m inputs. `gives_jacobian` asks for the derivative of the step too."""

    def __init__(
        self, dynamics: DynamicsAndJacobian, order: int, m: int, period: float, substeps: int, gives_jacobian: bool
    ) -> None:
        self._dynamics, self._order, self._gives_jacobian = dynamics, order, gives_jacobian
        self._step = period / substeps
        self._rate = Routine(Function.of(self._express_rate, self._order + m))
        carried = self._order + self._order**2 if gives_jacobian else self._order
        self._substeps = Routine(Function.of(self._express_substep, carried + m), substeps)

    def express(self, state: Expression, u: Expression) -> tuple[Expression, Matrix | None]:
        """The state a period later; and, if asked for, its derivative in the state now."""
        order = self._order
        if not self._gives_jacobian:
            return graph.call(self._substeps, graph.concatenate([state, u])), None
        reached = graph.call(self._substeps, graph.concatenate([state, np.eye(order), u]))
        return reached[:order], Matrix(reached[order:], order, order)

    def _express_rate(self, point: Expression) -> Expression:
        return self._dynamics(point[: self._order], point[self._order :])[0]

    def _express_substep(self, argument: Expression) -> Expression:
        order, step = self._order, self._step
        carried = order + order**2 if self._gives_jacobian else order
        state, u = argument[:order], argument[carried:]

        def rate_at(moved: Expression) -> Expression:
            return graph.call(self._rate, graph.concatenate([moved, u]))

        reached, inverse = rodas3_step(state, *self._dynamics(state, u), rate_at, step)
        if not self._gives_jacobian:
            return reached
        so_far = Matrix(argument[order:carried], order, order)
        return graph.concatenate([reached, (_growth(inverse, np.eye(order)) @ so_far).entries])


def rodas3_step(
    state: Expression,
    rate: Expression,
    jacobian: Matrix,
    rate_at: Callable[[Expression], Expression],
    step: Expression | float,
) -> tuple[Expression, Matrix]:
    """The state one step later, and (I − step·jacobian/2)⁻¹. `rate` and `jacobian` are those at `state`."""
    identity = np.eye(state.size)
    inverse = (identity - Matrix(jacobian.entries * (step / 2), state.size, state.size)).solve(identity)

    def stage(rate: Expression, earlier: Expression | float = 0.0) -> Expression:
        return inverse.times(step * rate + earlier) / 2

    first = stage(rate)
    second = stage(rate, 4 * first)
    third = stage(rate_at(state + 2 * first), first - second)
    fourth = stage(rate_at(state + 2 * first + third), first - second - 8 / 3 * third)
    return state + 2 * first + third + fourth, inverse


def _growth(inverse: Square, identity: Array) -> Square:
    """A step's transition matrix on a linear plant: W⁴/3 − 2W³ + 4W² − 4W/3, where W = (I − step·A/2)⁻¹."""
    growth = inverse * (1 / 3) - 2 * identity
    growth = growth @ inverse + 4 * identity
    growth = growth @ inverse - 4 / 3 * identity
    return growth @ inverse


def transition(A: Array, period: float, substeps: int, scales: Array) -> Array:
    """The method's own exp(A·period). `scales` are typical of the states."""
    identity, ratios = np.eye(len(A)), scales / scales[:, None]
    growth = _growth(np.linalg.inv(identity - period / substeps / 2 * A * ratios), identity)
    return np.linalg.matrix_power(growth, substeps) / ratios


@np.errstate(all="ignore")
def count_substeps(A: Array, period: float, scales: Array) -> int:
    """The fewest substeps that give exp(A·period) to the tolerance, with the states divided by their `scales`.

    Balancing A would not give such scales: in a chain of integrators with slight friction, it scales the chain away.
    """
    scaled, ones = A * scales / scales[:, None], np.ones(len(A))
    exact, substeps = discretized(scaled, 0 * scaled, period)[0], 1
    while substeps <= _MOST_SUBSTEPS:
        with suppress(np.linalg.LinAlgError):  # An unstable pole at 2/step makes the implicit step singular.
            error = np.abs(transition(scaled, period, substeps, ones) - exact).max()
            if error <= _TOLERANCE * max(np.abs(exact).max(), 1) < np.inf:
                return substeps
        substeps = max(substeps + 1, round(1.25 * substeps))
    raise ValueError(
        f"the plant oscillates or grows too fast for an observer to follow it over sample_time={period:g}. Sample "
        "faster, or leave the fast mode out of the plant."
    )
