"""How much memory this process may still use."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from sharpel_gpu._execution.cgroups import control_groups

# The float64 table itself, and up to four times as much while it is fitted.
BYTES_PER_CELL = 5 * 8

# Limit, usage, and the line of memory.stat that counts cache the kernel can take back.
_CGROUP_V2 = ("memory.max", "memory.current", "inactive_file")
_CGROUP_V1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")


def available_memory() -> int:
    """Return the bytes free for this process, within the limits of its container."""
    return max(0, min([psutil.virtual_memory().available, *cgroup_headroom(), *_ulimit_headroom()]))


def cgroup_headroom(root: Path = Path("/")) -> Iterator[int]:
    """Yield the bytes left under each limited control group that holds this process."""
    for folder, version in control_groups("memory", root):
        limit, usage, cache = _CGROUP_V1 if version == 1 else _CGROUP_V2
        # A level may be hidden from a container, or have the limit "max".
        with suppress(OSError, ValueError):
            left = int((folder / limit).read_text()) - int((folder / usage).read_text())
            yield left + _statistic(folder, cache)


def _statistic(folder: Path, name: str) -> int:
    try:
        lines = (folder / "memory.stat").read_text().splitlines()
    except OSError:
        return 0
    return sum(int(line.split()[1]) for line in lines if line.startswith(f"{name} "))


def _ulimit_headroom() -> Iterator[int]:
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            yield limit - process.memory_info().vms
