"""A box cut into cells, with a record of those that are proved. Its own coordinates run from −1 to 1 in each state."""

import itertools
from typing import Any

import numpy as np

from .._algebra.arrays import Array
from .._runtime.locks import cached_property

# The grid has 2 to this power of voxels: so many bits for each state, up to the second number in all.
_BITS_PER_STATE, _MOST_BITS = 10, 22
# With more states than this, a grid is too coarse to serve as a target.
MOST_STATES_ON_A_GRID = 6
# Cells are not halved more often than this, so that their faces and their shares of a voxel are exact.
MOST_HALVINGS = 48


class Paving:
    """A binary tree of cells, each the half of its parent. The arrays have a last axis over the cells."""

    def __init__(self, n: int) -> None:
        self.n, self.count = n, 1
        self.centres, self.halvings = np.zeros((n, 1)), np.zeros((n, 1), np.int8)
        self.is_proved = np.zeros(1, bool)
        self._cut_along = np.zeros(1, np.int8)
        self._lower_half = np.zeros(1, np.int64)  # The upper half follows it. It is 0 for a cell that is whole.

    @property
    def bytes_per_cell(self) -> int:
        return 9 * self.n + 10

    @property
    def proved_share(self) -> float:
        return float(self.shares(np.flatnonzero(self.is_proved)).sum())

    def half_widths(self, cells: Array) -> Array:
        return np.ldexp(1.0, -self.halvings[:, cells].astype(np.intc))

    def depths(self, cells: Array) -> Array:
        return self.halvings[:, cells].sum(axis=0)

    def shares(self, cells: Array) -> Array:
        """The share of the box that each cell is."""
        return 0.5 ** self.depths(cells)

    def halve(self, cells: Array, axes: Array) -> Array:
        """Cut each cell across one state. Returns the halves, with the two of a cell side by side."""
        halves = self.count + np.arange(2 * len(cells))
        self._make_room(self.count + len(halves))
        parents, is_cut = np.repeat(cells, 2), np.arange(self.n)[:, None] == np.repeat(axes, 2)
        self.halvings[:, halves] = self.halvings[:, parents] + is_cut
        signs = np.tile([-1.0, 1.0], len(cells))
        self.centres[:, halves] = self.centres[:, parents] + signs * is_cut * self.half_widths(halves)
        self.count += len(halves)
        # The link comes last, so that an interrupt cannot leave half a cut.
        self._cut_along[cells] = axes
        self._lower_half[cells] = halves[::2]
        return halves

    def contains(self, points: Array) -> Array:
        """Whether each column is in a proved cell."""
        is_in_box = (np.abs(points) <= 1).all(axis=0)
        cells, going = np.zeros(points.shape[1], np.int64), np.flatnonzero(is_in_box)
        while len(going := going[self._lower_half[cells[going]] > 0]):
            here = cells[going]
            axes = self._cut_along[here]
            cells[going] = self._lower_half[here] + (points[axes, going] >= self.centres[axes, here])
        return is_in_box & self.is_proved[cells]

    def _make_room(self, count: int) -> None:
        if count <= len(self.is_proved):
            return
        more = max(count - len(self.is_proved), len(self.is_proved) // 2)
        for name in "centres", "halvings", "is_proved", "_cut_along", "_lower_half":
            field = getattr(self, name)
            setattr(self, name, np.pad(field, [(0, 0)] * (field.ndim - 1) + [(0, more)]))


class Coverage:
    """The share of each voxel of an even grid that proved cells cover. Cells do not overlap, so the shares add up."""

    def __init__(self, n: int) -> None:
        total = min(_BITS_PER_STATE * n, _MOST_BITS)
        self._bits = (total + np.arange(n)[:, None]) // n
        self._shares = np.zeros(2 ** self._bits[:, 0])

    def add(self, centres: Array, halvings: Array) -> None:
        """Count these cells in. Each is either several whole voxels along a state, or a part of one."""
        spans = 2 ** np.maximum(self._bits - halvings, 0)
        firsts = np.floor((centres + 1 - np.ldexp(1.0, -halvings.astype(np.intc))) * 2.0 ** (self._bits - 1)).astype(
            np.int64
        )
        owners, voxels = np.arange(centres.shape[1]), np.zeros(centres.shape[1], np.int64)
        for first, span, length in zip(firsts, spans, self._shares.shape):
            counts = span[owners]
            offsets = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
            voxels = np.repeat(voxels * length + first[owners], counts) + offsets
            owners = np.repeat(owners, counts)
        np.add.at(self._shares.reshape(-1), voxels, (0.5 ** np.maximum(halvings - self._bits, 0).sum(axis=0))[owners])

    def snapshot(self) -> "ProvedVoxels":
        return ProvedVoxels(self._shares == 1)


class ProvedVoxels:
    """The voxels that are wholly proved at one moment. It never changes, and is small to send to another process."""

    def __init__(self, is_proved: Array) -> None:
        self._shape, self._packed = is_proved.shape, np.packbits(is_proved)

    def hold(self, low: Array, high: Array) -> Array:
        """Whether each box, given by its corners, lies in proved voxels."""
        is_held: Any = (low >= -1).all(axis=0) & (high <= 1).all(axis=0)
        lengths = np.array(self._shape)[:, None]
        # Scaling by a power of two is exact, and the shift is done in whole numbers.
        first, last = (np.floor(end[:, is_held] * lengths).astype(np.int64) + lengths >> 1 for end in (low, high))
        ends = first, np.minimum(last + 1, lengths)
        sums, strides = self._sums.reshape(-1), np.array(self._sums.strides)[:, None] // self._sums.itemsize
        offsets = np.array(ends) * strides
        # By inclusion and exclusion, the sums at the corners give the number of proved voxels between them.
        count = np.zeros(first.shape[1], np.int64)
        for corner in itertools.product((0, 1), repeat=len(lengths)):
            count += (-1) ** corner.count(0) * sums[offsets[corner, range(len(lengths))].sum(axis=0)]
        is_held[is_held] = count == (ends[1] - ends[0]).prod(axis=0)
        return is_held

    def __getstate__(self) -> dict[str, Any]:
        return {"_shape": self._shape, "_packed": self._packed}

    @cached_property
    def _sums(self) -> Array:
        """At each corner of the grid, the number of proved voxels that are below it in every state."""
        sums = np.zeros([length + 1 for length in self._shape], np.int32)
        inner = sums[(slice(1, None),) * sums.ndim]
        np.cumsum(np.unpackbits(self._packed).reshape(self._shape), axis=-1, dtype=np.int32, out=inner)
        for axis in range(sums.ndim - 1):
            slabs = np.moveaxis(sums, axis, 0)
            for before, slab in itertools.pairwise(slabs):
                slab += before
        return sums
