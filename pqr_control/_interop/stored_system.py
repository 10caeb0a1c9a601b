"""A polynomial model in a file, with the plant behind it."""

import re
from functools import partial
from typing import Any

import scipy.sparse

from .._algebra.arrays import Array
from .._algebra.terms import Group, Terms
from .._problem import arguments
from .._problem.invariants import Invariants
from .._problem.polynomial_system import (
    Origin,
    PolynomialSystem,
    dynamics_of,
    names_of,
    origin_of,
    source_of,
    system_about,
    with_source,
)
from .._problem.source import UNRECORDED
from .archive import Archive, stored_labels
from .stored_source import restore_source, store_source


def store_system(system: PolynomialSystem, arrays: dict[str, Array]) -> dict[str, Any]:
    """Add its arrays, and return its header."""
    store_polynomial = partial(_store_polynomial, arrays)
    return store_polynomial(system, "") | {"source": store_source(source_of(system), arrays, store_polynomial)}


def restore_system(archive: Archive) -> PolynomialSystem:
    header, restore_polynomial = archive.header["system"], partial(_restore_polynomial, archive)
    model = restore_polynomial(header, "")
    if archive.header["version"] < 3:
        return with_source(model, UNRECORDED)
    return with_source(model, restore_source(archive, header["source"], model, restore_polynomial))


def _store_polynomial(arrays: dict[str, Array], system: PolynomialSystem, path: str) -> dict[str, Any]:
    dynamics, origin = dynamics_of(system), origin_of(system)
    store_terms(dynamics.terms, path + "dynamics", arrays)
    if dynamics.mass is not None:
        mass = dynamics.mass.matrix
        entries = {"rows": mass.row, "indices": mass.col[:, None], "coefficients": mass.data}
        arrays.update({f"{path}mass/1/{field}": values for field, values in entries.items()})
    header = {**names_of(system), "dt": system.dt, "true_labels": None}
    if dynamics.invariants is not None:
        store_terms(dynamics.invariants.terms, path + "invariants", arrays)
        header["invariants"] = {"count": dynamics.invariants.terms.nrows, "is_exact": dynamics.invariants.is_exact}
    if origin.is_shifted:
        arrays.update({path + "xeq": origin.xeq, path + "ueq": origin.ueq})
        header["true_labels"] = {"outputs": origin.outputs, "inputs": origin.inputs}
    return header


def _restore_polynomial(archive: Archive, header: dict[str, Any], path: str) -> PolynomialSystem:
    names: dict[str, Any] = {key: stored_labels(header, key) for key in ("inputs", "outputs", "states")}
    n, m = len(names["states"]), len(names["inputs"])
    mass = None
    if entries := restore_terms(archive, path + "mass", 1, n, n).groups.get(1):
        mass = scipy.sparse.coo_array((entries.coefficients, (entries.rows, entries.indices[:, 0])), shape=(n, n))
    origin = None
    if (labels := header["true_labels"]) is not None:
        point = archive.array(path + "xeq", "f", n), archive.array(path + "ueq", "f", m)
        origin = Origin(*point, stored_labels(labels, "outputs", n), stored_labels(labels, "inputs", m))
    terms = restore_terms(archive, path + "dynamics", 1, n, n + m)
    invariants = None
    if (stored := header.get("invariants")) is not None:
        count = arguments.positive_integer(stored["count"], "the count of invariants")
        surface = restore_terms(archive, path + "invariants", 1, min(count, n), n)
        invariants = Invariants(surface, bool(stored["is_exact"]))
    return system_about(origin, terms, mass, header["dt"], names | {"name": header["name"]}, invariants)


def stored_degrees(archive: Archive, prefix: str, lowest: int) -> list[int]:
    """The degrees d for which there are members ``prefix/d``."""
    matches = (re.match(rf"{prefix}/(\d+)", name) for name in archive.unread)
    return sorted({arguments.as_degree(int(match[1]), lowest, f"a degree of {prefix}") for match in matches if match})


def store_terms(terms: Terms, prefix: str, arrays: dict[str, Array]) -> None:
    for degree, group in terms.groups.items():
        for field, values in group._asdict().items():
            arrays[f"{prefix}/{degree}/{field}"] = values


def restore_terms(archive: Archive, prefix: str, lowest: int, nrows: int, nvariables: int) -> Terms:
    groups = []
    for degree in stored_degrees(archive, prefix, lowest):
        rows = archive.array(f"{prefix}/{degree}/rows", "i", None)
        indices = archive.array(f"{prefix}/{degree}/indices", "i", len(rows), degree)
        if ((rows < 0) | (rows >= nrows)).any() or ((indices < 0) | (indices >= nvariables)).any():
            raise ValueError(f"{prefix} has an index out of range")
        groups.append(Group(rows, indices, archive.array(f"{prefix}/{degree}/coefficients", "f", len(rows))))
    return Terms(groups, nrows, nvariables)
