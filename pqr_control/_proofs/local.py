"""The proof on a cube around the origin, where v̇ tends to zero and no bound on its values would do.

Each factor is its value at the origin plus slopes times y, so that v̇ is a quadratic form with an interval matrix.
"""

from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .enclosures import Enclosure
from .equations import Equations
from .intervals import Interval, padded
from .polynomials import Cubes
from .slopes import Slopes, least_of_form

# The half-widths that are tried, all at once. The first stands for the origin itself.
RADII = np.ldexp(1.0, np.arange(-100, 61))


class LocalCertificate(NamedTuple):
    """A cube |yⱼ| ≤ radius in which v rises along every ray, and on whose faces it is above `level`.

    v falls there wherever it is above `floor`, and from below the floor it cannot get above it.
    """

    radius: float
    level: float
    floor: float


def largest_certificate(equations: Equations) -> LocalCertificate | None:
    cubes, n = Cubes(RADII), equations.n
    dynamics, weights = (stacked(factors, n) for factors in equations.factors(cubes))
    _, gradient = _gradient(equations, cubes)
    # A jump inside a cube would pass for a drift at the origin, and raise the floor.
    drifts = dynamics.at_origin.magnitude
    has_no_jump = (drifts <= 2 * drifts[:, :1] + 1e-200).all(axis=0)
    is_usable = dynamics.slopes.is_finite.all(axis=(0, 1)) & has_no_jump
    for margin in equations.margins(cubes):
        is_usable &= margin.bounds.low > 0
    for cube in np.flatnonzero(is_usable)[::-1]:
        certificate = _certificate(
            float(RADII[cube]), dynamics.of_cube(cube), weights.of_cube(cube), gradient[..., cube]
        )
        if certificate is not None:
            return certificate
    return None


class VectorSlopes(NamedTuple):
    """The `Slopes` of a vector, with a row for each entry."""

    at_origin: Interval
    slopes: Interval

    def of_cube(self, cube: int) -> "VectorSlopes":
        return VectorSlopes(self.at_origin[..., cube], self.slopes[..., cube])


def stacked(vector: list[Enclosure], n: int) -> VectorSlopes:
    zero = Slopes(RADII, Interval(np.zeros(len(RADII))), Interval(np.zeros((n, len(RADII)))))
    entries = [zero + entry for entry in vector]

    def joined(rows: list[Interval]) -> Interval:
        return Interval([row.low for row in rows], [row.high for row in rows])

    return VectorSlopes(joined([entry.at_origin for entry in entries]), joined([entry.slopes for entry in entries]))


def _gradient(equations: Equations, cubes: Cubes) -> VectorSlopes:
    axes = Interval(np.eye(equations.n))
    return stacked([cubes.enclose(equations.value.derivative_along(axes[j])) for j in range(equations.n)], equations.n)


def _certificate(
    radius: float, dynamics: VectorSlopes, weight: VectorSlopes, gradient: Interval
) -> LocalCertificate | None:
    # With |y| the Euclidean norm, v̇ ≤ −decay·|y|² + drift·|y| + offset, and y·∇v ≥ growth·|y|².
    decay = least_of_form(-(weight.slopes.T @ dynamics.slopes))
    growth = least_of_form(gradient) if decay > 0 else 0.0
    if not growth > 0:
        return None
    # Integrating y·∇v along a ray halves its bounds.
    level = float((Interval(growth) * radius * radius / 2).low)
    if not (dynamics.at_origin.magnitude.any() or weight.at_origin.magnitude.any()):
        return LocalCertificate(radius, level, 0.0)

    dynamics_at_origin, weight_at_origin = dynamics.at_origin.magnitude, weight.at_origin.magnitude
    drift = padded((dynamics_at_origin @ weight.slopes.magnitude + weight_at_origin @ dynamics.slopes.magnitude).sum())
    offset = padded(dynamics_at_origin @ weight_at_origin)
    drift_radius = padded(drift / decay + np.sqrt(offset / decay))  # Beyond this |y|, v falls.
    floor = padded(gradient.magnitude.sum() * drift_radius * drift_radius / 2)
    if weight_at_origin.any():  # In discrete time, a step from within that radius may add this much.
        floor = padded(floor + drift * drift_radius + offset)
    # The step from the origin itself must stay in the cube too.
    is_within = floor < level and (not weight_at_origin.any() or dynamics_at_origin.max() < radius)
    return LocalCertificate(radius, level, float(floor)) if is_within else None


def worst_direction(equations: Equations) -> Array:
    """A guess at the y along which v falls least near the origin."""
    dynamics, weight = (stacked(factors, equations.n).of_cube(0) for factors in equations.factors(Cubes(RADII)))
    form = np.nan_to_num(weight.slopes.middle.T @ dynamics.slopes.middle)
    return np.linalg.eigh(form + form.T)[1][:, -1]
