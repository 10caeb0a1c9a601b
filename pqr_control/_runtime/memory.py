"""Refuse work that cannot fit, before it starts."""

import sys
from decimal import Decimal
from numbers import Real
from pathlib import Path

import psutil

# Anything smaller is not worth asking the system about.
_ALWAYS_FITS = 2**24
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(MemoryError, ValueError):
    """The result would need more memory than there is."""


def available_bytes() -> int:
    """Free memory, within the limits of the container and of ``ulimit``."""
    used = psutil.Process().memory_info()
    room = [psutil.virtual_memory().available]
    if sys.platform == "linux":
        import resource

        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            cap = resource.getrlimit(kind)[0]
            if cap != resource.RLIM_INFINITY:
                room.append(cap - taken)
        for path in _CGROUP_LIMITS:
            try:
                room.append(int(Path(path).read_text()) - used.rss)
            except (OSError, ValueError):  # No such limit, or "max".
                continue
    return max(min(room), 0)


def require_memory(needed: int, max_memory: float | None, what: str, ways_out: str) -> None:
    if max_memory is not None and not (isinstance(max_memory, Real) and float(max_memory) > 0):
        raise ValueError(f"max_memory must be a positive number of bytes, not {max_memory!r}")
    if max_memory is None and needed < _ALWAYS_FITS:
        return
    limit = available_bytes() if max_memory is None else max_memory
    if needed > limit:
        source = "is available" if max_memory is None else "is allowed by max_memory"
        raise TooLargeError(
            f"{what} needs about {_readable(needed)} of memory, and {_readable(int(limit))} {source}. "
            f"{ways_out}, or set max_memory= (in bytes) to override the limit."
        )


def _readable(size: int) -> str:
    # Decimal, because the size of a hopeless problem overflows a float.
    unit, name = next(
        pair for pair in ((10**12, "TB"), (10**9, "GB"), (10**6, "MB"), (1, "bytes")) if size >= pair[0] or pair[0] == 1
    )
    return f"{Decimal(size) / unit:.3g} {name}"
