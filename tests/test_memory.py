import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import torch

from qct_torch import memory
from qct_torch.methods.traits import Cost
from qct_torch.reconstruction.memory_plan import Budget

GB = 10**9
V2 = {
    "proc/self/cgroup": "0::/slurm/job/step\n",
    "sys/fs/cgroup/slurm/memory.max": 50 * GB,
    "sys/fs/cgroup/slurm/job/memory.max": 8 * GB,
    "sys/fs/cgroup/slurm/job/memory.current": 7 * GB,
    "sys/fs/cgroup/slurm/job/memory.stat": f"file {3 * GB}\nactive_file {GB}\ninactive_file {GB}",
    "sys/fs/cgroup/slurm/job/step/memory.max": "max",
}
V1 = {
    "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/job/step\n0::/\n",
    "sys/fs/cgroup/memory/other/memory.limit_in_bytes": GB,
    "sys/fs/cgroup/memory/job/memory.limit_in_bytes": 8 * GB,
    "sys/fs/cgroup/memory/job/memory.usage_in_bytes": 7 * GB,
    "sys/fs/cgroup/memory/job/memory.stat": f"inactive_file 5\ntotal_inactive_file {2 * GB}",
    "sys/fs/cgroup/memory/job/step/memory.limit_in_bytes": 2**63 - 4096,
}
# A container sees its own group as the root, whatever path the host gives it.
CONTAINER = {
    "proc/self/cgroup": "4:memory:/docker/abc\n",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": 8 * GB,
    "sys/fs/cgroup/memory/memory.usage_in_bytes": 5 * GB,
}


@pytest.mark.parametrize(("files", "free"), [(V2, 3), (V1, 3), (CONTAINER, 3), ({}, 64)])
def test_the_tightest_group_counts_without_its_cached_files(files, free, tmp_path, monkeypatch):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "Path", lambda p: Path(f"{tmp_path}{p}" if p[:1] == "/" else p))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=64 * GB))
    assert memory.available() == free * GB


@pytest.mark.parametrize(("free", "processes"), [(0.7, 1), (1.5, 1), (1.5, 2), (20, 1), (20, 16)])
def test_slabs_leave_each_process_room_to_compile_its_kernels(free, processes, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: free * GB)
    room = Budget(Cost(), torch.float32, torch.device("cpu"), processes).room_for_slab()
    grown = 0.43 * GB  # measured at 256³, from the plan to the first slab, with no kernel cached
    assert free * GB / 3 < processes * room < free * GB - processes * grown


def test_a_narrow_refusal_shows_the_difference(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 470_000_000)
    with pytest.raises(memory.TooLargeError, match=r"need 0\.520 GB .* 0\.470 GB is free"):
        memory.require(520_000_000, "This", "")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_a_limit_on_the_address_space_counts_but_not_what_was_freed_within_it():
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + GB // 2, before[1]))
    try:
        free = memory.available()
        with pytest.raises(memory.TooLargeError, match="GB is free"):
            memory.require(free + GB // 10, "This", "")
        blocks = [bytearray(50_000) for _ in range(4000)]
        assert memory.available() == pytest.approx(free - GB // 5, abs=GB // 50)
        del blocks[:-1]  # the last keeps the heap from shrinking, as between two slabs
        assert memory.available() == pytest.approx(free, abs=GB // 50)
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)
