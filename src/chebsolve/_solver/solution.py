"""What a method offers, and what the solver returns once that has been judged."""

from typing import NamedTuple

from .._core.arrays import Array
from .._core.context import Context


class Candidate(NamedTuple):
    """A point and multipliers in the caller's terms. Nothing in it is trusted."""

    z: Array
    dual: Array  # for the rows of A, then for the constraints
    basis: Array
    iterations: Array
    rank: Array


class Solution(NamedTuple):
    """The array fields of a `Result`."""

    z: Array
    error: Array
    lower_bound: Array
    violation: Array
    status: Array
    iterations: Array
    dual: Array
    basis: Array
    rank: Array


def blank_solution(ctx: Context, count: int) -> Solution:
    """Zeros in the shapes and types of the solution of `count` problems."""
    kind, int32 = ctx.kind, ctx.xp.int32
    return Solution(
        z=ctx.full((count, kind.n), 0, ctx.z_dtype),
        error=ctx.full((count,), 0),
        lower_bound=ctx.full((count,), 0),
        violation=ctx.full((count,), 0),
        status=ctx.full((count,), 0, int32),
        iterations=ctx.full((count,), 0, int32),
        dual=ctx.full((count, kind.dual_size), 0, ctx.data_dtype),
        basis=ctx.full((count, kind.basis_size, 2), 0, int32),
        rank=ctx.full((count,), 0, int32),
    )
