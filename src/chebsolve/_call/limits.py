"""Limits on the size of a problem, and estimates of the memory that a solve needs.

The drivers use the estimates to cut a batch into chunks. They and the front ends also use them to
reject work that cannot fit before it starts. The estimates are rough: their integer factors stand
for the number of arrays of each size that the solver holds at once.
"""

import math

from .._core.context import Kind
from .._core.memory import describe_bytes, host_memory
from .._core.operands import Call, batch_shape

MAX_UNKNOWNS = 10_000
MAX_ROWS = 100_000_000
MAX_PROBLEMS = 2**31 - 1

CHUNK_BYTES = 96 << 20
"""The working memory that one chunk may use on a CPU."""

# The memory that is allowed for solving with a dense matrix, in copies of that matrix.
_MATRIX_COPIES = 8
# CuPy's `eigh` is cuSOLVER's batched Jacobi method. It needs this many words of workspace for each
# lane, whatever the order of the matrices, and counts the total in 32 bits, which limits the lanes.
# PyTorch's `eigh` accepts even fewer lanes, so its driver slices the batch.
_EIGH_WORDS, _MOST_GPU_LANES = 1100, 2**19


def check_sizes(kind: Kind, shape: tuple[int, ...], has_A: bool) -> None:
    """Raise `ValueError` if there are too many unknowns, rows or problems.

    If A is the identity (`has_A` is False), the unknowns are limited only as the rows are.
    """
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
    """Return the size in bytes of a real number, and of one entry of the data."""
    real = 8 if kind.double else 4
    return real, real * (2 if kind.complex_data else 1)


def rows_by_name(kind: Kind) -> dict[str, int]:
    """Return the number of rows of each matrix, under the names that `Kind.matrix_kinds` uses."""
    further = {f"constraints[{k}].A": rows for k, (_, rows) in enumerate(kind.constraints)}
    return {"A": kind.m, "B": kind.l, "d": kind.n * kind.simple_discs} | further


def dense_rows(call: Call) -> int:
    """Count the rows that add low-rank terms to the normal matrix when A is the identity.

    Each row of B, or of a constraint that has a matrix, counts as one. The objective and the norm
    bounds on z may also split z into groups. The first such grouping fits in the block diagonal of
    the normal matrix, and each group of any further one counts as a dense row.
    """
    kind = call.kind
    each = list(
        zip(kind.constraints, kind.constraint_groups, call.operands.constraints, strict=True)
    )
    sizes = [kind.group] * (kind.group > 1) + [k for _, k, x in each if k and x.A is None]
    groups = [kind.n // size for size in sizes if size < kind.n]
    return kind.l + sum(rows for (_, rows), _, x in each if x.A is not None) + sum(groups[1:])


def _matrix_free_bytes(call: Call) -> int:
    """Estimate the working memory of one problem that keeps a structured matrix unformed.

    This counts the vectors and the dense rows. It also counts the normal matrix, unless A is the
    identity, for which that matrix is held as a block diagonal plus terms of low rank.
    """
    kind, (real, number) = call.kind, _word_bytes(call.kind)
    kept = {name for name, cls in kind.matrix_kinds if not cls.stores_entries} - set(kind.formed)
    if "A" in kept and call.operands.A is None:
        return (48 * kind.rows + 8 * dense_rows(call) * kind.n) * number
    rows = sum(count for name, count in rows_by_name(kind).items() if name not in kept)
    rows += kind.m // kind.group * (kind.group > 1)
    return (48 * kind.rows + 8 * rows * kind.n) * number + 8 * kind.basis_size**2 * real


def problem_bytes(call: Call, *, alone: bool = False) -> int:
    """Estimate the working memory of one problem, in bytes.

    By default this is the extra memory for one more problem in a chunk, so a shared A is not
    counted. With `alone`, it is the memory for solving the problem by itself.
    """
    kind, operands = call.kind, call.operands
    real, number = _word_bytes(kind)

    def varies(name: str) -> bool:
        """Return whether the operand differs between the problems of the batch."""
        x = getattr(operands, name)
        return x is not None and math.prod(batch_shape(name, x)) > 1

    if kind.matrix_free:
        return _matrix_free_bytes(call)
    constraints = kind.rows - kind.m
    own_rows = (kind.m if alone or varies("A") or varies("weights") else 0) + constraints
    vectors = 12 * kind.dual_size * number
    if kind.interior:  # add the cones, and the weighted rows that form the normal matrix
        is_plain = "A" in kind.formed or "A" not in dict(kind.matrix_kinds)
        vectors += (12 + 3 * kind.n * (is_plain and not alone)) * kind.rows * number
    # The last term is for square matrices, such as the basis inverse or the normal matrix.
    return vectors + 8 * own_rows * kind.n * number + 8 * kind.basis_size**2 * real


def chunk_size(call: Call, gpu_memory: float | None, *, derivative: bool = False) -> int:
    """Return the most problems to solve together or, with `derivative`, to differentiate together.

    `gpu_memory` is the number of bytes that are free on the GPU, of which a chunk may use a
    quarter. It is None for a CPU.
    """
    each = _derivative_bytes(call) if derivative else problem_bytes(call)
    if gpu_memory is None:
        return max(CHUNK_BYTES // each, 1)
    each += _EIGH_WORDS * call.kind.number_bytes
    return max(int(min(gpu_memory / 4 / each, _MOST_GPU_LANES)), 1)


def _derivative_bytes(call: Call) -> int:
    """Estimate the working memory of one problem's derivative, which may need its own copy of A."""
    return (
        max(problem_bytes(call), problem_bytes(call, alone=True))
        + 16 * call.kind.dual_size * call.kind.number_bytes
    )


def chunk_count(count: int, most: int, threads: int = 1) -> int:
    """Return how many chunks to make of `count` problems, with at most `most` in each.

    The number is a multiple of `threads`, unless there are too few problems for that.
    """
    return min(count, threads * math.ceil(count / max(most, 1) / threads))


def _check_fits(needed: float, what: str, remedy: str) -> None:
    """Raise `MemoryError` if `needed` bytes exceed the memory of the host."""
    if needed > host_memory():
        raise MemoryError(
            f"{what} needs about {describe_bytes(needed)} of memory, and the limit is "
            f"{describe_bytes(host_memory())}; {remedy}"
        )


def check_matrix_fits(
    rows: float, columns: float, what: str, remedy: str, item_bytes: int = 16
) -> None:
    """Raise `MemoryError`, before a matrix is built, if it and the solver's copies cannot fit."""
    _check_fits(_MATRIX_COPIES * item_bytes * rows * columns, what, remedy)


def check_batch_fits(count: int, points: int, noun: str) -> None:
    """Raise `MemoryError` unless `count` designs can each hold `points` complex numbers."""
    _check_fits(16.0 * count * points, f"a batch of {count:,} {noun}", "split the batch")


def check_memory(call: Call, available: float) -> None:
    """Raise `MemoryError` if one problem, or the results, need more than `available` bytes.

    Such a call would otherwise fail, or start to swap, only much later.
    """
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
