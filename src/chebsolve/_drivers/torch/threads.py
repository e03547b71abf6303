"""Limit PyTorch's CPU threads during a solve, for the calling thread alone.

`torch.set_num_threads` is not used. It would also affect any thread that starts meanwhile, and it
switches MKL's dynamic threading off for good.
"""

import ctypes
from contextlib import ExitStack
from functools import cache
from typing import Any

import torch

from ..threads import thread_pools


@cache
def _openmp() -> Any:
    return thread_pools("openmp")


@cache
def _mkl_setter() -> Any:
    """Return MKL's function that sets the calling thread's thread count, or None without MKL.

    The function returns the count that it replaces. It is called directly because threadpoolctl
    cannot see an MKL that is linked into PyTorch.
    """
    return getattr(ctypes.CDLL(torch._C.__file__), "MKL_Set_Num_Threads_Local", None)


def thread_limit(threads: int) -> ExitStack:
    """Limit OpenMP and MKL to `threads` threads, and return the stack that lifts the limit."""
    with ExitStack() as undo:
        if torch.get_num_threads() > threads:
            if _openmp():
                undo.enter_context(_openmp().limit(limits=threads))
            if set_mkl := _mkl_setter():
                undo.callback(set_mkl, set_mkl(threads))
        return undo.pop_all()
