"""The parts of a controller in a file, each tagged with its kind: settings, arrays, and the parts inside it."""

from typing import Any

import numpy as np

from .._algebra.arrays import Array
from .._problem.formula import Formula
from .._problem.polynomial_system import PolynomialSystem
from .._problem.problem import ControlProblem
from .._problem.region import Region
from .._problem.savable import Savable
from .._problem.states import ControllerStates
from .._solvers.solution import LQRSolution
from .archive import Archive


def store_part(part: Savable, path: str, arrays: dict[str, Array]) -> dict[str, Any]:
    """Add its arrays under `path`, and return its header."""
    stored: dict[str, Any] = {"kind": part.kind, "settings": {}, "arrays": [], "parts": {}}
    for name, value in part.to_data().items():
        if isinstance(value, Savable):
            stored["parts"][name] = store_part(value, f"{path}/{name}", arrays)
        elif isinstance(value, np.ndarray):
            arrays[f"{path}/{name}"] = value
            stored["arrays"].append(name)
        else:
            stored["settings"][name] = value
    return stored


def restore_part(
    archive: Archive,
    stored: dict[str, Any],
    path: str,
    model: PolynomialSystem,
    problem: ControlProblem | None = None,
    linear: LQRSolution | None = None,
) -> Any:
    """The part with this header. The problem and its solution are None for the parts that those are made from."""
    data = dict(stored["settings"])
    for name in stored["arrays"]:
        data[name] = archive.any_array(f"{path}/{name}")
    for name, inner in stored["parts"].items():
        data[name] = restore_part(archive, inner, f"{path}/{name}", model, problem, linear)

    kind = Savable.of_kind(stored["kind"])
    if issubclass(kind, Formula):
        return kind.from_data(data)
    if issubclass(kind, ControllerStates):
        return kind.from_data(data, model)
    if issubclass(kind, Region) and problem is not None:
        return kind.from_data(data, problem.size)
    return kind.from_data(data, problem, linear)
