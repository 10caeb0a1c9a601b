"""Whether a linear loop is stable, as a formula: with no eigenvalues, so that C can tell too.

The loop is mapped to one in discrete time, whose matrix is then squared until it is surely small or clearly growing.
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
# A hold is followed in this many doublings of a short step.
_DOUBLINGS = 6


class LoopTest(NamedTuple):
    """What, apart from the design, decides whether the loop is stable at a rest point."""

    sample_time: float | None
    # From the deviation [x; u] to A and LH of an observer whose gain does not adapt.
    observer: Callable[[Expression], tuple[Matrix, Matrix]] | None


def express_is_stable(
    problem: ControlProblem, slopes: Matrix, gain: Matrix, sizes: Array, pace: float, sample_time: float | None
) -> Expression:
    """`slopes` is [A B] of the kept states, and u = gain·[x; s]. `pace` is a rate that is typical of the loop."""
    order, kept = gain.columns, slopes.rows
    own_rows = problem.equations.terms.linear_part()[kept:, :order]
    if sample_time is not None:
        slopes, own_rows = _held(slopes, sample_time), np.eye(order)[kept:] + sample_time * own_rows
    closed = Matrix.stacked(slopes @ Matrix.stacked(np.eye(kept, order), gain), own_rows) * (sizes / sizes[:, None])
    return _dies_out(closed if problem.is_discrete or sample_time else _cayley(closed * (1 / pace)))


def express_error_dies_out(
    problem: ControlProblem, A: Matrix, correction: Matrix, pace: float, sample_time: float | None
) -> Expression:
    """The same for an observer's error, where `correction` is its gain times the sensors' slopes."""
    if sample_time is None and not problem.is_discrete:
        return _dies_out(_cayley((A - correction) * (1 / pace)))
    step = A if sample_time is None else _held(A, sample_time)
    return _dies_out(step - step @ correction)


def _dies_out(step: Matrix) -> Expression:
    order = step.rows

    def square(carried: Expression) -> Expression:
        power = Matrix(carried[1:], order, order)
        squared = (power @ power).entries
        size = graph.total(abs(squared))
        return graph.concatenate([1 - (size >= _SMALL) * (size <= _HUGE), squared])

    squarings = Routine(Function.of(square, 1 + order**2), _MOST_SQUARINGS, stops_early=True)
    return graph.total(abs(graph.call(squarings, graph.concatenate([0, step.entries]))[1:])) < _SMALL


def _cayley(matrix: Matrix) -> Matrix:
    """It takes the left half-plane into the unit circle."""
    identity = np.eye(matrix.rows)
    return (identity - matrix).solve(matrix + identity)


def _held(slopes: Matrix, period: float) -> Matrix:
    """[A B] from one sample to the next."""
    ninputs = slopes.columns - slopes.rows
    joint = Matrix.stacked(slopes, np.zeros((ninputs, slopes.columns))) if ninputs else slopes
    # (I − Z + Z²/2)⁻¹ is near exp(Z), and lets a stiff mode die out, as the plant does.
    short, identity = joint * (period / 2**_DOUBLINGS), np.eye(slopes.columns)
    flow = ((identity - short) + short @ short * 0.5).solve(identity)
    order = slopes.columns

    def doubled(entries: Expression) -> Expression:
        return (Matrix(entries, order, order) @ Matrix(entries, order, order)).entries

    doublings = Routine(Function.of(doubled, order**2), _DOUBLINGS)  # As a loop, it takes less of C's stack.
    return Matrix(graph.call(doublings, flow.entries), order, order)[: slopes.rows]
