"""How much memory this process may use."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

# Linux's control groups, in both versions: where they are mounted, and the file of their limit.
_GROUPS = (("/sys/fs/cgroup", "memory.max"), ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"))


def _group_limits() -> Iterator[Path]:
    """The files that may limit this process, as in a container or a batch job."""
    lines = Path("/proc/self/cgroup").read_text().splitlines()
    for group in (Path(line.rpartition(":")[2].lstrip("/")) for line in lines):
        yield from (
            Path(root, folder, name) for root, name in _GROUPS for folder in (group, *group.parents)
        )


@cache
def total_memory() -> float:
    """In bytes: the machine's, or this process's limit if that is less. Infinite if unknown."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        for path in set(_group_limits()):
            with suppress(ValueError, OSError):
                limits.append(int(path.read_text()))
    return min(limits)
