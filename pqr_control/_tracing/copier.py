"""A copy of a user's function that symbols can pass through.

`math.sin`, `np.zeros(n)` and `np.linalg.solve` all insist on floats. The copy shares the function's code,
but finds overrides for those in its globals, closure and arguments. It also shares most of the function's containers
and objects, so call it inside a `StateSnapshot`.
"""

import builtins
import enum
from collections.abc import Callable, Collection
from functools import partial
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from . import chance, libraries
from .authorship import is_cached_function, is_tracers, is_users
from .bytecode import names_in
from .places import MISSING, Change, Contents, Slot, Slots
from .recording import Recording
from .symbol import as_object_array, plain, recording_in
from .views import View, original_of

_BUILTINS = {name: libraries.override_for(value) or value for name, value in vars(builtins).items() if name != "_"}
# A larger array or list is taken for data, which the function only reads.
_LARGEST_WORKSPACE = 10_000


class Copier:
    """Makes the copies for one call.

    With `copies_arrays`, the arrays that the function keeps are replaced too, in case it writes symbols to them.
    """

    def __init__(self, recording: Recording, copies_arrays: bool = False) -> None:
        self._recording, self._copies_arrays = recording, copies_arrays
        self._builtins = _BUILTINS | {"__import__": self._import}
        self._adapted: dict[int, tuple[Any, Any]] = {}  # each original, with its copy
        # Functions that share a module or a closure must share its copy, to see what each other writes.
        self._namespaces: dict[int, tuple[dict[str, Any], set[str]]] = {}
        self._cells: dict[int, CellType] = {}
        self._records: list[tuple[Any, Slots | Contents]] = []  # of copies, each with its original

    def adapt(self, value: Any) -> Any:
        """A version of a function, or of its `params`, that works on symbols."""
        if is_tracers(value):
            return value
        if id(value) not in self._adapted:
            self._adapted[id(value)] = value, value  # for a container that holds itself
            self._adapted[id(value)] = value, self._adapt_anew(value)
        return self._adapted[id(value)][1]

    def changes(self) -> list[Change]:
        """The call's writes to copies, as it would have made them to the originals."""
        found = []
        for original, record in self._records:
            for change in record.changes():
                slot = None if change.slot is None else Slot(original, change.slot.key)
                found.append(Change(original, slot, change.before if slot is None else slot.read(), change.after))
        return found

    def _adapt_anew(self, value: Any) -> Any:
        override = chance.override_for(value, self._recording) or libraries.override_for(value)
        if override is not None:
            return override
        if isinstance(value, np.ndarray | dict | list | tuple):
            return self._adapt_container(value)
        if isinstance(value, ModuleType) or _is_users_object(value):
            return View(value, self.adapt)
        if isinstance(value, partial):
            return partial(self.adapt(value.func), *value.args, **value.keywords)
        if isinstance(value, MethodType):
            return MethodType(self.adapt(value.__func__), self.adapt(value.__self__))
        if is_cached_function(value):
            return partial(self._call_cached, value)
        if isinstance(value, FunctionType) and is_users(value):
            return self._copy_function(value)
        return value

    def _adapt_container(self, value: Any) -> Any:
        copy = value
        if type(value) is dict:
            entries = {key: self.adapt(entry) for key, entry in list(value.items())}
            copy = value if all(entries[key] is value.get(key) for key in entries) else entries
        elif isinstance(value, np.ndarray):
            copy = as_object_array(value) if self._copies_arrays and value.size <= _LARGEST_WORKSPACE else value
        elif type(value) in (list, tuple) and len(value) <= _LARGEST_WORKSPACE:
            holds_code = any(callable(entry) or _is_users_object(entry) for entry in value)
            copy = type(value)(map(self.adapt, value)) if holds_code else value
        if copy is not value and not isinstance(copy, tuple):
            self._records.append((value, Slots(copy) if isinstance(copy, dict) else Contents(copy)))
        return copy

    def _copy_function(self, function: FunctionType) -> FunctionType:
        globals_, closure = function.__globals__, function.__closure__ or ()
        if id(globals_) not in self._namespaces:
            self._namespaces[id(globals_)] = globals_ | {"__builtins__": self._builtins}, set()
        namespace, adapted_names = self._namespaces[id(globals_)]
        new_names = list(names_in(function.__code__) - adapted_names)
        new_cells = [cell for cell in closure if id(cell) not in self._cells]
        adapted_names.update(new_names)
        self._cells.update((id(cell), CellType()) for cell in new_cells)

        cells = tuple(self._cells[id(cell)] for cell in closure)
        copy = FunctionType(function.__code__, namespace, function.__name__, None, cells)
        self._adapted[id(function)] = function, copy  # Before its parts, which may lead back to it.
        copy.__dict__ = vars(function)
        copy.__defaults__ = tuple(map(self.adapt, function.__defaults__ or ()))
        copy.__kwdefaults__ = self.adapt(function.__kwdefaults__)
        for cell in new_cells:
            content = Slot(cell, "cell_contents").read()
            if content is not MISSING:
                self._cells[id(cell)].cell_contents = self.adapt(content)
            self._records.append((cell, Slots(self._cells[id(cell)], ["cell_contents"])))
        for name in namespace.keys() & new_names:
            namespace[name] = self.adapt(namespace[name])
        self._records.append((globals_, Slots(namespace, new_names)))
        return copy

    def _call_cached(self, cached: Callable[..., Any], *args: Any, **options: Any) -> Any:
        """The result of a cached function. It comes from the cache, which may hold state, unless a key is a symbol."""
        if recording_in([args, options]) is not None:
            return self.adapt(cached.__wrapped__)(*args, **options)  # type: ignore[attr-defined]
        return self.adapt(cached(*map(original_of, plain(args)), **options))

    def _import(self, *args: Any, **options: Any) -> Any:
        return self.adapt(__import__(*args, **options))


def _is_users_object(value: Any) -> bool:
    """Whether it has methods that the user wrote. A member of an enumeration must keep its identity."""
    if not is_users(type(value)) or isinstance(value, Collection | enum.Enum):
        return False
    return any(isinstance(member, FunctionType) for base in type(value).__mro__ for member in vars(base).values())
