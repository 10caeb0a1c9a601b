"""Whether what a function keeps from one call to the next can change its values.

A fuse that latches does, and a counter, a log or a workspace does not. To tell them apart, the function is traced again
from every state that it can leave behind. A flag or a mode is tried at each of its values. Any other value is replaced
by an unknown, on which the trace must not depend.
"""

import enum
import gc
import itertools
import math
import zlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from types import CellType, GeneratorType
from typing import Any

import numpy as np

from . import bytecode, chance
from .places import MISSING, SEQUENCES, Change, Contents, Slot
from .recording import Recording, UntraceableError
from .state_snapshot import StateSnapshot
from .symbol import Symbol, as_array, plain

_MOST_STATES = 16
_MUTABLE = (dict, CellType, np.ndarray, *SEQUENCES)

# For each slot, what makes the value that it holds at the start of a call.
State = list[tuple[Slot, Callable[[], Any]]]


class StatefulError(UntraceableError):
    """A function's values may depend on its earlier calls. `is_restored` says that tracing left it as it was."""

    def __init__(self, name: str, is_restored: bool = True, writer: str = "it") -> None:
        self.is_restored = is_restored
        super().__init__(
            f"{writer} changes {name!r} and keeps it between calls, so its trace differs from a call with numbers. "
            "Make that a state of the plant"
        )


@dataclass
class _Values:
    """The values that one slot may hold at the start of a call."""

    slot: Slot
    name: str
    flags: list[Any] = field(default_factory=list)
    unknown: Callable[[], Any] | None = None

    @property
    def makers(self) -> list[Callable[[], Any]]:
        known: list[Callable[[], Any]] = [partial(lambda flag: flag, flag) for flag in self.flags]
        return known if self.unknown is None else [*known, self.unknown]


