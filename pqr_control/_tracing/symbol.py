"""Numbers and arrays that record what is done to them.

A comparison gives another symbol, so ``20 * (t > 5)`` and ``np.where`` need no branch. Only ``bool()`` branches.
"""

import itertools
import sys
from collections.abc import Callable, Iterable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from .._expression import graph
from .._expression.graph import Expression
from .authorship import is_users_module
from .formulas import FORMULAS, TESTS, zero_unless_failed
from .recording import Recording

# Overrides for NumPy's functions that would branch, or insist on floats. `functions` fills it.
ARRAY_FUNCTIONS: dict[Any, Callable[..., Any]] = {}

# From this size on, an array takes one step of the graph, and not one for each entry.
_SHORTEST_VECTOR = 4
_BITWISE = {"bitwise_and": "logical_and", "bitwise_or": "logical_or", "bitwise_xor": "logical_xor"}
_BITWISE["invert"] = "logical_not"
# Operations that make a bool of NumPy's bools.
_KEEP_TRUTH = {"add", "multiply", "maximum", "minimum", "absolute"}
_PYTHONS = (float, int, bool)
_DIVISIONS = {"divide", "floor_divide", "remainder"}
# The attributes of a number, which code may ask for with `hasattr`.
_OF_NUMBERS = {name for kind in (float, np.float64) for name in dir(kind) if not name.startswith("_")}
# On a plain array of objects, NumPy's functions call the methods of these names.
_METHODS_FOR_NUMPY = (
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2", "hypot", "radians", "degrees", "deg2rad"),
    *("rad2deg", "sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh", "sqrt", "fabs"),
    *("exp", "expm1", "log", "log1p", "log2", "log10"),
)

LOOKS_AT_TYPE = "looks at the type of a number, so its trace differs from a call with numbers. Remove the test"
MAKES_TEXT = "turns a number into text, so its trace differs from a call with numbers. Use the text only in a message"


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        if not all(isinstance(each, Symbol | np.ndarray | list | tuple) or _is_real(each) for each in operands):
            return NotImplemented
        operands = operands[::-1] if reflected else operands
        if not all(each.is_python if isinstance(each, Symbol) else type(each) in _PYTHONS for each in operands):
            return elementwise(name, *operands)
        if name == "invert":
            raise TypeError("~ of one of Python's own bools is -1 or -2; write `not`")
        result = as_python(elementwise(name, *operands))
        _require_as_python(name, operands, result)
        return result

    return method


def _require_as_python(name: str, operands: tuple[Any, ...], result: Any) -> None:
    """Note where Python's floats would raise, as they do where NumPy's give inf or NaN."""
    if not isinstance(result, Symbol):
        return
    recording, last = result.recording, operands[-1]
    if name in _DIVISIONS and isinstance(last, Symbol):
        recording.require(result.expression)
    elif name == "power":
        is_a_product = not isinstance(last, Symbol) and last >= 0 and float(last).is_integer()
        if not is_a_product or (recording.watcher is not None and recording.watcher.may_catch()):
            recording.require(result.expression)


def _require_as_numpy(name: str, result: Any) -> None:
    """Note where NumPy would raise, if the function asks it to with `np.errstate` or a filter on warnings."""
    recording = recording_in(result)
    if recording is None or recording.watcher is None or name in TESTS:
        return
    modes = np.geterr()
    if "raise" in modes.values() or recording.watcher.may_catch_warnings():
        for entry in _objects(result).flat:
            if isinstance(entry, Symbol):
                recording.require(entry.expression)
                if name == "exp" and modes["under"] == "raise":
                    recording.require(entry.expression, entry.expression >= np.finfo(float).tiny)


def _operators(name: str) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return _operator(name), _operator(name, reflected=True)


