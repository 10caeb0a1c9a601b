"""One sample of a continuous plant with its input held, and the cost over it, as a formula.

The optimiser needs second derivatives of this formula, so it must be cheap. A stiff plant therefore gets an exponential
method, which takes the linear part exactly, where an implicit method would put a Jacobian and a solve into each step.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .open_loop import OpenLoop

# A step of the classical method is at most this share of the plant's fastest time constant.
_SUBSTEP = 0.4
_FEWEST_SUBSTEPS, _MOST_SUBSTEPS = 2, 50
# A new input moves the fast states at once. So the first steps are short, from this share of the period at the least,
# and grow by this factor.
_SHORTEST, _GROWTH = 1e-4, 4
# How well the exponential method must agree with itself on steps half as long, as a share of a sample's change or cost.
_TOLERANCE = 1e-4
_CHECKED_STARTS = 50

# From the time and [change of the state; cost so far] to the rate of the latter.
_Rate = Callable[[Expression, Expression], Expression]
_Step = Callable[[_Rate, Expression, Expression, float], Expression]


def zoh_step(system: OpenLoop, begin: float, starts: Array) -> Function:
    """A function from (t, state, u) to the change of the state over one period, and then the cost of that period.

    The plant's modes are those at the time `begin`. On a stiff plant, the accuracy is checked at the `starts`.
    """
    loop = system.loop
    A = loop.jacobians(begin, np.zeros(loop.size), np.zeros(len(loop.ueq)), np.minimum(loop.state_scales, 1)).in_state
    fastest = np.abs(np.linalg.eigvals(A)).max()
    substeps = max(int(np.ceil(fastest * loop.period / _SUBSTEP)), _FEWEST_SUBSTEPS)
    if substeps <= _MOST_SUBSTEPS:
        return _in_steps(system, _runge_kutta_step, np.full(substeps, loop.period / substeps))

    method = partial(_exponential_step, np.pad(A, (0, system.size + 1 - len(A))), np.append(system.state_scales, 1))
    starts = starts[:, :_CHECKED_STARTS]
    point = np.array([[begin]]), starts, system.policy(loop.design)(starts)
    substeps = _FEWEST_SUBSTEPS
    while substeps <= _MOST_SUBSTEPS:
        lengths = _graded_lengths(loop.period, substeps, fastest)
        step, finer = _in_steps(system, method, lengths), _in_steps(system, method, np.repeat(lengths / 2, 2))
        if _agree(step(*point), finer(*point), system.state_scales):
            return step
        substeps *= 2
    raise ValueError(
        f"the plant has a mode {fastest * loop.period:.3g} times as fast as sample_time, whose rate changes too much "
        "over these starts for optimal paths under a hold. Use a design with no sample_time, or leave that mode out."
    )


def _in_steps(system: OpenLoop, method: _Step, lengths: Array) -> Function:
    def formula(t: Expression, state: Expression, u: Expression) -> Expression:
        def rate(now: Expression, change: Expression) -> Expression:
            return system.express_dynamics(now, state, u, state + change[:-1])

        change = graph.constant(np.zeros(system.size + 1))
        for elapsed, length in zip(np.cumsum(lengths) - lengths, lengths.tolist()):
            change = method(rate, t + elapsed, change, length)
        return change

    return Function.of(formula, 1, system.size, system.m)


def _runge_kutta_step(rate: _Rate, t: Expression, y: Expression, h: float) -> Expression:
    """The classical method of order 4."""
    first = rate(t, y)
    second = rate(t + h / 2, y + h / 2 * first)
    third = rate(t + h / 2, y + h / 2 * second)
    fourth = rate(t + h, y + h * third)
    return y + h / 6 * (first + 2 * (second + third) + fourth)


def _exponential_step(A: Array, scales: Array, rate: _Rate, t: Expression, y: Expression, h: float) -> Expression:
    """Krogstad's method of order 4 (2005) for ẏ = Ay + N(t, y), which for A = 0 is the classical one."""
    half, whole = _phi_functions(A * h / 2, scales), _phi_functions(A * h, scales)
    at_start = rate(t, y)

    def remainder(elapsed: float, move: Expression) -> Expression:
        """The change of N since the start of the step."""
        return rate(t + elapsed, y + move) - at_start - A @ move

    to_middle, to_end = (h / 2 * half[0]) @ at_start, (h * whole[0]) @ at_start
    second = remainder(h / 2, to_middle)
    third = remainder(h / 2, to_middle + (h * half[1]) @ second)
    fourth = remainder(h, to_end + (2 * h * whole[1]) @ third)
    of_middle, of_end = h * (2 * whole[1] - 4 * whole[2]), h * (4 * whole[2] - whole[1])
    return y + to_end + of_middle @ (second + third) + of_end @ fourth


def _phi_functions(Z: Array, scales: Array) -> list[Array]:
    """φ₁, φ₂ and φ₃ of Z, where φₖ(Z) = Σⱼ Zʲ/(j + k)!. They are the first block row of one exponential."""
    order, ratios = len(Z), scales / scales[:, None]
    augmented = np.eye(4 * order, k=order)
    augmented[:order, :order] = Z * ratios
    return [block / ratios for block in np.hsplit(scipy.linalg.expm(augmented)[:order], 4)[1:]]


def _graded_lengths(period: float, substeps: int, fastest: float) -> Array:
    """Even steps, of which the first is cut into steps that grow from the fastest time constant."""
    even = period / substeps
    shortest = min(max(1 / fastest, _SHORTEST * period), even)
    count = int(np.ceil(np.log(even / shortest) / np.log(_GROWTH))) + 1
    return np.append(np.diff(np.geomspace(even, shortest, count)[::-1], prepend=0), np.full(substeps - 1, even))


def _agree(step: Array, finer: Array, scales: Array) -> bool:
    """Whether two results agree from nearly every start. From a few, the plant itself may blow up within a sample."""
    errors, sizes = np.abs(step - finer), np.abs(finer)
    in_state = (errors[:-1] / scales[:, None]).max(axis=0) <= _TOLERANCE * (sizes[:-1] / scales[:, None]).max(axis=0)
    return bool(np.mean(in_state & (errors[-1] <= _TOLERANCE * sizes[-1])) >= 0.9)
