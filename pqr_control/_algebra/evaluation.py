"""Fast evaluation of a series of packed forms."""

from typing import NamedTuple

import numpy as np

from .._runtime.locks import cached_property
from . import monomials
from .arrays import Array, Series, chunks
from .monomials import count

# At a point, with fewer monomials than this, listing them all beats the extra calls of two halves.
_FEW_MONOMIALS = 1500
# A call of NumPy costs about as much as listing this many values of monomials.
_ENTRIES_PER_CALL = 2000
# From this many columns, NumPy multiplies rows by a row faster than it gathers them.
_LONG_ROWS = 400
# A batch is taken in chunks whose tables have this many entries, so that they stay in the cache.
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
        self._n, self._degree = n, degree

    def __len__(self) -> int:
        return self.starts[-1]

    def span(self, lowest: int, highest: int) -> slice:
        """The slice that holds the monomials of these degrees."""
        return slice(self.starts[lowest], self.starts[highest + 1])

    def __call__(self, z: Array) -> Array:
        if z.ndim == 2 and self._degree > 1 and z.shape[1] >= _LONG_ROWS:
            return self._block_by_block(z)
        values = z.take(self._largest, axis=0)
        values[0] = 1.0
        for span, parents in self._parents:
            part = values[span]
            part *= values.take(parents, axis=0)
        return values

    def _block_by_block(self, z: Array) -> Array:
        """The monomials, computed block by block. That takes more calls than gathering, but writes each only once."""
        values = np.empty((len(self), z.shape[1]), z.dtype)
        values[0] = 1.0
        values[self.span(1, 1)] = z
        for variable, parents, block in self._blocks:
            np.multiply(values[parents], z[variable], out=values[block])
        return values

    @cached_property
    def _blocks(self) -> list[tuple[int, slice, slice]]:
        """From degree 2 on: each block's variable, where its parents are, and where it is."""
        blocks = []
        for d in range(2, self._degree + 1):
            lower, start = self.starts[d - 1], self.starts[d]
            for variable, place, length in monomials.blocks(self._n, d):
                blocks.append((variable, slice(lower, lower + length), slice(start + place.start, start + place.stop)))
        return blocks


class _WholeSeries:
    """A series as one matrix, times the list of all its monomials."""

    def __init__(self, series: Series, n: int) -> None:
        self._monomials = _MonomialList(n, max(series))
        self.width = len(self._monomials)
        self._matrix = np.zeros((_count_rows(series), self.width))
        for degree, part in series.items():
            self._matrix[:, self._monomials.span(degree, degree)] = part

    def __call__(self, z: Array) -> Array:
        return self._matrix.dot(self._monomials(z))


class _CoefficientBlock(NamedTuple):
    """The coefficients of one degree in the first half of the variables, laid out to contract the longer side."""

    matrix: Array
    first_is_longer: bool
    first: slice
    second: slice


class _HalvedSeries:
    """A series as a bilinear form in the monomials of the two halves of its variables.

    Those are far fewer than its own, and matrix products do the rest.
    """

    def __init__(self, series: Series, n: int) -> None:
        lowest, highest = min(series), max(series)
        self._rows, self._half = _count_rows(series), n // 2
        self._first, self._second = _MonomialList(self._half, highest), _MonomialList(n - self._half, highest)
        self._blocks = [self._block(series, n, a, max(lowest - a, 0), highest - a) for a in range(highest + 1)]
        self.width = max(len(self._first) + len(self._second), *(len(block.matrix) for block in self._blocks))

    def _block(self, series: Series, n: int, a: int, lowest: int, highest: int) -> _CoefficientBlock:
        """The terms of degree a in the first half, and of degrees `lowest` to `highest` in the second."""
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
            return _CoefficientBlock(block.reshape(-1, first_length), True, first, second)
        return _CoefficientBlock(
            np.ascontiguousarray(block.swapaxes(1, 2)).reshape(-1, second_length), False, first, second
        )

    def __call__(self, z: Array) -> Array:
        firsts, seconds = self._first(z[: self._half]), self._second(z[self._half :])
        total = np.zeros((self._rows, *z.shape[1:]))
        for matrix, first_is_longer, first, second in self._blocks:
            long, short = (firsts[first], seconds[second]) if first_is_longer else (seconds[second], firsts[first])
            partial = matrix.dot(long).reshape(self._rows, *short.shape)
            total += partial.dot(short) if z.ndim == 1 else np.einsum("ijk,jk->ik", partial, short)
        return total


class Evaluator:
    """Evaluates a non-empty series at a point (n,) or a batch (n, k), in whichever form is quicker for that k."""

    def __init__(self, series: Series, n: int) -> None:
        self._series, self._n = series, n
        self._halved_from = _columns_worth_halving(n, max(series), _count_rows(series))
        self._at_point = self._form_for(1)

    def __call__(self, z: Array) -> Array:
        if z.ndim == 1:
            return self._at_point(z)
        form = self._form_for(z.shape[1])
        columns_at_once = max(_BATCH_ENTRIES // form.width, 8)
        if z.shape[1] <= columns_at_once:
            return form(z)
        return np.hstack([form(z[:, part]) for part in chunks(z.shape[1], columns_at_once)])

    def _form_for(self, columns: int) -> _WholeSeries | _HalvedSeries:
        return self._halved if columns >= self._halved_from else self._whole

    @cached_property
    def _whole(self) -> _WholeSeries:
        return _WholeSeries(self._series, self._n)

    @cached_property
    def _halved(self) -> _HalvedSeries:
        return _HalvedSeries(self._series, self._n)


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


def _columns_worth_halving(n: int, highest: int, rows: int) -> float:
    """The width of a batch from which two halves spare more work than their further calls cost."""
    if not _is_small(n, highest):
        return 0
    if highest < 2 or n < 2:
        return np.inf
    first, second = n // 2, n - n // 2
    listed = count(first + 1, highest) + count(second + 1, highest)
    partial_sums = rows * sum(min(count(first, a), count(second + 1, highest - a)) for a in range(highest + 1))
    spared = count(n + 1, highest) - listed - partial_sums
    if spared <= 0:
        return np.inf
    further_calls = 8 * (highest + 1)
    return further_calls * _ENTRIES_PER_CALL / spared


def _count_rows(series: Series) -> int:
    return len(series[min(series)])
