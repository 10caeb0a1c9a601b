"""Putting back what a user's function keeps between calls, such as a solver's last guess.

Otherwise a traced number would stay behind in the plant, or a NaN from a call far outside its domain.
"""

import gc
import operator
import sys
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from types import CellType, FunctionType, MemberDescriptorType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from .user_code import is_cached_function, is_users, names_in

_MISSING = object()
_ATOMS = (float, int, str, bytes, complex, type(None), np.generic)
# A larger array of floats is taken for data. It cannot hold a traced number in any case.
_LARGEST_BUFFER = 10**6
# So many calls show which places a function writes to as a rule.
_WATCHED_CALLS = 8

# Puts one place back as it was, and says whether it had changed.
Undo = Callable[[], bool]


class KeptState:
    """A record of every place that can be reached from `roots`, as it is now. Leaving the context restores it.

    The places are containers, arrays, closures, default arguments, caches, the user's objects and classes, and
    the globals that the user's functions name.
    """

    def __init__(self, *roots: Any) -> None:
        self._undos: list[Undo] = []
        self._written: set[Undo] = set()
        self._calls = 0
        self.names: set[str] = set()  # of the globals and attributes that the user's functions mention
        self._modules: list[ModuleType] = []
        self._named_places: set[tuple[int, str]] = set()
        self._seen: dict[int, Any] = {}
        pending = list(roots)
        while pending:
            self._walk(pending)
            # Of a module, only what the functions found so far can name.
            pending = [value for module in self._modules for value in self._record_names(vars(module), self.names)]

    def __enter__(self) -> "KeptState":
        return self

    def __exit__(self, *error: Any) -> None:
        self.restore()

    def restore(self) -> None:
        self._written.update([undo for undo in self._undos if undo()])

    def restore_quickly(self) -> None:
        """Restore the places that earlier calls wrote to. This is enough between plain calls that succeed."""
        self._calls += 1
        if self._calls <= _WATCHED_CALLS:
            self.restore()
            return
        for undo in self._written:
            undo()

    def _walk(self, pending: list[Any]) -> None:
        while pending:
            value = pending.pop()
            if not isinstance(value, _ATOMS) and id(value) not in self._seen:
                self._seen[id(value)] = value
                pending.extend(self._record_contents(value))
                if is_users(type(value)) or isinstance(value, SimpleNamespace):
                    pending.extend(self._record_attributes(value))

    def _record_contents(self, value: Any) -> Iterable[Any]:
        """Record one object, and give those that it leads to."""
        if isinstance(value, dict):
            self._undos.append(partial(_restore_dict, value, dict(value)))
            return value.values()
        if isinstance(value, list | deque | set):
            self._undos.append(partial(_restore_collection, value, list(value)))
            return value
        if isinstance(value, np.ndarray):
            if value.flags.writeable and (value.dtype == object or value.size <= _LARGEST_BUFFER):
                self._undos.append(partial(_restore_array, value, value.copy()))
            return value.flat if value.dtype == object else ()
        if isinstance(value, CellType):
            return self._record_attribute(value, "cell_contents")
        if isinstance(value, FunctionType):
            return self._record_function(value)
        if isinstance(value, ModuleType) and is_users(value):
            self._modules.append(value)
        elif isinstance(value, type) and is_users(value):
            self._undos.append(partial(_restore_class, value, dict(vars(value))))
            return [*value.__bases__, *(member for name, member in vars(value).items() if not _is_metadata(name))]
        elif isinstance(value, tuple | MethodType | partial | property | staticmethod | classmethod):
            return gc.get_referents(value)
        elif is_cached_function(value):
            return gc.get_referents(value)  # Its results, which may be workspaces.
        elif isinstance(value, np.vectorize):
            return [value.pyfunc]
        elif hasattr(type(value), "dynamics") and hasattr(type(value), "output"):  # A system inside the plant.
            return [vars(value).get(name) for name in ("updfcn", "outfcn", "params", "syslist")]
        return ()

    def _record_function(self, function: FunctionType) -> list[Any]:
        if not is_users(function):
            return [getattr(function, "__wrapped__", None)]
        names = names_in(function.__code__)
        self.names |= names
        imported_inside = [sys.modules[name] for name in names if name in sys.modules]
        defaults = [function.__defaults__, function.__kwdefaults__]
        named_globals = self._record_names(function.__globals__, names)
        return [vars(function), function.__closure__, *defaults, *named_globals, *imported_inside]

    def _record_names(self, namespace: dict[str, Any], names: set[str]) -> list[Any]:
        new_names = [name for name in names if (id(namespace), name) not in self._named_places]
        self._named_places.update((id(namespace), name) for name in new_names)
        before = {name: namespace.get(name, _MISSING) for name in new_names if not _is_metadata(name)}
        if before:
            self._undos.append(partial(_restore_names, namespace, before))
        return list(before.values())

    def _record_attributes(self, owner: Any) -> list[Any]:
        found = [type(owner)]
        with suppress(AttributeError):
            found.append(object.__getattribute__(owner, "__dict__"))
        for base in filter(is_users, type(owner).__mro__):
            for name, member in vars(base).items():
                if isinstance(member, MemberDescriptorType):  # A slot.
                    found += self._record_attribute(owner, name)
        return found

    def _record_attribute(self, owner: Any, name: str) -> list[Any]:
        before = _read(owner, name)
        self._undos.append(partial(_restore_attribute, owner, name, before))
        return [before]


def _is_metadata(name: str) -> bool:
    return name.startswith("__") and name.endswith("__") and name not in ("__call__", "__init__", "__getitem__")


def _are_same(now: Any, before: Any) -> bool:
    return len(now) == len(before) and all(map(operator.is_, now, before))


def _read(owner: Any, name: str) -> Any:
    try:
        return object.__getattribute__(owner, name)
    except (AttributeError, ValueError):  # An empty slot or cell.
        return _MISSING


def _restore_attribute(owner: Any, name: str, before: Any) -> bool:
    if _read(owner, name) is before:
        return False
    if before is _MISSING:
        object.__delattr__(owner, name)
    else:
        object.__setattr__(owner, name, before)
    return True


def _restore_names(namespace: dict[str, Any], before: dict[str, Any]) -> bool:
    changed = [name for name, value in before.items() if namespace.get(name, _MISSING) is not value]
    for name in changed:
        if before[name] is _MISSING:
            del namespace[name]
        else:
            namespace[name] = before[name]
    return bool(changed)


def _restore_dict(mapping: dict[Any, Any], before: dict[Any, Any]) -> bool:
    if _are_same(mapping, before) and _are_same(mapping.values(), before.values()):
        return False
    for key in mapping.keys() - before.keys():
        del mapping[key]
    for key, value in before.items():
        mapping[key] = value
    return True


def _restore_class(cls: type, before: dict[str, Any]) -> bool:
    if _are_same(vars(cls).values(), before.values()):
        return False
    for name in vars(cls).keys() - before.keys():
        delattr(cls, name)
    for name, value in before.items():
        if vars(cls).get(name, _MISSING) is not value:
            setattr(cls, name, value)
    return True


def _restore_collection(collection: Any, before: list[Any]) -> bool:
    if _are_same(collection, before):
        return False
    collection.clear()
    refill = collection.update if isinstance(collection, set) else collection.extend
    refill(before)
    return True


def _restore_array(array: Any, before: Any) -> bool:
    if array.tobytes() == before.tobytes():  # For objects, these are their addresses.
        return False
    array[...] = before
    return True
