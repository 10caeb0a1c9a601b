"""The plant behind a model, in a file: as its trace, as a polynomial, or as a note that it is lost."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._expression.stored import function_from_data, function_to_data
from .._problem import arguments
from .._problem.formula import Formula
from .._problem.formula_system import FormulaSystem
from .._problem.plant_choice import plant_of
from .._problem.polynomial_system import PolynomialSystem, origin_of, true_state_labels
from .._problem.source import UNRECORDED, Source
from .archive import Archive, stored_labels

_PATH = "source/"
_UNRECORDED = "unrecorded"


def store_source(
    source: Source | None, arrays: dict[str, Array], store_polynomial: Callable[[PolynomialSystem, str], Any]
) -> Any:
    """Add its arrays, and return its header. `store_polynomial` does the same for a system, under a path."""
    if source is None or not source.is_recorded:
        return source and _UNRECORDED
    source = source.portable
    header: dict[str, Any] = {"name": source.name, "degree": source.degree, "kinks": source.kinks}
    header |= {"params": _as_json(source.params), "defaults": _as_json(source.defaults)}
    header |= {"polynomial": None, "trace": None}
    if source.drift is not None:
        arrays[_PATH + "drift"] = source.drift
    system = None if source.plant is None else source.plant.system
    if isinstance(system, PolynomialSystem):
        header["polynomial"] = store_polynomial(system, _PATH)
    elif system is not None:
        data = function_to_data(system.function)
        header["trace"] = {"operations": data.pop("operations"), "arrays": list(data), "name": system.name}
        header["trace"] |= {"states": system.state_labels, "inputs": system.input_labels}
        header["trace"] |= {"params": system.params} if system.params else {}
        arrays.update({f"{_PATH}trace/{name}": values for name, values in data.items()})
    return header


def restore_source(
    archive: Archive, header: Any, model: PolynomialSystem, restore_polynomial: Callable[[Any, str], PolynomialSystem]
) -> Source | None:
    if header is None or header == _UNRECORDED:
        return header and UNRECORDED
    n, m, name = model.nstates, model.ninputs, header["name"]
    if not isinstance(name, str) or header["kinks"] not in ("refuse", "average"):
        raise ValueError("the record of its plant has a wrong name or a wrong kinks")
    system: Any = None
    if header["polynomial"] is not None:
        system = restore_polynomial(header["polynomial"], _PATH)
    elif header["trace"] is not None:
        system = _restore_trace(archive, header["trace"], model)
    if system is not None and (system.nstates, system.ninputs) != (n, m):
        raise ValueError("its plant does not fit its model")
    return Source(
        plant=system and replace(plant_of(system, model.xeq, model.ueq), name=name),
        name=name,
        degree=None if header["degree"] is None else arguments.as_degree(header["degree"]),
        params=_from_json(header["params"]),
        defaults=_from_json(header["defaults"]),
        drift=archive.array(_PATH + "drift", "f", n) if _PATH + "drift" in archive.unread else None,
        kinks=header["kinks"],
        variables=tuple(system.params) if isinstance(system, FormulaSystem) else (),
    )


def source_from_formula(formula: Formula, model: PolynomialSystem, controls: Array) -> Source:
    """For formats 1 and 2, whose only record of the plant is the formula that an observer, a tracker or SDRE runs."""
    if len(controls) < model.ninputs:  # The formula lacks the other inputs.
        return UNRECORDED

    def update(t: Expression, x: Expression, u: Expression) -> Expression:
        return formula.express(graph.concatenate([x, u[controls]]))

    names = {"states": true_state_labels(model), "inputs": origin_of(model).inputs}
    system = FormulaSystem(Function.of(update, 1, model.nstates, model.ninputs), model.dt, **names)
    name = "the one that the controller carries, from a file that does not say whether it is a truncation"
    return Source(replace(plant_of(system, model.xeq, model.ueq), name=name), name, None)


def _restore_trace(archive: Archive, header: dict[str, Any], model: PolynomialSystem) -> FormulaSystem:
    data = {name: archive.any_array(f"{_PATH}trace/{name}") for name in header["arrays"]}
    function, n, m = function_from_data(data | {"operations": header["operations"]}), model.nstates, model.ninputs
    params = {name: float(value) for name, value in header.get("params", {}).items()}
    if function.sizes != [1, n, m + len(params)] or function.size != n:
        raise ValueError("the trace of its plant does not fit its model")
    labels = {"states": stored_labels(header, "states", n), "inputs": stored_labels(header, "inputs", m)}
    return FormulaSystem(function, model.dt, name=header["name"], params=params, **labels)


def _as_json(params: Any) -> dict[str, Any]:
    """Each value, and whether it was a NumPy array."""

    def listed(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return list(map(listed, value))
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else value

    return {name: {"value": listed(value), "is_array": isinstance(value, np.ndarray)} for name, value in params.items()}


def _from_json(stored: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(entry["value"]) if entry["is_array"] else entry["value"] for name, entry in stored.items()}
