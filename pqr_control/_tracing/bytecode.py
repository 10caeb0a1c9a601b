"""The names that a function's statements read and assign, from bytecode, since a notebook's source may be gone."""

import dis
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from types import CodeType
from typing import Any

Statement = list[dis.Instruction]

_PADDING = ("EXTENDED_ARG", "NOP", "NOT_TAKEN")
_COMMON_CONSTANTS = {repr(value): value for value in (None, True, False, "", -1)}
_ENDS = ("STORE_", "DELETE_", "POP_TOP", "POP_JUMP", "RETURN_", "RAISE_", "YIELD_")
_VARIABLES = ("LOAD_FAST", "LOAD_DEREF", "LOAD_GLOBAL", "LOAD_NAME")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")
_CONSTANTS = ("LOAD_CONST", "LOAD_SMALL_INT", "KW_NAMES")
_NAMED_STORES = {f"{verb}_{kind}" for verb in ("STORE", "DELETE") for kind in ("ATTR", "GLOBAL", "DEREF")}
_INDEXED_STORES = {"STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR"}
# Methods that change their object, and functions or keywords that change an argument.
_MUTATORS = {
    *("append", "appendleft", "extend", "extendleft", "insert", "pop", "popleft", "popitem", "remove", "clear"),
    *("update", "setdefault", "add", "discard", "sort", "reverse", "rotate", "fill", "put", "set"),
}
_WRITERS = {"out", "copyto", "fill_diagonal", "place", "putmask", "setattr", "__setattr__", "heappush", "heappop"}
# A statement with one of these makes a new object, and so gives no second name to an old one.
_MAKERS = {"array", "copy", "deepcopy", "list", "dict", "float", "len", "zeros_like", "empty_like"}


@lru_cache(maxsize=256)
def statements(code: CodeType) -> list[Statement]:
    """The instructions in runs, each of which ends where a value is stored, tested or dropped."""
    runs: list[Statement] = [[]]
    for instruction in _plain_instructions(code):
        runs[-1].append(instruction)
        if instruction.opname.startswith(_ENDS):
            runs.append([])
    return [run for run in runs if run]


