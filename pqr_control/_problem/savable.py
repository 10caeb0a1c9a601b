"""How the parts of a controller state themselves as data, without knowing of files."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from .._algebra.arrays import Array


class Savable(ABC):
    """A part that comes in kinds. A subclass names its kind, as ``class Mine(Law, kind="mine")``.

    The name goes into files, so it is a promise.
    """

    kind: ClassVar[str]
    _kinds: ClassVar[dict[str, type["Savable"]]] = {}

    def __init_subclass__(cls, kind: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if kind is not None:
            cls.kind = kind
            Savable._kinds[kind] = cls

    @classmethod
    def of_kind(cls, kind: str) -> Any:
        """The subclass that has this name."""
        found = Savable._kinds.get(kind)
        if found is None or not issubclass(found, cls):
            raise UnknownKindError(kind)
        return found

    @abstractmethod
    def to_data(self) -> dict[str, Any]:
        """The data for ``from_data``: arrays, plain values that JSON can hold, and other parts."""

    def parts(self) -> Iterator["Savable"]:
        """The parts that it is made of, at every depth."""
        for value in self.to_data().values():
            if isinstance(value, Savable):
                yield value
                yield from value.parts()


class UnknownKindError(LookupError):
    """A file holds a kind of part that this program does not have."""


def checked_array(value: Any, name: str, *shape: int | None, allow_infinite: bool = False) -> Array:
    """Saved data that must be an array of floats with this shape; None admits any length."""
    is_array = isinstance(value, np.ndarray) and value.dtype == np.float64 and value.ndim == len(shape)
    if not is_array or any(wanted not in (None, length) for wanted, length in zip(shape, value.shape)):
        raise ValueError(f"{name} must be an array of floats with the shape {shape}")
    if not allow_infinite and not np.isfinite(value).all():
        raise ValueError(f"{name} holds numbers that are not finite")
    return value


def checked_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be true or false")
    return value


def checked_part(value: Any, name: str, kind: type) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"its {name} is a part of the wrong kind")
    return value
