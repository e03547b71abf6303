"""What a driver returns."""

from typing import NamedTuple

from .._core.arrays import Array
from .._core.context import Context


class Outcome(NamedTuple):
    """The array fields of a `Result`."""

    z: Array
    error: Array
    lower_bound: Array
    violation: Array
    status: Array
    iterations: Array
    dual: Array
    basis: Array


def blank_outcome(ctx: Context, count: int) -> Outcome:
    """Zeros in the shapes and types of the outcome of `count` problems."""
    kind, int32 = ctx.kind, ctx.xp.int32
    return Outcome(
        z=ctx.full((count, kind.n), 0, ctx.z_dtype),
        error=ctx.full((count,), 0),
        lower_bound=ctx.full((count,), 0),
        violation=ctx.full((count,), 0),
        status=ctx.full((count,), 0, int32),
        iterations=ctx.full((count,), 0, int32),
        dual=ctx.full((count, kind.m + kind.l + kind.n), 0, ctx.data_dtype),
        basis=ctx.full((count, kind.basis_size, 2), 0, int32),
    )
