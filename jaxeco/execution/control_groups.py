"""The memory and processor time that a container or a batch job is allowed, from Linux's control groups."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_ROOT = Path("/")


@cache
def memory_limit(root: Path = _ROOT) -> float:
    """In bytes; infinite if there is none."""
    limits = [math.inf]
    for folder in _folders("memory", root):
        for name in ("memory.max", "memory.limit_in_bytes"):  # of version 2 and version 1
            with suppress(OSError, ValueError):  # No limit is written "max".
                limits.append(int((folder / name).read_text()))
    return min(limits)


@cache
def cpu_quota(root: Path = _ROOT) -> float:
    """In cores, which need not be whole; infinite if there is none."""
    quotas = [math.inf]
    for folder in _folders("cpu", root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # No quota is written "max", or -1.
                allowed, period = (int(word) for name in names for word in (folder / name).read_text().split())
                if allowed > 0 and period > 0:
                    quotas.append(allowed / period)
    return min(quotas)


def _folders(controller: str, root: Path) -> Iterator[Path]:
    """Those of this process's group and of all above it, since each limits it. A container sees only the top one."""
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):  # Version 2 names none, and has one tree for all.
            group, tree = Path(path.lstrip("/")), root / "sys/fs/cgroup" / (controllers and controller)
            yield from (tree / folder for folder in (group, *group.parents))
