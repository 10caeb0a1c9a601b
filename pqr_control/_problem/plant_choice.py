"""The arguments `plant=` and `params=`: which plant a call is about, and in which coordinates."""

from dataclasses import replace
from typing import Any

import control
import numpy as np

from .._algebra.arrays import Array
from .._tracing.user_function import UserFunction
from .equilibrium import is_drifting
from .parameters import as_params, with_checked_params
from .plant import Plant, UserCoordinates
from .polynomial_system import (
    DEVIATION_PREFIX,
    PolynomialSystem,
    dynamics_of,
    source_of,
    true_state_labels,
    with_source,
)
from .problem import ControlProblem
from .simulator import Simulator
from .source import Source
from .system_update import SystemUpdate


def plant_of(system: Any, xeq: Array, ueq: Array) -> Plant:
    """Any python-control system as a `Plant`, about an operating point that is given in the true coordinates."""
    if isinstance(system, control.StateSpace):  # As a polynomial it takes batches, and has an exact Jacobian.
        names = {"name": system.name, "states": system.state_labels, "inputs": system.input_labels}
        polynomial = PolynomialSystem(system.A, system.B, dt=system.dt, **names)
        return replace(plant_of(polynomial, xeq, ueq), name=system.name, state_space=system)
    if isinstance(system, PolynomialSystem):
        xeq, ueq = xeq - system.xeq, ueq - system.ueq  # A model in deviations has its own origin.
        shown = UserCoordinates(xeq, ueq, system.state_labels, system.input_labels)
        return Plant(system, dynamics_of(system), xeq, ueq, shown, _name_of_model(system))
    xeq, ueq = np.array(xeq), np.array(ueq)
    update = UserFunction(SystemUpdate(system, {}), len(xeq), (np.zeros(1), xeq, ueq))
    return Plant(
        system, update, xeq, ueq, UserCoordinates(xeq, ueq, system.state_labels, system.input_labels), system.name
    )


def chosen_plant(
    given: Any, params: Any, problem: ControlProblem, is_absolute: bool, sample_time: float | None = None
) -> Plant:
    """The plant that the user passed, in its own coordinates; or the design's, in those of the controller.

    A `Plant` has been chosen already, and is passed through. With a `sample_time`, the plant may step at that period.
    """
    if isinstance(given, Plant):
        return given
    model, params = problem.model, as_params(params)
    if given is None:
        plant = replace(own_plant(model), shown=_coordinates_of_controller(problem, is_absolute))
    else:
        plant = _given_plant(given, problem, sample_time)
    return with_checked_params(plant, params)


def own_plant(model: PolynomialSystem) -> Plant:
    """The plant that a model was expanded from, or the model itself if it is a polynomial in the first place."""
    source = source_of(model)
    if source is None or not source.is_recorded:
        return plant_of(model, model.xeq, model.ueq)
    if source.plant is None:
        raise ValueError(
            f"the design is for {source.name}, but holds only a truncated model of it, as when a plant that cannot be "
            "traced is saved or pickled. Pass the plant as plant=."
        )
    if source.has_changed():
        raise ValueError(
            f"the update function of {source.name} no longer gives what it did when it was expanded: a variable that "
            "it reads has changed. Pass it as plant= to use it as it is now, or expand it again. Values that are "
            "given in params are remembered."
        )
    return about_point_of(model, source.plant)


def limits_of_plant(problem: ControlProblem) -> Array | None:
    """The limits (2, m) at which the design's plant is known to clip the controls, as deviations; or None."""
    source = source_of(problem.model)
    if source is None or source.plant is None or not isinstance(source.plant.system, Simulator):
        return None
    limits = (source.plant.system.input_range - problem.model.ueq)[:, problem.controls]
    return limits if np.isfinite(limits).any() else None


def about_point_of(model: PolynomialSystem, plant: Plant) -> Plant:
    """The same plant, about this model's operating point and in its own coordinates."""
    moved = plant_of(plant.system, model.xeq, model.ueq).with_params(plant.params)
    return replace(moved, name=plant.name, state_space=plant.state_space)


def for_plant(problem: ControlProblem, plant: Plant) -> ControlProblem:
    """The problem with this plant as its own. A truncation never takes the place of a plant."""
    of_polynomial = source_of(plant.system) if plant.polynomial is not None else None
    if plant.system is problem.model or (of_polynomial is not None and of_polynomial.degree is not None):
        return problem
    earlier = source_of(problem.model)
    source = Source.of(plant.with_variables([]), None, variables=() if earlier is None else earlier.variables)
    return replace(problem, model=with_source(problem.model, source))


