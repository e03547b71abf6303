"""Size limits, and estimates of the memory that a solve needs."""

import math

from .._core.context import Kind
from .._core.memory import describe_bytes, host_memory
from .._core.operands import Call, batch_shape

MAX_UNKNOWNS = 10_000
MAX_ROWS = 100_000_000
MAX_PROBLEMS = 2**31 - 1

CHUNK_BYTES = 96 << 20
"""The working memory of a chunk on a CPU."""

_MATRIX_COPIES = 8
# cuSOLVER's batched Jacobi method, which is the `eigh` of CuPy, takes this many words a lane at any
# order, and counts them in 32 bits. PyTorch's takes fewer lanes, so its driver slices the batch.
_EIGH_WORDS, _MOST_GPU_LANES = 1100, 2**19


def check_sizes(kind: Kind, shape: tuple[int, ...], has_A: bool) -> None:
    for what, size, limit in (
        ("unknowns (columns of A)", kind.n, MAX_UNKNOWNS if has_A else MAX_ROWS),
        (
            "rows in A and the constraints" if kind.constraints else "rows in A and B",
            kind.m + kind.l + kind.further_rows,
            MAX_ROWS,
        ),
        ("problems in the batch", math.prod(shape), MAX_PROBLEMS),
    ):
        if size > limit:
            raise ValueError(f"too large: {size:,} {what}, and the limit is {limit:,}")


def _word_bytes(kind: Kind) -> tuple[int, int]:
    real = 8 if kind.double else 4
    return real, real * (2 if kind.complex_data else 1)


def rows_by_name(kind: Kind) -> dict[str, int]:
    """Return the rows of each matrix of a call, under the names of `Kind.matrix_kinds`."""
    further = {f"constraints[{k}].A": rows for k, (_, rows) in enumerate(kind.constraints)}
    return {"A": kind.m, "B": kind.l, "d": kind.n * kind.simple_discs} | further


def dense_rows(call: Call) -> int:
    """Of the constraints that have a matrix; and a row a group for each grouping of the identity's
    rows after the first.
    """
    kind = call.kind
    each = list(
        zip(kind.constraints, kind.constraint_groups, call.operands.constraints, strict=True)
    )
    sizes = [kind.group] * (kind.group > 1) + [k for _, k, x in each if k and x.A is None]
    groups = [kind.n // size for size in sizes if size < kind.n]
    return kind.l + sum(rows for (_, rows), _, x in each if x.A is not None) + sum(groups[1:])


def _matrix_free_bytes(call: Call) -> int:
    """Count the vectors, the dense rows, and the normal matrix unless it is of low rank."""
    kind, (real, number) = call.kind, _word_bytes(call.kind)
    kept = {name for name, cls in kind.matrix_kinds if not cls.stores_entries} - set(kind.formed)
    if "A" in kept and call.operands.A is None:
        return (48 * kind.rows + 8 * dense_rows(call) * kind.n) * number
    rows = sum(count for name, count in rows_by_name(kind).items() if name not in kept)
    rows += kind.m // kind.group * (kind.group > 1)
    return (48 * kind.rows + 8 * rows * kind.n) * number + 8 * kind.basis_size**2 * real


def problem_bytes(call: Call, *, alone: bool = False) -> int:
    """The working memory of one problem: `alone`, or as one more in a chunk."""
    kind, operands = call.kind, call.operands
    real, number = _word_bytes(kind)

    def varies(name: str) -> bool:
        x = getattr(operands, name)
        return x is not None and math.prod(batch_shape(name, x)) > 1

    if kind.matrix_free:
        return _matrix_free_bytes(call)
    constraints = kind.rows - kind.m
    own_rows = (kind.m if alone or varies("A") or varies("weights") else 0) + constraints
    vectors = 12 * kind.dual_size * number
    if kind.interior:  # its cones, and the weighted rows of its normal matrix
        is_plain = "A" in kind.formed or "A" not in dict(kind.matrix_kinds)
        vectors += (12 + 3 * kind.n * (is_plain and not alone)) * kind.rows * number
    return vectors + 8 * own_rows * kind.n * number + 8 * kind.basis_size**2 * real


def chunk_size(call: Call, gpu_memory: float | None, *, derivative: bool = False) -> int:
    """Return the most problems to solve together, or to differentiate together.

    `gpu_memory` is the number of bytes that are free on the GPU, or None for a CPU.
    """
    each = _derivative_bytes(call) if derivative else problem_bytes(call)
    if gpu_memory is None:
        return max(CHUNK_BYTES // each, 1)
    each += _EIGH_WORDS * call.kind.number_bytes
    return max(int(min(gpu_memory / 4 / each, _MOST_GPU_LANES)), 1)


def _derivative_bytes(call: Call) -> int:
    """Estimate the working memory of one problem's derivative, which may need its own rows."""
    return (
        max(problem_bytes(call), problem_bytes(call, alone=True))
        + 16 * call.kind.dual_size * call.kind.number_bytes
    )


def chunk_count(count: int, most: int, threads: int = 1) -> int:
    """How many chunks of at most `most` problems to make: the same number for each thread."""
    return min(count, threads * math.ceil(count / max(most, 1) / threads))


def _check_fits(needed: float, what: str, remedy: str) -> None:
    if needed > host_memory():
        raise MemoryError(
            f"{what} needs about {describe_bytes(needed)} of memory, and the limit is "
            f"{describe_bytes(host_memory())}; {remedy}"
        )


def check_matrix_fits(
    rows: float, columns: float, what: str, remedy: str, item_bytes: int = 16
) -> None:
    """Refuse a matrix, before it is made, if it and the solver's copies cannot fit."""
    _check_fits(_MATRIX_COPIES * item_bytes * rows * columns, what, remedy)


def check_batch_fits(count: int, points: int, noun: str) -> None:
    """Refuse a batch of designs that has no room for a complex number at each of its points."""
    _check_fits(16.0 * count * points, f"a batch of {count:,} {noun}", "split the batch")


def check_memory(call: Call, available: float) -> None:
    """Refuse at once what would only fail, or swap, much later."""
    kind = call.kind
    needed = problem_bytes(call, alone=True)
    if needed > available:
        raise MemoryError(
            f"one problem of {kind.dual_size - kind.n:,} rows and {kind.n:,} unknowns needs about "
            f"{describe_bytes(needed)} of memory, and the limit is {describe_bytes(available)}; "
            "use fewer rows or single precision"
        )
    each = (kind.dual_size + kind.n) * _word_bytes(kind)[1] + 8 * kind.basis_size
    results = math.prod(call.shape) * each
    if results > available:
        raise MemoryError(
            f"the results of {math.prod(call.shape):,} problems need {describe_bytes(results)} of "
            f"memory, and the limit is {describe_bytes(available)}; split the batch, or use Dask"
        )
