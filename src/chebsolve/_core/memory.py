"""How much memory this process may still take."""

import ctypes
import math
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _container_limits() -> list[int]:
    """A limit may be set on this process's control group, or on any above it."""
    groups, limits = [""], []
    with suppress(OSError):
        groups += [line.split(":", 2)[-1] for line in _OWN_CGROUPS.read_text().splitlines()]
    folders = {x for group in groups for x in (Path(group.lstrip("/")) / "x").parents}
    for folder in folders:
        for file in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int((_CGROUPS / file).read_text()))
    return limits


def _physical_memory() -> float:
    if sys.platform == "win32":
        # MEMORYSTATUSEX: its own length and the load in 32 bits each, then seven sizes.
        status = (ctypes.c_uint64 * 8)(64)
        return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else math.inf
    with suppress(OSError, ValueError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return math.inf


@cache
def _machine_limit() -> float:
    return min([_physical_memory(), *_container_limits()])


def _left_by_ulimit() -> float:
    """`ulimit -v` and `-d` count address space, of which the libraries have taken much already."""
    if sys.platform == "win32":
        return math.inf
    import resource

    left = math.inf
    for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            with suppress(OSError):
                pages = Path("/proc/self/statm").read_text().split()[column]
                limit -= int(pages) * resource.getpagesize()
            left = min(left, max(limit, 0))
    return left


def host_memory() -> float:
    """In bytes; infinite if the system does not say."""
    return min(_machine_limit(), _left_by_ulimit())


def describe_bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e8 else f"{count / 1e6:,.0f} MB"
