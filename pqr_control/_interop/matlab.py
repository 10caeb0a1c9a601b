"""Plants in the MAT-files of the QQR and PPR toolboxes.

A file is often a whole workspace, where any name may mean something else. So a variable is read only if
both its name and its shape fit, and one that is not read but could be part of the plant gets a warning.
"""

import math
import os
import re
from typing import Any, NamedTuple

import numpy as np

from .._algebra.terms import Terms, kronecker_group
from .._problem import arguments
from .._problem.polynomial_system import PolynomialSystem, system_from_terms
from .._runtime.notices import warn
from . import mat_file as mat

_LAYOUTS = "QQR's A, B and N (or Nxx, Nxu, Nux, Nuu), or PPR's f and g"

# The factors that a variable multiplies: "xxu" is x ⊗ x ⊗ u. Each further cell has one more x.
_QQR_TERMS = {f"N{d}": "x" * d for d in range(2, 10)} | {"N": "x", "Nxx": "x", "Nxu": "xu", "Nux": "ux", "Nuu": "uu"}
_OF_ANY_DEGREE = ("N", "Nxx")  # Their width tells their degree.

# Names that suggest a part of a plant, whether or not they are read.
_TERM_NAME = re.compile(r"N[xu\d]*|[fg]\d*|[ABFG]\d+|[AB]")
_MASS_NAME = re.compile(r"E|M|[Mm]ass(_?[Mm]atrix)?")


def from_matlab(path: str | os.PathLike[str], *, dt: float | None = 0, **names: Any) -> PolynomialSystem:
    """Read a plant from a MAT-file.

    The file's variables, or the fields of a struct in it, follow one of two layouts. Each may be a plain
    array or a row or column of cells, dense or sparse, of any numeric class, with empty entries.

    - QQR: ``A``, ``B`` and ``N``, with ``N{d}`` acting on x^⊗d. ``Nxx`` may stand for ``N``, and ``N2``,
      ``N3`` and so on for its cells. ``Nxu{d}`` acts on x^⊗d ⊗ u, ``Nux{d}`` on u ⊗ x^⊗d, and ``Nuu``
      on u ⊗ u.
    - PPR: ``f{d}`` acting on x^⊗d, and ``g{d+1}`` acting on x^⊗d ⊗ u.

    A mass matrix is read from ``options.E`` or ``E``. The cost is not read.

    Parameters
    ----------
    path : str or path
        The file. It may be a whole workspace. Version 7.3 needs the extra ``matlab``.
    dt : float, True or None, optional
        The timebase.
    **names
        ``name``, ``inputs``, ``outputs`` and ``states``.

    Returns
    -------
    PolynomialSystem
        The plant.

    Warns
    -----
    UserWarning
        If a variable that is not read could be part of the plant, or one that is read may not be.

    See Also
    --------
    PolynomialSystem : The same matrices, passed directly.
    load : For the files that `save` writes.

    Examples
    --------
    >>> import pathlib, tempfile, scipy.io
    >>> workspace = {"A": [[0, 1], [1, 0]], "B": [[0], [1]], "N2": [[0, 0, 0, 0], [1, 0, 0, 0]], "g": 9.81}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "plant.mat")
    ...     scipy.io.savemat(path, workspace)
    ...     plant = from_matlab(path)
    >>> plant.dynamics(0, [2, 3], [5]).tolist()
    [3.0, 11.0]
    """
    variables = mat.read_variables(path)
    reader = _Reader(variables, _choose_layout(variables, path), path)
    terms = reader.read_terms()
    mass = reader.read_mass()
    plant = system_from_terms(terms, mass, dt, names)
    reader.warn_of_unread()
    if plant.dt == 0:
        reader.warn_of_sampling_time()
    return plant


class _Layout(NamedTuple):
    """A pair of variables that may start with A and B."""

    scope: str  # "" for the workspace itself, or "plant." for the fields of a struct.
    drift: str
    forcing: str

    @property
    def names(self) -> tuple[str, str]:
        return self.scope + self.drift, self.scope + self.forcing