def _through_ufunc(_: Any, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
    if method == "at":
        return ufunc.at(np.asarray(inputs[0]), *plain(inputs[1:]))
    if recording_in(inputs) is None:
        result = getattr(ufunc, method)(*plain(inputs), **options)
        result = result if np.ndim(result) == 0 else as_object_array(result)
    else:
        result = _on_symbols(ufunc, method, inputs, options)
    if out is None:
        return result
    out[0][...] = result
    return out[0]


def _on_symbols(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    options.pop("casting", None)
    _check_dtype(ufunc, method, inputs, options.pop("dtype", None))
    if options.pop("where", True) is not True:
        raise TypeError(f"{ufunc.__name__} with where= has no formula")
    if method == "__call__" and options.keys() - {"order", "subok"}:
        raise TypeError(f"{ufunc.__name__} has no formula with the options {list(options)}")
    if ufunc is np.matmul:
        return ARRAY_FUNCTIONS[np.matmul](*inputs)
    if method == "__call__":
        return elementwise(ufunc.__name__, *inputs)
    if ufunc is np.add and method != "outer" and _is_truth(inputs[0]):  # These count bools, where + does not.
        inputs = (elementwise("positive", inputs[0]), *inputs[1:])
    is_plain_sum = ufunc is np.add and method == "reduce" and not options.get("keepdims") and "initial" not in options
    if is_plain_sum and np.ndim(inputs[0]) == 1 and len(inputs[0]) >= _SHORTEST_VECTOR:
        return compute(graph.total, inputs[0])[0]
    on_entries = np.frompyfunc(partial(elementwise, ufunc.__name__), ufunc.nin, 1, identity=None)
    return as_object_array(getattr(on_entries, method)(*(np.asarray(each, object) for each in inputs), **options))


def _check_dtype(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], dtype: Any) -> None:
    """Refuse a `dtype` that would round the result."""
    if dtype is None or np.dtype(dtype) in (np.float64, object):
        return
    is_a_test = np.dtype(dtype).kind == "b" and ufunc.__name__ in TESTS
    is_a_count = np.dtype(dtype).kind == "i" and ufunc is np.add and method != "__call__" and _is_truth(inputs[0])
    if not (is_a_test or is_a_count):
        raise TypeError(f"it computes in {np.dtype(dtype)}")


def _through_function(self: Any, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
    if func in ARRAY_FUNCTIONS and recording_in([args, kwargs]) is not None:
        return ARRAY_FUNCTIONS[func](*args, **kwargs)
    # The rest only move entries about, or do arithmetic on them.
    return as_object_array(np.ndarray.__array_function__(np.empty(0), func, (np.ndarray,), args, kwargs))


class Symbol:
    """A scalar expression. With `is_truth`, it stands for a bool.

    With `is_python`, a plain call may have one of Python's own numbers in its place, and not one of NumPy's.

    There is no `__float__` and no hash, on purpose: code that needs a float then fails, where it would otherwise
    lose the trace in silence, and no cache can keep a symbol as a key.
    """

    __slots__ = ("__weakref__", "expression", "is_python", "is_truth", "recording")
    shape, ndim, size = (), 0, 1

    def __init__(self, recording: Recording, expression: Expression, is_truth: bool = False) -> None:
        self.recording, self.expression, self.is_truth = recording, recording.unique(expression), is_truth
        self.is_python = False
        if is_truth:
            recording.note_flag(self)

    def __deepcopy__(self, memo: Any) -> "Symbol":
        return self

    def __bool__(self) -> bool:
        return self.recording.decide(self.expression)

    def __round__(self, digits: int | None = None) -> Any:
        scale = 10.0 ** (digits or 0)
        return as_python(elementwise("rint", self * scale) / scale)

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    def __format__(self, specification: str = "") -> str:
        watcher = self.recording.watcher
        if watcher is not None and not watcher.is_reporting():
            self.recording.note_mismatch(f"{watcher.place} {MAKES_TEXT}")
        return "<a traced number>"  # An error's message often quotes the state.

    def __getattr__(self, name: str) -> Any:
        if name in _OF_NUMBERS and is_users_module(sys._getframe(1).f_globals.get("__name__")):
            self.recording.note_mismatch(
                f"{self.recording.place} uses the attribute {name} of a number, which has no formula"
            )
        raise AttributeError(f"a traced number has no attribute {name!r}")

    def item(self) -> "Symbol":
        return as_python(self)

    def copy(self) -> "Symbol":
        return self

    def astype(self, kind: Any) -> Any:
        return as_array(self).astype(kind)[()]

    def clip(self, *limits: Any, **named: Any) -> Any:
        return as_array(self).clip(*limits, **named)

    __array_ufunc__, __array_function__ = _through_ufunc, _through_function
    __add__, __radd__ = _operators("add")
    __sub__, __rsub__ = _operators("subtract")
    __mul__, __rmul__ = _operators("multiply")
    __truediv__, __rtruediv__ = _operators("divide")
    __floordiv__, __rfloordiv__ = _operators("floor_divide")
    __mod__, __rmod__ = _operators("remainder")
    __pow__, __rpow__ = _operators("power")
    __and__, __rand__ = _operators("bitwise_and")
    __or__, __ror__ = _operators("bitwise_or")
    __xor__, __rxor__ = _operators("bitwise_xor")
    __lt__, __gt__ = _operators("less")
    __le__, __ge__ = _operators("less_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")
    __neg__, __abs__, __invert__ = _operator("negative"), _operator("absolute"), _operator("invert")
    __floor__, __ceil__, __trunc__ = _operator("floor"), _operator("ceil"), _operator("trunc")
    __pos__ = conjugate = squeeze = copy
    __repr__, real = __format__, property(copy)


for _name in _METHODS_FOR_NUMPY:
    setattr(Symbol, _name, lambda *operands, name=_name: elementwise(name, *operands))


class SymbolArray(np.ndarray):
    """An array of objects, in which symbols and floats are mixed."""

    __array_ufunc__, __array_function__ = _through_ufunc, _through_function

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(_decided(index))

    def __setitem__(self, index: Any, value: Any) -> None:
        if _is_mask(index) and np.ndim(value) == 0 and index.shape == self.shape:
            index, value = ..., elementwise("where", index, value, self)
        index = _decided(index)
        if isinstance(value, np.ndarray) and not isinstance(super().__getitem__(index), np.ndarray):
            value = value.item()  # An array of objects would hold the array itself.
        super().__setitem__(index, value)

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:
        if recording_in(self) is None:
            return as_object_array(plain(self).astype(dtype, *args, **options))
        if np.dtype(dtype).kind == "b":
            return self != 0
        if np.dtype(dtype).kind == "i":
            return elementwise("trunc", self)
        if np.dtype(dtype) not in (np.float64, object):
            raise TypeError(f"it computes in {np.dtype(dtype)}")
        return self.copy()

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(self, other)

    def item(self, *index: Any) -> Any:
        return as_python(super().item(*index))

    def tolist(self) -> Any:
        return np.asarray(np.frompyfunc(as_python, 1, 1)(np.asarray(self)), object).tolist()


def as_python(value: Any) -> Any:
    """The same number, where a plain call would have a Python float or bool."""
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, Symbol) or value.is_python:
        return value
    marked = Symbol(value.recording, value.expression, value.is_truth)
    marked.is_python = True
    return marked


def require_finite(result: Any) -> Any:
    """The same result, of an operation that raises on floats wherever this is not finite."""
    for entry in _objects(result).flat:
        if isinstance(entry, Symbol):
            entry.recording.require(entry.expression)
    return result


def recording_in(value: Any) -> Recording | None:
    """The recording of the first symbol in a number, an array or a nest of lists, or None if there is no symbol."""
    if isinstance(value, Symbol):
        return value.recording
    entries: Iterable[Any] = ()
    if isinstance(value, np.ndarray) and value.dtype == object:
        entries = value.flat
    elif isinstance(value, list | tuple):
        entries = value
    elif isinstance(value, dict):
        entries = value.values()
    return next(filter(None, map(recording_in, entries)), None)


def as_array(value: Any) -> Any:
    return np.asarray(value, object).view(SymbolArray)


def as_object_array(value: Any) -> Any:
    """An array of floats or objects as one that can hold symbols. Anything else is passed through."""
    if type(value) is np.ndarray and value.dtype in (np.float64, object):
        return as_array(value)
    return value


def plain(value: Any) -> Any:
    """The value with floats in place of each `SymbolArray` that holds no symbol."""
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    if isinstance(value, SymbolArray) and recording_in(value) is None:
        entries = np.asarray(value)
        is_mask = entries.size > 0 and all(isinstance(entry, bool | np.bool_) for entry in entries.flat)
        return entries.astype(bool if is_mask else float)
    return value


def gather(value: Any) -> Expression:
    """The entries of a number or an array, as one vector. Neighbours that came from one vector are taken together."""
    pieces = []
    entries = map(_expression_of, np.asarray(value, object).flat)
    for _, group in itertools.groupby(entries, key=_source):
        run = list(group)
        if run[0].operation == "take":
            pieces.append(graph.take(run[0].operands[0], np.concatenate([entry.data for entry in run])))
        else:
            pieces.append(graph.concatenate(run))
    return graph.concatenate(pieces)


def scatter(recording: Recording, vector: Expression, is_truth: bool = False) -> Any:
    """A vector as an array with a symbol for each entry."""
    vector = recording.unique(vector)
    entries = np.empty(vector.size, object)
    for place in range(vector.size):
        entries[place] = _number(recording, graph.take(vector, np.array([place])), is_truth)
    return entries.view(SymbolArray)


def compute(formula: Callable[..., Expression], *arrays: Any, is_truth: bool = False) -> Any:
    """A formula of the entries of arrays, among which there is a symbol. The result is flat."""
    recording = recording_in(arrays)
    assert recording is not None
    return scatter(recording, formula(*map(gather, arrays)), is_truth)


def elementwise(name: str, *operands: Any) -> Any:
    """One of `FORMULAS`, with NumPy's broadcasting."""
    if name in _BITWISE and all(map(_is_truth, operands)):
        name = _BITWISE[name]
    if name not in FORMULAS:
        raise TypeError(f"{name} has no formula")
    is_truth = name in TESTS or (name in _KEEP_TRUTH and all(map(_is_truth, operands)))
    if name == "add" and is_truth and any(_both_hold(*pair) for pair in np.broadcast(*map(_objects, operands))):
        raise TypeError("True + True is True in NumPy and 2 in Python; write | for the one, or multiply by 1.0")
    result = _broadcast(name, operands, is_truth)
    _require_as_numpy(name, result)
    return result


def _broadcast(name: str, operands: tuple[Any, ...], is_truth: bool) -> Any:
    recording = recording_in(operands)
    formula = partial(_multiply, recording) if name == "multiply" and recording is not None else FORMULAS[name]
    if not any(isinstance(operand, np.ndarray | list | tuple) for operand in operands):
        return _number(recording, formula(*map(_expression_of, operands)), is_truth)
    arrays = list(map(_objects, operands))
    together = np.broadcast(*arrays)
    if together.size < _SHORTEST_VECTOR or recording is None:
        return as_object_array(np.frompyfunc(partial(elementwise, name), len(arrays), 1)(*arrays))
    arrays = [array if array.size == 1 else np.broadcast_to(array, together.shape) for array in arrays]
    result = compute(formula, *arrays, is_truth=is_truth)
    return result.reshape(together.shape)


def _multiply(recording: Recording, a: Expression, b: Expression) -> Expression:
    # Matrices are full of zeros, whose products would swell the graph and hide what depends on what.
    for zero, other in (a, b), (b, a):
        if graph.is_constant(zero, 0):
            zeros = graph.constant(np.zeros(max(a.size, b.size)))
            return zeros + zero_unless_failed(other) if recording.may_fail(other) else zeros
    return a * b


def _objects(value: Any) -> Any:
    return np.asarray(value, object)


def _expression_of(entry: Any) -> Expression:
    if isinstance(entry, Symbol):
        return entry.expression
    if isinstance(entry, np.ndarray) and entry.size == 1:
        return _expression_of(entry.item())
    if not _is_real(entry):
        raise TypeError(f"{entry!r} is not a real number")
    return graph.constant(float(entry.real))


def _is_real(value: Any) -> bool:
    """Whether this is a plain real number, in a complex type or not."""
    if isinstance(value, float | int | Real | np.bool_):
        return True
    return isinstance(value, complex | np.complexfloating) and value.imag == 0


def _source(entry: Expression) -> int | None:
    if graph.is_constant(entry):
        return None
    return id(entry.operands[0]) if entry.operation == "take" else -id(entry)


def _number(recording: Recording | None, expression: Expression, is_truth: bool) -> Any:
    if recording is None or graph.is_constant(expression):
        return expression.data[0] != 0 if is_truth else expression.data[0]
    return Symbol(recording, expression, is_truth)


def _is_truth(value: Any) -> bool:
    entries = np.asarray(value, object).flat
    return all(entry.is_truth if isinstance(entry, Symbol) else isinstance(entry, bool | np.bool_) for entry in entries)


def _both_hold(left: Any, right: Any) -> bool:
    """Whether two truths both hold. This is a branch, unless they plainly exclude each other."""
    are_symbols = isinstance(left, Symbol) and isinstance(right, Symbol)
    if are_symbols and left.recording.exclude_each_other(left.expression, right.expression):
        return False
    return bool(left and right)


def _is_mask(index: Any) -> bool:
    return isinstance(index, np.ndarray) and index.dtype == object and _is_truth(index)


def _decided(index: Any) -> Any:
    """A mask of symbols as one of bools, which is a branch for each entry."""
    return np.asarray(index).astype(bool) if _is_mask(index) else index
