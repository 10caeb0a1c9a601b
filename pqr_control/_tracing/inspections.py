"""Statements that can tell a symbol from a number without asking it: ``is``, ``match``, `type` and their like.

Each is found in the bytecode, and judged just before its line runs, by the objects that it names.
An operand that takes a call or arithmetic to work out is assumed to be a symbol.
"""

import builtins
import enum
import inspect
import numbers
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from types import CodeType, MemberDescriptorType
from typing import Any, NamedTuple

import numpy as np

from . import bytecode, chance
from .authorship import is_tracers
from .bytecode import Statement
from .symbol import LOOKS_AT_TYPE, Symbol, SymbolArray
from .views import View, original_of

_UNKNOWN: Any = object()
_FLAG = (
    "tests a flag with `is` or `match`, so its trace differs from a call with numbers. Write `if flag:`, or take "
    "bool() of the comparison"
)
_NUMBER_TYPES = (numbers.Number, np.generic)


class Finding(NamedTuple):
    """A reason that a statement may differ on symbols. With `needs_a_flag`, only if a comparison reaches it."""

    reason: str
    needs_a_flag: bool = False


Inspection = Callable[[Any], Finding | None]


class _AccessPath(NamedTuple):
    """A variable or a constant, then attributes and constant subscripts, as in ``self.parts["arm"]``."""

    instructions: Statement

    def value(self, frame: Any) -> Any:
        """The object that it names now, found without running any of the user's code."""
        if not self.instructions:
            return _UNKNOWN
        root, *steps = self.instructions
        value = root.argval
        if bytecode.is_variable(root):
            scopes = [frame.f_globals, frame.f_builtins] if root.opname == "LOAD_GLOBAL" else [frame.f_locals]
            value = next((scope[root.argval] for scope in scopes if root.argval in scope), _UNKNOWN)
        for step in steps:
            if bytecode.is_attribute(step):
                value = _attribute(original_of(value), step.argval)
            elif bytecode.is_constant(step):
                value = _entry(value, step.argval)
        return value


@lru_cache(maxsize=256)
def by_line(code: CodeType) -> dict[int, list[Inspection]]:
    """The inspections in some code. Each takes the frame that is about to run its line."""
    found: dict[int, list[Inspection]] = defaultdict(list)
    assigned: set[tuple[Any, Any]] = set()  # Such a variable will change between the start of its line and the test.
    for statement in bytecode.statements(code):
        paths = {
            span: path
            for span, path in _paths(statement)
            if bytecode.is_constant(root := path.instructions[0]) or (_line(root), root.argval) not in assigned
        }
        for place, inspection in _inspections(statement, paths):
            found[_line(statement[place])].append(inspection)
        if statement[-1].opname.startswith("STORE_"):
            assigned.add((_line(statement[-1]), statement[-1].argval))
    return dict(found)


def _inspections(statement: Statement, paths: dict[range, _AccessPath]) -> Iterator[tuple[int, Inspection]]:
    def ending_at(stop: int) -> tuple[int, _AccessPath]:
        return next(((span.start, path) for span, path in paths.items() if span.stop == stop), (-1, _AccessPath([])))

    names = bytecode.loaded_names(statement)
    compares = any(each.opname in ("COMPARE_OP", "IS_OP", "CONTAINS_OP") for each in statement)
    for place, each in enumerate(statement):
        name = each.argval if bytecode.is_variable(each) or bytecode.is_attribute(each) else None
        if each.opname == "IS_OP":
            start, right = ending_at(place)
            yield place, partial(_identity, ending_at(start)[1], right)
        elif each.opname == "MATCH_CLASS":
            yield place, partial(_class_pattern, ending_at(place - 1)[1])
        elif name in ("type", "id", "isinstance", "isscalar", "is_", "is_not"):
            argument = _first_argument(statement, paths, place)
            yield place, partial(_type_test, ending_at(place + 1)[1], argument, list(paths.values()))
        elif name == "__class__" or (name == "dtype" and (compares or "issubdtype" in names)):
            if bytecode.is_attribute(each):
                yield place, partial(_type_attribute, _AccessPath(ending_at(place + 1)[1].instructions[:-1]))
        elif name in chance.NAMES:
            yield place, partial(_draw, name, list(paths.values()))


def _identity(left: _AccessPath, right: _AccessPath, frame: Any) -> Finding | None:
    operands = [path.value(frame) for path in (left, right)]
    known = [value for value in operands if value is not _UNKNOWN and not is_tracers(value)]
    # A number is never None, or an object of the user's, and nor is a symbol.
    if len(known) == 2 or not all(map(_could_be_replaced, known)) or all(type(each) is View for each in operands):
        return None
    if any(isinstance(value, bool | np.bool_) for value in known):
        return Finding(_FLAG, needs_a_flag=True)
    is_flag = any(isinstance(value, Symbol) and value.is_truth for value in operands)
    return Finding(_FLAG if is_flag else LOOKS_AT_TYPE)


