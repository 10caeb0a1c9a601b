"""The polynomial that a design returns."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.memory import require_memory
from . import forms, monomials
from .arrays import Array, Series
from .evaluation import Evaluator
from .formula import Term, equations, formula, preformatted
from .monomials import count

# A formula is worked out in as many leading variables as give this many monomials.
_PRINTED_MONOMIALS = 2000
_ROUNDING = 2e-13


class Polynomial:
    """A polynomial in the state, as `pqr` returns it for the feedback law and the value function.

    It is immutable, and is not built directly. Call it on a point, of shape (n,), or on a batch, of
    shape (n, k). The law gives an array of shape (m,) or (m, k); the value function gives a float or an
    array of shape (k,).

    Examples
    --------
    >>> from pqr_control import pqr
    >>> law = pqr([[0]], [[1]], 1, 1, nonlinear={3: [[1]]}, degree=5).law
    >>> print(law)
    u[0] = -x[0] - x[0]^3 - 0.5 x[0]^5
    >>> law([2.0])
    array([-26.])
    """

    # `_direct` is in x and `_mapped` in z = `_map`·x, and no degree is in both. The solver's own
    # coordinates serve as z, which spares a substitution that costs more than the solve.
    _direct: Series
    _mapped: Series
    _map: Array
    _variables: tuple[str, ...]
    _outputs: tuple[str, ...]
    _is_scalar: bool

    def __init__(self) -> None:
        raise TypeError("a Polynomial comes from a design, as ctrl.law or ctrl.value")

    @classmethod
    def _create(
        cls, direct: Series, mapped: Series, to_z: Array, variables: Sequence[str], outputs: Sequence[str] | str
    ) -> "Polynomial":
        """A single name for `outputs` makes it scalar."""
        self = cls.__new__(cls)
        self._direct, self._mapped, self._map, self._variables = direct, mapped, to_z, tuple(variables)
        self._is_scalar = isinstance(outputs, str)
        self._outputs = (outputs,) if isinstance(outputs, str) else tuple(outputs)
        return self

    @property
    def degree(self) -> int:
        """The highest degree that has a part."""
        return max([0, *self._direct, *self._mapped])

    def __call__(self, x: ArrayLike) -> Any:
        """Evaluate at a point or a batch."""
        values = self._evaluate(as_points(x, len(self._variables)))
        if self._is_scalar:
            return float(values[0]) if values.ndim == 1 else values[0]
        return values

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
        slopes = self._jacobian(as_points(x, len(self._variables)))
        return slopes[0] if self._is_scalar else slopes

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
        return self._between(degree, degree)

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
        require_kronecker_memory(len(self._outputs), n, degree, max_memory)
        coefficients = forms.to_kronecker(self._packed(degree, n), n, degree)
        return coefficients[0] if self._is_scalar else coefficients

    def __str__(self) -> str:
        lines = (f"{name} = {formula(self._terms(row), self._variables)}" for row, name in enumerate(self._outputs))
        return equations(lines, len(self._outputs))

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return preformatted(str(self))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.endswith("_evaluators")}

    def _between(self, lowest: int, highest: int) -> "Polynomial":
        direct, mapped = ({d: p for d, p in s.items() if lowest <= d <= highest} for s in (self._direct, self._mapped))
        outputs = self._outputs[0] if self._is_scalar else self._outputs
        return self._create(direct, mapped, self._map, self._variables, outputs)

    def _evaluate(self, x: Array) -> Array:
        direct, mapped = self._value_evaluators
        if mapped is None:
            return np.zeros((len(self._outputs), *x.shape[1:])) if direct is None else direct(x)
        values = mapped(self._map.dot(x))
        if direct is not None:
            values += direct(x)
        return values

    def _jacobian(self, x: Array) -> Array:
        direct, mapped = self._slope_evaluators
        rows, batch = len(self._outputs), x.shape[1:]
        slopes = np.zeros((rows, *x.shape)) if direct is None else direct(x).reshape(rows, *x.shape)
        if mapped is not None:
            in_z = mapped(self._map.dot(x)).reshape(rows, len(self._map), *batch)
            slopes += self._map.T @ in_z if batch else in_z @ self._map
        return slopes

    @property
    def _series(self) -> tuple[tuple[Series, int], tuple[Series, int]]:
        return (self._direct, len(self._variables)), (self._mapped, len(self._map))

    @cached_property
    def _value_evaluators(self) -> list[Evaluator | None]:
        return [Evaluator(series, n) if series else None for series, n in self._series]

    @cached_property
    def _slope_evaluators(self) -> list[Evaluator | None]:
        return [
            Evaluator({d - 1: np.vstack(list(forms.gradient(part, n, d))) for d, part in series.items()}, n)
            if series
            else None
            for series, n in self._series
        ]

    def _packed(self, degree: int, leading: int) -> Array:
        """The coefficients of one part in x, for the monomials in the leading variables."""
        if degree in self._mapped:
            return forms.substitute(self._mapped[degree], self._map[:, :leading], degree)
        if degree in self._direct:
            return self._direct[degree][:, : count(leading, degree)]
        return np.zeros((len(self._outputs), count(leading, degree)))

    def _terms(self, row: int) -> Iterator[Term]:
        """The terms to print for one output, without those that are only the rounding of a change from z."""
        n = len(self._variables)
        for degree in sorted({*self._direct, *self._mapped}):
            leading = max(j for j in range(1, n + 1) if count(j, degree) <= _PRINTED_MONOMIALS)
            coefficients, variables = self._packed(degree, leading)[row], monomials.variables(leading, degree)
            noise = np.zeros(1)
            if degree in self._mapped:
                largest = np.abs(self._mapped[degree][row] * monomials.factorials(len(self._map), degree)).max()
                reach = np.linalg.norm(self._map, axis=0)[variables].prod(axis=0)
                noise = _ROUNDING * largest * reach / monomials.factorials(leading, degree)
            for place in np.flatnonzero(np.abs(coefficients) > noise):
                yield float(coefficients[place]), variables[:, place].tolist()
            if leading < n:
                yield None


def as_points(x: ArrayLike, n: int, error: type[ValueError] = ValueError) -> Array:
    points = np.asarray(x)
    if points.dtype != np.float64:
        if points.dtype.kind not in "biuf":
            raise TypeError(f"x must hold real numbers, not {points.dtype}")
        points = points.astype(float)
    if points.ndim == 0 and n == 1:
        return points[None]
    if points.ndim not in (1, 2) or len(points) != n:
        raise error(
            f"x has shape {points.shape}; expected a point of shape ({n},) or a batch of shape ({n}, k), "
            "with a column for each point"
        )
    return points


def as_degree(degree: Any, lowest: int, name: str = "degree") -> int:
    message = f"{name} must be an integer from {lowest} to {monomials.MAX_DEGREE}, not {degree!r}"
    if isinstance(degree, bool) or not isinstance(degree, Integral):
        raise TypeError(message)
    if not lowest <= int(degree) <= monomials.MAX_DEGREE:
        raise ValueError(message)
    return int(degree)


def require_kronecker_memory(rows: int, n: int, degree: int, max_memory: float | None) -> None:
    # The result, its table of places, and the packed coefficients with their own tables.
    needed = 8 * ((rows + 1) * n**degree + 3 * rows * count(n, degree) + 2 * n * count(n, max(degree - 1, 0)))
    what = f"kron({degree}), with {rows} × {n}^{degree} entries,"
    require_memory(needed, max_memory, what, "Evaluate the polynomial at points instead, ask for a lower degree")
