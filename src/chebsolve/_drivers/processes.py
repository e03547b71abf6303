"""Share the chunks of a NumPy call among helper processes.

The helpers come from joblib's loky. They outlive a call, so that the next need not start them
again. In the caller's process, feeder threads send each chunk to a helper and store its answer. The
calling thread solves chunks too until the helpers are ready, so starting them costs it no time.
"""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any, Generic, NamedTuple, TypeVar

from .cores import joblib_if_usable

Item = TypeVar("Item")

# The most processes in one pool. They share a pair of pipes, which more of them would saturate.
_MAX_POOL_SIZE = 4
# Up to this many workers, the caller's process is one of them. With more, it has enough to do in
# feeding the others.
_MAX_WORKERS_WITH_CALLER = 4
# A helper ends after this long without work.
_IDLE_SECONDS = 60
_POLL_SECONDS = 0.05
# The environment of a helper, which limits its BLAS to one thread.
_ONE_THREAD_ENV = dict.fromkeys(
    ["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)
_KILLED_MESSAGE = (
    "A worker process was killed, perhaps by the system for lack of memory. "
    "Call again with fewer workers, or with workers=1."
)


class Job(NamedTuple, Generic[Item]):
    """The functions with which `run_in_processes` handles an item, in a helper or locally."""

    function: Callable[[Any], Any]
    """Runs in a helper: takes a task and returns its answer. All three must be picklable."""
    task_of: Callable[[Item], Any]
    """Returns the task for an item."""
    store: Callable[[Item, Any], None]
    """Takes an item and its answer."""
    run_locally: Callable[[Item], None]
    """Processes an item entirely in this process."""


def may_start_processes() -> bool:
    """Return whether helpers may be started from here.

    They may not from a worker thread or process, as of Dask or another pool, which is using the
    cores already. They also need joblib, and a Python executable that is not a frozen application.
    """
    return (
        threading.current_thread() is threading.main_thread()
        and multiprocessing.current_process().name == "MainProcess"
        and bool(sys.executable)
        and not getattr(sys, "frozen", False)
        and find_spec("joblib") is not None
    )


def _exit_with_parent(parent_pid: int) -> None:
    """Wait until the parent process has ended, and then end this helper."""
    while os.getppid() == parent_pid:
        time.sleep(4 * _POLL_SECONDS)
    os._exit(1)


def _prepare_helper(parent_pid: int) -> None:
    """Make a new helper ignore Ctrl-C, which the caller handles, and end when the caller does.

    A caller that is killed cannot end its helpers, so each watches for that itself.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # On Windows the parent's process id never changes, so only the idle timeout ends a helper.
    if sys.platform != "win32":
        threading.Thread(target=_exit_with_parent, args=(parent_pid,), daemon=True).start()


def _preload(function: Callable[[Any], Any]) -> None:
    """Do nothing. To unpickle the argument, the helper has imported all that the function needs."""


class _Pool:
    """An executor with `size` helper processes. `owner_pid` is the process that made it."""

    def __init__(self, size: int) -> None:
        from joblib.externals.loky import ProcessPoolExecutor

        self.size, self.owner_pid = size, os.getpid()
        self.executor = ProcessPoolExecutor(
            size,
            timeout=_IDLE_SECONDS,
            initializer=_prepare_helper,
            initargs=(self.owner_pid,),
            env=_ONE_THREAD_ENV,
        )


@dataclass
class _HelperPools:
    """The pools of helpers that this process keeps between calls."""

    pools: list[_Pool] = field(default_factory=list)
    unshared_seconds: float = 0.0
    """The estimated seconds of work that helpers could have shared since they were last used."""
    last_used: float = -float("inf")
    """The value of `time.monotonic` when a call last finished with them."""

    def are_running(self) -> bool:
        """Return whether the helpers were used recently enough that they have not timed out."""
        return time.monotonic() - self.last_used < _IDLE_SECONDS

    def acquire(self, count: int) -> list[_Pool]:
        """Return pools with `count` helpers in all, reusing existing pools where they fit.

        They have fewer helpers, or none, if no more can be started.
        """
        # Forget any pools that were inherited through a fork.
        self.pools = [x for x in self.pools if x.owner_pid == os.getpid()]
        acquired: list[_Pool] = []
        for pool in self.pools:
            if pool.size <= count:
                acquired.append(pool)
                count -= pool.size
        joblib = joblib_if_usable()
        # These errors mean that the host is short of semaphores.
        with suppress(OSError, NotImplementedError):
            while count and joblib and joblib.effective_n_jobs(2) > 1:
                acquired.append(_Pool(min(count, _MAX_POOL_SIZE)))
                self.pools.append(acquired[-1])
                count -= acquired[-1].size
        return acquired

    def kill(self, pools: Sequence[_Pool]) -> None:
        """Kill the helpers of these pools, and forget the pools."""
        for pool in pools:
            pool.executor.shutdown(kill_workers=True)
        self.pools = [x for x in self.pools if x not in pools]


_HELPERS = _HelperPools()


def should_use_helpers(seconds: float, min_seconds: float) -> bool:
    """Record `seconds` of work, and return whether to use helpers for it.

    They are used if they are running already, or once the recorded work reaches `min_seconds`. So
    calls that are each too short to start them add up.
    """
    _HELPERS.unshared_seconds += seconds
    return _HELPERS.are_running() or _HELPERS.unshared_seconds >= min_seconds


class _WorkQueue(Generic[Item]):
    """The queue of one call's items, from which the feeder threads and the caller take them.

    `broken_pools` lists the pools that were found to be broken before they were given an item.
    """

    def __init__(self, job: Job[Item], items: Sequence[Item], workers: int) -> None:
        self._job, self._waiting, self._workers = job, deque(items), workers
        self.any_helper_ready = threading.Event()
        self.broken_pools: list[_Pool] = []

    def take_item(self, reserve: int = 0) -> Item | None:
        """Take the next item, or return None if no more than `reserve` items are waiting."""
        try:
            return self._waiting.popleft() if len(self._waiting) > reserve else None
        # Another thread took the last item first.
        except IndexError:
            return None

    def cancel(self) -> None:
        self._waiting.clear()

    def _wait_until_ready(self, pool: _Pool) -> bool:
        """Wait for a helper of the pool to be ready, and return whether one is.

        Give up if the pool is broken, or if the items run out first.
        """
        try:
            preloading: Future[None] = pool.executor.submit(_preload, self._job.function)
            while self._waiting and not wait([preloading], _POLL_SECONDS / 5).done:
                pass
            if not preloading.done():
                return False
            preloading.result()
        # No work has been lost, so the call goes on without this pool.
        except (BrokenExecutor, OSError):
            self.broken_pools.append(pool)
            return False
        return True

    def feed(self, pool: _Pool, prefetches: bool) -> None:
        """Send items to the pool one at a time, and store the answers, until none is left.

        Each helper has two feeders. The one with `prefetches` set keeps a task queued, which hides
        the time of the transfers, and stops when only one item for each worker is left. An item for
        which a helper runs out of memory is processed here instead.
        """
        # A helper that this thread starts inherits the signal mask, and so is safe from Ctrl-C
        # until `_prepare_helper` has run.
        if hasattr(signal, "pthread_sigmask"):
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        if not self._wait_until_ready(pool):
            return
        self.any_helper_ready.set()
        while (item := self.take_item(prefetches * self._workers)) is not None:
            try:
                answer = pool.executor.submit(self._job.function, self._job.task_of(item)).result()
            except MemoryError:
                self._job.run_locally(item)
            else:
                self._job.store(item, answer)


def run_in_processes(job: Job[Item], items: Sequence[Item], workers: int) -> None:
    """Process all the items with `workers` processes. An error or Ctrl-C kills the helpers."""
    caller_works = workers <= _MAX_WORKERS_WITH_CALLER
    queue = _WorkQueue(job, items, workers)
    pools = _HELPERS.acquire(workers - caller_works)
    feeders = ThreadPoolExecutor(2 * workers, thread_name_prefix="chebsolve")
    feeder_arguments = [
        (x, prefetches) for prefetches in (False, True) for x in pools for _ in range(x.size)
    ]
    try:
        pending = {feeders.submit(queue.feed, *arguments) for arguments in feeder_arguments}
        while True:
            # This thread takes items if it is one of the workers, or while no helper is working.
            caller_is_idle = not caller_works and queue.any_helper_ready.is_set() and pending
            if (item := None if caller_is_idle else queue.take_item()) is not None:
                job.run_locally(item)
            elif not pending:
                break
            # Raise any error of a feeder. The timeout lets Ctrl-C through on every platform.
            done, pending = wait(pending, 0 if item is not None else _POLL_SECONDS)
            for future in done:
                future.result()
    except BaseException as error:
        queue.cancel()
        _HELPERS.kill(pools)
        if isinstance(error, BrokenExecutor):
            raise RuntimeError(_KILLED_MESSAGE) from error
        raise
    finally:
        feeders.shutdown()
    _HELPERS.kill(queue.broken_pools)
    _HELPERS.unshared_seconds, _HELPERS.last_used = 0.0, time.monotonic()
