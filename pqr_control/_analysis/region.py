"""The part of the state space that an analysis searches."""

from typing import Any

import control
import numpy as np

from .._algebra.arrays import Array
from .._problem import arguments
from .._runtime.memory import require_room

# More starts or rays than this would take days.
MOST_SAMPLES = 10**7


def search_radii(radius: Any, length: int) -> Array:
    """The half-axes of an ellipsoid, one for each state."""
    radii = arguments.real_vector(radius, "radius", length)
    if (radii <= 0).any():
        raise ValueError(f"radius must be positive, as one number or one for each state, not {radius!r}")
    return radii


def box_widths(box: Any, length: int) -> Array:
    """The half-widths of a box. One of zero keeps that state at the operating point."""
    if np.ndim(arguments.real_array(box, "box")) == 2 and np.size(box) == 2 * length:
        raise control.ControlDimension("box is a half-width for each state about the operating point, not two corners")
    widths = arguments.real_vector(box, "box", length)
    if (widths < 0).any() or not widths.any():
        raise ValueError(f"box must hold half-widths, none negative and not all zero, not {box!r}")
    return widths


def sample_count(samples: Any, size: int) -> int:
    """The argument `samples`, for points with this many entries."""
    count = arguments.positive_integer(samples, "samples")
    if count > MOST_SAMPLES:
        raise ValueError(f"samples must be at most {MOST_SAMPLES}, not {count}")
    require_room(count * (64 * size + 400), f"samples={count}", "Ask for fewer samples")
    return count


def describe_radii(radii: Array) -> str:
    if (radii == radii[0]).all():
        return f"{radii[0]:g}"
    return np.array2string(radii, precision=4, threshold=8)


def unit_directions(rng: np.random.Generator, n: int, count: int) -> Array:
    directions = rng.standard_normal((n, count))
    return directions / np.linalg.norm(directions, axis=0)


def grid_points(radii: Array, states: list[int], count: int) -> Array:
    """A grid over some states with the others at zero, a column for each point and the first state fastest."""
    points = np.zeros((len(radii), count ** len(states)))
    axes = np.meshgrid(*(np.linspace(-radii[j], radii[j], count) for j in states[::-1]), indexing="ij")
    points[states[::-1]] = np.reshape(axes, (len(states), -1))
    return points


def random_points(rng: np.random.Generator, widths: Array, states: list[int], count: int, in_box: bool) -> Array:
    """Uniform in a box or an ellipsoid over some states, with the others at zero."""
    points = np.zeros((len(widths), count))
    if in_box:
        points[states] = rng.uniform(-1, 1, (count, len(states))).T
    else:
        points[states] = unit_directions(rng, len(states), count) * rng.random(count) ** (1 / len(states))
    return points * widths[:, None]
