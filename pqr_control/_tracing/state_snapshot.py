"""Putting back what a user's function keeps between calls, such as a solver's last guess.

Otherwise a traced number would stay behind in the plant, or a NaN from a call far outside its domain.
Only what the function itself wrote is put back, since other threads may be writing to the same objects.
"""

import argparse
import gc
import queue
import sys
import threading
from collections import ChainMap, UserDict, UserList, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from types import (
    BuiltinMethodType,
    CellType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np
import scipy.sparse

from .._runtime.locks import cached_property
from . import bytecode
from .authorship import is_cached_function, is_tracers, is_users, is_users_module
from .places import MISSING, SEQUENCES, Change, Contents, Slot, Slots

_ATOMS = (float, int, str, bytes, complex, type(None), np.generic)
# Classes of the standard library whose attributes are the user's data.
_HOLDERS = (
    SimpleNamespace,
    argparse.Namespace,
    UserDict,
    UserList,
    ChainMap,
    queue.Queue,
    threading.Event,
    threading.local,
)
# Code that uses one of these can reach an attribute without naming it.
_REFLECTION = {"getattr", "vars", "__dict__", "attrgetter", "methodcaller", "__getattr__", "__getattribute__"}
# A larger array of floats is taken for data. It cannot hold a traced number in any case.
_LARGEST_BUFFER = 10**6
# So many calls show which places a function writes to as a rule.
_WATCHED_CALLS = 8


class StateSnapshot:
    """A record of every place that the code in `roots` can reach, as it is now. Leaving the context restores it.

    The places are containers, arrays, closures, default arguments, caches, the user's objects and classes, and
    the globals that the user's functions name.
    """

    def __init__(self, *roots: Any) -> None:
        self.names: set[str] = set()  # of the globals and attributes that the user's functions mention
        self.reached: dict[int, Any] = {}
        self.large_arrays: list[Any] = []  # which are not recorded
        self._caches: set[int] = set()
        self._of_libraries: set[int] = set()  # dicts whose keys the user's code never names
        self._records: list[Slots | Contents] = []
        self._written: set[Slots | Contents] = set()
        self._calls = 0
        self._codes: set[CodeType] = set()
        self._labels: dict[int, set[str]] = defaultdict(set)  # the names by which each object is reached
        self._holders: dict[int, list[Slot | None]] = defaultdict(list)
        self._namespaces: dict[int, tuple[Any, set[str]]] = {}  # each with the names in it that were followed
        self._pending: list[Any] = []
        self._reach(roots)
        while self._pending:
            self._walk()
            self._follow_names()

    def __enter__(self) -> "StateSnapshot":
        return self

    def __exit__(self, *error: Any) -> None:
        self.restore()

    def restore(self) -> list[Change]:
        """Undo the function's own writes. Returns every change to a place that it can read or write."""
        return self._restore(self._records)

    def restore_quickly(self) -> None:
        """Restore the places that earlier calls wrote to. This is enough between plain calls that succeed."""
        self._calls += 1
        self._restore(self._records if self._calls <= _WATCHED_CALLS else list(self._written))

    def holders_of(self, value: Any) -> list[Slot | None]:
        """The slots that refer to an object, with None for a reference that cannot be assigned, as in a tuple."""
        return self._holders[id(value)]

    def label_of(self, change: Change) -> str:
        """A name that the user knows the place by."""
        return min(self._names_of(change), default="data")

    def name_of(self, value: Any) -> str:
        return min(self._labels[id(value)], default="data")

    def is_cache(self, value: Any) -> bool:
        """Whether this is the table inside an `lru_cache`, which nothing else may fill."""
        return id(value) in self._caches

    def is_own(self, change: Change) -> bool:
        """Whether the function made this change, and not another thread."""
        other_frames = [frame for thread, frame in sys._current_frames().items() if thread != threading.get_ident()]
        if not other_frames or self.is_cache(change.owner):
            return True
        if change.slot is not None and _holds_traced_number(change.after):
            return True
        # Python keeps no record of who wrote, so go by whose code assigns to that name.
        names = self._names_of(change)
        if names.isdisjoint(self._written_names):
            return _holds_traced_number(change.after)
        running = frozenset(_users_code_on(other_frames)) - self._codes
        return names.isdisjoint(bytecode.written_names(running))

    def _restore(self, records: Iterable[Slots | Contents]) -> list[Change]:
        found = []
        for record in records:
            for change in record.changes():
                if self.is_own(change):
                    change.undo()
                    self._written.add(record)
                elif change.slot is None:
                    _drop_traced_numbers(change.owner)
                elif id(change.owner) in self._namespaces and not self._may_name(change.slot.key):
                    continue
                found.append(change)
        return found

    @cached_property
    def _written_names(self) -> set[str]:
        return bytecode.written_names(frozenset(self._codes))

    def _names_of(self, change: Change) -> set[str]:
        is_unnamed = isinstance(change.owner, CellType) or id(change.owner) in self._of_libraries
        if change.slot is not None and isinstance(change.slot.key, str) and not is_unnamed:
            return {change.slot.key}
        return self._labels[id(change.owner)]

    def _may_name(self, key: Any) -> bool:
        return key in self.names or not self.names.isdisjoint(_REFLECTION)

    def _reach(self, values: Iterable[Any], labels: Iterable[str] = (), holder: Slot | None = None) -> None:
        for value in values:
            if not isinstance(value, _ATOMS) and value is not MISSING:
                self._labels[id(value)].update(labels)
                self._holders[id(value)].append(holder)
                self._pending.append(value)

    def _reach_slots(self, owner: Any, entries: Iterable[tuple[Any, Any]]) -> None:
        for key, value in entries:
            if not isinstance(value, _ATOMS):
                is_unnamed = isinstance(owner, CellType) or id(owner) in self._of_libraries
                is_named = isinstance(key, str) and not is_unnamed
                self._reach([value], [key] if is_named else self._labels[id(owner)], Slot(owner, key))

    def _walk(self) -> None:
        while self._pending:
            value = self._pending.pop()
            if id(value) not in self.reached:
                self.reached[id(value)] = value
                self._record_contents(value)
                if is_users(type(value)) or isinstance(value, _HOLDERS) or scipy.sparse.issparse(value):
                    self._record_attributes(value)

    def _follow_names(self) -> None:
        """In a module, a class or an object, go on only to what the code found so far can name."""
        for owner, followed in list(self._namespaces.values()):
            is_module = isinstance(owner, dict) and "__builtins__" in owner
            if is_module:  # Other threads add globals all the time, so only the named ones are recorded.
                keys = [name for name in self.names - followed if not _is_special(name)]
                self._records += [Slots(owner, keys)] if keys else []
            else:
                members = list(vars(owner) if isinstance(owner, type) else owner)
                keys = [name for name in members if name not in followed and self._is_followed(owner, name)]
            followed.update(keys)
            self._reach_slots(owner, [(key, Slot(owner, key).read()) for key in keys])

    def _is_followed(self, owner: Any, name: str) -> bool:
        if not _is_special(name):
            return self._may_name(name)
        if name in ("__init__", "__post_init__"):  # Only code that names a class makes objects of it.
            return bool(self._labels[id(owner)])
        # Python calls any other such method without naming it.
        return name not in ("__repr__", "__eq__") and isinstance(Slot(owner, name).read(), FunctionType)

    def _record_contents(self, value: Any) -> None:
        labels = self._labels[id(value)]
        if isinstance(value, dict | CellType):
            self._record_slots(value, None if isinstance(value, dict) else ["cell_contents"])
        elif isinstance(value, SEQUENCES):
            self._records.append(record := Contents(value))
            if isinstance(value, list):
                self._reach_slots(value, enumerate(record.before))
            else:
                self._reach(record.before, labels)
        elif isinstance(value, np.ndarray):
            if value.flags.writeable and (value.dtype == object or value.size <= _LARGEST_BUFFER):
                self._records.append(Contents(value))
            elif value.flags.writeable:
                self.large_arrays.append(value)
            self._reach(value.flat if value.dtype == object else (), labels)
        elif isinstance(value, FunctionType):
            self._record_function(value)
        elif isinstance(value, ModuleType) and is_users(value):
            self._add_namespace(vars(value))
        elif isinstance(value, type) and is_users(value):
            self._add_namespace(value)
            self._reach(value.__bases__, labels)
        elif isinstance(value, tuple | MethodType | partial | property | staticmethod | classmethod):
            self._reach(gc.get_referents(value), labels)
        elif is_cached_function(value):
            self._reach(gc.get_referents(value), labels)  # Its results, which may be workspaces.
            self._caches.update(id(part) for part in gc.get_referents(value) if isinstance(part, dict))
        elif isinstance(value, np.vectorize):
            self._reach([value.pyfunc])
        elif hasattr(type(value), "dynamics") and hasattr(type(value), "output"):  # A system inside the plant.
            for name in "updfcn", "outfcn", "params", "syslist":
                self._reach([vars(value).get(name)], [name])
        elif isinstance(value, BuiltinMethodType):  # Such as `log.append`, under a name of its own.
            self._reach([value.__self__], labels)

    def _record_slots(self, owner: Any, keys: list[Any] | None) -> None:
        self._records.append(record := Slots(owner, keys))
        self._reach_slots(owner, record.before.items())

    def _add_namespace(self, owner: Any) -> None:
        if id(owner) not in self._namespaces:
            self._namespaces[id(owner)] = owner, set()
            if isinstance(owner, type) or "__builtins__" not in owner:
                self._records.append(Slots(owner))

    def _record_function(self, function: FunctionType) -> None:
        if not is_users(function):
            self._reach([getattr(function, "__wrapped__", None)])
            return
        code = function.__code__
        names = bytecode.names_in(code)
        self._codes.update(bytecode.with_inner_code(code))
        self.names |= names
        self._add_namespace(function.__globals__)
        self._reach([vars(function), *(sys.modules[name] for name in names if name in sys.modules)])
        for name, cell in zip(code.co_freevars, function.__closure__ or ()):
            self._reach([cell], [name])
        self._reach([function.__kwdefaults__])
        for name, default in zip(reversed(code.co_varnames[: code.co_argcount]), reversed(function.__defaults__ or ())):
            self._reach([default], [name])

    def _record_attributes(self, owner: Any) -> None:
        self._reach([type(owner)])
        with suppress(TypeError):
            if is_users(type(owner)) or isinstance(owner, SimpleNamespace | argparse.Namespace):
                self._add_namespace(vars(owner))
            else:  # The library's own code names them.
                # A sparse matrix notes these when it is first used, which must not pass for a write of the user's.
                for flag in "has_sorted_indices", "has_canonical_format":
                    getattr(owner, flag, None)
                self._of_libraries.add(id(vars(owner)))
                self._reach([vars(owner)], self._labels[id(owner)])
        for base in filter(is_users, type(owner).__mro__):
            slots = [name for name, member in vars(base).items() if isinstance(member, MemberDescriptorType)]
            if slots:
                self._record_slots(owner, slots)


def _is_special(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


def _users_code_on(frames: list[Any]) -> Iterator[CodeType]:
    for frame in frames:
        while frame is not None:
            if is_users_module(frame.f_globals.get("__name__")):
                yield frame.f_code
            frame = frame.f_back


def _holds_traced_number(value: Any, depth: int = 3) -> bool:
    """Whether it is, or holds, an object of this package's tracer."""
    if is_tracers(value):
        return True
    if isinstance(value, dict):
        value = list(value.values())
    elif isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.flat)
    return depth > 0 and isinstance(value, list | tuple) and any(_holds_traced_number(v, depth - 1) for v in value)


def _drop_traced_numbers(log: Any) -> None:
    """Take the tracer's entries out of a log that another thread appends to as well."""
    if isinstance(log, SEQUENCES) and not isinstance(log, set):
        for index, entry in reversed(list(enumerate(list(log)))):
            if _holds_traced_number(entry):
                del log[index]
