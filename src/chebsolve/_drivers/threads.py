"""Share chunks among threads, and limit BLAS's own threads so that cores are not oversubscribed.

The drivers for NumPy and for JAX on a CPU use `run_in_threads` and `blas_limit`. The eager driver
uses only `blas_limit`.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

from .._core.optional import module_if_loaded

Item = TypeVar("Item")

_BLAS_LIMIT_LOCK = threading.Lock()


def thread_pool_controller(user_api: str) -> Any:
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
    """Return the controller of the loaded BLAS libraries.

    Finding them is slow, so the answer is cached. `with_scipy` is only the key of the cache: it
    repeats the search once SciPy has loaded its own BLAS.
    """
    return thread_pool_controller("blas")


def _blas_over_limit(threads: int) -> Any:
    """Return a controller of the BLAS libraries that exceed `threads`. It is false if none does."""
    blas = _blas_libraries(bool(module_if_loaded("scipy.linalg")))
    return blas and blas.select(
        filepath=[x.filepath for x in blas.lib_controllers if x.num_threads > threads]
    )


@contextmanager
def blas_limit(threads: int) -> Iterator[None]:
    """Limit BLAS to at most `threads` threads within the context.

    Only the thread that set a limit can lift it. So one call at a time holds a limit, and a call
    that overlaps it sets none. The limit has no effect on Apple's Accelerate.
    """
    with ExitStack() as undo:
        if (over_limit := _blas_over_limit(threads)) and _BLAS_LIMIT_LOCK.acquire(blocking=False):
            undo.callback(_BLAS_LIMIT_LOCK.release)
            undo.enter_context(over_limit.limit(limits=threads))
            # If the limit did not take effect, another of the caller's threads has set its own.
            if _blas_over_limit(threads):
                undo.close()
        yield


def run_in_threads(
    work: Callable[[Item], None], items: Sequence[Item], threads: int, stop: threading.Event
) -> None:
    """Run `work` on every item, in a pool of `threads` threads.

    With several threads, `stop` is set on leaving. After an error or Ctrl-C, that tells the work
    that is still running to end.
    """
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
