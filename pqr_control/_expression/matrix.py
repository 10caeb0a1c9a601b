"""Matrices whose entries are formulas."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._algebra.arrays import Array
from . import graph
from .graph import Expression


@dataclass(frozen=True, eq=False)
class Matrix:
    """An expression that holds a matrix row by row, with its shape. An array may stand for the other operand."""

    entries: Expression
    rows: int
    columns: int

    __array_ufunc__ = None  # so that an array on the left leaves the operation to us

    @classmethod
    def of(cls, value: "Matrix | Array") -> "Matrix":
        if isinstance(value, Matrix):
            return value
        return cls(graph.constant(value), *value.shape)

    @classmethod
    def symmetric(cls, triangle: Expression, order: int) -> "Matrix":
        """The symmetric matrix that has this upper `triangle`."""
        places = np.zeros((order, order), int)
        rows, columns = np.triu_indices(order)
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        return cls(triangle[places.ravel()], order, order)

    @classmethod
    def stacked(cls, *parts: "Matrix | Array") -> "Matrix":
        """The matrix that has these parts one above the other."""
        matrices = [cls.of(part) for part in parts]
        entries = graph.concatenate(matrix.entries for matrix in matrices)
        return cls(entries, sum(matrix.rows for matrix in matrices), matrices[0].columns)

    @property
    def T(self) -> "Matrix":
        return self._picked(self._places.T)

    @property
    def triangle(self) -> Expression:
        """The entries on and above the diagonal, row by row."""
        return self.entries[self._places[np.triu_indices(self.rows)]]

    def __getitem__(self, which: Any) -> "Matrix":
        return self._picked(self._places[which])

    def __add__(self, other: "Matrix | Array") -> "Matrix":
        return self._with(self.entries + Matrix.of(other).entries)

    def __sub__(self, other: "Matrix | Array") -> "Matrix":
        return self._with(self.entries - Matrix.of(other).entries)

    def __rsub__(self, other: Array) -> "Matrix":
        return Matrix.of(other) - self

    def __mul__(self, factors: float | Array) -> "Matrix":
        """The product entry by entry, with the constant factors spread as NumPy would."""
        return self._with(self.entries * np.broadcast_to(factors, self._places.shape))

    def __matmul__(self, other: "Matrix | Array") -> "Matrix":
        right = Matrix.of(other)
        return Matrix(graph.matmul(self.entries, right.entries, self.rows), self.rows, right.columns)

    def __rmatmul__(self, other: Array) -> "Matrix":
        return Matrix.of(other) @ self

    def times(self, vector: Expression) -> Expression:
        if graph.is_constant(self.entries):
            return self.entries.data.reshape(self.rows, self.columns) @ vector
        return graph.matmul(self.entries, vector, self.rows)

    def solve(self, right: "Matrix | Array") -> "Matrix":
        """self⁻¹·right."""
        matrix = Matrix.of(right)
        return Matrix(graph.solve(self.entries, matrix.entries), matrix.rows, matrix.columns)

    def in_rows(self, is_kept: Expression) -> "Matrix":
        """The matrix with zeros in the rows that are not kept."""
        return self._with(graph.where(is_kept[np.repeat(np.arange(self.rows), self.columns)], self.entries, 0))

    def or_zeros(self) -> "Matrix":
        """The matrix with zeros for the entries that are not finite."""
        return self._with(graph.where(graph.apply("is_finite", self.entries), self.entries, 0))

    @property
    def _places(self) -> Array:
        return np.arange(self.rows * self.columns).reshape(self.rows, self.columns)

    def _picked(self, places: Array) -> "Matrix":
        return Matrix(self.entries[places.ravel()], *places.shape)

    def _with(self, entries: Expression) -> "Matrix":
        return Matrix(entries, self.rows, self.columns)
