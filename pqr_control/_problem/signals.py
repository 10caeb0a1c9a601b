"""States and inputs, named as in python-control: by index, label or slice."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

from control import ControlArgument

from .._algebra.formula import abridged


def signal_indices(given: Any, labels: Sequence[str], name: str) -> list[int]:
    """The distinct signals that the argument `name` picks. An index may count from the end."""
    items = [given] if isinstance(given, str | Integral | slice) else given
    if not isinstance(items, Iterable):
        raise ControlArgument(f"{name} must list signals by name, index or slice, not a {type(given).__name__}")
    chosen: list[int] = []
    for item in items:
        chosen += _indices_of(item, labels, name)
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"{name} must list distinct signals, and at least one, not {given!r}")
    return chosen


def _indices_of(item: Any, labels: Sequence[str], name: str) -> list[int]:
    count = len(labels)
    if isinstance(item, slice):
        return list(range(count)[item])
    if isinstance(item, str) and item in labels:
        return [labels.index(item)]
    if isinstance(item, Integral) and not isinstance(item, bool) and -count <= int(item) < count:
        return [int(item) % count]
    raise ValueError(f"{name} holds {item!r}; expected one of the names {abridged(labels)}, or an index below {count}")
