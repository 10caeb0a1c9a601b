"""A call of a `casadi.Function` on traced numbers. CasADi is imported only by a user who has such a function."""

import operator
import sys
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from .symbol import SymbolArray, as_array, gather, plain, recording_in, scatter

_Shape = tuple[int, ...]


def is_casadi_function(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("casadi"), "Function", ()))


def override_for(value: Any) -> Any:
    """The form of a `casadi.Function`, or of a call that builds its arguments, that takes symbols; or None."""
    if (casadi := sys.modules.get("casadi")) is None:
        return None
    if is_casadi_function(value):
        return FunctionView(value)
    for name, stack in ("DM", np.vstack), ("vertcat", np.vstack), ("horzcat", np.hstack):
        if value is not None and value is getattr(casadi, name, None):
            return _Builder(value, stack)
    return None


class _Builder:
    """A call of CasADi's that makes one matrix of its arguments, as `stack` does."""

    def __init__(self, original: Any, stack: Callable[..., Any]) -> None:
        self._original, self._stack = original, stack

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def __call__(self, *args: Any) -> Any:
        if recording_in(args) is None:
            return self._original(*plain(args))
        return self._stack(list(map(_as_matrix, args))).view(TracedMatrix)

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(value, self._original | TracedMatrix)


class FunctionView:
    """A `casadi.Function` that can be called on symbols, by position or by name."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)

    def __call__(self, *args: Any, **named: Any) -> Any:
        if recording_in([args, named]) is None:
            return self._function(*plain(args), **{name: plain(value) for name, value in named.items()})
        if args and named:
            raise TypeError("a casadi.Function takes its arguments by position or by name, but not both")
        results = self.call(named or args)
        return results if named else results[0] if len(results) == 1 else tuple(results)

    def call(self, arguments: Any) -> Any:
        """The list of results for a list of arguments, or their dictionary for a dictionary."""
        names = tuple(arguments) if isinstance(arguments, dict) else None
        values = list(arguments.values() if names else arguments)
        recording = recording_in(values)
        if recording is None:
            return self._function.call(dict(zip(names, plain(values))) if names else plain(values))
        matrices = list(map(_as_matrix, values))
        translation, shapes = _translated(self._function, tuple(matrix.shape for matrix in matrices), names)
        entries = [[recording.unique(gather(entry)) for entry in matrix.T.flat] for matrix in matrices]
        results = []
        for outputs, shape in zip(translation(recording, entries), shapes):
            numbers = [scatter(recording, output)[0] for output in outputs]
            results.append(np.array(numbers, object).reshape(shape, order="F").view(TracedMatrix))
        return dict(zip(self._function.name_out(), results)) if names else results


@lru_cache(maxsize=16)
def _translated(function: Any, shapes: tuple[_Shape, ...], names: tuple[str, ...] | None) -> tuple[Any, list[_Shape]]:
    """The translation of a call on dense matrices of these shapes, and the shapes of its results.

    CasADi itself makes the call, and so applies its own rules for rows, scalars and arguments that are left out.
    """
    import casadi

    from .casadi_graph import Translator

    inputs = [casadi.MX.sym("input", *shape) for shape in shapes]
    if names:
        by_name = function.call(dict(zip(names, inputs)))
        outputs = [by_name[name] for name in function.name_out()]
    else:
        outputs = function.call(inputs)
    call = casadi.Function("dense_call", inputs, [casadi.densify(output) for output in outputs])
    return Translator().translation(call), [output.shape for output in outputs]


def _as_matrix(value: Any) -> Any:
    """An argument as CasADi sees it, to which a number is 1 × 1 and a vector is a column."""
    entries = np.asarray(value.full() if hasattr(value, "full") else value, object)
    return entries if entries.ndim == 2 else entries.reshape(-1, 1)


def _on_matrices(operation: Callable[[Any, Any], Any]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """An operator and its reflection, with CasADi's view of the other operand."""

    def method(left: Any, right: Any) -> Any:
        return operation(as_array(_as_matrix(left)), as_array(_as_matrix(right))).view(TracedMatrix)

    return method, lambda right, left: method(left, right)


class TracedMatrix(SymbolArray):
    """The result of a traced call, which stands for the `casadi.DM` of a plain one."""

    def __getitem__(self, index: Any) -> Any:
        entries = self.full()
        # A single index counts down the columns.
        chosen = entries[index] if isinstance(index, tuple) else entries.T.ravel()[index]
        return as_array(_as_matrix(chosen)).view(TracedMatrix)

    def full(self) -> Any:
        return as_array(np.array(self, object))

    def toarray(self, simplify: bool = False) -> Any:
        return self.full().squeeze()[()] if simplify else self.full()

    def elements(self) -> list[Any]:
        return self.full().T.ravel().tolist()

    def __neg__(self) -> Any:
        return (-self.full()).view(TracedMatrix)

    __add__, __radd__ = _on_matrices(operator.add)
    __sub__, __rsub__ = _on_matrices(operator.sub)
    __mul__, __rmul__ = _on_matrices(operator.mul)
    __truediv__, __rtruediv__ = _on_matrices(operator.truediv)
    __matmul__, __rmatmul__ = _on_matrices(operator.matmul)
