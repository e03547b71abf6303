"""Limit PyTorch's threads for the present thread alone.

`torch.set_num_threads` would also set them for any thread that starts meanwhile, and it switches
MKL's dynamic threading off for good.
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
    """It returns the count that it replaces. threadpoolctl cannot see an MKL that is linked in."""
    return getattr(ctypes.CDLL(torch._C.__file__), "MKL_Set_Num_Threads_Local", None)


def thread_limit(threads: int) -> ExitStack:
    with ExitStack() as undo:
        if torch.get_num_threads() > threads:
            if _openmp():
                undo.enter_context(_openmp().limit(limits=threads))
            if set_mkl := _mkl_setter():
                undo.callback(set_mkl, set_mkl(threads))
        return undo.pop_all()
