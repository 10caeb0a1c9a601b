"""Libraries that only one adapter needs."""

from importlib import import_module
from types import ModuleType


def require(library: str, extra: str) -> ModuleType:
    """Import a library, or say which extra of this package brings it."""
    try:
        return import_module(library)
    except ImportError as error:
        raise ImportError(
            f"this needs {library}, the '{extra}' extra of pqr_control. Install it with: pip install {library}"
        ) from error
