"""A `casadi.Function` of (x, u) and of named parameters, as a python-control system."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import control
import numpy as np
from control import ControlArgument, ControlDimension

from .._algebra.arrays import Array
from .._runtime.notices import warn
from .._tracing.casadi_call import FunctionView, is_casadi_function
from .._tracing.symbol import as_array
from .._tracing.user_function import UntraceableError
from . import arguments
from .parameters import as_params
from .system_update import SystemUpdate

# An output with one of these names is the right-hand side, wherever it stands among several.
_RATE_NAMES = ("xdot", "x_dot", "ode", "rhs", "xnext", "x_next", "xf")


@dataclass(frozen=True, eq=False)
class _Update:
    """The update function. It takes floats or traced numbers, in x, in u and in `params` alike."""

    function: Any
    state: int  # the place of x among the function's inputs
    input: int
    parameters: Mapping[str, int]
    rate: int  # the place of the right-hand side among its outputs

    def __call__(self, t: Any, x: Array, u: Array, params: Mapping[str, Any]) -> Array:
        given: list[Any] = self.function.n_in() * [[]]
        given[self.state], given[self.input] = x, u
        for name, place in self.parameters.items():
            given[place] = self._parameter(name, params[name], self.function.size_in(place))
        return FunctionView(self.function).call(given)[self.rate].full().ravel()

    @staticmethod
    def _parameter(name: str, value: Any, shape: tuple[int, int]) -> Any:
        """The value in the input's shape. CasADi would take a multiple of that as a request for several calls."""
        entries = as_array(value.full() if hasattr(value, "full") else value)
        is_the_vector = 1 in shape and entries.squeeze().shape == (max(shape),)
        if not (entries.size == 1 or entries.shape == shape or is_the_vector):
            raise ControlDimension(f"params[{name!r}] has the shape {entries.shape}, and f takes it as {shape}")
        return entries.reshape((1, 1) if entries.size == 1 else shape)


def casadi_system(f: Any, params: Any, dt: Any = 0) -> control.NonlinearIOSystem:
    """The system whose update calls `f`, with `params` as its own parameter values."""
    if not is_casadi_function(f):
        raise ControlArgument(
            f"f must be a casadi.Function, not a {type(f).__name__}. "
            'Make one of an expression with casadi.Function("f", [x, u], [xdot]).'
        )
    if f.has_free():
        raise ValueError(f"f has the free symbols {f.get_free()}. Make them inputs, and give their values in params.")
    state, input_, rate = _signals(f)
    places = {name: i for i, name in enumerate(f.name_in()) if i not in (state, input_) and f.numel_in(i)}
    values = _checked_params(as_params(params), places)
    states, inputs = _labels(f, state, "x"), _labels(f, input_, "u")
    if set(states) & set(inputs):  # python-control joins signals by name.
        states, inputs = _numbered("x", len(states)), _numbered("u", len(inputs))
    update = _Update(f, state, input_, places, rate)
    return control.nlsys(update, None, states=states, inputs=inputs, params=values, dt=dt, name=f.name())


def warn_if_called(system: Any, xeq: Array, ueq: Array) -> None:
    """Warn if a part of the system's function has no formula."""
    try:
        SystemUpdate(system, None).trace((np.zeros(1), xeq, ueq))
    except UntraceableError as error:
        warn(
            f"{system.name} could not be traced, so it is called one point at a time. Its expansion is fitted to "
            f"samples, and it cannot be proved, saved or written in C: {error}"
        )


def _signals(f: Any) -> tuple[int, int, int]:
    """The places of x and u among the inputs, and of the right-hand side among the outputs."""
    names = f.name_in()
    if len(names) < 2 or not f.n_out():
        raise ControlDimension(f"f must take the state and the input, and return ẋ or the next state; it is {f}")
    # The names x and u decide. Whichever is not named is the first of the other inputs.
    others = iter([i for i, name in enumerate(names) if name not in ("x", "u")])
    state, input_ = (names.index(name) if name in names else next(others) for name in ("x", "u"))
    for place, meaning in (state, "state"), (input_, "input"):
        if min(f.size_in(place)) != 1:
            raise ControlDimension(
                f"f takes the {meaning} as {names[place]!r}, which must be a vector, not of shape {f.size_in(place)}"
            )
    rate = next((i for i, name in enumerate(f.name_out()) if name in _RATE_NAMES), 0)
    if sorted(f.size_out(rate)) != [1, f.numel_in(state)]:
        raise ControlDimension(
            f"f's output {f.name_out(rate)!r} has the shape {f.size_out(rate)}, but must be a vector with an entry for "
            f"each of the {f.numel_in(state)} states in {names[state]!r}. The state and the input must be f's first "
            "two inputs, or be named x and u."
        )
    return state, input_, rate


def _checked_params(params: dict[str, Any], places: Mapping[str, int]) -> dict[str, Any]:
    if unknown := [name for name in params if name not in places]:
        known = f"Its parameters are {list(places)}" if places else "It has no parameters"
        raise ValueError(f"params has {unknown[0]!r}, which is not the name of an input of f. {known}.")
    if missing := [name for name in places if name not in params]:
        raise ValueError(f"f has the further inputs {missing}, which are parameters. Give their values in params.")
    values = {}
    for name, value in params.items():
        entries = arguments.real_array(value.full() if hasattr(value, "full") else value, f"params[{name!r}]")
        values[name] = entries.item() if entries.size == 1 else entries
    return values


def _labels(f: Any, place: int, default: str) -> list[str]:
    """The names of the input's symbols, if each entry has its own. Otherwise they are numbered."""
    symbols = []
    if f.class_name() == "SXFunction":
        symbols = f.sx_in(place).nonzeros()
    elif f.class_name() == "MXFunction":
        symbols = f.mx_in(place).primitives()
    names, size = [symbol.name() for symbol in symbols], f.numel_in(place)
    # The entries of SX.sym("x", 2) are called x_0 and x_1.
    is_one_vector = bool(names) and names == [f"{names[0].removesuffix('_0')}_{i}" for i in range(size)]
    if len(set(names)) == size and not is_one_vector and all(name.isidentifier() for name in names):
        return names
    return _numbered(default if re.fullmatch(r"i\d+", f.name_in(place)) else f.name_in(place), size)


def _numbered(name: str, size: int) -> list[str]:
    return [f"{name}[{i}]" for i in range(size)]
