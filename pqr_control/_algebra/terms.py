"""Polynomial maps kept as the monomials that are present."""

from array import array
from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._runtime.locks import cached_property
from . import monomials
from .arrays import Array, Series, chunks, unique_rows

# A matrix of at most this many entries multiplies faster dense, however empty it is.
_SMALL_MATRIX = 4096
_BATCH_ENTRIES = 2**20
# From this many terms, it is quicker to sort one key for each than all of their indices.
_MANY_TERMS = 5000
# Many terms are handled as packed forms if they are at least this share of all that their degree could have.
_DENSE_SHARE = 1 / 8


class Group(NamedTuple):
    """Terms of one degree: term t adds coefficients[t]·Π w[indices[t]] to output rows[t]."""

    rows: Array
    indices: Array
    coefficients: Array

    def select(self, which: Array) -> "Group":
        return Group(self.rows[which], self.indices[which], self.coefficients[which])

    def by_monomial(self, nrows: int) -> tuple[Array, scipy.sparse.csr_array]:
        """The distinct monomials, and a matrix of coefficients with a column for each."""
        distinct, columns = _distinct(self.indices)
        return distinct, scipy.sparse.csr_array((self.coefficients, (self.rows, columns)), (nrows, len(distinct)))


class Terms:
    """A polynomial map from `nvariables` numbers to `nrows`. Like terms are added, and zeros dropped."""

    def __init__(self, groups: Iterable[Group], nrows: int, nvariables: int) -> None:
        self.nrows, self.nvariables = nrows, nvariables
        by_degree: dict[int, list[Group]] = {}
        for group in groups:
            by_degree.setdefault(group.indices.shape[1], []).append(group)
        merged = {degree: _merge(by_degree[degree]) for degree in sorted(by_degree)}
        self.groups = {degree: group for degree, group in merged.items() if len(group.rows)}

    @classmethod
    def from_list(cls, terms: Iterable[tuple[int, float, Iterable[int]]], nrows: int, nvariables: int) -> "Terms":
        # Typed arrays hold a long list in a fraction of the memory that Python's own numbers would take.
        by_degree: dict[int, tuple[array[int], array[int], array[float]]] = {}
        for row, coefficient, variables in terms:
            listed = list(variables)
            if len(listed) not in by_degree:
                by_degree[len(listed)] = array("q"), array("q"), array("d")
            rows, indices, coefficients = by_degree[len(listed)]
            rows.append(row)
            indices.extend(listed)
            coefficients.append(coefficient)
        groups = (
            Group(np.asarray(rows), np.asarray(indices).reshape(len(rows), degree), np.asarray(coefficients))
            for degree, (rows, indices, coefficients) in by_degree.items()
        )
        return cls(groups, nrows, nvariables)

    @classmethod
    def from_matrix(cls, matrix: Any) -> "Terms":
        return cls([linear_group(matrix)], *matrix.shape)

    @classmethod
    def from_packed(cls, series: Series, nrows: int, nvariables: int) -> "Terms":
        """The nonzero terms of packed forms, which may be in the leading variables alone."""
        groups = []
        for degree, part in series.items():
            rows, places = np.nonzero(part)
            groups.append(Group(rows, monomials.variables(nvariables, degree).T[places], part[rows, places]))
        return cls(groups, nrows, nvariables)

    def packed(self, nvariables: int) -> Series:
        """The terms as packed forms, in the first of this many variables."""
        return {degree: self._packed_part(degree, nvariables) for degree in self.groups}

    def _packed_part(self, degree: int, nvariables: int) -> Array:
        rows, indices, coefficients = self.groups[degree]
        part = np.zeros((self.nrows, monomials.count(nvariables, degree)))
        part[rows, monomials.rank(indices.T, nvariables)] = coefficients
        return part

    def is_dense(self, degree: int) -> bool:
        """Whether there are so many nonlinear terms of this degree that packed forms handle them faster."""
        possible = self.nrows * monomials.count(self.nvariables, degree)
        present = len(self.groups[degree].rows)
        return degree > 1 and present >= _MANY_TERMS and present / possible >= _DENSE_SHARE

    @cached_property
    def dense_parts(self) -> Series:
        """The packed forms of the degrees that are dense."""
        return {degree: self._packed_part(degree, self.nvariables) for degree in self.groups if self.is_dense(degree)}

    @property
    def nterms(self) -> int:
        return sum(len(group.rows) for group in self.groups.values())

    def to_list(self) -> Iterator[tuple[int, float, list[int]]]:
        for rows, indices, coefficients in self.groups.values():
            yield from zip(rows.tolist(), coefficients.tolist(), indices.tolist())

    def of_degree(self, lowest: int, highest: float = np.inf) -> "Terms":
        return self._with_groups({d: group for d, group in self.groups.items() if lowest <= d <= highest})

    def abs(self) -> "Terms":
        """The terms with the absolute values of their coefficients. At |w| they give the scale of each row's sum."""
        return self._with_groups(
            {d: group._replace(coefficients=np.abs(group.coefficients)) for d, group in self.groups.items()}
        )

    def shift(self, point: Array) -> "Terms":
        """The map w ↦ terms(point + w)."""
        groups = []
        for degree, (rows, indices, coefficients) in self.groups.items():
            # Each factor of a term is either the deviation or the point.
            for new_degree in range(degree + 1):
                for kept in map(list, combinations(range(degree), new_degree)):
                    fixed_factors = point[np.delete(indices, kept, axis=1)]
                    groups.append(Group(rows, indices[:, kept], coefficients * fixed_factors.prod(axis=1)))
        return Terms(groups, self.nrows, self.nvariables)

    def select(self, *, rows: Array | None = None, variables: Array | None = None) -> "Terms":
        """These rows in these variables, both numbered in the order given. The other variables are set to zero."""
        rows = np.arange(self.nrows) if rows is None else rows
        variables = np.arange(self.nvariables) if variables is None else variables
        new_rows, new_variables = _places(rows, self.nrows), _places(variables, self.nvariables)
        groups = []
        for group in self.groups.values():
            moved = Group(new_rows[group.rows], new_variables[group.indices], group.coefficients)
            groups.append(moved.select((moved.rows >= 0) & (moved.indices >= 0).all(axis=1)))
        return Terms(groups, len(rows), len(variables))

    def embed(self, variables: Array, nvariables: int) -> "Terms":
        """The same map of `nvariables` variables, among which its own have the places `variables`."""
        groups = [group._replace(indices=variables[group.indices]) for group in self.groups.values()]
        return Terms(groups, self.nrows, nvariables)

    def substitute(self, matrix: Array) -> "Terms":
        """The map w ↦ terms(matrix·w), for a matrix with few entries in each row."""
        sparse, groups = scipy.sparse.csr_array(matrix), []
        for degree, (rows, indices, coefficients) in self.groups.items():
            for k in range(degree):  # Each factor in turn becomes a sum, so its term becomes several.
                sums = sparse[indices[:, k]].tocoo()
                rows, indices, coefficients = rows[sums.row], indices[sums.row], coefficients[sums.row] * sums.data
                indices[:, k] = sums.col
            groups.append(Group(rows, indices, coefficients))
        return Terms(groups, self.nrows, matrix.shape[1])

    def premultiply(self, matrix: Array) -> "Terms":
        """The map w ↦ matrix·terms(w)."""
        groups = []
        for group in self.groups.values():
            distinct, coefficients = group.by_monomial(self.nrows)
            product = matrix @ coefficients
            rows, columns = np.nonzero(product)
            groups.append(Group(rows, distinct[columns], product[rows, columns]))
        return Terms(groups, len(matrix), self.nvariables)

    def __add__(self, other: "Terms") -> "Terms":
        """The sum, with the rows and variables of `self`. `other` may have only the leading ones."""
        shared = self.groups.keys() & other.groups.keys()
        summed = Terms((terms.groups[d] for terms in (self, other) for d in shared), self.nrows, self.nvariables)
        unshared = {d: group for d, group in (self.groups | other.groups).items() if d not in shared}
        return self._with_groups(dict(sorted((unshared | summed.groups).items())))

    def _with_groups(self, groups: dict[int, Group]) -> "Terms":
        """A map of the same shape, from groups that are already sorted and merged."""
        terms = Terms.__new__(Terms)
        terms.nrows, terms.nvariables, terms.groups = self.nrows, self.nvariables, groups
        return terms

    def involves(self, first_variable: int) -> bool:
        """Whether a term of degree two or more holds this variable or a later one."""
        return any((group.indices >= first_variable).any() for d, group in self.groups.items() if d > 1)

    @property
    def variables_used(self) -> Array:
        """For each variable, whether some term holds it."""
        is_used = np.zeros(self.nvariables, bool)
        for group in self.groups.values():
            is_used[group.indices] = True
        return is_used

    def linear_part(self) -> Array:
        matrix = np.zeros((self.nrows, self.nvariables))
        if 1 in self.groups:
            rows, indices, coefficients = self.groups[1]
            matrix[rows, indices[:, 0]] = coefficients
        return matrix

    def sparse_linear_part(self) -> scipy.sparse.csr_array:
        shape = self.nrows, self.nvariables
        if 1 not in self.groups:
            return scipy.sparse.csr_array(shape)
        rows, indices, coefficients = self.groups[1]
        return scipy.sparse.csr_array((coefficients, (rows, indices[:, 0])), shape=shape)

    def sparse_jacobian(self, w: Array) -> scipy.sparse.csr_array:
        """The derivative at a point."""
        jacobian = self.sparse_linear_part()
        for degree, (rows, indices, coefficients) in self.of_degree(2).groups.items():
            for k in range(degree):  # By the product rule, each factor of a term is left out in turn.
                entries = coefficients * w[np.delete(indices, k, axis=1)].prod(axis=1)
                jacobian = jacobian + scipy.sparse.csr_array((entries, (rows, indices[:, k])), shape=jacobian.shape)
        return jacobian

    def __call__(self, w: Array) -> Array:
        """The value at a point (nvariables,) or a batch (nvariables, k)."""
        if w.ndim == 2:
            columns_at_once = max(_BATCH_ENTRIES // self._width, 1)
            if w.shape[1] > columns_at_once:
                return np.hstack([self(w[:, part]) for part in chunks(w.shape[1], columns_at_once)])
        total = np.zeros((self.nrows, *w.shape[1:]))
        for matrix, factors in self._products:
            values = w if factors is None else np.multiply.reduce(w.take(factors, axis=0))
            total += matrix @ values
        return total

    def jacobian(self, w: Array) -> Array:
        return self.derivative(w).reshape(self.nrows, self.nvariables, *w.shape[1:])

    @cached_property
    def _products(self) -> list[tuple[Any, Array | None]]:
        """For each degree, a matrix and the factors of the monomials that it multiplies."""
        products = []
        for degree, (rows, indices, coefficients) in self.groups.items():
            if degree == 1:
                factors, columns, width = None, indices[:, 0], self.nvariables
            else:
                distinct, columns = _distinct(indices)
                factors, width = np.ascontiguousarray(distinct.T), len(distinct)
            matrix = scipy.sparse.csr_array((coefficients, (rows, columns)), shape=(self.nrows, width))
            is_dense = self.nrows * width <= max(_SMALL_MATRIX, 4 * len(rows))
            products.append((matrix.toarray() if is_dense else matrix, factors))
        return products

    @cached_property
    def _width(self) -> int:
        return max([1, *(factors.size for _, factors in self._products if factors is not None)])

    @cached_property
    def derivative(self) -> "Terms":
        """The Jacobian, row by row."""
        groups = []
        for degree, (rows, indices, coefficients) in self.groups.items():
            for k in range(degree):  # By the product rule, each factor of a term is left out in turn.
                groups.append(
                    Group(rows * self.nvariables + indices[:, k], np.delete(indices, k, axis=1), coefficients)
                )
        return Terms(groups, self.nrows * self.nvariables, self.nvariables)


def kronecker_group(matrix: Any, dimensions: list[int], offsets: list[int]) -> Group:
    """The terms of matrix·(w₁ ⊗ w₂ ⊗ …), where factor k is `dimensions[k]` variables from `offsets[k]`."""
    entries = scipy.sparse.coo_array(matrix)
    indices = np.stack(np.unravel_index(entries.col, dimensions), axis=1) + offsets
    return Group(entries.row, indices, entries.data)


def linear_group(matrix: Any, offset: int = 0) -> Group:
    return kronecker_group(matrix, [matrix.shape[1]], [offset])


def _places(chosen: Array, length: int) -> Array:
    """The position of each of `length` items among the chosen ones, or −1."""
    places = np.full(length, -1)
    places[chosen] = np.arange(len(chosen))
    return places


def _merge(groups: list[Group]) -> Group:
    rows, indices, coefficients = (np.concatenate(field) for field in zip(*groups))
    keys, which = _distinct(np.column_stack([rows, np.sort(indices, axis=1)]).astype(np.intp, copy=False))
    totals = np.bincount(which, weights=coefficients, minlength=len(keys))
    return Group(keys[:, 0], keys[:, 1:], totals).select(totals != 0)


def _distinct(table: Array) -> tuple[Array, Array]:
    """`unique_rows` of a table of indices."""
    if len(table) < _MANY_TERMS:
        return unique_rows(table)
    # Each row becomes one number with a digit for each column. Where that would overflow, its rank stands in.
    keys = np.zeros(len(table), np.int64)
    for column in table.T:
        base = int(column.max()) + 1
        if (int(keys.max()) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    return table[firsts], which
