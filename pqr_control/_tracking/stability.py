"""Whether a linear loop is stable, as a formula: with no eigenvalues, so that C can tell too.

The loop is mapped to one in discrete time, whose matrix is then squared until it is surely small or clearly growing.
Each such matrix is held as its `change`, the matrix less I: in single precision, a slow mode would round away beside I.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._expression.matrix import Matrix
from .._expression.routine import Routine
from .._problem.problem import ControlProblem

_MOST_SQUARINGS = 40
# Sums of magnitudes. Below the first, every power tends to zero. The second leaves room for a transient.
_SMALL, _HUGE = 0.5, 1e12
# A hold is followed in this many doublings of a short step. A mode that turns 30 rad in a sample is off by 3e-4 rad.
_DOUBLINGS = 12


class LoopTest(NamedTuple):
    """The hold and the observer, on which the stability at an equilibrium depends as it does on the design."""

    sample_time: float | None
    # From the deviation of [x; u] and of any parameters, to A and LH of any observer whose gain does not adapt.
    error_dynamics: Callable[[Expression], tuple[Matrix, Matrix] | None]


def express_is_stable(
    problem: ControlProblem,
    jacobian: Matrix,
    integrator_rows: Matrix,
    gain: Matrix,
    sizes: Array,
    characteristic_rate: float,
    sample_time: float | None,
) -> Expression:
    """`jacobian` is [A B] of the kept states, `integrator_rows` is the A of the integrators s, and u = gain·[x; s].

    If the problem weighs the input's rate, gain·[x; s; w] is that rate.

    `characteristic_rate` is a rate that is typical of the loop.
    """
    order, kept = gain.columns, jacobian.rows
    if sample_time is not None:
        jacobian, integrator_rows = _change_under_zoh(jacobian, sample_time), integrator_rows * sample_time
    command, of_controller = gain, integrator_rows
    if problem.weighs_rate:
        w, move = np.eye(order)[-problem.m :], gain * (sample_time or 1.0)
        command = move + w if sample_time or problem.is_discrete else Matrix.of(w)
        of_w = command if problem.model.dt else move
        of_controller = (
            Matrix.stacked(integrator_rows @ np.eye(order - problem.m, order), of_w) if integrator_rows.rows else of_w
        )
    closed = Matrix.stacked(jacobian @ Matrix.stacked(np.eye(kept, order), command), of_controller)
    closed = closed * (sizes / sizes[:, None])
    if sample_time is not None:
        return _dies_out(closed)
    return _dies_out(
        closed - np.eye(order) if problem.is_discrete else _cayley_change(closed * (1 / characteristic_rate))
    )


def express_error_dies_out(
    problem: ControlProblem, A: Matrix, correction: Matrix, characteristic_rate: float, sample_time: float | None
) -> Expression:
    """1 if an observer's error is stable, and otherwise 0. `correction` is its gain times the sensors' Jacobian."""
    if sample_time is None and not problem.is_discrete:
        return _dies_out(_cayley_change((A - correction) * (1 / characteristic_rate)))
    change = A - np.eye(A.rows) if sample_time is None else _change_under_zoh(A, sample_time)
    return _dies_out(change - correction - change @ correction)


def _dies_out(change: Matrix) -> Expression:
    """Whether the powers of I + `change` tend to zero."""
    order = change.rows

    def size_of_step(entries: Expression) -> Expression:
        return graph.total(abs(entries + np.eye(order).ravel()))

    def square(carried: Expression) -> Expression:
        entries = _over_two_steps(carried[1:], order)
        size = size_of_step(entries)
        return graph.concatenate([1 - (size >= _SMALL) * (size <= _HUGE), entries])

    squarings = Routine(Function.of(square, 1 + order**2), _MOST_SQUARINGS, stops_early=True)
    return size_of_step(graph.call(squarings, graph.concatenate([0, change.entries]))[1:]) < _SMALL


def _over_two_steps(entries: Expression, order: int) -> Expression:
    """(I + D)² − I, from the entries of D."""
    change = Matrix(entries, order, order)
    return (change @ change).entries + 2 * entries


def _cayley_change(matrix: Matrix) -> Matrix:
    """(I − M)⁻¹(I + M) takes the left half-plane into the unit circle. This is that, less I."""
    return (np.eye(matrix.rows) - matrix).solve(matrix * 2)


def _change_under_zoh(jacobian: Matrix, period: float) -> Matrix:
    """[A − I, B] from one sample to the next."""
    order, ninputs = jacobian.columns, jacobian.columns - jacobian.rows
    joint = Matrix.stacked(jacobian, np.zeros((ninputs, order))) if ninputs else jacobian
    # (I − Z + Z²/2)⁻¹ is near exp(Z), and lets a stiff mode die out, as the plant does.
    short = joint * (period / 2**_DOUBLINGS)
    beside_identity = short - short @ short * 0.5
    change = (np.eye(order) - beside_identity).solve(beside_identity)
    # As a loop, it takes less of C's stack.
    doublings = Routine(Function.of(lambda entries: _over_two_steps(entries, order), order**2), _DOUBLINGS)
    return Matrix(graph.call(doublings, change.entries), order, order)[: jacobian.rows]
