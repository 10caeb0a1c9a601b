"""The part of the state space that an analysis searches."""

from typing import Any

import numpy as np

from .._algebra.arrays import Array
from .._problem import arguments
from .._simulation.loop import Loop


def search_radii(radius: Any, loop: Loop, with_integrators: bool) -> Array:
    """The half-widths of the search region, one for each state."""
    radii = arguments.real_vector(radius, "radius", loop.n + loop.q * with_integrators)
    if (radii <= 0).any():
        raise ValueError(f"radius must be positive, as one number or one for each state, not {radius!r}")
    return radii


def describe_radii(radii: Array) -> str:
    return f"{radii[0]:g}" if (radii == radii[0]).all() else np.array2string(radii, precision=4, threshold=8)


def unit_directions(rng: np.random.Generator, n: int, count: int) -> Array:
    directions = rng.standard_normal((n, count))
    return directions / np.linalg.norm(directions, axis=0)


def grid_points(radii: Array, states: list[int], count: int) -> Array:
    """A grid over some states with the others at zero, a column for each point and the first state fastest."""
    points = np.zeros((len(radii), count ** len(states)))
    axes = np.meshgrid(*(np.linspace(-radii[j], radii[j], count) for j in states[::-1]), indexing="ij")
    points[states[::-1]] = np.reshape(axes, (len(states), -1))
    return points