def _choose_layout(variables: mat.Variables, path: Any) -> _Layout:
    scopes = sorted({name[: name.rfind(".") + 1] for name in variables})
    layouts = [_Layout(scope, *pair) for scope in scopes for pair in ("AB", "fg")]
    named = [layout for layout in layouts if set(layout.names) <= variables.keys()]
    if not named:
        raise ValueError(f"{path} holds {sorted(variables)}; expected {_LAYOUTS}")
    fitting = [layout for layout in named if _has_linear_part(variables, layout)]
    if not fitting:
        return named[0]  # Reading it will say what is wrong.

    def preference(layout: _Layout) -> tuple[bool, bool, bool]:
        """Two scalars are likely constants. PPR's cells hold the whole plant, and A and B then only its start."""
        drift, forcing = (variables[name] for name in layout.names)
        is_ppr_cells = layout.drift == "f" and (mat.is_cell(drift) or mat.is_cell(forcing))
        return not mat.is_scalar(mat.cells(drift)[0]), not layout.scope, is_ppr_cells

    best = max(fitting, key=preference)
    rivals = sorted({layout.scope[:-1] for layout in fitting if preference(layout)[:2] == preference(best)[:2]})
    if len(rivals) > 1:
        raise ValueError(f"{path} holds a plant in each of the structs {rivals}; save only the one that you want")

    for other in fitting:
        is_constants = all(mat.is_scalar(variables[name]) for name in other.names)
        if not is_constants and not _start_alike(variables, other, best):
            warn(f"{path} holds two plants: {' and '.join(best.names)} are read, and not {' and '.join(other.names)}")
    return best


def _linear_part(variables: mat.Variables, layout: _Layout) -> tuple[Any, Any] | None:
    """The first matrix of each of the layout's variables, or None unless both are there."""
    starts = [entry for name in layout.names for entry in mat.cells(variables[name])[:1]]
    if len(starts) < 2 or not all(mat.is_numeric(entry) and not mat.is_empty(entry) for entry in starts):
        return None
    A, B = starts
    if B.shape == (1, A.shape[0]):  # SciPy saves a one-dimensional B as a row.
        B = B.T
    return A, B


def _has_linear_part(variables: mat.Variables, layout: _Layout) -> bool:
    linear = _linear_part(variables, layout)
    if linear is None:
        return False
    A, B = linear
    return A.shape == (B.shape[0], B.shape[0])


def _start_alike(variables: mat.Variables, first: _Layout, second: _Layout) -> bool:
    return all(map(mat.are_equal, _linear_part(variables, first) or (), _linear_part(variables, second) or ()))


