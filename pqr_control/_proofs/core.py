"""The proof on a cube around the origin, where v̇ tends to zero and no bound on its values would do.

Every factor is written as its value at rest plus slopes times y, so that v̇ is a quadratic form with an interval matrix.
"""

from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .enclosures import Enclosure
from .equations import Equations
from .intervals import Interval, padded
from .polynomials import Cubes
from .slopes import Slopes

# The half-widths that are tried, all at once. The first stands for the origin itself.
RADII = np.ldexp(1.0, np.arange(-100, 61))


class Core(NamedTuple):
    """A cube |yⱼ| ≤ radius in which v rises along every ray, and on whose faces it is above `level`.

    v falls there wherever it is above `floor`, and from below the floor it cannot get above it.
    """

    radius: float
    level: float
    floor: float


def largest_core(equations: Equations) -> Core | None:
    cubes, n = Cubes(RADII), equations.n
    motions, weights = (stacked(factors, n) for factors in equations.factors(cubes))
    _, gradient = _gradient(equations, cubes)
    # A jump inside a cube would pass for a drift at rest, and raise the floor.
    drifts = motions.rest.magnitude
    has_no_jump = (drifts <= 2 * drifts[:, :1] + 1e-200).all(axis=0)
    for cube in np.flatnonzero(motions.slopes.is_finite.all(axis=(0, 1)) & has_no_jump)[::-1]:
        core = _core(float(RADII[cube]), motions.of_cube(cube), weights.of_cube(cube), gradient[..., cube])
        if core is not None:
            return core
    return None


class Stack(NamedTuple):
    """The `Slopes` of a vector, with a row for each entry."""

    rest: Interval
    slopes: Interval

    def of_cube(self, cube: int) -> "Stack":
        return Stack(self.rest[..., cube], self.slopes[..., cube])


def stacked(vector: list[Enclosure], n: int) -> Stack:
    zero = Slopes(RADII, Interval(np.zeros(len(RADII))), Interval(np.zeros((n, len(RADII)))))
    entries = [zero + entry for entry in vector]

    def joined(rows: list[Interval]) -> Interval:
        return Interval([row.low for row in rows], [row.high for row in rows])

    return Stack(joined([entry.rest for entry in entries]), joined([entry.slopes for entry in entries]))


def _gradient(equations: Equations, cubes: Cubes) -> Stack:
    axes = Interval(np.eye(equations.n))
    return stacked([cubes.enclose(equations.value.derivative_along(axes[j])) for j in range(equations.n)], equations.n)


def _core(radius: float, motion: Stack, weight: Stack, gradient: Interval) -> Core | None:
    # With |y| the Euclidean norm, v̇ ≤ −decay·|y|² + drift·|y| + offset, and y·∇v ≥ growth·|y|².
    decay = _least_of_form(-(_transposed(weight.slopes) @ motion.slopes))
    growth = _least_of_form(gradient) if decay > 0 else 0.0
    if not growth > 0:
        return None
    # Integrating y·∇v along a ray halves its bounds.
    level = float((Interval(growth) * radius * radius / 2).low)
    if not (motion.rest.magnitude.any() or weight.rest.magnitude.any()):
        return Core(radius, level, 0.0)

    at_rest, weight_at_rest = motion.rest.magnitude, weight.rest.magnitude
    drift = padded((at_rest @ weight.slopes.magnitude + weight_at_rest @ motion.slopes.magnitude).sum())
    offset = padded(at_rest @ weight_at_rest)
    blur = padded(drift / decay + np.sqrt(offset / decay))  # Beyond this |y|, v falls.
    floor = padded(gradient.magnitude.sum() * blur * blur / 2)
    if weight_at_rest.any():  # In discrete time, a step from within the blur may add this much.
        floor = padded(floor + drift * blur + offset)
    # The step from the origin itself must stay in the cube too.
    is_within = floor < level and (not weight_at_rest.any() or at_rest.max() < radius)
    return Core(radius, level, float(floor)) if is_within else None


def _least_of_form(matrix: Interval) -> float:
    """A lower bound on yᵀMy/yᵀy for every M in the intervals, which is positive only if that could be shown."""
    middle = matrix.middle
    if not np.isfinite(middle).all():
        return 0.0
    strengths, axes = np.linalg.eigh(middle / 2 + middle.T / 2)
    if not strengths[0] > 0:
        return 0.0
    # The symmetric part is least·I + FFᵀ + a remainder, whose norm is at most its largest row sum.
    factor = Interval(axes * np.sqrt(strengths - strengths[0]))
    remainder = (matrix + _transposed(matrix)) / 2 - strengths[0] * np.eye(len(axes)) - factor @ _transposed(factor)
    return float((Interval(strengths[0]) - padded(remainder.magnitude.sum(axis=1).max())).low)


def _transposed(matrix: Interval) -> Interval:
    return Interval(matrix.low.T, matrix.high.T)


def worst_direction(equations: Equations) -> Array:
    """A guess at the y along which v falls least near the origin."""
    motion, weight = (stacked(factors, equations.n).of_cube(0) for factors in equations.factors(Cubes(RADII)))
    form = np.nan_to_num(weight.slopes.middle.T @ motion.slopes.middle)
    return np.linalg.eigh(form + form.T)[1][:, -1]
