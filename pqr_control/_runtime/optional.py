"""Libraries that only one adapter needs."""

from importlib import import_module
from types import ModuleType


def require(library: str, extra: str, package: str | None = None) -> ModuleType:
    """Import a library, or say which extra of this package brings it. `package` is its name for pip, if different."""
    package = package or library
    try:
        return import_module(library)
    except ImportError as error:
        raise ImportError(
            f"this needs {package}, the '{extra}' extra of pqr_control. Install it with: pip install {package}"
        ) from error