class Memory:
    """The places that the calls so far have written to, with the values that they may hold."""

    def __init__(self, snapshot: StateSnapshot, recording: Recording) -> None:
        self._snapshot, self._recording = snapshot, recording
        self._slots: dict[Hashable, _Values] = {}
        self._written_entries: dict[int, Any] = {}  # of each array
        self._copies: list[tuple[Any, Contents]] = []  # each array, with what stands for it in this call
        self._version = 0
        self._generators = [value for value in snapshot.reached.values() if isinstance(value, chance.GENERATORS)]
        self._generator_states = list(map(chance.state_of, self._generators))
        self._iterators = list(filter(chance.is_iterator, snapshot.reached.values()))
        self._checksums = [(array, _checksum(array)) for array in snapshot.large_arrays]

    @property
    def name(self) -> str:
        """The name of the place that is the likeliest to matter."""
        mismatch = self._recording.latest_mismatch
        return max(self._slots.values(), key=lambda each: (mismatch.endswith(_reads(each.name)), len(each.flags))).name

    def check_iterators(self, has_overrides: bool) -> None:
        """Refuse a function whose iterators cannot be replaced, before a call advances them."""
        for iterator in self._iterators:
            if not has_overrides or self._shares_state_with(iterator):
                raise StatefulError(self._snapshot.name_of(iterator), is_restored=False)

    def check_unrecorded(self) -> None:
        """Refuse a function that has changed what cannot be put back."""
        if list(map(chance.state_of, self._generators)) != self._generator_states:
            raise UntraceableError(f"it {chance.RANDOM}")
        changed = [array for array, checksum in self._checksums if _checksum(array) != checksum]
        changed += [each for each in self._iterators if id(each) not in self._recording.replaced_iterators]
        if changed:
            raise StatefulError(self._snapshot.name_of(changed[0]), is_restored=False)

    def note(self, changes: list[Change]) -> None:
        """Take in what one call wrote."""
        for array, contents in self._copies:
            for change in contents.changes():
                self._note_entries(array, _differs(change.before, change.after))
        for change in changes:
            name = self._snapshot.label_of(change)
            if not self._snapshot.is_own(change):
                raise StatefulError(name, is_restored=False, writer="it, or another thread,")
            if self._snapshot.is_cache(change.owner):
                raise StatefulError(name)
            if _are_equal_numbers(change.before, change.after):
                continue
            if change.slot is not None:
                if change.slot.identity not in self._slots:
                    self._note_value(change.slot, name, change.before)
                self._note_value(change.slot, name, change.after)
            elif isinstance(change.owner, np.ndarray):
                self._note_entries(change.owner, _differs(change.before, change.after))
            else:
                self._replace(change.owner, partial(_Log, self._recording, name))

    def states(self) -> Iterator[State]:
        """Every state that calls can leave, including those found by the calls that are made meanwhile."""
        checked_version, count = 0, 0
        while checked_version != self._version:
            checked_version = self._version
            choices = [[(values.slot, make) for make in values.makers] for values in self._slots.values()]
            count += math.prod(map(len, choices))
            if count > _MOST_STATES:
                raise StatefulError(self.name)
            yield from map(list, itertools.product(*choices))

    @contextmanager
    def starting_from(self, state: State) -> Iterator[None]:
        before, made = [slot.read() for slot, _ in state], {}
        self._copies = []
        try:
            for slot, make in state:  # Two slots that held one array must still do so.
                if id(make) not in made:
                    made[id(make)] = make()
                slot.write(made[id(make)])
            yield
        finally:
            for (slot, _), value in zip(state, before):
                slot.write(value)

    def _shares_state_with(self, iterator: Any) -> bool:
        """Whether a generator's own code could write to something that the function reads."""
        if not isinstance(iterator, GeneratorType):
            return False
        its_own = StateSnapshot(*gc.get_referents(iterator))
        shared = [value for key, value in its_own.reached.items() if key in self._snapshot.reached]
        assigned = bytecode.written_names(frozenset([iterator.gi_code]))
        return any(isinstance(value, _MUTABLE) for value in shared) or not assigned.isdisjoint(self._snapshot.names)

    def _note_value(self, slot: Slot, name: str, value: Any) -> None:
        values = self._slots.setdefault(slot.identity, _Values(slot, name))
        if isinstance(value, Symbol) and value.is_truth:
            found: list[Any] = [False, True]
        elif value is MISSING or isinstance(value, bool | np.bool_ | str | enum.Enum | None):
            found = [value]
        else:
            found = []
            if values.unknown is None:
                values.unknown = partial(self._unknown_for, value, name)
                self._version += 1
        for flag in found:
            if not any(type(flag) is type(known) and flag == known for known in values.flags):
                values.flags.append(flag)
                self._version += 1

    def _unknown_for(self, value: Any, name: str) -> Any:
        if isinstance(value, Symbol | int | float | np.number | np.ndarray):
            return chance.unknown_like(self._recording, value, _reads(name))
        return (_Log if isinstance(value, SEQUENCES) else _Unreadable)(self._recording, name)

    def _note_entries(self, array: Any, is_written: Any) -> None:
        known = self._written_entries.get(id(array))
        if known is None:
            self._replace(array, partial(self._with_unknown_entries, array))
        elif (is_written & ~known).any():
            self._version += 1
        self._written_entries[id(array)] = is_written if known is None else is_written | known

    def _with_unknown_entries(self, array: Any) -> Any:
        unknown = chance.unknown_like(self._recording, 0.0, _reads(self._snapshot.name_of(array)))
        entries = as_array(np.array(array, object))
        np.asarray(entries)[self._written_entries[id(array)]] = np.array(unknown, object)
        self._copies.append((array, Contents(entries)))
        return entries

    def _replace(self, container: Any, make: Callable[[], Any]) -> None:
        """Have something else in each slot that holds a container which was changed in place."""
        name = self._snapshot.name_of(container)
        for slot in self._snapshot.holders_of(container):
            if slot is None or self._snapshot.is_cache(slot.owner):
                raise StatefulError(name)
            values = self._slots.setdefault(slot.identity, _Values(slot, name))
            if values.unknown is None:
                values.unknown = make
                self._version += 1


class _Unreadable:
    """An object that an earlier call left, which this call may overwrite but not use."""

    def __init__(self, recording: Recording, name: str) -> None:
        self._recording, self._reason = recording, _reads(name)

    def _refuse(self, *_: Any) -> Any:
        self._recording.note_mismatch(self._reason)  # in case the function swallows the error
        raise TypeError(self._reason)

    __getattr__ = __bool__ = __eq__ = __hash__ = __repr__ = __len__ = __iter__ = __getitem__ = _refuse


class _Log(_Unreadable):
    """A collection that earlier calls added to. This call may add to it too."""

    def append(self, *_: Any) -> None:
        pass

    def __iadd__(self, entries: Any) -> "_Log":
        return self

    add = appendleft = clear = extend = append


def _reads(name: str) -> str:
    return f"reads what an earlier call left in {name!r}"


def _are_equal_numbers(before: Any, after: Any) -> bool:
    """Whether a slot only got a new copy of what it held."""
    pair = plain((before, after))
    are_numbers = all(isinstance(each, float | np.ndarray) and np.asarray(each).dtype == float for each in pair)
    return are_numbers and np.array_equal(*pair)


def _differs(before: Any, after: Any) -> Any:
    def is_other(old: Any, new: Any) -> bool:
        return old is not new and (isinstance(old, Symbol) or isinstance(new, Symbol) or bool(old != new))

    return np.asarray(np.frompyfunc(is_other, 2, 1)(before, after), bool)


def _checksum(array: Any) -> int:
    return zlib.crc32(np.ascontiguousarray(array).data)