def with_inner_code(code: CodeType) -> Iterator[CodeType]:
    """This code, and that of the functions and comprehensions in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from with_inner_code(constant)


def names_in(code: CodeType) -> set[str]:
    """The globals and attributes that some code, or a function defined in it, may use."""
    return {name for each in with_inner_code(code) for name in each.co_names}


def is_variable(instruction: dis.Instruction) -> bool:
    return instruction.opname.startswith(_VARIABLES)


def is_attribute(instruction: dis.Instruction) -> bool:
    return instruction.opname in _ATTRIBUTES


def is_constant(instruction: dis.Instruction) -> bool:
    return instruction.opname in _CONSTANTS


def is_subscript(instruction: dis.Instruction) -> bool:
    return instruction.opname == "BINARY_SUBSCR" or (instruction.opname == "BINARY_OP" and instruction.argrepr == "[]")


def loaded_names(instructions: Iterable[dis.Instruction]) -> set[str]:
    """The variables, attributes and constant strings that are read."""
    return {
        name
        for each in instructions
        if is_variable(each) or is_attribute(each) or is_constant(each)
        for name in _strings(each.argval)
    }


@lru_cache(maxsize=32)
def written_names(codes: frozenset[CodeType]) -> set[str]:
    """The variables, attributes and keys that this code may assign, or whose contents it may change in place."""
    written: set[str] = set()
    sources: dict[str, set[str]] = defaultdict(set)  # the other names of what each name stands for
    mentions: dict[str, set[str]] = defaultdict(set)  # the names in the statements that call each function
    passed_on: set[str] = set()  # the names in the statements that may call a function under another name
    # A constructor assigns every attribute, but of a new object.
    codes = frozenset(code for code in codes if code.co_name not in ("__init__", "__post_init__"))
    for code in codes:
        for statement in statements(code):
            names, last = loaded_names(statement), statement[-1]
            written |= _written_by(code, statement)
            if any(_is_called_variable(each, statement) for each in statement):
                passed_on |= names
            for name in names:
                mentions[name] |= names
            if names.isdisjoint(_MAKERS) and not any(map(_makes_an_object, statement)):
                if last.opname.startswith(("STORE_FAST", "STORE_DEREF")):
                    sources[last.argval] |= names
                elif last.opname == "RETURN_VALUE":
                    sources[code.co_name] |= names
    for code in codes:
        for argument in code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]:
            sources[argument] |= mentions[code.co_name] | passed_on
    pending = list(written)
    while pending:
        aliases = sources[pending.pop()] - written - {"self"}
        written |= aliases
        pending += aliases
    return written


def _plain_instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """The instructions, without the short cuts that later versions of Python take."""
    listed: list[Any] = [each for each in dis.get_instructions(code) if each.opname not in _PADDING]
    for each, following in zip(listed, listed[1:] + listed[-1:]):
        if each.opname == "LOAD_COMMON_CONSTANT" and each.argrepr in _COMMON_CONSTANTS:
            yield each._replace(opname="LOAD_CONST", argval=_COMMON_CONSTANTS[each.argrepr])
        elif each.opname.count("_FAST") == 2:  # Two in one, such as STORE_FAST_LOAD_FAST.
            first, second = re.findall("LOAD_FAST|STORE_FAST", each.opname)
            yield each._replace(opname=first, argval=each.argval[0])
            yield each._replace(opname=second, argval=each.argval[1], positions=following.positions, label=None)
        else:
            yield each


def _written_by(code: CodeType, statement: Statement) -> set[str]:
    last, names = statement[-1], loaded_names(statement)
    written = set()
    if last.opname in _NAMED_STORES and not (last.opname.endswith("DEREF") and last.argval in code.co_cellvars):
        written.add(last.argval)
    if last.opname in _INDEXED_STORES:
        written |= _innermost_names([each for each in statement if _lies_within(each, last)])
    for place, each in enumerate(statement):
        if each.opname == "BINARY_OP" and each.argrepr.endswith("="):  # As in `history += [x]`.
            written |= _innermost_names(statement[:place]) | set(_strings(last.argval))
        elif is_attribute(each) and each.argval in _MUTATORS:
            written |= _innermost_names([part for part in statement[:place] if _lies_within(part, each)])
            written |= loaded_names(filter(is_constant, statement[place:]))
    keywords = [code.co_consts[each.arg or 0] for each in statement if each.opname == "KW_NAMES"]
    names.update(*keywords)
    if "update" in names:
        written.update(*keywords)
    is_a_keyword = "out" in loaded_names(filter(is_constant, statement)) or any("out" in each for each in keywords)
    return written | names if is_a_keyword or names & (_WRITERS - {"out"}) else written


def _innermost_names(target: Statement) -> set[str]:
    """The names of the container in ``a.b["key"][i]``, which are b and key."""
    names: set[str] = set()
    for each in target:
        if is_attribute(each) or (is_variable(each) and not names):
            names = set(_strings(each.argval))
        elif is_variable(each):
            break
        elif is_constant(each):
            names.update(_strings(each.argval))
    return names


def _lies_within(inner: dis.Instruction, outer: dis.Instruction) -> bool:
    """Whether its source text is part of the other's. It may be, if Python kept no columns."""
    ours, theirs = inner.positions, outer.positions
    if ours is None or theirs is None or None in (*ours, *theirs):
        return True
    return theirs[::2] <= ours[::2] and ours[1::2] <= theirs[1::2]


def _is_called_variable(load: dis.Instruction, statement: Statement) -> bool:
    """Whether this loads a local or enclosed variable, at the start of a call that is not of a method."""
    if not load.opname.startswith(("LOAD_FAST", "LOAD_DEREF")):
        return False
    place = statement.index(load)
    beside = statement[max(place - 1, 0) : place + 2]
    return any(each.opname == "PUSH_NULL" for each in beside)


def _makes_an_object(instruction: dis.Instruction) -> bool:
    is_arithmetic = instruction.opname == "BINARY_OP" and not is_subscript(instruction)
    return is_arithmetic or instruction.opname in ("BUILD_LIST", "BUILD_MAP", "BUILD_SET")


def _strings(value: object) -> list[str]:
    return [each for each in (value if isinstance(value, tuple) else [value]) if isinstance(each, str)]
