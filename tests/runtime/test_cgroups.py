"""The limits of control groups, on made-up file trees."""

import math
import sys

import pytest

from pqr_control._runtime import memory
from pqr_control._runtime.cgroups import cgroup_room

V2_MOUNT = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1_MOUNTS = (
    "33 32 0:30 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu\n"
    "36 32 0:33 / /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
    "42 32 0:39 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n"
)


def room(root, membership, mounts, files):
    contents = {"proc/self/cgroup": membership, "proc/self/mountinfo": mounts}
    contents |= {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in contents.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return cgroup_room(root)


@pytest.mark.parametrize(
    ("own", "parent", "top", "expected"),
    [(500, "max", "max", 400), ("max", 900, "max", 300), (500, 900, 1000, 200), ("max", "max", "max", math.inf)],
)
def test_the_tightest_group_counts_with_its_own_usage(tmp_path, own, parent, top, expected):
    files = {"jobs/7/memory.max": own, "jobs/memory.max": parent, "memory.max": top, "jobs/8/memory.max": 1}
    files |= {"jobs/7/memory.current": 100, "jobs/memory.current": 600, "memory.current": 800}
    assert room(tmp_path, "0::/jobs/7", V2_MOUNT, files) == expected


def test_cached_files_are_free_but_shared_memory_is_not(tmp_path):
    statistics = "anon 200\nfile 700\nshmem 300\ninactive_file 250\nactive_file 150"
    files = {"memory.max": 1000, "memory.current": 900, "memory.stat": statistics}
    assert room(tmp_path, "0::/", V2_MOUNT, files) == 500


def test_version_1_beside_version_2(tmp_path):
    files = {
        "memory/jobs/a:b/memory.limit_in_bytes": 9223372036854771712,
        "memory/jobs/memory.limit_in_bytes": 1000,
        "memory/jobs/memory.usage_in_bytes": 700,
        "memory/jobs/memory.stat": "inactive_file 5\ntotal_inactive_file 200",
        "memory/other/memory.limit_in_bytes": 1,
    }
    assert room(tmp_path, "4:memory:/jobs/a:b\n1:cpu:/other\n0::/", V1_MOUNTS, files) == 500


def test_a_container_that_sees_only_its_branch(tmp_path):
    mount = r"36 32 0:33 /pods/my\040pod /sys/fs/cgroup/my\040memory ro - cgroup cgroup rw,cpu,memory"
    files = {"my memory/memory.limit_in_bytes": 900, "my memory/memory.stat": "hierarchical_memory_limit 600"}
    assert room(tmp_path, "4:cpu,memory:/pods/my pod", mount, files) == 600
    assert room(tmp_path, "4:cpu,memory:/pods/another", mount, files) == math.inf


def test_no_groups_or_unreadable_ones(tmp_path):
    assert cgroup_room(tmp_path) == math.inf
    assert room(tmp_path, "nonsense", "more - nonsense", {"memory.max": 1}) == math.inf
    assert room(tmp_path, "0::/../outside", V2_MOUNT, {"memory.max": 1}) == math.inf


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has control groups")
def test_a_refusal_quotes_the_room_and_advises_only_the_way_out(monkeypatch):
    monkeypatch.setattr(memory, "cgroup_room", lambda: 50_000_000)
    memory.require_room(40_000_000, "the study", "Lower samples=")
    with pytest.raises(MemoryError) as caught:
        memory.require_room(6e7, "the study", "Lower samples=")
    assert str(caught.value) == "the study needs about 60 MB of memory, and 50 MB is available. Lower samples=."