def _class_pattern(pattern: _AccessPath, frame: Any) -> Finding | None:
    kind = pattern.value(frame)
    return Finding(LOOKS_AT_TYPE) if kind is _UNKNOWN or _is_number_type(kind) else None


def _type_test(function: _AccessPath, argument: _AccessPath, named: list[_AccessPath], frame: Any) -> Finding | None:
    called, value = function.value(frame), argument.value(frame)
    if not callable(called) or (value is not _UNKNOWN and not is_tracers(value)):
        return None
    if called is isinstance:  # A copy of the function has an override for it, which answers for a symbol.
        kinds = [path.value(frame) for path in named]
        is_harmless = isinstance(value, SymbolArray) or not any(map(_is_number_type, kinds))
    elif called is np.isscalar:
        is_harmless = isinstance(value, SymbolArray) or _is_a_copy(frame)
    else:
        is_harmless = called is not type and getattr(called, "__module__", None) not in ("builtins", "_operator")
    return None if is_harmless else Finding(LOOKS_AT_TYPE)


def _type_attribute(owner: _AccessPath, frame: Any) -> Finding | None:
    value = owner.value(frame)
    return Finding(LOOKS_AT_TYPE) if value is _UNKNOWN or isinstance(value, Symbol | SymbolArray) else None


def _draw(name: str, named: list[_AccessPath], frame: Any) -> Finding | None:
    if name == "rvs":  # A distribution of SciPy's, which has no override.
        return Finding(chance.RANDOM)
    reasons = [chance.reason_against(path.value(frame), _is_a_copy(frame)) for path in named]
    return next((Finding(reason) for reason in reasons if reason), None)


def _paths(statement: Statement) -> Iterator[tuple[range, _AccessPath]]:
    """Each longest path in a statement, with the places of its instructions."""
    start = 0
    while start < len(statement):
        root, stop = statement[start], start + 1
        if bytecode.is_variable(root) or bytecode.is_constant(root):
            while ahead := statement[stop:]:
                if bytecode.is_attribute(ahead[0]):
                    stop += 1
                elif len(ahead) > 1 and bytecode.is_constant(ahead[0]) and bytecode.is_subscript(ahead[1]):
                    stop += 2
                else:
                    break
            # Where two branches of an expression join, the value may have come from the other one.
            if not any(each.is_jump_target for each in statement[start + 1 : stop + 1]):
                yield range(start, stop), _AccessPath(statement[start:stop])
        start = stop


def _first_argument(statement: Statement, paths: dict[range, _AccessPath], function: int) -> _AccessPath:
    """The first argument of the call of what is loaded at the place `function`, if that argument is a path."""
    start = function + 1 + any(each.opname == "PUSH_NULL" for each in statement[function + 1 : function + 2])
    for span, path in paths.items():
        if span.start == start:
            # Only further names may come before the call. Anything else may be arithmetic on the path.
            following = statement[span.stop :]
            ends = [place for place, each in enumerate(following) if each.opname in ("PRECALL", "CALL")]
            if ends and all(each.opname.startswith(("LOAD_", "BUILD_TUPLE")) for each in following[: ends[0]]):
                count = following[ends[0]].arg
                if count == (2 if statement[function].argval == "isinstance" else 1) and bool(ends[0]) == (count == 2):
                    return path
    return _AccessPath([])


def _line(instruction: Any) -> int:
    return instruction.positions.lineno or 0


def _attribute(owner: Any, name: str) -> Any:
    if isinstance(owner, enum.EnumMeta):
        return owner.__members__.get(name, _UNKNOWN)
    value = _UNKNOWN if owner is _UNKNOWN else inspect.getattr_static(owner, name, _UNKNOWN)
    if isinstance(value, MemberDescriptorType):
        return getattr(owner, name, _UNKNOWN)
    is_computed = hasattr(type(value), "__get__") and not callable(value)
    return _UNKNOWN if is_computed else value


def _entry(container: Any, key: Any) -> Any:
    if type(container) not in (dict, list, tuple, np.ndarray, SymbolArray):
        return _UNKNOWN
    try:
        return container[key]
    except (LookupError, TypeError):
        return _UNKNOWN


def _is_a_copy(frame: Any) -> bool:
    return frame.f_builtins is not vars(builtins)


def _could_be_replaced(value: Any) -> bool:
    return isinstance(value, (*_NUMBER_TYPES, np.ndarray)) or _is_number_type(value) or value is np.ndarray


def _is_number_type(kind: Any) -> bool:
    if isinstance(kind, tuple):
        return any(map(_is_number_type, kind))
    return isinstance(kind, type) and not is_tracers(kind) and issubclass(kind, _NUMBER_TYPES)
