"""The plant that is simulated: a polynomial one, or the user's own function."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import control
import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.graph import Expression
from .._problem import arguments
from .._problem.expansion import from_nlsys, rest_tolerance
from .._problem.plant import DEVIATION_PREFIX, PolynomialSystem, dynamics_of
from .._runtime.notices import warn

# These come from a slip in the code, and never from a state that is out of range.
_SLIPS = (NameError, AttributeError, TypeError, KeyError, ImportError, MemoryError, NotImplementedError, Warning)
_complaints: ContextVar[list[str] | None] = ContextVar("complaints", default=None)


class SimulatedPlant(ABC):
    """A plant in its own coordinates, in which it rests at `xeq` and `ueq`."""

    # Whether a batch costs about as much as one point.
    is_vectorized: bool
    may_depend_on_time: bool

    def __init__(self, system: Any, xeq: Array, ueq: Array) -> None:
        self.system, self.xeq, self.ueq = system, xeq, ueq

    @abstractmethod
    def rate(self, t: Any, x: Array, u: Array) -> Array:
        """ẋ, or the next x, at a point or a batch; NaN outside the plant's domain. A batch may have a t for each."""

    @abstractmethod
    def jacobian(self, t: float, x: Array, u: Array) -> Array | None:
        """The exact derivative of `rate` in [x; u] at a point, if it is known."""

    @abstractmethod
    def express(self, t: Expression, x: Expression, u: Expression) -> Expression:
        """`rate` as a formula."""

    def completed(self, x: Array, u: Array) -> Array:
        """The whole state, from the one that a run carries."""
        return x


class PolynomialPlant(SimulatedPlant):
    is_vectorized = True
    may_depend_on_time = False

    def __init__(self, system: PolynomialSystem, model: PolynomialSystem) -> None:
        # A plant that is itself a model in deviations has its own origin.
        super().__init__(system, model.xeq - system.xeq, model.ueq - system.ueq)
        self._dynamics = dynamics_of(system)

    def rate(self, t: Any, x: Array, u: Array) -> Array:
        return self._dynamics.rate(x, u)

    def jacobian(self, t: float, x: Array, u: Array) -> Array | None:
        return self._dynamics.jacobian(x, u)

    def express(self, t: Expression, x: Expression, u: Expression) -> Expression:
        return self._dynamics.express(x, u)


class DescriptorPlant(PolynomialPlant):
    """One whose mass matrix is singular. A run carries its bare state."""

    def rate(self, t: Any, x: Array, u: Array) -> Array:
        return self._dynamics.descriptor.rate(x, u)

    def jacobian(self, t: float, x: Array, u: Array) -> None:
        return None

    def completed(self, x: Array, u: Array) -> Array:
        return self._dynamics.descriptor.completed(x, u)


class Forces(PolynomialPlant):
    """A polynomial plant whose `rate` is mass·ẋ, for an integrator that has the mass matrix in its own factors."""

    def __init__(self, plant: PolynomialPlant) -> None:
        vars(self).update(vars(plant))

    def rate(self, t: Any, x: Array, u: Array) -> Array:
        if self._dynamics.is_descriptor:
            x = self._dynamics.descriptor.on_constraints(x, u)
        return self._dynamics.terms(np.concatenate([x, u]))


class CalledPlant(SimulatedPlant):
    """The user's update function, called one point at a time."""

    is_vectorized = False
    may_depend_on_time = True

    def __init__(self, system: Any, xeq: Array, ueq: Array, params: Mapping[str, Any] | None) -> None:
        super().__init__(system, xeq, ueq)
        self.params = None if params is None else dict(params)  # A result may outlive the user's next change to it.

    def rate(self, t: Any, x: Array, u: Array) -> Array:
        if x.ndim == 1:
            return self._rate_at(float(t), x, u)
        rates = np.empty(x.shape)
        for run, time in enumerate(np.broadcast_to(t, x.shape[1]).tolist()):
            rates[:, run] = self._rate_at(time, x[:, run], u[:, run])
        return rates

    def jacobian(self, t: float, x: Array, u: Array) -> Array | None:
        return None

    def express(self, t: Expression, x: Expression, u: Expression) -> Expression:
        return graph.call(_PlainCalls(self), graph.concatenate([t, x, u]))

    def _rate_at(self, t: float, x: Array, u: Array) -> Array:
        if np.isfinite(x.sum() + u.sum()):
            try:
                return self._call(t, x, u)
            except _SLIPS:
                raise
            except Exception as error:
                complaint = None if isinstance(error, ArithmeticError) else f"{type(error).__name__}: {error}"
            # A plant that fails even at rest is at fault, whatever the state. Its error then comes out here.
            self._call(t, self.xeq, self.ueq)
            if complaint is not None:
                _complain(complaint)
        return np.full(len(x), np.nan)

    def _call(self, t: float, x: Array, u: Array) -> Array:
        # Copies, because update functions often clip their arguments in place, or return a buffer of their own.
        rate = np.array(self.system.dynamics(t, x.copy(), u.copy(), self.params))
        if rate.shape != x.shape:
            raise control.ControlDimension(f"plant's update function gives {rate.size} values for {x.size} states")
        if rate.dtype.kind == "c":  # as from a root of a negative number
            return np.where(rate.imag == 0, rate.real, np.nan)
        return rate.astype(float, copy=False)


