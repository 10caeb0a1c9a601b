"""The memory that Linux's control groups leave to this process, in a container or a batch job."""

import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple


class _Version(NamedTuple):
    """The names of files and keys in one version of control groups."""

    limit_file: str
    usage_file: str
    cache_keys: tuple[str, ...]  # In memory.stat: cached files, which the kernel drops before it kills.


_V1 = _Version("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file"))
_V2 = _Version("memory.max", "memory.current", ("active_file", "inactive_file"))


def cgroup_room(root: Path = Path("/")) -> float:
    """The fewest bytes left in the process's own group or any above it; infinite if none has a limit."""
    own_groups = _own_groups(root)
    room = math.inf
    for version, mounted_group, mount_point in _mounts(root):
        group = own_groups.get(version)
        # A mount may show just a branch of the tree, and the process may be outside that branch.
        if group is None or ".." in group.parts or not group.is_relative_to(mounted_group):
            continue
        below_mount = group.relative_to(mounted_group)
        for level in below_mount, *below_mount.parents:
            room = min(room, _room_in(mount_point / level, version))
    return room


def _own_groups(root: Path) -> dict[_Version, PurePosixPath]:
    """The process's groups, from the lines ``number:controllers:group``. Version 2 lists no controllers."""
    groups = {}
    for controllers, group in re.findall(r"^\d+:([^:\n]*):(.*)$", _read(root / "proc/self/cgroup"), re.MULTILINE):
        if not controllers:
            groups[_V2] = PurePosixPath(group)
        elif "memory" in controllers.split(","):
            groups[_V1] = PurePosixPath(group)
    return groups


def _mounts(root: Path) -> Iterator[tuple[_Version, str, Path]]:
    """For each mount that may hold memory limits: its version, the group at its top, and its folder."""
    for line in _read(root / "proc/self/mountinfo").splitlines():
        # id parent device group folder options… - type source options
        match = re.fullmatch(r"\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S*)", line)
        if match is None:
            continue
        group, folder, filesystem, options = map(_unescaped, match.groups())
        if filesystem == "cgroup2":
            yield _V2, group, root / folder.lstrip("/")
        elif "memory" in options.split(","):
            yield _V1, group, root / folder.lstrip("/")


def _room_in(folder: Path, version: _Version) -> float:
    statistics = dict(re.findall(r"^(\w+) (\d+)$", _read(folder / "memory.stat"), re.MULTILINE))
    own_limit = _number(_read(folder / version.limit_file), default=math.inf)
    # Version 1 also tells the tightest limit above, which a container cannot see otherwise.
    inherited_limit = _number(statistics.get("hierarchical_memory_limit", ""), default=math.inf)
    usage = _number(_read(folder / version.usage_file), default=0)
    cache = sum(int(statistics.get(key, 0)) for key in version.cache_keys)
    return min(own_limit, inherited_limit) - max(usage - cache, 0)


def _number(text: str, default: float) -> float:
    try:
        return int(text)
    except ValueError:  # There is no such file, or it says "max".
        return default


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""


def _unescaped(field: str) -> str:
    """The path with its escapes undone. The kernel writes a space or a backslash as three octal digits."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)
