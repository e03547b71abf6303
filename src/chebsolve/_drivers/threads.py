"""Spread chunks over threads without oversubscribing BLAS."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

from .._core.optional import loaded

Item = TypeVar("Item")

_LIMITING_BLAS = threading.Lock()


def thread_pools(user_api: str) -> Any:
    """Return the controller of the "blas" or "openmp" libraries that are loaded.

    A checkout that was never installed may lack threadpoolctl. Then this returns None, and the
    libraries keep the threads that they have.
    """
    try:
        from threadpoolctl import ThreadpoolController
    except ModuleNotFoundError:
        return None
    return ThreadpoolController().select(user_api=user_api)


@cache
def _blas_libraries(with_scipy: bool) -> Any:
    """Finding them is slow, so it is done again only once SciPy has added its own."""
    return thread_pools("blas")


def _blas_above(threads: int) -> Any:
    blas = _blas_libraries(bool(loaded("scipy.linalg")))
    return blas and blas.select(
        filepath=[x.filepath for x in blas.lib_controllers if x.num_threads > threads]
    )


@contextmanager
def blas_limit(threads: int) -> Iterator[None]:
    """Only the thread that set a limit can lift it, so one call at a time holds one, and any that
    overlaps it sets none. It has no hold on Apple's Accelerate.
    """
    with ExitStack() as undo:
        if (above := _blas_above(threads)) and _LIMITING_BLAS.acquire(blocking=False):
            undo.callback(_LIMITING_BLAS.release)
            undo.enter_context(above.limit(limits=threads))
            if _blas_above(threads):  # another thread of the caller's has a limit of its own
                undo.close()
        yield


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