@dataclass(frozen=True)
class _PlainCalls:
    """A plant as a block of [t; x; u] within a formula. Its derivatives are forward differences."""

    plant: CalledPlant

    @property
    def nrows(self) -> int:
        return len(self.plant.xeq)

    @property
    def nvariables(self) -> int:
        return 1 + len(self.plant.xeq) + len(self.plant.ueq)

    def __call__(self, point: Array) -> Array:
        return self.plant.rate(point[0], point[1 : 1 + self.nrows], point[1 + self.nrows :])

    def jacobian(self, point: Array) -> Array:
        slopes, here = np.zeros((self.nrows, *point.shape)), self(point)
        for j in range(1, self.nvariables):
            moved = point.copy()
            step = 1e-7 * (np.abs(point[j]).max() or 1.0)
            moved[j] += step
            slopes[:, j] = (self(moved) - here) / step
        return slopes


@contextmanager
def collected_complaints() -> Iterator[list[str]]:
    """Keep the last error with which the plant rejects a state, in place of warning of each.

    An integrator's trial step may stray outside the domain, which is no news unless a run ends there.
    """
    complaints: list[str] = []
    token = _complaints.set(complaints)
    try:
        yield complaints
    finally:
        _complaints.reset(token)


def outside_its_domain(complaint: str) -> str:
    return f"plant raised an error at some states, which are taken to be outside its domain. {complaint}"


def _complain(complaint: str) -> None:
    complaints = _complaints.get()
    if complaints is None:
        warn(outside_its_domain(complaint))
    else:
        complaints[:] = [complaint]


def simulated_plant(plant: Any, params: Any, model: PolynomialSystem) -> SimulatedPlant:
    """The plant that the user passed, checked against the design's model; or that model."""
    if plant is None:
        plant = model
    else:
        _check_signals(plant, model)
        _check_timebase(plant, model)
    if params is not None and not isinstance(params, Mapping):
        raise control.ControlArgument(f"params must be a dict, not a {type(params).__name__}")
    if isinstance(plant, control.StateSpace):
        plant = _as_polynomial(plant, model)
    if not isinstance(plant, PolynomialSystem):
        if dynamics_of(model).is_descriptor:
            raise ValueError("the design's mass is singular, so plant must be a PolynomialSystem with such a mass too")
        arguments.warn_of_mistyped_params(params, plant.params)
        return CalledPlant(plant, np.array(model.xeq), np.array(model.ueq), params)
    if params:
        raise control.ControlArgument("params needs a plant= that has parameters; a polynomial model has none")
    if dynamics_of(plant).is_descriptor != dynamics_of(model).is_descriptor:
        raise ValueError("mass must be singular in both plant and the design's model, or in neither")
    return (DescriptorPlant if dynamics_of(plant).is_descriptor else PolynomialPlant)(plant, model)


def _check_signals(plant: Any, model: PolynomialSystem) -> None:
    if not isinstance(plant, control.NonlinearIOSystem):
        raise control.ControlArgument(f"plant must be a system in state-space form, not a {type(plant).__name__}")
    if (plant.nstates, plant.ninputs) != (model.nstates, model.ninputs):
        raise control.ControlDimension(
            f"plant has {plant.nstates} states and {plant.ninputs} inputs; "
            f"the design has {model.nstates} and {model.ninputs}"
        )
    check_signal_order(plant, "plant", model)


def check_signal_order(system: Any, name: str, model: Any) -> None:
    """Refuse a system that has the model's states or inputs in another order. `name` is the argument it came from."""
    _check_order(name, "states", system.state_labels, model.state_labels)
    _check_order(name, "inputs", system.input_labels, model.input_labels)


def _check_order(name: str, kind: str, in_system: list[str], in_model: list[str]) -> None:
    theirs = [label.removeprefix(DEVIATION_PREFIX) for label in in_system]
    ours = [label.removeprefix(DEVIATION_PREFIX) for label in in_model]
    if theirs != ours and sorted(theirs) == sorted(ours):
        raise ValueError(f"{name} has its {kind} in the order {theirs}; put them in the design's, {ours}")


def _check_timebase(plant: Any, model: PolynomialSystem) -> None:
    try:
        control.common_timebase(model.dt or 0, plant.dt)
    except ValueError:
        raise ValueError(
            f"timebase mismatch: plant has dt={plant.dt}, and the design has dt={model.dt or 0}. Design for the "
            "plant's timebase, or use sample_time= to run a continuous design at a sampling rate."
        ) from None


def _as_polynomial(plant: control.StateSpace, model: PolynomialSystem) -> PolynomialSystem:
    """A linear plant, in the form that takes batches and has an exact Jacobian."""
    point = np.concatenate([model.xeq, model.ueq])
    change = plant.A - np.eye(model.nstates) if model.dt else plant.A
    slopes = np.hstack([change, plant.B])
    if (np.abs(slopes @ point) > rest_tolerance(slopes, point)).any():
        raise ValueError(
            "plant is linear and not at rest at the design's operating point, so it seems to be in deviations. "
            "For a linearisation, pass from_nlsys(sys, xeq, ueq, degree=1), which remembers its point."
        )
    return from_nlsys(plant, 0, degree=1, name=plant.name)
