"""Limits on the size of a problem, and estimates of the memory that a solve needs.

The drivers use the estimates to cut a batch into chunks. They and the front ends also use them to
reject work that cannot fit before it starts. The estimates are rough: their integer factors stand
for the number of arrays of each size that the solver holds at once.
"""

import math

from .._core.context import ProblemKind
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
_EIGH_WORDS, _MAX_GPU_LANES = 1100, 2**19


def check_sizes(kind: ProblemKind, shape: tuple[int, ...], has_A: bool) -> None:
    """Raise `ValueError` if there are too many unknowns, rows or problems.

    If A is the identity (`has_A` is False), the unknowns are limited only as the rows are.
    """
    for what, size, limit in (
        ("unknowns (columns of A)", kind.n, MAX_UNKNOWNS if has_A else MAX_ROWS),
        (
            "rows in A and the constraints" if kind.constraints else "rows in A and B",
            kind.m + kind.l + kind.extra_rows,
            MAX_ROWS,
        ),
        ("problems in the batch", math.prod(shape), MAX_PROBLEMS),
    ):
        if size > limit:
            raise ValueError(f"There are {size:,} {what}, but the limit is {limit:,}.")


def _item_sizes(kind: ProblemKind) -> tuple[int, int]:
    """Return the size in bytes of a real number, and of one entry of the data."""
    real_bytes = 8 if kind.double else 4
    return real_bytes, real_bytes * (2 if kind.complex_data else 1)


def rows_by_name(kind: ProblemKind) -> dict[str, int]:
    """Return the number of rows of each matrix, named as in `ProblemKind.matrix_classes`."""
    constraint_rows = {f"constraints[{k}].A": rows for k, (_, rows) in enumerate(kind.constraints)}
    return {"A": kind.m, "B": kind.l, "d": kind.n * kind.simple_discs} | constraint_rows


