"""A(z) = ∫₀¹ f′(sz) ds, the mean Jacobian along a ray, for which A(z)·z = f(z) − f(0).

The ray is followed in panels of Gauss's rule. A panel is halved until its nodes resolve the Jacobian, and its integral
accounts for the change in f. It also ends where the formula changes its branch. If f jumps there by Δf, across a
surface with the normal ν, the Jacobian holds an impulse, whose integral is Δf·νᵀ/(νᵀz).

All of this is one loop of bounded length, so that it runs on batches and in C.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .._algebra.arrays import Array
from .._expression import derivative, graph
from .._expression.function import Function
from .._expression.graph import Expression, where
from .._expression.matrix import Matrix
from .._expression.routine import Routine
from .._expression.switches import switches_of

NODES = 12
MOST_PANELS = 2000
_GROWTH = 1.5
_BISECTIONS = 50


class Accuracy(NamedTuple):
    """The relative errors that a panel may have."""

    epsilon: float  # of the arithmetic
    change: float  # in the change of f across it
    tail: float  # its last two Legendre coefficients; on a smooth integrand the error is below their square


IN_DOUBLES = Accuracy(2.0**-52, 1e-11, 1e-6)
IN_FLOATS = Accuracy(2.0**-23, 1e-5, 1e-3)
BY_DIFFERENCES = Accuracy(2.0**-52, 1e-5, 1e-4)


def express_gauss_rule(jacobian: Routine, z: Expression, nodes: int) -> Expression:
    """The mean by one panel, which is exact for a polynomial of a degree up to twice the number of nodes."""
    places, weights = legendre.leggauss(nodes)
    terms = [weight / 2 * graph.call(jacobian, (1 + place) / 2 * z) for place, weight in zip(places, weights)]
    return sum(terms[1:], terms[0])


class MeanJacobian:
    """`rounding` bounds that of f near the origin, in epsilons. `least_rate` is the size of a row that matters."""

    def __init__(self, f: Function, jacobian: Routine, rounding: Array, least_rate: float, accuracy: Accuracy) -> None:
        self._n, self._accuracy, self._least_rate = f.size, accuracy, least_rate
        self._f, self._jacobian, self._switches = Routine(f), jacobian, switches_of(f)
        self._noise = 16 * accuracy.epsilon * rounding
        self._at_origin = np.nan_to_num(np.abs(jacobian(np.zeros(self._n))), posinf=0).reshape(self._n, -1)

    def express(self, z: Expression) -> Expression:
        """The entries of A(z), row by row. They are NaN if the integral is not found."""
        n = self._n
        start, end = self._f(np.zeros(n)), graph.call(self._f, z)
        panels = Routine(Function.of(self._express_panel, 3 + n * n + n), MOST_PANELS, stops_early=True)
        reached = graph.call(panels, graph.concatenate([1 - graph.all_finite(end), 0, 1, np.zeros(n * n), z]))
        mean = reached[3:]

        # Each panel beside a pole of f can pass, since f is so steep there. Their sum does not.
        error = abs(Matrix(mean, n, n).times(z) - (end - start))
        allowed = 100 * self._accuracy.tail * self._scale_of_change(abs(mean), z, end) + MOST_PANELS * self._noise
        return where((reached[1] >= 1) * _all(error <= allowed), mean, np.nan)

    def _express_panel(self, argument: Expression) -> Expression:
        """The next [has stopped; s; width; the integral up to s], from the last one and z."""
        n, accuracy = self._n, self._accuracy
        begin, width, so_far, z = argument[1], argument[2], argument[3:-n], argument[-n:]
        end, beyond = self._express_ends(begin, graph.minimum(begin + width, 1), z)
        length = end - begin

        places, weights = legendre.leggauss(NODES)
        points = (self._along(begin + (1 + place) / 2 * length, z) for place in places)
        samples = Matrix(graph.concatenate(graph.call(self._jacobian, point) for point in points), NODES, n * n)
        mean = (weights[None] / 2 @ samples).entries
        sizes = (weights[None] / 2 @ Matrix(abs(samples.entries), NODES, n * n)).entries
        tail = abs(((NODES * weights * legendre.legvander(places, NODES - 1).T[-2:]) @ samples).entries)
        row_sums = Matrix(length * (tail[: n * n] + tail[n * n :]) - accuracy.tail * sizes, n, n) @ np.ones((n, 1))
        is_resolved = row_sums.entries <= accuracy.tail * (self._at_origin.sum(axis=1) + self._least_rate)

        # A narrow step can lie between the nodes, but it shows in the change of f.
        first, last = (graph.call(self._f, self._along(s, z)) for s in (begin, end))
        allowed = accuracy.change * self._scale_of_change(sizes, z, last) + self._noise
        is_complete = abs(length * Matrix(mean, n, n).times(z) - (last - first)) <= allowed
        is_accepted = graph.maximum(_all(is_resolved * is_complete), (length <= 0) * (beyond > end))

        integral = where(length, length * mean, 0)
        if self._switches is not None:
            jump = graph.call(self._f, self._along(beyond, z)) - last
            integral = integral + self._express_impulse(where(abs(jump) > allowed, jump, 0), end, beyond, z)
        s = where(is_accepted, beyond, begin)
        width = where(is_accepted, graph.minimum(_GROWTH * width, 1), length / 2)
        has_stopped = graph.maximum(s >= 1, width < accuracy.epsilon * (s + accuracy.epsilon))
        return graph.concatenate([has_stopped, s, width, where(is_accepted, so_far + integral, so_far)])

    def _scale_of_change(self, sizes: Expression, z: Expression, value: Expression) -> Expression:
        """The size of the terms of f along the ray, if these are the sizes of its Jacobian's entries."""
        return (Matrix(sizes, self._n, self._n) + self._at_origin).times(abs(z)) + abs(value)

    def _along(self, s: Expression, z: Expression) -> Expression:
        """The point s·z. Between its ends the ray is bent a little, so that it meets two switches one at a time."""
        if self._switches is None:
            return s * z
        bend = self._accuracy.change / 10 * np.linspace(0, 1, self._n)
        return (s + s * (1 - s) * bend) * z

    def _express_ends(self, begin: Expression, end: Expression, z: Expression) -> tuple[Expression, Expression]:
        """The two sides of a switch between `begin` and `end`, by bisection. With none, both are `end`."""
        if self._switches is None:
            return end, end
        n, branches = self._n, self._branches

        def halved(argument: Expression) -> Expression:
            low, high, first, z = argument[1], argument[2], argument[3:-n], argument[-n:]
            middle = (low + high) / 2
            is_same = _all(1 - _differs(branches(middle, z), first))
            is_done = 1 - (low < middle) * (middle < high)
            return graph.concatenate([is_done, where(is_same, middle, low), where(is_same, high, middle)])

        first = branches(begin, z)
        is_smooth = _all(1 - _differs(branches(end, z), first))
        bisection = Routine(Function.of(halved, 3 + first.size + n), _BISECTIONS, stops_early=True)
        sides = graph.call(bisection, graph.concatenate([is_smooth, where(is_smooth, end, begin), end, first, z]))
        return sides[1], sides[2]

    def _branches(self, s: Expression, z: Expression) -> Expression:
        assert self._switches is not None
        return self._switches.branches.express(self._along(s, z))

    def _express_impulse(self, jump: Expression, before: Expression, after: Expression, z: Expression) -> Expression:
        """Δf·νᵀ/(νᵀz), row by row. Several switches can mark one surface, so it takes the mean of their normals."""
        assert self._switches is not None
        n, surfaces = self._n, self._switches.surfaces
        gradients = Function.of(lambda x: derivative.jacobian(surfaces.express(x), x), n)
        normals = Matrix(gradients.express(self._along(after, z)), surfaces.size, n).or_zeros()
        speeds = normals.times(z)
        is_crossed = _differs(self._branches(before, z), self._branches(after, z)) * (abs(speeds) > 0)
        normal = normals.T.times(where(is_crossed, 1 / speeds, 0)) / graph.maximum(graph.total(is_crossed), 1)
        return graph.matmul(jump, normal, n)


def _all(truths: Expression) -> Expression:
    return graph.total(truths) >= truths.size


def _differs(first: Expression, second: Expression) -> Expression:
    """Whether two numbers differ. A NaN, from a branch that is not in use, differs from nothing."""
    return (first < second) + (second < first)
