"""Count the CPU cores that a solve may use, for the default value of `workers`."""

import os
from functools import cache
from typing import Any

from .._call.options import ALL_CORES


@cache
def joblib_if_usable() -> Any:
    """Return the joblib module, or None if it cannot be imported.

    On a host with no semaphores its import warns, and the caller may have made warnings errors.
    """
    try:
        import joblib
    except (ImportError, UserWarning):
        return None
    return joblib


def visible_cores() -> int:
    """Return the number of cores on which this process may be scheduled.

    This is an upper bound on `usable_cores` that needs no import of joblib, which takes a tenth of
    a second.
    """
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def usable_cores() -> int:
    """Return the number of cores that this process may use, as joblib counts them if it is there.

    joblib respects a container's quota, LOKY_MAX_CPU_COUNT and JOBLIB_MULTIPROCESSING.
    """
    joblib = joblib_if_usable()
    return int(joblib.cpu_count()) if joblib else visible_cores()


def core_count_for(workers: int) -> int:
    """Return the number of cores that a numeric `workers` argument stands for."""
    return usable_cores() if workers == ALL_CORES else workers
