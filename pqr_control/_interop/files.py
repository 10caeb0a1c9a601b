"""Systems and controllers in files. The members are listed in docs/file-format.md."""

import os
import re
from typing import Any

import scipy.sparse
from control import ControlArgument

from .._algebra.arrays import Array, Series
from .._algebra.monomials import count
from .._algebra.terms import Group, Terms
from .._controllers.controller import Controller, Options, controller_for
from .._problem import arguments
from .._problem.design import Design, polynomials
from .._problem.plant import Origin, PolynomialSystem
from .archive import Archive, read_archive, write_archive


def save(obj: PolynomialSystem | Controller, path: str | os.PathLike[str]) -> None:
    """Save a plant or a controller, bit for bit, in a versioned file that holds no pickle.

    Parameters
    ----------
    obj : PolynomialSystem or Controller
        What to save, with its names, timebase and operating point. A controller includes its model.
    path : str or path
        The file, by convention ``*.pqr``. It is replaced atomically.
    """
    if not isinstance(obj, PolynomialSystem | Controller):
        raise ControlArgument(f"obj must be a PolynomialSystem or a controller, not a {type(obj).__name__}")
    arrays: dict[str, Array] = {}
    header = {"system": _store_system(obj if isinstance(obj, PolynomialSystem) else obj._design.model, arrays)}
    if isinstance(obj, Controller):
        header["controller"] = _store_controller(obj, arrays)
    write_archive(path, header, arrays)


def load(path: str | os.PathLike[str]) -> Any:
    """Load what `save` wrote, in this release or any earlier one.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    PolynomialSystem or Controller
        What was saved.

    Raises
    ------
    ValueError
        If the file is foreign, truncated, damaged, or from a newer release.
    """
    with read_archive(path) as archive:
        system = _restore_system(archive)
        return _restore_controller(archive, system) if "controller" in archive.header else system


def _names(system: Any) -> dict[str, Any]:
    signals = {"inputs": system.input_labels, "outputs": system.output_labels, "states": system.state_labels}
    return {"name": system.name, **signals}


def _store_terms(terms: Terms, prefix: str, arrays: dict[str, Array]) -> None:
    for degree, group in terms.groups.items():
        arrays.update({f"{prefix}/{degree}/{field}": values for field, values in group._asdict().items()})


def _store_system(system: PolynomialSystem, arrays: dict[str, Array]) -> dict[str, Any]:
    _store_terms(system._terms, "dynamics", arrays)
    if system._mass is not None:
        mass = system._mass.matrix
        arrays.update({"mass/1/rows": mass.row, "mass/1/indices": mass.col[:, None], "mass/1/coefficients": mass.data})
    header = {**_names(system), "dt": system.dt, "true_labels": None}
    if origin := system._shift:
        arrays.update(xeq=origin.xeq, ueq=origin.ueq)
        header["true_labels"] = {"outputs": origin.outputs, "inputs": origin.inputs}
    return header


def _store_controller(ctrl: Controller, arrays: dict[str, Array]) -> dict[str, Any]:
    design, (max_gain, is_absolute, limits) = ctrl._design, ctrl._options
    arrays.update({name: getattr(design, name) for name in ("integrators", "Q", "R", "N", "K", "S", "E", "amplitudes")})
    _store_terms(design.extra_cost, "extra_cost", arrays)
    arrays["map"] = design.law._map
    for name, polynomial in (("law", design.law), ("value", design.value)):
        arrays.update({f"{name}/{degree}": part for degree, part in polynomial._mapped.items()})
    if limits is not None:
        arrays["limits"] = limits
    variables = list(design.law._variables)
    return {
        **_names(ctrl),
        "degree": design.degree,
        "variables": variables,
        "max_gain": max_gain,
        "absolute": is_absolute,
    }


def _degrees(archive: Archive, prefix: str, lowest: int) -> list[int]:
    matches = (re.match(rf"{prefix}/(\d+)", name) for name in archive.unread)
    return sorted({arguments.as_degree(int(match[1]), lowest, f"a degree of {prefix}") for match in matches if match})


