"""The boxes that cover the space outside the cube of the local certificate."""

from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array

# No side may get this much longer than another, since a guess at which side matters can be wrong.
_MOST_ELONGATION = 32


class Cells(NamedTuple):
    """Boxes, a column each. They come from halving powers of two, so their faces are exact and they leave no gaps."""

    centres: Array
    half_widths: Array
    levels: Array  # Below its level, a box is proved to hold no failure.
    split_scores: Array  # a guess at how much each side adds to the slack of the bounds

    @classmethod
    def shell(cls, n: int, radius: float, level: float) -> "Cells":
        """The space between a cube and the one twice its size, as a slab for each face."""
        earlier, same = np.triu(np.ones((n, n)), 1), np.eye(n)
        centres = 1.5 * radius * np.hstack([same, -same])
        half_widths = radius * np.tile(2 - earlier - 1.5 * same, 2)
        return cls(centres, half_widths, np.full(2 * n, level), half_widths)

    @classmethod
    def joined(cls, parts: "list[Cells]") -> "Cells":
        return cls(*(np.concatenate(field, axis=-1) for field in zip(*parts)))

    @property
    def number(self) -> int:
        return len(self.levels)

    @property
    def relative_sizes(self) -> Array:
        return self.half_widths.max(axis=0) / np.abs(self.centres).max(axis=0)

    def select(self, which: Array | slice) -> "Cells":
        return Cells(*(np.ascontiguousarray(field[..., which]) for field in self))

    def halved(self) -> "Cells":
        may_be_cut = self.half_widths * _MOST_ELONGATION > self.half_widths.max(axis=0)
        is_cut = np.arange(len(self.centres))[:, None] == np.where(may_be_cut, self.split_scores, -1).argmax(axis=0)
        half_widths = np.where(is_cut, self.half_widths / 2, self.half_widths)
        split_scores = np.where(is_cut, self.split_scores / 4, self.split_scores)
        shifts = half_widths * is_cut
        return Cells.joined(
            [Cells(self.centres + sign * shifts, half_widths, self.levels, split_scores) for sign in (-1, 1)]
        )
