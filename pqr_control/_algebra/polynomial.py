"""The polynomial that a design returns."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.memory import require_memory
from .._runtime.scalars import plain_number
from . import forms, monomials
from .arrays import Array
from .formula import Term, equations, formula, preformatted
from .monomials import count
from .series import LowRankValue, MappedSeries

# A formula is worked out in as many leading variables as give this many monomials.
_PRINTED_MONOMIALS = 2000
_ROUNDING = 2e-13


class Polynomial:
    """A polynomial in the state, as `pqr` returns it for the feedback law and the value function.

    It is immutable, and is not built directly. Call it on a point, of shape (n,), or on a batch, of
    shape (n, k). The law gives an array of shape (m,) or (m, k); the value function gives a float or an
    array of shape (k,).

    See Also
    --------
    to_sympy : The same polynomial as SymPy expressions.

    Examples
    --------
    >>> from pqr_control import pqr
    >>> law = pqr([[0]], [[1]], 1, 1, nonlinear={3: [[1]]}, degree=5).law
    >>> print(law)
    u[0] = -x[0] - x[0]^3 - 0.5 x[0]^5
    >>> law([2.0])
    array([-26.])
    """

    _series: MappedSeries
    _variables: tuple[str, ...]
    _outputs: tuple[str, ...] | str

    def __init__(self) -> None:
        raise TypeError("a Polynomial comes from a design, as ctrl.law or ctrl.value")

    @property
    def degree(self) -> int:
        """The highest degree that has a part."""
        return max(self._series.degrees, default=0)

    def __call__(self, x: ArrayLike) -> Any:
        """Evaluate at a point or a batch."""
        values = self._series(as_points(x, len(self._variables)))
        if not self._is_scalar:
            return values
        return float(values[0]) if values.ndim == 1 else values[0]

    def jacobian(self, x: ArrayLike) -> Array:
        """The exact derivative.

        Parameters
        ----------
        x : array_like
            A point (n,) or a batch (n, k).

        Returns
        -------
        ndarray
            Of shape (m, n) for the law and (n,) for the value function. A batch adds a last axis.
        """
        jacobian = self._series.jacobian(as_points(x, len(self._variables)))
        return jacobian[0] if self._is_scalar else jacobian

    def part(self, degree: int) -> "Polynomial":
        """The homogeneous part of one degree.

        Parameters
        ----------
        degree : int
            The degree of the part.

        Returns
        -------
        Polynomial
            Zero where there is no such part.
        """
        degree = as_degree(degree, 0)
        return labelled(self._series.between(degree, degree), self._variables, self._outputs)

    def kron(self, degree: int, *, max_memory: float | None = None) -> Array:
        """The symmetric coefficients of x ⊗ … ⊗ x in one part.

        Parameters
        ----------
        degree : int
            The degree d of the part.
        max_memory : float, optional
            The bytes that it may use. The default is the memory available.

        Returns
        -------
        ndarray
            Of shape (m, n**d) for the law and (n**d,) for the value function.

        Raises
        ------
        MemoryError
            If the result would not fit.
        """
        degree, n = as_degree(degree, 0), len(self._variables)
        require_kronecker_memory(self._series.nrows, n, degree, max_memory)
        coefficients = forms.to_kronecker(self._series.packed(degree, n), n, degree)
        return coefficients[0] if self._is_scalar else coefficients

    def __str__(self) -> str:
        names = [self._outputs] if isinstance(self._outputs, str) else self._outputs
        lines = (f"{name} = {formula(self._terms(row), self._variables)}" for row, name in enumerate(names))
        return equations(lines, len(names))

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return preformatted(str(self))

    @property
    def _is_scalar(self) -> bool:
        return isinstance(self._outputs, str)

    def _terms(self, row: int) -> Iterator[Term]:
        """The terms to print for one output."""
        n = len(self._variables)
        for degree in self._series.degrees:
            leading = max(j for j in range(1, n + 1) if count(j, degree) <= _PRINTED_MONOMIALS)
            if degree == 2 and isinstance(self._series, LowRankValue):  # Each variable takes a sparse solve.
                leading = min(leading, 2)
            coefficients = self._series.packed(degree, leading)[row]
            variables = monomials.variables(leading, degree)
            for place in np.flatnonzero(np.abs(coefficients) > self._rounding(row, degree, leading)):
                yield float(coefficients[place]), variables[:, place].tolist()
            if leading < n:
                yield None

    def _rounding(self, row: int, degree: int, leading: int) -> Array:
        """A bound on the rounding that the change from z to x leaves in each coefficient."""
        series = self._series
        if degree not in series.mapped:
            return np.zeros(1)
        largest = np.abs(series.mapped[degree][row] * monomials.factorials(len(series.to_z), degree)).max()
        reach = np.linalg.norm(series.to_z, axis=0)[monomials.variables(leading, degree)].prod(axis=0)
        return _ROUNDING * largest * reach / monomials.factorials(leading, degree)


# A public class cannot have members for the package alone, so the next two functions are its way in and out.


def labelled(series: MappedSeries, variables: Sequence[str], outputs: Sequence[str] | str) -> Polynomial:
    """The public face of a series. A single name for `outputs` makes it scalar."""
    polynomial = Polynomial.__new__(Polynomial)
    polynomial._series = series
    polynomial._variables = tuple(variables)
    polynomial._outputs = outputs if isinstance(outputs, str) else tuple(outputs)
    return polynomial


def unlabelled(polynomial: Polynomial) -> tuple[MappedSeries, tuple[str, ...], bool]:
    """The series, the names of its variables, and whether it is scalar; for exports."""
    if isinstance(polynomial._series, LowRankValue):
        raise ValueError(
            "the value function of a design from the sparse solver has too many terms to export. Evaluate it at points "
            "instead, as ctrl.value(x)."
        )
    return polynomial._series, polynomial._variables, polynomial._is_scalar


def as_points(x: ArrayLike, n: int, error: type[ValueError] = ValueError) -> Array:
    """A point (n,) or a batch (n, k), in floats."""
    points = np.asarray(x)
    if points.dtype != np.float64:
        points = _in_floats(points)
    if points.ndim == 0 and n == 1:
        return points[None]
    if points.ndim not in (1, 2) or len(points) != n:
        raise error(
            f"x has shape {points.shape}; expected a point of shape ({n},) or a batch of shape ({n}, k), "
            "with a column for each point"
        )
    return points


def _in_floats(points: Array) -> Array:
    if points.dtype.kind == "O":  # Fractions, say.
        points = np.array([plain_number(entry) for entry in points.flat]).reshape(points.shape)
    if points.dtype.kind == "c" and not points.imag.any():
        points = points.real
    if points.dtype.kind not in "biuf":
        raise TypeError(f"x must hold real numbers, not {points.dtype}")
    return points.astype(float)


def as_degree(degree: Any, lowest: int, name: str = "degree") -> int:
    message = f"{name} must be an integer from {lowest} to {monomials.MAX_DEGREE}, not {degree!r}"
    if type(plain_number(degree)) is not int:
        raise TypeError(message)
    if not lowest <= int(degree) <= monomials.MAX_DEGREE:
        raise ValueError(message)
    return int(degree)


def require_kronecker_memory(rows: int, n: int, degree: int, max_memory: float | None) -> None:
    # The result, its table of places, and the packed coefficients with their own tables.
    needed = 8 * ((rows + 1) * n**degree + 3 * rows * count(n, degree) + 2 * n * count(n, max(degree - 1, 0)))
    what = f"kron({degree}), with {rows} × {n}^{degree} entries,"
    require_memory(needed, max_memory, what, "Evaluate the polynomial at points instead, ask for a lower degree")