class _Reader:
    """Reads one layout, and remembers what it took so as to tell what is left."""

    def __init__(self, variables: mat.Variables, layout: _Layout, path: Any) -> None:
        linear = _linear_part(variables, layout)
        if linear is None:
            raise ValueError(f"{path} has no linear part: {' and '.join(layout.names)} must start with A and B")
        self._A, self._B = linear
        self._n = self._A.shape[0]
        B = arguments.real_matrix(self._B, layout.names[1], self._n, None, "with a row for each state")
        self._m = B.shape[1]
        self._layout, self._path = layout, path
        self._unread = dict(variables)
        self._matrices_read: list[Any] = []
        self._terms: dict[str, Terms] = {}  # By their factors.

    def read_terms(self) -> Terms:
        self._read_variable(self._layout.drift, "x")
        self._read_variable(self._layout.forcing, "u")
        for name, factors in _QQR_TERMS.items():
            if self._holds_terms(name, factors):
                is_news = self._read_variable(name, factors)
                if is_news and self._layout.drift == "f":
                    warn(f"{self._path} has QQR's {name} beside PPR's f and g, which lack its terms; they are added")
        self._refuse_misshapen_terms()

        for factors in self._terms:
            if factors.startswith("ux") and factors[1:] + "u" in self._terms:
                warn(f"{self._path} has terms on both {_product(factors)} and {_product(factors[::-1])}; they add up")
        groups = [group for terms in self._terms.values() for group in terms.groups.values()]
        return Terms(groups, self._n, self._n + self._m)

    def _entries(self, name: str, first_factors: str) -> list[tuple[str, Any, str]]:
        """The label, value and factors of each entry of a variable that is not a gap."""
        value = self._unread[self._layout.scope + name]
        entries = []
        for place, entry in enumerate(mat.cells(value)):
            # A scalar zero stands for an absent term, as an empty entry does.
            if mat.is_empty(entry) or (mat.is_scalar(entry) and not mat.dense(entry).any()):
                continue
            label = f"{name}{{{place + 1}}}" if mat.is_cell(value) else name
            factors = first_factors + "x" * place if name == "Nux" else "x" * place + first_factors
            if name in _OF_ANY_DEGREE and mat.is_numeric(entry):
                usual_degree = len(factors) if mat.is_cell(value) else 2
                factors = "x" * (self._degree_of_width(entry.shape[1]) or usual_degree)
            entries.append((label, self._B if factors == "u" else entry, factors))
        return entries

    def _holds_terms(self, name: str, first_factors: str) -> bool:
        """Whether there is such a variable, with an entry that has the shape of its nonlinear terms."""
        if self._layout.scope + name not in self._unread:
            return False
        return any(
            len(factors) > 1 and mat.is_numeric(entry) and entry.shape == (self._n, self._width(factors))
            for _, entry, factors in self._entries(name, first_factors)
        )

    def _read_variable(self, name: str, first_factors: str) -> bool:
        """Take its terms, and say whether any were new."""
        n, m = self._n, self._m
        is_news = False
        for label, entry, factors in self._entries(name, first_factors):
            meaning = f"the coefficients of {_product(factors)}"
            matrix = arguments.real_matrix(entry, label, n, self._width(factors), meaning)
            sizes = [n if factor == "x" else m for factor in factors]
            offsets = [0 if factor == "x" else n for factor in factors]
            terms = Terms([kronecker_group(matrix, sizes, offsets)], n, n + m)
            # A workspace may hold both N and the pieces that it was built from.
            if factors not in self._terms:
                self._terms[factors] = terms
                is_news = is_news or bool(terms.groups)
            elif not _are_same_terms(terms, self._terms[factors]):
                degree = factors.count("x")
                raise ValueError(f"{self._path} gives the terms of degree {degree} twice, the second time in {label}")
            self._matrices_read.append(entry)
        del self._unread[self._layout.scope + name]
        return is_news

    def _refuse_misshapen_terms(self) -> None:
        """Refuse a variable that has a term's name and is plainly meant as one, so that the plant does not lack it."""
        n, is_linear = self._n, all(len(factors) == 1 for factors in self._terms)
        for name, first_factors in _QQR_TERMS.items():
            if self._layout.scope + name not in self._unread:
                continue
            for label, entry, factors in self._entries(name, first_factors):
                if not mat.is_numeric(entry):
                    continue
                size, width = math.prod(entry.shape), self._width(factors)
                is_wide = is_linear and entry.shape[0] == n < entry.shape[1]
                # Transposed, or with an axis for each factor. A row or a column is more likely something else.
                has_all_entries = size == n * width or (
                    name in _OF_ANY_DEGREE and (self._degree_of_width(size) or 0) > 2
                )
                is_rearranged = len(factors) > 1 and has_all_entries and n in entry.shape and size > max(entry.shape)
                if is_wide or is_rearranged:
                    arguments.real_matrix(entry, label, n, width, f"the coefficients of {_product(factors)}")

    def read_mass(self) -> Any:
        for name in self._layout.scope + "options.E", self._layout.scope + "E":
            value: Any = self._unread.get(name)
            if not mat.is_numeric(value) or value.shape != (self._n, self._n) or _is_complex(value):
                continue
            if name == self._layout.scope + "E" and _is_eigenvalue_matrix(value, self._A):
                if not _is_diagonal(self._A) or (value.diagonal().real <= 0).any():
                    continue
                raise ValueError(
                    f"{name} in {self._path} could be the mass matrix or the eigenvalues of A. Save a mass matrix as "
                    "options.E, or clear the eigenvalues."
                )
            self._matrices_read.append(self._unread.pop(name))
            return value
        return None

    def warn_of_unread(self) -> None:
        suspects = [name for name, value in self._unread.items() if self._could_belong(name, value)]
        if suspects:
            warn(
                f"{self._path} also holds {sorted(suspects)}, not read. If that is part of the plant, see the names "
                f"and shapes in from_matlab's layouts. A mass matrix must be {self._n} × {self._n} and named E."
            )

    def warn_of_sampling_time(self) -> None:
        name = self._layout.scope + "Ts"
        if mat.is_scalar(self._unread.get(name)) and mat.dense(self._unread[name]).any():
            warn(f"{self._path} also holds {name}, not read. If the plant is discrete, pass its sampling time as dt=.")

    def _could_belong(self, full_name: str, value: Any) -> bool:
        name = full_name.rpartition(".")[2]
        has_our_name = name == "E" or name in _QQR_TERMS
        if has_our_name and any(map(mat.is_opaque, mat.cells(value))):
            return True
        for matrix in mat.matrices(value):
            could_belong = self._could_be_mass(name, matrix) or self._could_be_terms(name, matrix)
            if could_belong and not any(mat.are_equal(matrix, read) for read in self._matrices_read):
                return True
        return False

    def _could_be_mass(self, name: str, matrix: Any) -> bool:
        if not _MASS_NAME.fullmatch(name):
            return False
        if name != "E":
            return matrix.shape == (self._n, self._n)
        if min(matrix.shape) > 1:
            return True
        # A factor or a diagonal would be positive, as the eigenvalues that lqr calls E are not.
        is_factor_or_diagonal = math.prod(matrix.shape) in (1, self._n) and not _is_complex(matrix)
        return is_factor_or_diagonal and bool((mat.dense(matrix).real > 0).all())

    def _could_be_terms(self, name: str, matrix: Any) -> bool:
        n, m = self._n, self._m
        rows, width = matrix.shape[0], math.prod(matrix.shape[1:])
        if name in _QQR_TERMS:  # Perhaps transposed, flattened, or meant for another size.
            return min(matrix.shape) > 1 or (rows * width) % n == 0
        if rows != n:
            return False
        if _TERM_NAME.fullmatch(name):
            return True
        # Under any other name, only a width that little else has: that of x^⊗d, x^⊗d ⊗ u or u ⊗ u.
        is_mixed = m > 1 and width % m == 0 and (width == n * m or self._degree_of_width(width // m) is not None)
        return self._degree_of_width(width) is not None or (width > max(n, m) and (is_mixed or width == m * m))

    def _width(self, factors: str) -> int:
        return self._n ** factors.count("x") * self._m ** factors.count("u")

    def _degree_of_width(self, width: int) -> int | None:
        """The d ≥ 2 for which x^⊗d has this many entries, if that tells it."""
        if self._n == 1:
            return None
        degree = round(math.log(width, self._n))
        return degree if degree >= 2 and self._n**degree == width else None


def _product(factors: str) -> str:
    return " ⊗ ".join(factors)


def _are_same_terms(first: Terms, second: Terms) -> bool:
    """Whether they are one polynomial, to the rounding that making a matrix symmetric leaves."""
    if first.groups.keys() != second.groups.keys():
        return False
    return all(
        np.array_equal(one.rows, other.rows)
        and np.array_equal(one.indices, other.indices)
        and np.allclose(one.coefficients, other.coefficients, rtol=1e-12, atol=0)
        for one, other in zip(first.groups.values(), second.groups.values())
    )


def _is_complex(matrix: Any) -> bool:
    return matrix.dtype.kind == "c" and bool(abs(matrix.imag).sum())


def _is_diagonal(matrix: Any) -> bool:
    rows, columns = matrix.nonzero()
    return np.array_equal(rows, columns)


def _is_eigenvalue_matrix(E: Any, A: Any) -> bool:
    """Whether E is what ``[V, E] = eig(A)`` leaves, and would matter as a mass matrix."""
    if not _is_diagonal(E) or (E.diagonal() == 1).all():
        return False
    diagonal = np.sort(E.diagonal().real.astype(float))
    tolerance = 1e-6 * np.abs(diagonal).max()  # Wide enough for singles.
    trace = A.diagonal().real.astype(float).sum()
    if not abs(diagonal.sum() - trace) <= tolerance * len(diagonal):  # This spares most plants the eigenvalues.
        return False
    eigenvalues = np.linalg.eigvals(arguments.real_array(A, "A"))
    return np.allclose(np.sort(eigenvalues), diagonal, rtol=0, atol=tolerance)
