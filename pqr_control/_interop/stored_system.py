"""A plant in a file. Version 2 of the format adds a singular mass matrix and invariants."""

import re
from typing import Any

import scipy.sparse

from .._algebra.arrays import Array
from .._algebra.terms import Group, Terms
from .._problem import arguments
from .._problem.invariants import Invariants
from .._problem.plant import Origin, PolynomialSystem, dynamics_of, origin_of, system_about
from .archive import Archive


def store_system(system: PolynomialSystem, arrays: dict[str, Array]) -> dict[str, Any]:
    """Add its arrays, and return its header."""
    dynamics, origin = dynamics_of(system), origin_of(system)
    store_terms(dynamics.terms, "dynamics", arrays)
    if dynamics.mass is not None:
        mass = dynamics.mass.matrix
        arrays.update({"mass/1/rows": mass.row, "mass/1/indices": mass.col[:, None], "mass/1/coefficients": mass.data})
    header = {**names_of(system), "dt": system.dt, "true_labels": None}
    if dynamics.invariants is not None:
        store_terms(dynamics.invariants.terms, "invariants", arrays)
        header["invariants"] = {"count": dynamics.invariants.terms.nrows, "is_exact": dynamics.invariants.is_exact}
    if origin.is_shifted:
        arrays.update(xeq=origin.xeq, ueq=origin.ueq)
        header["true_labels"] = {"outputs": origin.outputs, "inputs": origin.inputs}
    return header


def version_for(system: PolynomialSystem) -> int:
    """The lowest version of the format that can hold it."""
    return 2 if dynamics_of(system).has_constraints else 1


def restore_system(archive: Archive) -> PolynomialSystem:
    header = archive.header["system"]
    names: dict[str, Any] = {key: stored_labels(header, key) for key in ("inputs", "outputs", "states")}
    n, m = len(names["states"]), len(names["inputs"])
    mass = None
    if entries := restore_terms(archive, "mass", 1, n, n).groups.get(1):
        mass = scipy.sparse.coo_array((entries.coefficients, (entries.rows, entries.indices[:, 0])), shape=(n, n))
    origin = None
    if (labels := header["true_labels"]) is not None:
        point = archive.array("xeq", "f", n), archive.array("ueq", "f", m)
        origin = Origin(*point, stored_labels(labels, "outputs", n), stored_labels(labels, "inputs", m))
    terms = restore_terms(archive, "dynamics", 1, n, n + m)
    invariants = None
    if (stored := header.get("invariants")) is not None:
        count = arguments.positive_integer(stored["count"], "the count of invariants")
        invariants = Invariants(restore_terms(archive, "invariants", 1, min(count, n), n), bool(stored["is_exact"]))
    return system_about(origin, terms, mass, header["dt"], names | {"name": header["name"]}, invariants)


def names_of(system: Any) -> dict[str, Any]:
    signals = {"inputs": system.input_labels, "outputs": system.output_labels, "states": system.state_labels}
    return {"name": system.name, **signals}


def stored_labels(header: dict[str, Any], key: str, length: int | None = None) -> list[str]:
    labels = header[key]
    if not isinstance(labels, list) or not all(isinstance(label, str) for label in labels):
        raise ValueError(f"{key} must be a list of names")
    if length not in (None, len(labels)):
        raise ValueError(f"{key} has {len(labels)} names; expected {length}")
    return labels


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
