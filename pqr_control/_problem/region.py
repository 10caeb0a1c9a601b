"""A region of the state space about the operating point, which an analysis samples or a law is refined for."""

from abc import abstractmethod
from dataclasses import dataclass, fields
from typing import Any, Self

import control
import numpy as np

from .._algebra.arrays import Array
from .._runtime.memory import require_room
from . import arguments
from .savable import Savable, checked_array

# More initial states or rays than this would take days.
MOST_SAMPLES = 10**7
# The fit sees a little more than the region, so that its edge is no worse than its middle.
_MARGIN = 1.08
# The share of the fit's samples that are drawn in towards the origin, where uniform ones in many states never are.
_DRAWN_IN = 0.2
_JITTER = 0.05


@dataclass(frozen=True, eq=False)
class Region(Savable):
    """A set of states, in deviations, over all of the design's states. Each kind is given by one array."""

    def to_data(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_data(cls, data: dict[str, Any], size: int) -> Self:
        [name] = (field.name for field in fields(cls))
        shape = (size, None) if cls is Cloud else (size,)
        return cls(**{name: checked_array(data[name], name, *shape)})

    @property
    @abstractmethod
    def widths(self) -> Array:
        """The region's reach along each state, which may be zero."""

    @abstractmethod
    def contains(self, points: Array) -> Array:
        """Whether each column is in the region."""

    @abstractmethod
    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Random points of the region, with a column for each."""

    def sample_for_fit(self, count: int, rng: np.random.Generator) -> Array:
        """Random points, of which some are near the origin and some a little outside the region."""
        is_drawn_in = rng.random(count) < _DRAWN_IN
        return self.sample(count, rng) * np.where(is_drawn_in, rng.uniform(0.1, 1, count), self._margins(count, rng))

    def _margins(self, count: int, rng: np.random.Generator) -> Array:
        return np.full(count, _MARGIN)


class NormBall(Region):
    """The unit ball of a norm, stretched by `widths`."""

    @abstractmethod
    def norm(self, points: Array) -> Array:
        """The distance of each column from the origin, on a scale that is 1 at the edge."""

    @abstractmethod
    def sample_over(self, states: list[int], count: int, rng: np.random.Generator) -> Array:
        """Uniform points of the slice in which only these states vary."""

    def contains(self, points: Array) -> Array:
        return self.norm(points) <= 1

    @np.errstate(all="ignore")
    def _scaled(self, points: Array) -> Array:
        return np.where(points == 0, 0, points / self.widths[:, None])


@dataclass(frozen=True, eq=False)
class Box(NormBall, kind="box"):
    half_widths: Array

    @classmethod
    def from_argument(cls, box: Any, length: int, padding: int = 0) -> Self:
        """The user's `box` for `length` states. So many further states, like any of width zero, stay at zero."""
        if np.ndim(arguments.real_array(box, "box")) == 2 and np.size(box) == 2 * length:
            raise control.ControlDimension(
                "box is a half-width for each state about the operating point, not two corners"
            )
        widths = arguments.real_vector(box, "box", length)
        if (widths < 0).any() or not widths.any():
            raise ValueError(f"box must hold half-widths, none negative and not all zero, not {box!r}")
        return cls(np.pad(widths, (0, padding)))

    @property
    def widths(self) -> Array:
        return self.half_widths

    def norm(self, points: Array) -> Array:
        return np.abs(self._scaled(points)).max(axis=0)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.half_widths[:, None] * rng.uniform(-1, 1, (len(self.half_widths), count))

    def sample_over(self, states: list[int], count: int, rng: np.random.Generator) -> Array:
        points = np.zeros((len(self.half_widths), count))
        points[states] = self.half_widths[states, None] * rng.uniform(-1, 1, (count, len(states))).T
        return points


@dataclass(frozen=True, eq=False)
class Ellipsoid(NormBall, kind="ellipsoid"):
    radii: Array

    @classmethod
    def from_argument(cls, radius: Any, length: int, padding: int = 0) -> Self:
        """The user's `radius` for `length` states. So many further states stay at zero."""
        radii = arguments.real_vector(radius, "radius", length)
        if (radii <= 0).any():
            raise ValueError(f"radius must be positive, as one number or one for each state, not {radius!r}")
        return cls(np.pad(radii, (0, padding)))

    @property
    def widths(self) -> Array:
        return self.radii

    def norm(self, points: Array) -> Array:
        return np.linalg.norm(self._scaled(points), axis=0)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        varies = self.radii > 0
        directions = rng.standard_normal((len(self.radii), count)) * varies[:, None]
        lengths = rng.random(count) ** (1 / varies.sum())
        return self.radii[:, None] * directions * lengths / np.linalg.norm(directions, axis=0)

    def sample_over(self, states: list[int], count: int, rng: np.random.Generator) -> Array:
        points = np.zeros((len(self.radii), count))
        points[states] = Ellipsoid(self.radii[states]).sample(count, rng)
        return points


@dataclass(frozen=True, eq=False)
class Cloud(Region, kind="cloud"):
    """Small boxes around the user's own initial states."""

    starts: Array

    @property
    def widths(self) -> Array:
        return np.abs(self.starts).max(axis=1)

    def contains(self, points: Array) -> Array:
        around_one = Box(_JITTER * self.widths)
        return np.any([around_one.contains(points - start[:, None]) for start in self.starts.T], axis=0)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        chosen = self.starts[:, np.resize(rng.permutation(self.starts.shape[1]), count)]
        return chosen + Box(_JITTER * self.widths).sample(count, rng)

    def _margins(self, count: int, rng: np.random.Generator) -> Array:
        return rng.uniform(0.95, _MARGIN, count)


def sample_count(samples: Any, size: int) -> int:
    """The argument `samples`, for points with this many entries."""
    count = arguments.positive_integer(samples, "samples")
    if count > MOST_SAMPLES:
        raise ValueError(f"samples must be at most {MOST_SAMPLES}, not {count}")
    require_room(count * (64 * size + 400), f"samples={count}", "Ask for fewer samples")
    return count


def describe_widths(widths: Array) -> str:
    if (widths == widths[0]).all():
        return f"{widths[0]:g}"
    return np.array2string(widths, precision=4, threshold=8)


def unit_directions(rng: np.random.Generator, n: int, count: int) -> Array:
    """Random unit vectors, with a column for each."""
    directions = rng.standard_normal((n, count))
    return directions / np.linalg.norm(directions, axis=0)


def grid_points(widths: Array, states: list[int], count: int) -> Array:
    """A grid over some states with the others at zero, a column for each point and the first state fastest."""
    points = np.zeros((len(widths), count ** len(states)))
    axes = np.meshgrid(*(np.linspace(-widths[j], widths[j], count) for j in states[::-1]), indexing="ij")
    points[states[::-1]] = np.reshape(axes, (len(states), -1))
    return points
