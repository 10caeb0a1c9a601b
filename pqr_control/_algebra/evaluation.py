"""Fast evaluation of a series of packed forms."""

import numpy as np

from . import monomials
from .arrays import Array, Series, chunks
from .monomials import count

# With fewer monomials than this, listing them all beats the extra calls of two halves.
_FEW_MONOMIALS = 1500
_BATCH_ENTRIES = 2**18


class _MonomialList:
    """The values of all monomials up to a degree, lowest degree first."""

    def __init__(self, n: int, degree: int) -> None:
        self.starts = np.cumsum([0, *(count(n, d) for d in range(degree + 1))]).tolist()
        self._steps, largest = [], [np.zeros(1, np.intp)]
        for d in range(1, degree + 1):
            starts = monomials.block_starts(n, d)
            largest.append(np.repeat(np.arange(n), np.diff(starts)))
            if d > 1:
                parents = np.arange(count(n, d)) - starts[largest[-1]] + self.starts[d - 1]
                self._steps.append((self.span(d, d), parents))
        self._largest = np.concatenate(largest)

    def span(self, lowest: int, highest: int) -> slice:
        return slice(self.starts[lowest], self.starts[highest + 1])

    def __call__(self, z: Array) -> Array:
        values = z.take(self._largest, axis=0)
        values[0] = 1.0
        for span, parents in self._steps:
            part = values[span]
            part *= values.take(parents, axis=0)
        return values


class Evaluator:
    """Evaluates a non-empty series at a point (n,) or a batch (n, k).

    A large series is a bilinear form in the monomials of the two halves of its variables. Those are far
    fewer than its own, and matrix products do the rest.
    """

    def __init__(self, series: Series, n: int) -> None:
        lowest, highest = min(series), max(series)
        self._rows = len(series[lowest])
        self._half = n if highest < 2 or n < 2 or count(n + 1, highest) < _FEW_MONOMIALS else n // 2
        self._first = _MonomialList(self._half, highest)
        if self._half == n:
            self._second = None
            self._matrix = np.zeros((self._rows, self._first.starts[-1]))
            for d, part in series.items():
                self._matrix[:, self._first.span(d, d)] = part
            self._width = self._matrix.shape[1]
            return
        self._second = _MonomialList(n - self._half, highest)
        self._blocks = [self._block(series, n, a, max(lowest - a, 0), highest - a) for a in range(highest + 1)]
        self._width = max(self._second.starts[-1], *(len(block[0]) for block in self._blocks))

    def _block(self, series: Series, n: int, a: int, lowest: int, highest: int) -> tuple[Array, bool, slice, slice]:
        """The coefficients of degree a in the first half, as a matrix that contracts the longer side."""
        assert self._second is not None
        first, second = self._first.span(a, a), self._second.span(lowest, highest)
        block = np.zeros((self._rows, second.stop - second.start, first.stop - first.start))
        for b in range(lowest, highest + 1):
            if a + b in series:
                places = np.zeros(count(n - self._half, b), np.intp)
                for position, variable in enumerate(monomials.variables(n - self._half, b), start=a + 1):
                    places += monomials.block_starts(n, position)[variable + self._half]
                start = self._second.starts[b] - second.start
                block[:, start : start + len(places)] = series[a + b][:, places[:, None] + np.arange(block.shape[2])]
        if block.shape[2] >= block.shape[1]:
            return block.reshape(-1, block.shape[2]), True, first, second
        return np.ascontiguousarray(block.swapaxes(1, 2)).reshape(-1, block.shape[1]), False, first, second

    def __call__(self, z: Array) -> Array:
        if z.ndim == 2 and z.shape[1] > (step := max(_BATCH_ENTRIES // self._width, 8)):
            return np.hstack([self(z[:, part]) for part in chunks(z.shape[1], step)])
        if self._second is None:
            return self._matrix.dot(self._first(z))
        firsts, seconds = self._first(z[: self._half]), self._second(z[self._half :])
        total = np.zeros((self._rows, *z.shape[1:]))
        for matrix, first_is_longer, first, second in self._blocks:
            long, short = (firsts[first], seconds[second]) if first_is_longer else (seconds[second], firsts[first])
            partial = matrix.dot(long).reshape(self._rows, *short.shape)
            total += partial.dot(short) if z.ndim == 1 else np.einsum("ijk,jk->ik", partial, short)
        return total
