"""Plants in the MAT-files of the QQR and PPR toolboxes."""

import os
import re
import warnings
from typing import Any

import numpy as np
import scipy.io

from .._algebra.terms import Group, Terms, kronecker_group
from .._problem import arguments
from .._problem.plant import PolynomialSystem

_LAYOUTS = "QQR's A, B and N (or Nxx, Nxu, Nuu), or PPR's f and g"
_QQR_TERMS = {"N": (1, 0), "Nxx": (1, 0), "Nxu": (1, 1), "Nuu": (0, 2)}
_SAVE_AGAIN = "Load it in MATLAB or Octave, and write it again with save('-v7', 'plant.mat', ...)."


def from_matlab(path: str | os.PathLike[str], *, dt: float | None = 0, **names: Any) -> PolynomialSystem:
    """Read a plant from a MAT-file of version 7 or earlier.

    The file's variables, or the fields of its only struct, follow one of two layouts. Each may be a plain
    array or a row or column of cells, dense or sparse, with empty entries.

    - QQR: ``A``, ``B`` and ``N``, with ``N{d}`` acting on x^⊗d. ``Nxx`` may stand for ``N``, and ``N2``,
      ``N3`` and so on for its cells. ``Nxu{d}`` acts on x^⊗d ⊗ u, and ``Nuu`` on u ⊗ u.
    - PPR: ``f{d}`` acting on x^⊗d, and ``g{d+1}`` acting on x^⊗d ⊗ u.

    A mass matrix is read from ``E`` or ``options.E``. The cost is not read.

    Parameters
    ----------
    path : str or path
        The file.
    dt : float, True or None, optional
        The timebase.
    **names
        ``name``, ``inputs``, ``outputs`` and ``states``.

    Returns
    -------
    PolynomialSystem
        The plant.
    """
    data = _variables(path)
    layout = _layout(data, path)
    A, B = (_cells(data[name])[:1] for name in list(layout)[:2])
    if not A or not B or not min(A[0].shape + B[0].shape):
        raise ValueError(f"{path} has no linear part: {' and '.join(list(layout)[:2])} must start with A and B")
    n = A[0].shape[0]
    m = arguments.real_matrix(B[0], list(layout)[1], n, None, "with a row for each state").shape[1]

    terms: dict[tuple[int, int], Group] = {}
    for name, (first_degree, inputs) in layout.items():
        for place, matrix in enumerate(_cells(data[name])):
            # A scalar zero stands for an absent term, as an empty entry does.
            if not min(matrix.shape) or (matrix.shape == (1, 1) and not abs(matrix).sum()):
                continue
            label, degree = f"{name}{{{place + 1}}}" if _is_cell(data[name]) else name, first_degree + place
            if name in ("N", "Nxx"):  # These may be plain arrays of any degree.
                degree = _degree_of_width(matrix, n) or (degree if _is_cell(data[name]) else 2)
            group = _group(matrix, label, n, m, degree, inputs)
            # A file saved from a whole workspace may hold both N and the pieces that it was built from.
            if not all(map(np.array_equal, terms.setdefault((degree, inputs), group), group)):
                raise ValueError(f"{path} gives the terms of degree {degree} twice, the second time in {label}")
    _warn_of_unread(data, layout, n, path)
    return PolynomialSystem._from_terms(Terms(terms.values(), n, n + m), _mass(data), dt, names)


def _layout(data: dict[str, Any], path: Any) -> dict[str, tuple[int, int]]:
    """The variables to read, A's and B's first, with the degree in x of the first cell and the degree in u."""
    higher = {name: (int(name[1:]), 0) for name in data if re.fullmatch(r"N[2-9]", name)}
    higher |= {name: shape for name, shape in _QQR_TERMS.items() if name in data}
    is_qqr, is_ppr = {"A", "B"} <= data.keys(), {"f", "g"} <= data.keys()
    if is_qqr and not (is_ppr and (_is_cell(data["f"]) or _is_cell(data["g"]))):
        return {"A": (1, 0), "B": (0, 1), **higher}
    if not is_ppr:
        raise ValueError(f"{path} holds {sorted(data)}; expected {_LAYOUTS}")
    # QQR's higher terms are read beside PPR's: they add a degree, or must repeat it exactly.
    return {"f": (1, 0), "g": (0, 1), **higher}


def _warn_of_unread(data: dict[str, Any], layout: dict[str, Any], n: int, path: Any) -> None:
    def could_be_terms(name: str) -> bool:
        shape = data[name].shape
        return (
            len(shape) == 2
            and shape[0] == n
            and (bool(_degree_of_width(data[name], n)) or (name == "M" and shape[1] == n))
        )

    if unread := sorted(filter(could_be_terms, data.keys() - layout.keys())):
        warnings.warn(
            f"{path} also holds {unread}, not read. A mass matrix must be named E; see the layouts.", stacklevel=3
        )


def _degree_of_width(matrix: Any, n: int) -> int | None:
    return next((d for d in range(2, 64) if n > 1 and n**d == matrix.shape[1]), None)


def _variables(path: Any) -> dict[str, Any]:
    with open(path, "rb") as file:
        start = file.read(128)
        if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
            raise ValueError(f"{path} is a version 7.3 (HDF5) file, which is not read. {_SAVE_AGAIN}")
        if start.startswith((b"#", b"Octave-")):
            raise ValueError(f"{path} is in Octave's own format, not a MAT-file. {_SAVE_AGAIN}")
        file.seek(0)
        try:
            contents = scipy.io.loadmat(file, spmatrix=False)
        except Exception as error:  # SciPy's reader has no one error for a damaged file.
            raise ValueError(f"{path} is not a readable MAT-file ({error}). {_SAVE_AGAIN}") from error
    data = {name: value for name, value in contents.items() if not name.startswith("__")}
    return (_fields(*data.values()) or data) if len(data) == 1 else data


def _fields(value: Any) -> dict[str, Any]:
    names = value.dtype.names if isinstance(value, np.ndarray) and value.size == 1 else None
    return {name: value.flat[0][name] for name in names or ()}


def _is_cell(value: Any) -> bool:
    return value.dtype == object


def _cells(value: Any) -> list[Any]:
    return list(value.ravel(order="F")) if _is_cell(value) else [value]


def _group(matrix: Any, name: str, n: int, m: int, degree: int, inputs: int) -> Group:
    factors = " ⊗ ".join(["x"] * degree + ["u"] * inputs)
    matrix = arguments.real_matrix(matrix, name, n, n**degree * m**inputs, f"the coefficients of {factors}")
    return kronecker_group(matrix, [n] * degree + [m] * inputs, [0] * degree + [n] * inputs)


def _mass(data: dict[str, Any]) -> Any:
    mass = _fields(data.get("options")).get("E", data.get("E"))
    return mass if mass is not None and min(mass.shape) else None
