"""The Linux control groups that hold this process, which is how a container limits it."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def control_groups(controller: str, root: Path = Path("/")) -> Iterator[tuple[Path, int]]:
    """Yield the folder and the version, 1 or 2, of this process's groups and of their parents.

    A folder may be hidden from a container, and so may not exist.
    """
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, group = membership.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        own = Path(group.lstrip("/"))
        # Controllers that share a mount, such as "cpu,cpuacct", mostly have a link each as well.
        for mount in dict.fromkeys([controllers, controller] if controllers else [""]):
            for level in (own, *own.parents):
                yield root / "sys/fs/cgroup" / mount / level, 1 if controllers else 2


def cpu_quota(root: Path = Path("/")) -> int | None:
    """Return how many cores' time this process may use, rounded up; None if there is no limit."""
    quotas = []
    for folder, version in control_groups("cpu", root):
        names = ["cpu.max"] if version == 2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        with suppress(OSError, ValueError):  # No limit reads "max", or in version 1, −1.
            quota, period = map(
                int, " ".join((folder / name).read_text() for name in names).split()
            )
            if quota > 0 and period > 0:
                quotas.append(math.ceil(quota / period))
    return min(quotas, default=None)
