"""Find how much memory this process may use.

`_call/limits.py` and the drivers compare this with their estimates, to refuse a problem that cannot
fit before anything is allocated for it.
"""

import ctypes
import math
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

_CGROUPS, _PROCESS_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _container_limits() -> list[int]:
    """Return the limits, in bytes, of this process's Linux control groups and all above them."""
    cgroups, limits = [""], []
    with suppress(OSError):
        cgroups += [line.split(":", 2)[-1] for line in _PROCESS_CGROUPS.read_text().splitlines()]
    folders = {x for cgroup in cgroups for x in (Path(cgroup.lstrip("/")) / "x").parents}
    for folder in folders:
        # These are the files of cgroup versions 2 and 1. The word "max", for no limit, is skipped.
        for file in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int((_CGROUPS / file).read_text()))
    return limits


def _physical_memory() -> float:
    """Return the machine's memory in bytes, or infinity if the system does not report it."""
    if sys.platform == "win32":
        # This is a MEMORYSTATUSEX structure. It holds its own length and the memory load in 32 bits
        # each, and then seven sizes, of which the first is the total physical memory.
        status = (ctypes.c_uint64 * 8)(64)
        return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else math.inf
    with suppress(OSError, ValueError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return math.inf


@cache
def _machine_limit() -> float:
    return min([_physical_memory(), *_container_limits()])


def _ulimit_remaining() -> float:
    """Return the bytes that `ulimit -v` and `ulimit -d` still allow, or infinity.

    These limits count address space, of which the loaded libraries have already taken much. The
    amount in use is therefore subtracted, where the system reports it.
    """
    if sys.platform == "win32":
        return math.inf
    import resource

    remaining = math.inf
    for rlimit, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        limit = resource.getrlimit(rlimit)[0]
        if limit != resource.RLIM_INFINITY:
            with suppress(OSError):
                pages = Path("/proc/self/statm").read_text().split()[column]
                limit -= int(pages) * resource.getpagesize()
            remaining = min(remaining, max(limit, 0))
    return remaining


def host_memory() -> float:
    """Return the least of the limits on host memory, in bytes, or infinity if none is known.

    They are the physical memory, a container's limit, and what remains under `ulimit`.
    """
    return min(_machine_limit(), _ulimit_remaining())


def describe_bytes(count: float) -> str:
    """Format a number of bytes for a message, in GB or MB."""
    return f"{count / 1e9:,.1f} GB" if count >= 1e8 else f"{count / 1e6:,.0f} MB"
