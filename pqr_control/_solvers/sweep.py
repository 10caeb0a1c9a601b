"""The triangular solve of N-way Bartels–Stewart, on packed storage.

With s the symmetric tensor of v, the equation ∇v·Tz = r reads, for each monomial α,

    (Σ_k T[α_k, α_k])·s[α] + Σ_k h[α_k, α without α_k] = r[α],    h[i, β] = Σ_{j<i} T[j, i]·s[β·z_j].

Call the sum of a monomial's variables its level. An entry needs only entries of lower levels, so each
level is solved at once, as a wavefront. Wavefront ℓ needs one h for each β, that of i = ℓ − level(β).
Wavefronts go in panels: earlier panels reach h by matrix products, and only the few wavefronts of the
same panel reach it entry by entry.
"""

from functools import partial
from math import isqrt

import numpy as np

from .._algebra import monomials
from .._algebra.arrays import Array, chunks
from .._runtime import progress
from .._runtime.threads import for_each

_CHUNK = 2**14


def panel_height(n: int) -> int:
    """Balances the work inside a panel against the passes over earlier ones."""
    return max(isqrt(n), 3)


class Sweep:
    """Solves in place, for an upper triangular T and a tensor of order d ≥ 2.

    Arrays over the monomials β of degree d − 1 are sorted by level, so those in use are contiguous.
    """

    def __init__(self, T: Array, tensor: Array, d: int) -> None:
        n = len(T)
        self.n, self.d, self.tensor, self.height = n, d, tensor, panel_height(n)
        self.poles = np.diag(T)
        self.padded = np.pad(T, self.height)

        variables = monomials.variables(n, d - 1)
        level = variables.sum(axis=0).astype(np.min_scalar_type(n * d))
        self.rank = np.argsort(level, kind="stable")
        self.place = np.empty_like(self.rank)
        self.place[self.rank] = np.arange(len(level))
        self.level_starts = np.concatenate([[0], np.cumsum(np.bincount(level))])
        self.level = level[self.rank].astype(np.intp)
        # From this wavefront on, z_i is the largest variable of β·z_i: β then stands for that monomial.
        self.leads_from = (level + variables[-1])[self.rank]
        self.pole_sums = sum(self.poles[row] for row in variables)[self.rank]  # type: ignore[index]
        self.without = monomials.without_variable(n, d - 1).take(self.rank, axis=1)
        self.starts, self.lower_starts = monomials.block_starts(n, d), monomials.block_starts(n, d - 1)
        self.unfolding: dict[int, Array] = {}  # [j, β] = s[β·z_j], for the levels of β still in use

    def run(self) -> None:
        n, starts = self.n, self.level_starts
        wavefronts = self.d * (n - 1) + 1
        for first in range(0, wavefronts, self.height):
            height = min(self.height, wavefronts - first)
            levels = range(max(first - n + 1, 0), min(first + height, len(starts) - 1))
            origin = starts[levels.start]
            # Row q holds h until wavefront first + q is solved, and s after.
            panel = np.zeros((height, starts[levels.stop] - origin), self.tensor.dtype)
            columns = {level: panel[:, starts[level] - origin : starts[level + 1] - origin] for level in levels}
            for_each(partial(self._add_earlier_panels, first), columns.items(), panel.size)
            rows = first + self.height - np.array(levels) + np.arange(height)[:, None]
            column_levels = self.level[origin : origin + panel.shape[1]] - levels.start
            parts = chunks(panel.shape[1], _CHUNK)
            for q in range(height):
                if q:
                    band = self.padded[rows[:q], rows[q]]
                    for_each(partial(_add_band, panel, band, column_levels), parts, 4 * panel.shape[1])
                for_each(partial(self._solve, first + q, panel[q], origin), parts, 4 * panel.shape[1])
            for_each(partial(self._keep, first), columns.items(), panel.size)
            progress.advance(height / wavefronts)

    def _add_earlier_panels(self, first: int, item: tuple[int, Array]) -> None:
        level, columns = item
        known, pad = first - level, self.height
        if known > 0:
            coupling = self.padded[pad : pad + known, pad + known : pad + known + len(columns)]
            np.matmul(coupling.T, self.unfolding[level][:known], out=columns)

    def _solve(self, wavefront: int, row: Array, origin: int, part: slice) -> None:
        start = max(origin + part.start, self.level_starts[max(wavefront - self.n + 1, 0)])
        parents = np.flatnonzero(self.leads_from[start : origin + part.stop] <= wavefront) + start
        largest = wavefront - self.level[parents]
        ranks = self.starts[largest] + self.rank[parents]
        others = self.without.take(parents, axis=1)
        others += self.lower_starts[largest]
        others = self.place.take(others)
        others -= origin
        own = parents - origin
        solved = self.tensor[ranks] - row[own] - row.take(others).sum(axis=0)
        solved /= self.pole_sums[parents] + self.poles[largest]
        self.tensor[ranks] = row[own] = row[others] = solved

    def _keep(self, first: int, item: tuple[int, Array]) -> None:
        level, columns = item
        start, stop = first - level, first - level + len(columns)
        if stop >= self.n:
            self.unfolding.pop(level, None)
            return
        if level not in self.unfolding:
            self.unfolding[level] = np.empty((self.n, columns.shape[1]), columns.dtype)
        self.unfolding[level][max(start, 0) : stop] = columns[max(-start, 0) :]


def _add_band(panel: Array, band: Array, column_levels: Array, part: slice) -> None:
    """Add the earlier wavefronts of this panel to the next; `band` has a column of T for each level."""
    terms = band.take(column_levels[part], axis=1, mode="clip")
    terms *= panel[: len(band), part]
    panel[len(band), part] += terms.sum(axis=0)
