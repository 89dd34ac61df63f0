"""The memory that a job may use."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

import psutil


def node_memory() -> float:
    """The bytes of this node, or of this job's control group if that has fewer."""
    limits = [psutil.virtual_memory().total]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, name = line.split(":", 2)
            group = Path("/sys/fs/cgroup", controller, name.lstrip("/"))
            for folder in (group, *group.parents):
                for file in (folder / "memory.max", folder / "memory.limit_in_bytes"):
                    if file.is_file() and file.read_text().strip().isdigit():
                        limits.append(int(file.read_text()))
    return min(limits)
