"""How much memory this process may still take."""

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


@cache
def _machine_limit() -> float:
    limits: list[float] = [math.inf, *_container_limits()]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits)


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
