"""The plant that is simulated, optimised, proved or carried by a controller."""

import pickle
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._algebra.formula import abridged
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._expression.symbolic_batch import is_symbolic
from .._runtime.locks import cached_property
from .._runtime.notices import silenced
from .._tracing.user_function import (
    MOST_GAPS,
    CallLog,
    Points,
    Trace,
    UntraceableError,
    UserFunction,
    collected_domain_errors,
)
from .dynamics import Dynamics
from .formula import Differenced
from .formula_system import FormulaSystem
from .simulator import Simulator

# A trace is checked with each variable moved by about this share of its value, and by up to a hundred times that.
_NEAR = 2e-3


class UserCoordinates(NamedTuple):
    """The operating point and the labels, in the coordinates in which the user gives starts and reads results."""

    xeq: Array
    ueq: Array
    states: list[str]
    inputs: list[str]


@dataclass(frozen=True, eq=False)
class Plant:
    """ẋ = f(t, x, u), or the same for the next x, with its parameter values bound.

    Its methods work in the system's own coordinates, in which the operating point is `xeq` and `ueq`. They take a
    point, or a batch with a column for each point. Parameters that are `variables` count as its last inputs.
    """

    system: Any  # a python-control system
    update: Dynamics | UserFunction
    xeq: Array
    ueq: Array
    shown: UserCoordinates
    name: str
    params: Mapping[str, Any] = field(default_factory=dict)  # those that override the system's own
    # Whether `rate` gives mass·ẋ, for an integrator that has the mass matrix in its own factors.
    keeps_mass: bool = False
    # Whether `express` solves with the mass matrix, as a proof must, where its rounded inverse is otherwise quicker.
    solves_mass: bool = False
    state_space: Any = None  # the user's StateSpace, if `system` is that in the form of a polynomial

    @property
    def title(self) -> str:
        """The plant's name, with the parameter values that are not the system's own."""
        values = [
            f"{name} = {_brief(value)}" for name, value in self._changed_params.items() if name not in self.variables
        ]
        values += [f"{name} varying" for name in self.variables]
        return f"{self.name} with {abridged(values)}" if values else self.name

    @property
    def variables(self) -> tuple[str, ...]:
        return getattr(self.update.code, "variables", ()) if isinstance(self.update, UserFunction) else ()

    @property
    def variable_values(self) -> Array:
        """The values of the `variables` at the operating point."""
        return self.ueq[self.system.ninputs :]

    def value_of(self, name: str) -> Any:
        """The value of a parameter, or None if neither the system nor the user has given it one."""
        return self.params[name] if name in self.params else declared_params(self.system).get(name)

    @property
    def polynomial(self) -> Dynamics | None:
        return self.update if isinstance(self.update, Dynamics) else None

    @property
    def is_descriptor(self) -> bool:
        """Whether its mass matrix is singular. A run then carries only the differential part of the state."""
        return self.polynomial is not None and self.polynomial.is_descriptor

    @property
    def is_shifted(self) -> bool:
        """Whether the operating point is away from the origin of its own coordinates."""
        return bool(self.xeq.any() or self.ueq[: self.system.ninputs].any())

    @property
    def trace(self) -> Trace | None:
        """The formula that stands in for plain calls of the user's function, if it has been traced."""
        return self.update.trace if isinstance(self.update, UserFunction) else None

    @property
    def is_vectorized(self) -> bool:
        """Whether it is a formula, on which a batch costs about as much as one point."""
        return self.polynomial is not None or self.trace is not None

    @property
    def takes_batches(self) -> bool:
        """Whether a batch is much quicker than a call for each point, as it is for a formula and for a simulator."""
        return self.is_vectorized or (isinstance(self.update, UserFunction) and self.update.takes_batches)

    @cached_property
    def may_depend_on_time(self) -> bool:
        if self.trace is None:
            return self.polynomial is None and not isinstance(self.system, Simulator)
        return self.trace.depends_on(0) or not self.trace.is_complete

    def rate(self, t: Any, x: Array, u: Array) -> Array:
        """ẋ, or the next x, which is NaN outside the plant's domain. A batch may have a t for each point."""
        update = self.update
        if isinstance(update, UserFunction):
            if x.ndim == 1:
                return update(np.array([t], float), x, u)
            return update(t[None] if is_symbolic(t) else np.asarray(t, float).reshape(1, -1), x, u)
        if self.keeps_mass:
            x = update.descriptor.on_constraints(x, u) if update.is_descriptor else x
            return update.terms(np.concatenate([x, u]))
        return update.descriptor.rate(x, u) if update.is_descriptor else update.rate(x, u)

    def jacobian(self, t: float, x: Array, u: Array) -> Array | None:
        """The exact derivative of `rate` in [x; u] at a point, or None where only differences can tell."""
        if self.polynomial is not None:
            return None if self.is_descriptor else self.polynomial.jacobian(x, u)
        trace, point = self.trace, (np.array([t], float), x, u)
        # On a switch, the derivative of one branch may say nothing of the plant, as with friction at zero speed.
        if trace is None or trace.is_on_a_switch(*point) or not np.isfinite(trace(*point)).all():
            return None
        jacobian = np.hstack([trace.jacobian(*point, of=1), trace.jacobian(*point, of=2)])
        return jacobian if np.isfinite(jacobian).all() else None

    def express(self, t: Expression, x: Expression, u: Expression, scales: Array) -> Expression:
        """`rate` within a formula. With no trace it is a callback, whose differences stay well within `scales`."""
        if self.polynomial is not None:
            return self.polynomial.express(x, u, self.solves_mass)
        if self.trace is not None:
            return self.trace.express(t, x, u)
        sizes = np.append(1, np.minimum(scales, 1))
        callback = Differenced(self._rate_at_stacked, len(self.xeq), sizes, takes_batches=self.takes_batches)
        return graph.call(callback, graph.concatenate([t, x, u]))

    def completed(self, x: Array, u: Array) -> Array:
        """The whole state, from the part that a run carries."""
        return self.polynomial.descriptor.completed(x, u) if self.polynomial and self.is_descriptor else x

    def traced(self, points: Points, t: float = 0.0, most_gaps: float = MOST_GAPS) -> "Plant":
        """The plant as a formula, which plain calls at `points` (t, x, u) confirm. Raises `UntraceableError`."""
        if not isinstance(self.update, UserFunction) or self.trace is not None:
            return self
        from_then = replace(self.update, nominal=(np.array([t]), self.xeq, self.ueq))
        return replace(self, update=from_then.traced(points, most_gaps=most_gaps))

    def traced_at_operating_point(self) -> "Plant":
        """The plant as a formula, which one plain call confirms. Raises `UntraceableError`."""
        with silenced(), collected_domain_errors():
            return self.traced((np.zeros((1, 1)), self.xeq[:, None], self.ueq[:, None]), most_gaps=1)

    def traced_everywhere(self, scales: Array) -> "Plant":
        """The plant as a formula with no gaps, checked far around `scales` of [x; u]. Raises `UntraceableError`."""
        if not isinstance(self.update, UserFunction):
            return self
        n = len(self.xeq)
        of_inputs = np.append(scales[n : n + self.system.ninputs], _NEAR * np.abs(self.variable_values))
        with collected_domain_errors():
            trace = self.update.formula((np.zeros(1), scales[:n], of_inputs))
        return replace(self, update=replace(self.update, trace=trace))

    def traced_near(self, t: float, x: Array, u: Array, scales: Array) -> "Plant":
        """The plant as a formula on the branches that it takes at one point, or as it is if that fails nearby."""
        if not isinstance(self.update, UserFunction):
            return self
        centre = np.concatenate([x, u])
        steps = 1e-6 * (np.abs(centre) + scales)[:, None] * np.random.default_rng(0).uniform(-1, 1, (len(centre), 2))
        around = centre[:, None] + np.hstack([steps, -steps])
        points = np.full((1, 4), float(t)), around[: len(x)], around[len(x) :]
        at_point = replace(self.update, nominal=(np.array([t], float), x, u))
        try:
            trace = at_point.traced(points, most_gaps=0, explores=False).trace
        except UntraceableError:
            return self
        return replace(self, update=replace(self.update, trace=trace))

    def verify(self, points: Points, most_gaps: float = MOST_GAPS) -> None:
        """Raise `UntraceableError` unless plain calls agree with any trace at these points (t, x, u)."""
        if isinstance(self.update, UserFunction) and self.trace is not None:
            self.update.verify(points, most_gaps)

    def untraced(self) -> "Plant":
        return replace(self, update=replace(self.update, trace=None)) if isinstance(self.update, UserFunction) else self

    def logging_to(self, log: CallLog) -> "Plant":
        """The same plant, which notes in `log` where its trace is used, so that it can be verified there afterwards."""
        assert isinstance(self.update, UserFunction)
        return replace(self, update=replace(self.update, log=log))

    def note_use(self, points: Callable[[], Points]) -> None:
        """Add to any log the points (t, x, u) at which compiled code has used the trace."""
        if isinstance(self.update, UserFunction) and self.update.log is not None:
            self.update.log.add(points)

    def with_params(self, params: Mapping[str, Any]) -> "Plant":
        """The same plant with other values for these names. A polynomial has no parameters, and stays as it is."""
        if not params or not isinstance(self.update, UserFunction):
            return self
        return self._on_system(self.system, {**self.params, **params})

    def with_variables(self, names: Sequence[str]) -> "Plant":
        """The same plant, in which just these parameters are variables. Each must have a value."""
        if tuple(names) == self.variables:
            return self
        assert isinstance(self.update, UserFunction)
        ueq = np.append(self.ueq[: self.system.ninputs], [float(self.value_of(name)) for name in names])
        code: Any = self.update.code
        update = UserFunction(replace(code, variables=tuple(names)), len(self.xeq), (np.zeros(1), self.xeq, ueq))
        return replace(self, update=update, ueq=ueq)

    def without_params(self, names: list[str]) -> "Plant":
        return self._on_system(self.system, {name: value for name, value in self.params.items() if name not in names})

    def as_nlsys(self) -> Any:
        """The python-control system, with the parameter values as its defaults."""
        if not self._changed_params:
            return self.state_space or self.system
        bound = copy(self.system)
        bound.params = self.system.params | self._changed_params
        return bound

    @cached_property
    def portable(self) -> "Plant | None":
        """The same plant with none of the user's code in it, for a file or a pickle. None if it cannot be traced."""
        if self.polynomial is not None or (isinstance(self.system, FormulaSystem) and not self._changed_params):
            return self
        try:
            with silenced():
                sizes = np.maximum(np.abs(np.append(self.xeq, self.ueq[: self.system.ninputs])), 1)
                trace = self.traced_everywhere(sizes).trace
        except UntraceableError:
            return None
        assert trace is not None
        function = Function.of(trace.express, *trace.sizes)
        system = FormulaSystem.like(self.system, function, dict(zip(self.variables, self.variable_values.tolist())))
        return replace(
            self._on_system(system, {}, self.trace and trace),
            name=self.without_params(list(self.variables)).with_variables([]).title,
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> "Plant":
        return self  # It never changes, and the user's system must stay the one that it is.

    def __reduce__(self) -> tuple[Any, ...]:
        """A lambda does not pickle, so its trace goes to other processes in its place."""
        try:
            if self.polynomial is None:
                pickle.dumps(self.update)
            plant = self
        except (pickle.PicklingError, AttributeError, TypeError):
            plant = self.portable or self
        fields = plant.system, plant.update, plant.xeq, plant.ueq, plant.shown, plant.name, plant.params
        return Plant, (*fields, plant.keeps_mass)

    @property
    def _changed_params(self) -> dict[str, Any]:
        own = self.system.params
        return {name: value for name, value in self.params.items() if name not in own or not _is_same(own[name], value)}

    def _on_system(self, system: Any, params: Mapping[str, Any], trace: Trace | None = None) -> "Plant":
        assert isinstance(self.update, UserFunction)
        code: Any = self.update.code
        update = replace(self.update, code=replace(code, system=system, params=params), trace=trace)
        return replace(self, system=system, update=update, params=params)

    def _rate_at_stacked(self, point: Array) -> Array:
        return self.rate(point[0], point[1 : 1 + len(self.xeq)], point[1 + len(self.xeq) :])


def declared_params(system: Any) -> dict[str, Any]:
    """The values that a system has of its own. Those of an interconnection override those of its parts."""
    of_parts = [declared_params(part) for part in getattr(system, "syslist", [])]
    return {name: value for params in [*of_parts, system.params] for name, value in params.items()}


def _is_same(first: Any, second: Any) -> bool:
    return first is second or (isinstance(first, Real) and isinstance(second, Real) and first == second)


def _brief(value: Any) -> str:
    text = f"{value:g}" if isinstance(value, float) else " ".join(str(value).split())
    return text if len(text) <= 30 else f"a {type(value).__name__}"
