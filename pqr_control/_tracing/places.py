"""The places in which a function can keep something from one call to the next."""

import array
import operator
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

MISSING: Any = object()
SEQUENCES = (list, deque, set, bytearray, array.array)


class Slot:
    """One reference: an entry of a dict or a list, a global, an attribute, or the content of a closure's cell."""

    def __init__(self, owner: Any, key: Any) -> None:
        self.owner, self.key = owner, key

    @property
    def identity(self) -> Hashable:
        return id(self.owner), self.key

    def read(self) -> Any:
        if isinstance(self.owner, dict):
            return dict.get(self.owner, self.key, MISSING)
        if isinstance(self.owner, list):
            return self.owner[self.key]
        if isinstance(self.owner, type):
            return vars(self.owner).get(self.key, MISSING)
        try:
            return object.__getattribute__(self.owner, self.key)
        except (AttributeError, ValueError):  # An empty slot or cell.
            return MISSING

    def write(self, value: Any) -> None:
        owner, key = self.owner, self.key
        if self.read() is value:
            return
        if isinstance(owner, dict | list):
            operator.delitem(owner, key) if value is MISSING else operator.setitem(owner, key, value)
        else:
            kind: Any = type if isinstance(owner, type) else object
            kind.__delattr__(owner, key) if value is MISSING else kind.__setattr__(owner, key, value)


@dataclass(frozen=True, eq=False)
class Change:
    """A slot that holds another object than it did. With no slot, the contents of `owner` changed in place."""

    owner: Any
    slot: Slot | None
    before: Any
    after: Any

    def undo(self) -> None:
        if self.slot is not None:
            self.slot.write(self.before)
        elif isinstance(self.owner, np.ndarray):
            np.ndarray.__setitem__(self.owner, ..., self.before)
        elif isinstance(self.owner, set):
            self.owner.intersection_update(self.before)
            self.owner.update(self.before)
        elif isinstance(self.owner, deque):
            self.owner.clear()
            self.owner.extend(self.before)
        else:
            self.owner[:] = self.before


class Slots:
    """A record of some of an object's slots. With no `keys`, it is of all in a dict or class, new ones included."""

    def __init__(self, owner: Any, keys: list[Any] | None = None) -> None:
        self._owner, self._keys = owner, keys
        self.before = self._now()

    def changes(self) -> list[Change]:
        now, before = self._now(), self.before
        if _are_same(now, before) and _are_same(now.values(), before.values()):
            return []
        pairs = {key: (before.get(key, MISSING), now.get(key, MISSING)) for key in before | now}
        return [
            Change(self._owner, Slot(self._owner, key), old, new) for key, (old, new) in pairs.items() if old is not new
        ]

    def _now(self) -> dict[Any, Any]:
        if self._keys is None:
            return dict(vars(self._owner) if isinstance(self._owner, type) else self._owner)
        return {key: Slot(self._owner, key).read() for key in self._keys}


class Contents:
    """A record of what is in an array, or in one of `SEQUENCES`."""

    def __init__(self, owner: Any) -> None:
        self._owner = owner
        self.before = self._now()

    def changes(self) -> list[Change]:
        owner, before = self._owner, self.before
        now = self._now()
        if not isinstance(now, list):  # The bytes of an array of objects are their addresses.
            is_same = now.tobytes() == before.tobytes() if isinstance(now, np.ndarray) else bytes(now) == bytes(before)
            return [] if is_same else [Change(owner, None, before, now)]
        if _are_same(now, before):
            return []
        if isinstance(owner, list) and len(now) == len(before):
            pairs = enumerate(zip(before, now))
            return [Change(owner, Slot(owner, index), old, new) for index, (old, new) in pairs if old is not new]
        return [Change(owner, None, before, now)]

    def _now(self) -> Any:
        if isinstance(self._owner, np.ndarray):
            return np.array(self._owner)
        if isinstance(self._owner, set):
            return sorted(self._owner, key=id)
        return self._owner[:] if isinstance(self._owner, bytearray | array.array) else list(self._owner)


def _are_same(now: Any, before: Any) -> bool:
    return len(now) == len(before) and all(map(operator.is_, now, before))