def check_signal_order(system: Any, name: str, model: Any) -> None:
    """Refuse a system that has the model's states or inputs in another order. `name` is the argument it came from."""
    _check_order(name, "states", system.state_labels, model.state_labels)
    _check_order(name, "inputs", system.input_labels, model.input_labels)


def _given_plant(system: Any, problem: ControlProblem, sample_time: float | None) -> Plant:
    model, source = problem.model, source_of(problem.model)
    _check_signals(system, model)
    check_timebase(system, model, sample_time)
    if isinstance(system, control.StateSpace):
        _check_equilibrium_of_linear_plant(system, problem)
    plant = plant_of(system, model.xeq, model.ueq)
    if dynamics_of(model).is_descriptor and plant.polynomial is None:
        raise ValueError("the design's mass is singular, so plant must be a PolynomialSystem with such a mass too")
    if plant.is_descriptor != dynamics_of(model).is_descriptor:
        raise ValueError("mass must be singular in both plant and the design's model, or in neither")
    return plant.with_params(source.params) if source is not None and source.is_given_again(plant) else plant


def _coordinates_of_controller(problem: ControlProblem, is_absolute: bool) -> UserCoordinates:
    model, origin = problem.model, problem.origin
    if is_absolute:
        return UserCoordinates(origin.xeq, origin.ueq, true_state_labels(model), origin.inputs)
    return UserCoordinates(np.zeros(model.nstates), np.zeros(model.ninputs), model.state_labels, model.input_labels)


def _name_of_model(model: PolynomialSystem) -> str:
    source = source_of(model)
    name = "the polynomial model" if model._generic_name_check() else f"the polynomial model {model.name}"
    if source is None or (source.is_recorded and source.degree is None):
        return name
    if not source.is_recorded:
        return f"{name}, from a file that does not say whether it is a truncation. If it is, pass the plant as plant="
    return f"{name} alone, which is {source.name} truncated at degree {source.degree}, and not that plant itself"


def _check_signals(system: Any, model: PolynomialSystem) -> None:
    if not isinstance(system, control.NonlinearIOSystem):
        raise control.ControlArgument(f"plant must be a system in state-space form, not a {type(system).__name__}")
    if (system.nstates, system.ninputs) != (model.nstates, model.ninputs):
        raise control.ControlDimension(
            f"plant has {system.nstates} states and {system.ninputs} inputs; "
            f"the design has {model.nstates} and {model.ninputs}"
        )
    check_signal_order(system, "plant", model)


def _check_order(name: str, kind: str, in_system: list[str], in_model: list[str]) -> None:
    theirs = [label.removeprefix(DEVIATION_PREFIX) for label in in_system]
    ours = [label.removeprefix(DEVIATION_PREFIX) for label in in_model]
    if theirs != ours and sorted(theirs) == sorted(ours):
        raise ValueError(f"{name} has its {kind} in the order {theirs}; put them in the design's, {ours}")


def check_timebase(system: Any, model: PolynomialSystem, sample_time: float | None) -> None:
    if sample_time and system.dt:
        if system.dt is True or not np.isclose(system.dt, sample_time, rtol=1e-9, atol=0):
            raise ValueError(
                f"timebase mismatch: plant has dt={system.dt}, and the controller is sampled every {sample_time:g}. "
                "A discrete plant must take one step for each sample."
            )
        return
    try:
        control.common_timebase(model.dt or 0, system.dt)
    except ValueError:
        raise ValueError(
            f"timebase mismatch: plant has dt={system.dt}, and the design has dt={model.dt or 0}. Design for the "
            "plant's timebase, or use sample_time= to run a continuous design at a sampling rate."
        ) from None


def _check_equilibrium_of_linear_plant(system: control.StateSpace, problem: ControlProblem) -> None:
    point = np.concatenate([problem.origin.xeq, problem.origin.ueq])
    jacobian, discrete = np.hstack([system.A, system.B]), bool(problem.model.dt or system.dt)
    drift = jacobian @ point - discrete * problem.origin.xeq
    if is_drifting(drift, jacobian, point, discrete)[problem.design_states].any():
        raise ValueError(
            "plant is linear and not in equilibrium at the design's operating point, so it seems to be in deviations. "
            "For a linearisation, pass from_nlsys(sys, xeq, ueq, degree=1), which remembers its point."
        )
