"""Size limits, and estimates of the memory that a solve needs."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from .._core.context import Kind
from .._core.operands import Call, batch_shape

MAX_UNKNOWNS = 10_000
MAX_ROWS = 100_000_000
MAX_PROBLEMS = 2**31 - 1

_MATRIX_COPIES = 8


@cache
def host_memory() -> float:
    """The bytes of memory that this process may use; infinite if the system does not say."""
    limits = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int((Path("/sys/fs/cgroup") / name).read_text()))
    return min(limits)


def describe_bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB"


def check_sizes(kind: Kind, shape: tuple[int, ...]) -> None:
    for what, size, limit in (
        ("unknowns (columns of A)", kind.n, MAX_UNKNOWNS),
        ("rows in A and B", kind.m + kind.l, MAX_ROWS),
        ("problems in the batch", math.prod(shape), MAX_PROBLEMS),
    ):
        if size > limit:
            raise ValueError(f"too large: {size:,} {what}, and the limit is {limit:,}")


def _word_bytes(kind: Kind) -> tuple[int, int]:
    real = 8 if kind.double else 4
    return real, real * (2 if kind.complex_data else 1)


def problem_bytes(call: Call, *, alone: bool = False) -> int:
    """The working memory of one problem: `alone`, or as one more in a chunk."""
    kind, operands = call.kind, call.operands
    real, number = _word_bytes(kind)

    def varies(name: str) -> bool:
        x = getattr(operands, name)
        return x is not None and math.prod(batch_shape(name, x)) > 1

    discs = kind.l + (0 if operands.d is None else kind.n)
    own_rows = (kind.m if alone or varies("A") or varies("weights") else 0) + discs
    vectors = 12 * (kind.m + kind.l + kind.n) * number
    return vectors + 8 * own_rows * kind.n * number + 8 * kind.basis_size**2 * real


def chunk_count(count: int, most: int, threads: int = 1) -> int:
    """How many chunks of at most `most` problems to make: the same number for each thread."""
    return min(count, threads * math.ceil(count / max(most, 1) / threads))


def check_matrix_fits(rows: float, columns: float, what: str, remedy: str) -> None:
    """Refuse a complex matrix, before it is made, if it and the solver's copies cannot fit."""
    needed = _MATRIX_COPIES * 16 * rows * columns
    if needed > host_memory():
        raise MemoryError(
            f"{what} needs about {describe_bytes(needed)} of memory, and the limit is "
            f"{describe_bytes(host_memory())}; {remedy}"
        )


def check_memory(call: Call, available: float) -> None:
    """Refuse at once what would only fail, or swap, much later."""
    kind = call.kind
    needed = problem_bytes(call, alone=True)
    if needed > available:
        raise MemoryError(
            f"one problem of {kind.m + kind.l:,} rows and {kind.n:,} unknowns needs about "
            f"{describe_bytes(needed)} of memory, and there is {describe_bytes(available)}; "
            "use fewer rows or single precision"
        )
    each = (kind.m + kind.l + 2 * kind.n) * _word_bytes(kind)[1] + 8 * kind.basis_size
    results = math.prod(call.shape) * each
    if results > available:
        raise MemoryError(
            f"the results of {math.prod(call.shape):,} problems need {describe_bytes(results)} of "
            f"memory, and there is {describe_bytes(available)}; split the batch, or use Dask"
        )
