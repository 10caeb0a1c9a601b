"""The starts that a law is refined for."""

from abc import abstractmethod
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array
from .savable import Savable, checked_array

# The fit sees a little more than the region, so that its edge is no worse than its middle.
_MARGIN = 1.08
# The share of the fit's starts that are drawn in towards rest, where uniform ones in many states never are.
_DRAWN_IN = 0.2
_JITTER = 0.05


@dataclass(frozen=True, eq=False)
class Region(Savable):
    """A set of starts, in deviations, over all of the design's states. Each kind is given by one array."""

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
        """How far it reaches along each state, which may be not at all."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Fresh starts, with a column for each."""

    def draw_for_fit(self, count: int, rng: np.random.Generator) -> Array:
        is_drawn_in = rng.random(count) < _DRAWN_IN
        return self.draw(count, rng) * np.where(is_drawn_in, rng.uniform(0.1, 1, count), self._margins(count, rng))

    def _margins(self, count: int, rng: np.random.Generator) -> Array:
        return np.full(count, _MARGIN)


@dataclass(frozen=True, eq=False)
class Box(Region, kind="box"):
    half_widths: Array

    @property
    def widths(self) -> Array:
        return self.half_widths

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.half_widths[:, None] * rng.uniform(-1, 1, (len(self.half_widths), count))


@dataclass(frozen=True, eq=False)
class Ellipsoid(Region, kind="ellipsoid"):
    radii: Array

    @property
    def widths(self) -> Array:
        return self.radii

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        varies = self.radii > 0
        directions = rng.standard_normal((len(self.radii), count)) * varies[:, None]
        lengths = rng.random(count) ** (1 / varies.sum())
        return self.radii[:, None] * directions * lengths / np.linalg.norm(directions, axis=0)


@dataclass(frozen=True, eq=False)
class Cloud(Region, kind="cloud"):
    """The neighbourhoods of the user's own starts."""

    starts: Array

    @property
    def widths(self) -> Array:
        return np.abs(self.starts).max(axis=1)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        chosen = self.starts[:, np.resize(rng.permutation(self.starts.shape[1]), count)]
        return chosen + _JITTER * self.widths[:, None] * rng.uniform(-1, 1, chosen.shape)

    def _margins(self, count: int, rng: np.random.Generator) -> Array:
        return rng.uniform(0.95, _MARGIN, count)
