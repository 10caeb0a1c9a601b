"""Plants in the MAT-files of the QQR and PPR toolboxes."""

import os
import re
from typing import Any

import numpy as np
import scipy.io

from .._algebra.terms import Group, Terms, kronecker_group, linear_group
from .._systems import arguments
from .._systems.plant import PolynomialSystem

_LAYOUTS = "QQR's A, B and N (or Nxx, Nxu, Nuu), or PPR's f and g"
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
    is_ppr = {"f", "g"} <= data.keys()
    if not is_ppr and not {"A", "B"} <= data.keys():
        raise ValueError(f"{path} holds {sorted(data)}; expected {_LAYOUTS}")
    if is_ppr and any(re.fullmatch(r"N(xx|xu|uu|\d+)", name) for name in data):
        raise ValueError(f"{path} mixes two layouts; save either {_LAYOUTS}")
    state_name, input_name = ("f", "g") if is_ppr else ("A", "B")
    A, B = (_cells(data[name])[:1] for name in (state_name, input_name))
    if not A or not B or not min(A[0].shape + B[0].shape):
        raise ValueError(f"{path} has no linear part: {state_name} and {input_name} must start with A and B")
    n = A[0].shape[0]
    m = arguments.real_matrix(B[0], input_name, n, None, "with a row for each state").shape[1]

    def read(name: str, first_degree: int, inputs: int, plain_degree: int | None = None) -> list[Group]:
        groups = []
        for cell, matrix in enumerate(_cells(data.get(name, np.empty((0, 0))))):
            if min(matrix.shape):
                is_cell = _is_cell(data[name])
                degree = first_degree + cell if is_cell or plain_degree is None else plain_degree
                if name in ("N", "Nxx"):  # The width tells the degree, unless there is one state.
                    degree = next((d for d in range(2, 64) if n > 1 and n**d == matrix.shape[1]), degree)
                groups.append(_group(matrix, f"{name}{{{cell + 1}}}" if is_cell else name, n, m, degree, inputs))
        return groups

    groups = read(state_name, 1, 0) + read(input_name, 0, 1)
    if not is_ppr:
        nonlinear = [name for name in data if re.fullmatch(r"N(xx|\d+)?", name)]
        # A file saved from a whole workspace may hold N and the pieces that it was built from.
        whole = next((name for name in ("N", "Nxx") if name in data and _is_cell(data[name])), None)
        found = [g for name in ([whole] if whole else nonlinear) for g in read(name, 1, 0, _named_degree(name))]
        degrees = [group.indices.shape[1] for group in found if len(group.rows)]
        if len(set(degrees)) < len(degrees) or 1 in degrees:
            raise ValueError(
                f"{path} gives a degree twice, in A and {sorted(nonlinear)}; leave N{{1}} empty, and save each once"
            )
        groups += found + read("Nxu", 1, 1) + read("Nuu", 0, 2)
    return PolynomialSystem._from_terms(Terms(groups, n, n + m), _mass(data), dt, names)


def _variables(path: Any) -> dict[str, Any]:
    with open(path, "rb") as file:
        start = file.read(128)
        if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
            raise ValueError(f"{path} is a version 7.3 (HDF5) file, which is not read. {_SAVE_AGAIN}")
        if start.startswith((b"#", b"Octave-")):
            raise ValueError(f"{path} is in Octave's own format, not a MAT-file. {_SAVE_AGAIN}")
        file.seek(0)
        try:
            data = {name: value for name, value in scipy.io.loadmat(file).items() if not name.startswith("__")}
        except Exception as error:  # SciPy's reader has no one error for a damaged file.
            raise ValueError(f"{path} is not a readable MAT-file ({error}). {_SAVE_AGAIN}") from error
    return (_fields(*data.values()) or data) if len(data) == 1 else data


def _fields(value: Any) -> dict[str, Any]:
    names = value.dtype.names if isinstance(value, np.ndarray) and value.size == 1 else None
    return {name: value.flat[0][name] for name in names or ()}


def _is_cell(value: Any) -> bool:
    return value.dtype == object


def _cells(value: Any) -> list[Any]:
    return list(value.ravel(order="F")) if _is_cell(value) else [value]


def _named_degree(name: str) -> int:
    return int(name[1:]) if name[1:].isdigit() else 2


def _group(matrix: Any, name: str, n: int, m: int, degree: int, inputs: int) -> Group:
    if matrix.shape == (1, 1) and not arguments.real_array(matrix, name).any():
        return linear_group(np.zeros((n, n)))  # A scalar zero stands for an absent term.
    factors = " ⊗ ".join(["x"] * degree + ["u"] * inputs)
    matrix = arguments.real_matrix(matrix, name, n, n**degree * m**inputs, f"the coefficients of {factors}")
    return kronecker_group(matrix, [n] * degree + [m] * inputs, [0] * degree + [n] * inputs)


def _mass(data: dict[str, Any]) -> Any:
    mass = _fields(data.get("options")).get("E", data.get("E"))
    return mass if mass is not None and min(mass.shape) else None
