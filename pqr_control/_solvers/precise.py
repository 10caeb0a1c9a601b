"""Matrix sums and products with some seven or fourteen digits more than double precision, on any machine.

A product is split so that BLAS computes its leading part with no rounding at all (Ozaki's scheme).
"""

from dataclasses import dataclass

import numpy as np

from .._algebra.arrays import Array


@dataclass(frozen=True)
class Precise:
    """The matrix high + low, where `low` holds the digits that a rounded sum would lose."""

    high: Array
    low: Array

    @classmethod
    def of(cls, matrix: Array) -> "Precise":
        return cls(matrix, np.zeros(matrix.shape))

    @property
    def T(self) -> "Precise":
        return Precise(self.high.T, self.low.T)

    def rounded(self) -> Array:
        return self.high + self.low

    def __getitem__(self, rows: slice) -> "Precise":
        return Precise(self.high[rows], self.low[rows])

    def __neg__(self) -> "Precise":
        return Precise(-self.high, -self.low)

    def __add__(self, other: "Precise") -> "Precise":
        # Knuth's two-sum recovers the rounding error of an addition exactly.
        total = self.high + other.high
        from_other = total - self.high
        lost = (self.high - (total - from_other)) + (other.high - from_other)
        return Precise(total, lost + self.low + other.low)

    def __matmul__(self, other: "Precise") -> "Precise":
        return self.times(other, splits=2)

    def times(self, other: "Precise", splits: int) -> "Precise":
        """The matrix product. Each split gains about seven digits, and more than doubles the work."""
        left, right = _leading_bits(self.high), _leading_bits(other.high.T).T
        left_remainder, right_remainder = Precise(self.high - left, self.low), Precise(other.high - right, other.low)
        if splits == 1:
            return Precise(left @ right, left @ right_remainder.rounded() + left_remainder.rounded() @ other.rounded())
        remainder = Precise.of(left).times(right_remainder, splits - 1) + left_remainder.times(other, splits - 1)
        total = Precise.of(left @ right) + remainder
        return Precise.of(total.high) + Precise.of(total.low)  # After a cancellation, `low` may be the larger.


def _leading_bits(matrix: Array) -> Array:
    """Round each row to so few bits that its dot product with another such row is exact."""
    dropped_bits = (55 + matrix.shape[1].bit_length()) // 2
    exponents = np.frexp(np.abs(matrix).max(axis=1, keepdims=True))[1]
    shift = np.ldexp(1.0, exponents + dropped_bits)
    return (matrix + shift) - shift