def _labels(header: dict[str, Any], key: str, length: int | None = None) -> list[str]:
    labels = header[key]
    if not isinstance(labels, list) or not all(isinstance(label, str) for label in labels):
        raise ValueError(f"{key} must be a list of names")
    if length not in (None, len(labels)):
        raise ValueError(f"{key} has {len(labels)} names; expected {length}")
    return labels


def _restore_terms(archive: Archive, prefix: str, lowest: int, nrows: int, nvariables: int) -> Terms:
    groups = []
    for degree in _degrees(archive, prefix, lowest):
        rows = archive.array(f"{prefix}/{degree}/rows", "i", None)
        indices = archive.array(f"{prefix}/{degree}/indices", "i", len(rows), degree)
        if ((rows < 0) | (rows >= nrows)).any() or ((indices < 0) | (indices >= nvariables)).any():
            raise ValueError(f"{prefix} has an index out of range")
        groups.append(Group(rows, indices, archive.array(f"{prefix}/{degree}/coefficients", "f", len(rows))))
    return Terms(groups, nrows, nvariables)


def _restore_system(archive: Archive) -> PolynomialSystem:
    header = archive.header["system"]
    names: dict[str, Any] = {key: _labels(header, key) for key in ("inputs", "outputs", "states")}
    n, m, mass = len(names["states"]), len(names["inputs"]), None
    if entries := _restore_terms(archive, "mass", 1, n, n).groups.get(1):
        mass = scipy.sparse.coo_array((entries.coefficients, (entries.rows, entries.indices[:, 0])), shape=(n, n))
    terms = _restore_terms(archive, "dynamics", 1, n, n + m)
    system = PolynomialSystem._from_terms(terms, mass, header["dt"], names | {"name": header["name"]})
    if (labels := header["true_labels"]) is not None:
        point = archive.array("xeq", "f", n), archive.array("ueq", "f", m)
        system._shift = Origin(*point, _labels(labels, "outputs", n), _labels(labels, "inputs", m))
    return system


def _restore_controller(archive: Archive, model: PolynomialSystem) -> Controller:
    header, m = archive.header["controller"], model.ninputs
    integrators = archive.array("integrators", "f", None, model.nstates)
    n, degree = sum(integrators.shape), arguments.as_degree(header["degree"])
    shapes: dict[str, tuple[int, ...]] = {
        "Q": (n, n),
        "R": (m, m),
        "N": (n, m),
        "K": (m, n),
        "S": (n, n),
        "amplitudes": (n,),
    }
    matrices = {name: archive.array(name, "f", *shape) for name, shape in shapes.items()}
    to_z = archive.array("map", "f", None, n)

    def series(name: str, rows: int, lowest: int, highest: int) -> Series:
        degrees = [d for d in _degrees(archive, name, lowest) if d <= highest and len(to_z)]
        return {d: archive.array(f"{name}/{d}", "f", rows, count(len(to_z), d)) for d in degrees}

    law, value = series("law", m, 2, degree), series("value", 1, 3, degree + 1)
    feedback, cost_to_go = polynomials(
        matrices["K"], matrices["S"], law, value, to_z, _labels(header, "variables", n), model
    )
    design = Design(
        model=model,
        integrators=integrators,
        extra_cost=_restore_terms(archive, "extra_cost", 3, 1, n + m),
        degree=degree,
        E=archive.array("E", "c", n),
        law=feedback,
        value=cost_to_go,
        **matrices,
    )
    options = Options(
        None if header["max_gain"] is None else arguments.positive_number(header["max_gain"], "max_gain"),
        bool(header["absolute"]),
        archive.array("limits", "f", 2, m, allow_infinite=True) if "limits" in archive.unread else None,
    )
    sizes = {"inputs": model.nstates, "outputs": m, "states": len(integrators)}
    return controller_for(design, options, name=header["name"], **{k: _labels(header, k, s) for k, s in sizes.items()})
