"""Fast evaluation of a series of packed forms."""

from typing import NamedTuple

import numpy as np

from . import monomials
from .arrays import Array, Series, chunks
from .monomials import count

# With fewer monomials than this, listing them all beats the extra calls of two halves.
_FEW_MONOMIALS = 1500
_BATCH_ENTRIES = 2**17


class _MonomialList:
    """The values of all monomials up to a degree, lowest degree first.

    Each monomial is its largest variable times its parent, a monomial of the degree below.
    """

    def __init__(self, n: int, degree: int) -> None:
        self.starts = np.cumsum([0, *(count(n, d) for d in range(degree + 1))]).tolist()
        self._parents: list[tuple[slice, Array]] = []
        largest = [np.zeros(1, np.intp)]
        for d in range(1, degree + 1):
            block_starts = monomials.block_starts(n, d)
            largest.append(np.repeat(np.arange(n), np.diff(block_starts)))
            if d > 1:
                place_in_block = np.arange(count(n, d)) - block_starts[largest[-1]]
                self._parents.append((self.span(d, d), self.starts[d - 1] + place_in_block))
        self._largest = np.concatenate(largest)

    def __len__(self) -> int:
        return self.starts[-1]

    def span(self, lowest: int, highest: int) -> slice:
        """Where the monomials of these degrees are."""
        return slice(self.starts[lowest], self.starts[highest + 1])

    def __call__(self, z: Array) -> Array:
        values = z.take(self._largest, axis=0)
        values[0] = 1.0
        for span, parents in self._parents:
            part = values[span]
            part *= values.take(parents, axis=0)
        return values


class _Block(NamedTuple):
    """The coefficients of one degree in the first half of the variables, laid out to contract the longer side."""

    matrix: Array
    first_is_longer: bool
    first: slice
    second: slice


class Evaluator:
    """Evaluates a non-empty series at a point (n,) or a batch (n, k).

    A large series is a bilinear form in the monomials of the two halves of its variables. Those are far
    fewer than its own, and matrix products do the rest.
    """

    def __init__(self, series: Series, n: int) -> None:
        lowest, highest = min(series), max(series)
        self._rows = len(series[lowest])
        self._half = n if _is_small(n, highest) else n // 2
        self._first = _MonomialList(self._half, highest)
        if self._half == n:
            self._second = None
            self._matrix = np.zeros((self._rows, len(self._first)))
            for degree, part in series.items():
                self._matrix[:, self._first.span(degree, degree)] = part
            self._width = len(self._first)
            return
        self._second = _MonomialList(n - self._half, highest)
        self._blocks = [self._block(series, n, a, max(lowest - a, 0), highest - a) for a in range(highest + 1)]
        self._width = max(len(self._second), *(len(block.matrix) for block in self._blocks))

    def _block(self, series: Series, n: int, a: int, lowest: int, highest: int) -> _Block:
        """The terms of degree a in the first half, and of degrees `lowest` to `highest` in the second."""
        assert self._second is not None
        first, second = self._first.span(a, a), self._second.span(lowest, highest)
        first_length, second_length = first.stop - first.start, second.stop - second.start
        block = np.zeros((self._rows, second_length, first_length))
        for b in range(lowest, highest + 1):
            if a + b not in series:
                continue
            # The monomials that share their factors from the second half are contiguous, and start here.
            places = np.zeros(count(n - self._half, b), np.intp)
            for position, variable in enumerate(monomials.variables(n - self._half, b), start=a + 1):
                places += monomials.block_starts(n, position)[variable + self._half]
            start = self._second.starts[b] - second.start
            block[:, start : start + len(places)] = series[a + b][:, places[:, None] + np.arange(first_length)]
        if first_length >= second_length:
            return _Block(block.reshape(-1, first_length), True, first, second)
        return _Block(np.ascontiguousarray(block.swapaxes(1, 2)).reshape(-1, second_length), False, first, second)

    def __call__(self, z: Array) -> Array:
        if z.ndim == 2:
            columns_at_once = max(_BATCH_ENTRIES // self._width, 8)
            if z.shape[1] > columns_at_once:
                return np.hstack([self(z[:, part]) for part in chunks(z.shape[1], columns_at_once)])
        if self._second is None:
            return self._matrix.dot(self._first(z))
        firsts, seconds = self._first(z[: self._half]), self._second(z[self._half :])
        total = np.zeros((self._rows, *z.shape[1:]))
        for matrix, first_is_longer, first, second in self._blocks:
            long, short = (firsts[first], seconds[second]) if first_is_longer else (seconds[second], firsts[first])
            partial = matrix.dot(long).reshape(self._rows, *short.shape)
            total += partial.dot(short) if z.ndim == 1 else np.einsum("ijk,jk->ik", partial, short)
        return total


class PartsEvaluator:
    """Evaluates each degree of a series on its own, and stacks the results."""

    def __init__(self, series: Series, n: int) -> None:
        if not _is_small(n, max(series)):
            self._evaluators = [Evaluator({degree: part}, n) for degree, part in series.items()]
            return
        # Give each part rows of its own in one taller series, so that the monomials are listed once.
        total_rows = sum(len(part) for part in series.values())
        taller, first_row = {}, 0
        for degree, part in series.items():
            taller[degree] = np.zeros((total_rows, part.shape[1]))
            taller[degree][first_row : first_row + len(part)] = part
            first_row += len(part)
        self._evaluators = [Evaluator(taller, n)]

    def __call__(self, z: Array) -> Array:
        if len(self._evaluators) == 1:
            return self._evaluators[0](z)
        return np.concatenate([evaluate(z) for evaluate in self._evaluators])


def _is_small(n: int, highest: int) -> bool:
    return highest < 2 or n < 2 or count(n + 1, highest) < _FEW_MONOMIALS
