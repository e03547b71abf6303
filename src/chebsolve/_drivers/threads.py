"""Spread chunks over threads without oversubscribing BLAS."""

import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from .._core.process_wide import ProcessWide

Item = TypeVar("Item")


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _blas_libraries(with_scipy: bool) -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _blas() -> ThreadpoolController:
    """Finding the libraries is slow, so it is done again only once SciPy has added its own."""
    return _blas_libraries("scipy.linalg" in sys.modules)


@ProcessWide
def blas_limit(threads: int) -> AbstractContextManager[object]:
    """It has no hold on Apple's Accelerate."""
    if any(x.num_threads > threads for x in _blas().lib_controllers):
        return _blas().limit(limits=threads)
    return nullcontext()


def for_each(
    work: Callable[[Item], None], items: Sequence[Item], threads: int, stop: threading.Event
) -> None:
    """Run `work` on every item. An error or Ctrl-C sets `stop`, and the threads end."""
    if threads == 1:
        for item in items:
            work(item)
        return
    pool = ThreadPoolExecutor(threads, thread_name_prefix="chebsolve")
    try:
        pending = {pool.submit(work, item) for item in items}
        while pending:
            # The timeout lets Ctrl-C through on every platform.
            done, pending = wait(pending, timeout=0.2, return_when=FIRST_COMPLETED)
            for future in done:
                future.result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
