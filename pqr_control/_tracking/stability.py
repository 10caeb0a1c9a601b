"""Whether a linear loop is stable, as a formula: with no eigenvalues, so that C can tell too.

The loop is mapped to one in discrete time, whose matrix is then squared until it is surely small or clearly growing.
"""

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


def express_is_stable(problem: ControlProblem, slopes: Matrix, gain: Matrix, sizes: Array, pace: float) -> Expression:
    """`slopes` is [A B] of the kept states, and u = gain·[x; s]. `pace` is a rate that is typical of the loop."""
    order, kept = gain.columns, slopes.rows
    own_rows = problem.equations.terms.linear_part()[kept:, :order]
    if problem.sample_time is not None:
        slopes, own_rows = _held(slopes, problem.sample_time), np.eye(order)[kept:] + problem.sample_time * own_rows
    closed = Matrix.stacked(slopes @ Matrix.stacked(np.eye(kept, order), gain), own_rows) * (sizes / sizes[:, None])
    step = closed if problem.is_discrete else _cayley(closed * (1 / pace))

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
    joint = Matrix.stacked(slopes, np.zeros((slopes.columns - slopes.rows, slopes.columns)))
    # (I − Z + Z²/2)⁻¹ is near exp(Z), and lets a stiff mode die out, as the plant does.
    short, identity = joint * (period / 2**_DOUBLINGS), np.eye(slopes.columns)
    flow = ((identity - short) + short @ short * 0.5).solve(identity)
    for _ in range(_DOUBLINGS):
        flow = flow @ flow
    return flow[: slopes.rows]
