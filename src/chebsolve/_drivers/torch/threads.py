"""Limit PyTorch's CPU threads during a solve, for the calling thread alone.

`torch.set_num_threads` is not used. It would also affect any thread that starts meanwhile, and it
switches MKL's dynamic threading off for good.
"""

import ctypes
from contextlib import ExitStack
from functools import cache
from typing import Any

import torch

from ..threads import thread_pool_controller


@cache
def _openmp_controller() -> Any:
    return thread_pool_controller("openmp")


@cache
def _mkl_thread_setter() -> Any:
    """Return MKL's function that sets the calling thread's thread count, or None without MKL.

    The function returns the count that it replaces. It is called directly because threadpoolctl
    cannot see an MKL that is linked into PyTorch.
    """
    return getattr(ctypes.CDLL(torch._C.__file__), "MKL_Set_Num_Threads_Local", None)


def thread_limit(threads: int) -> ExitStack:
    """Limit OpenMP and MKL to `threads` threads, and return the stack that lifts the limit."""
    with ExitStack() as undo:
        if torch.get_num_threads() > threads:
            if _openmp_controller():
                undo.enter_context(_openmp_controller().limit(limits=threads))
            if set_mkl_threads := _mkl_thread_setter():
                undo.callback(set_mkl_threads, set_mkl_threads(threads))
        return undo.pop_all()
