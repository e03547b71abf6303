"""The records of an answer before and after the certificate has checked it.

A method returns a `Candidate`. The solver returns a `Solution`, of which the drivers make the
caller's `Result`.
"""

from typing import NamedTuple

from .._core.arrays import Array
from .._core.context import Context


class Candidate(NamedTuple):
    """A point and multipliers, mapped back from a method's coordinates. Nothing in it is trusted.

    Attributes:
        z: (lanes, n). The point.
        dual: (lanes, rows). The multipliers of the rows of A, and then of C.
        basis: (lanes, basis size, 2). The row and the angle index of each cut.
        iterations: (lanes,). The pivots or interior steps that were taken.
        rank: (lanes,). The number of independent directions of z that were kept. It is 0 if the
            method skipped the lane.
    """

    z: Array
    dual: Array
    basis: Array
    iterations: Array
    rank: Array


class Solution(NamedTuple):
    """The array fields of a `Result`, which documents them. Each has one batch axis in front."""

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
    """Return zeros in the shapes and types of the solution of `count` problems."""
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