def count_dense_rows(call: Call) -> int:
    """Count the rows that add low-rank terms to the normal matrix when A is the identity.

    Each row of B, or of a constraint that has a matrix, counts as one. The objective and the norm
    bounds on z may also split z into groups. The first such grouping fits in the block diagonal of
    the normal matrix, and each group of any further one counts as a dense row.
    """
    kind = call.kind
    dense_rows = kind.l
    group_sizes = [kind.group] if kind.group > 1 else []
    for (_, rows), group_size, arrays in zip(
        kind.constraints, kind.constraint_groups, call.operands.constraints, strict=True
    ):
        if arrays.A is not None:
            dense_rows += rows
        elif group_size:
            group_sizes.append(group_size)
    group_counts = [kind.n // size for size in group_sizes if size < kind.n]
    return dense_rows + sum(group_counts[1:])


def _matrix_free_bytes(call: Call) -> int:
    """Estimate the working memory of one problem that keeps a structured matrix unformed.

    This counts the vectors and the dense rows. It also counts the normal matrix, unless A is the
    identity, for which that matrix is held as a block diagonal plus terms of low rank.
    """
    kind = call.kind
    real_bytes, number_bytes = _item_sizes(kind)
    structured = {name for name, cls in kind.matrix_classes if not cls.stores_entries}
    structured -= set(kind.densified)
    if "A" in structured and call.operands.A is None:
        return (48 * kind.rows + 8 * count_dense_rows(call) * kind.n) * number_bytes
    stored_rows = sum(count for name, count in rows_by_name(kind).items() if name not in structured)
    stored_rows += kind.m // kind.group * (kind.group > 1)
    normal_matrix_bytes = 8 * kind.basis_size**2 * real_bytes
    return (48 * kind.rows + 8 * stored_rows * kind.n) * number_bytes + normal_matrix_bytes


def problem_bytes(call: Call, *, standalone: bool = False) -> int:
    """Estimate the working memory of one problem, in bytes.

    By default this is the extra memory for one more problem in a chunk, so a shared A is not
    counted. With `standalone`, it is the memory for solving the problem by itself.
    """
    kind, operands = call.kind, call.operands
    real_bytes, number_bytes = _item_sizes(kind)

    def varies_over_batch(name: str) -> bool:
        """Return whether the operand differs between the problems of the batch."""
        x = getattr(operands, name)
        return x is not None and math.prod(batch_shape(name, x)) > 1

    if kind.matrix_free:
        return _matrix_free_bytes(call)
    constraint_rows = kind.rows - kind.m
    needs_own_A = standalone or varies_over_batch("A") or varies_over_batch("weights")
    unshared_rows = (kind.m if needs_own_A else 0) + constraint_rows
    vector_bytes = 12 * kind.dual_size * number_bytes
    if kind.interior_first:  # add the cones, and the weighted rows that form the normal matrix
        is_dense = "A" in kind.densified or "A" not in dict(kind.matrix_classes)
        vector_bytes += (12 + 3 * kind.n * (is_dense and not standalone)) * kind.rows * number_bytes
    # The last term is for square matrices, such as the basis inverse or the normal matrix.
    return (
        vector_bytes
        + 8 * unshared_rows * kind.n * number_bytes
        + 8 * kind.basis_size**2 * real_bytes
    )


def chunk_size(call: Call, gpu_memory: float | None, *, derivative: bool = False) -> int:
    """Return the most problems to solve together or, with `derivative`, to differentiate together.

    `gpu_memory` is the number of bytes that are free on the GPU, of which a chunk may use a
    quarter. It is None for a CPU.
    """
    bytes_per_problem = _derivative_bytes(call) if derivative else problem_bytes(call)
    if gpu_memory is None:
        return max(CHUNK_BYTES // bytes_per_problem, 1)
    bytes_per_problem += _EIGH_WORDS * call.kind.entry_bytes
    return max(int(min(gpu_memory / 4 / bytes_per_problem, _MAX_GPU_LANES)), 1)


def _derivative_bytes(call: Call) -> int:
    """Estimate the working memory of one problem's derivative, which may need its own copy of A."""
    return (
        max(problem_bytes(call), problem_bytes(call, standalone=True))
        + 16 * call.kind.dual_size * call.kind.entry_bytes
    )


def chunk_count(count: int, max_chunk_size: int, threads: int = 1) -> int:
    """Return how many chunks to make of `count` problems, with at most `max_chunk_size` in each.

    The number is a multiple of `threads`, unless there are too few problems for that.
    """
    return min(count, threads * math.ceil(count / max(max_chunk_size, 1) / threads))


def _check_fits(needed_bytes: float, what: str, remedy: str) -> None:
    """Raise `MemoryError` if `needed_bytes` exceeds the memory of the host.

    `what` is the subject of the message, and `remedy` is its closing clause.
    """
    if needed_bytes > host_memory():
        raise MemoryError(
            f"{what[:1].upper()}{what[1:]} needs about {describe_bytes(needed_bytes)} of memory, "
            f"and the limit is {describe_bytes(host_memory())}; {remedy}."
        )


def check_matrix_fits(
    rows: float, columns: float, what: str, remedy: str, item_bytes: int = 16
) -> None:
    """Raise `MemoryError`, before a matrix is built, if it and the solver's copies cannot fit."""
    _check_fits(_MATRIX_COPIES * item_bytes * rows * columns, what, remedy)


def check_batch_fits(count: int, points: int, noun: str) -> None:
    """Raise `MemoryError` unless `count` designs can each hold `points` complex numbers."""
    _check_fits(16.0 * count * points, f"a batch of {count:,} {noun}", "split the batch")


def check_memory(call: Call, available_bytes: float) -> None:
    """Raise `MemoryError` if one problem, or the results, need more than `available_bytes`.

    Such a call would otherwise fail, or start to swap, only much later.
    """
    kind = call.kind
    needed_bytes = problem_bytes(call, standalone=True)
    if needed_bytes > available_bytes:
        raise MemoryError(
            f"Solving one problem of {kind.dual_size - kind.n:,} rows and {kind.n:,} unknowns "
            f"needs about {describe_bytes(needed_bytes)} of memory, and the limit is "
            f"{describe_bytes(available_bytes)}; use fewer rows or single precision."
        )
    bytes_per_result = (kind.dual_size + kind.n) * _item_sizes(kind)[1] + 8 * kind.basis_size
    result_bytes = math.prod(call.shape) * bytes_per_result
    if result_bytes > available_bytes:
        raise MemoryError(
            f"Storing the results of {math.prod(call.shape):,} problems needs "
            f"{describe_bytes(result_bytes)} of memory, and the limit is "
            f"{describe_bytes(available_bytes)}; split the batch, or use Dask."
        )
