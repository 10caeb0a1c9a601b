"""Refuse work that cannot fit, before it starts."""

import math
import sys
from decimal import Decimal
from numbers import Integral

import psutil

from .cgroups import cgroup_room
from .scalars import plain_number

# Anything smaller is not worth asking the system about.
_ALWAYS_FITS = 2**24


class TooLargeError(MemoryError, ValueError):
    """The result would need more memory than there is."""


def available_bytes() -> int:
    """Free memory, within the limits of the process's control groups and of ``ulimit``."""
    room = psutil.virtual_memory().available
    if sys.platform == "linux":
        room = min(room, cgroup_room(), _ulimit_room())
    return int(max(room, 0))


def _ulimit_room() -> float:
    import resource  # Windows lacks it.

    used = psutil.Process().memory_info()
    room = math.inf
    for kind, taken in (resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data):
        cap, _ = resource.getrlimit(kind)
        if cap != resource.RLIM_INFINITY:
            room = min(room, cap - taken)
    return room


def require_room(needed_bytes: float, what: str, way_out: str) -> None:
    """Refuse `what` if it needs more memory than is available. `way_out` is advice, with no full stop."""
    if needed_bytes < _ALWAYS_FITS:
        return
    available = available_bytes()
    if needed_bytes > available:
        raise TooLargeError(f"{_needs(what, needed_bytes)}, and {_readable(available)} is available. {way_out}.")


def require_memory(needed: int, max_memory: float | None, what: str, ways_out: str) -> None:
    """Refuse `what` if it needs more than `max_memory`, or by default more than is available."""
    advice = f"{ways_out}, or set max_memory= (in bytes) to override the limit"
    if max_memory is None:
        require_room(needed, what, advice)
        return
    limit = plain_number(max_memory)
    if not (isinstance(limit, int | float) and limit > 0):
        raise ValueError(f"max_memory must be a positive number of bytes, not {max_memory!r}")
    if needed > limit:
        raise TooLargeError(f"{_needs(what, needed)}, and {_readable(limit)} is allowed by max_memory. {advice}.")


def _needs(what: str, size: float) -> str:
    return f"{what} needs about {_readable(size)} of memory"


def _readable(size: float) -> str:
    # Decimal, because the size of a hopeless problem overflows a float.
    exact = Decimal(int(size) if isinstance(size, Integral) else float(size))
    for unit, name in (10**12, "TB"), (10**9, "GB"), (10**6, "MB"):
        if exact >= unit:
            return f"{exact / unit:.3g} {name}"
    return f"{exact:.0f} bytes"
