"""A module or one of the user's objects, as the copy of a function sees it."""

from collections.abc import Callable
from typing import Any


class View:
    """A proxy that adapts attributes as they are read. In all else it acts as the original, to which it also writes."""

    __slots__ = ("_view_adapt", "_view_original")

    def __init__(self, original: Any, adapt: Callable[[Any], Any]) -> None:
        object.__setattr__(self, "_view_original", original)
        object.__setattr__(self, "_view_adapt", adapt)

    def __getattr__(self, name: str) -> Any:
        return self._view_adapt(getattr(self._view_original, name))

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._view_original, name, original_of(value))

    def __delattr__(self, name: str) -> None:
        delattr(self._view_original, name)

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._view_adapt(self._view_original.__call__)(*args, **options)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._view_original)  # for `isinstance` and `super`

    def __eq__(self, other: object) -> Any:
        return self._view_original == original_of(other)

    def __hash__(self) -> int:
        return hash(self._view_original)

    def __bool__(self) -> bool:
        return bool(self._view_original)

    def __str__(self) -> str:
        return str(self._view_original)

    def __repr__(self) -> str:
        return repr(self._view_original)


def original_of(value: Any) -> Any:
    return value._view_original if type(value) is View else value
