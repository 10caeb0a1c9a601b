"""Telling the user's own code, wherever it is installed, from a library's."""

import sys
from types import FunctionType, ModuleType
from typing import Any

# Packages that need floats, or hold state that is not the plant's. Any other package may be the user's helper.
_LIBRARIES = sys.stdlib_module_names | {
    *("numpy", "scipy", "control", "sympy", "mpmath", "pandas", "matplotlib", "sklearn"),
    *("jax", "jaxlib", "torch", "tensorflow", "numba", "casadi", "pytest", "_pytest"),
    __name__.partition(".")[0],
}


def is_users(value: Any) -> bool:
    """Whether this function, class or module was written by the user."""
    if isinstance(value, FunctionType):
        module_name = value.__globals__.get("__name__")  # Its `__module__` may be that of a function that it wraps.
    elif isinstance(value, ModuleType):
        module_name = value.__name__
    elif isinstance(value, type):
        module_name = value.__module__
    else:
        return False
    return is_users_module(module_name)


def is_users_module(name: str | None) -> bool:
    return str(name).partition(".")[0] not in _LIBRARIES


def is_cached_function(value: Any) -> bool:
    """Whether this is a function under `functools.lru_cache` or its like."""
    return callable(value) and hasattr(type(value), "cache_clear") and hasattr(value, "__wrapped__")


def is_tracers(value: Any) -> bool:
    """Whether this is a traced number, or another object that the tracer puts in the place of the user's."""
    return str(type(value).__module__).startswith(__package__)
