"""The starting basis, from which `run` begins and to which `review` falls back.

The paper starts from the simple discs, which a caller need not give. Here the basis starts with
artificial cuts instead. In orthonormal coordinates the optimal x is no longer than
`e + norm_bound`, so the cut

    v @ x <= _WIDTH_FACTOR * (e + norm_bound)

holds strictly there for any v of length at most 1. As such cuts are inactive at the optimum, they
leave the basis by ordinary pivots, and never decide an answer.

A coordinate in the null space of A is *pinned* instead: its cut holds it at 0, and stays in the
basis unless a constraint needs that coordinate to move. This keeps z moderate when it is not
unique.
"""

import math

from ..._core.arrays import Array
from ..._core.context import Context
from ..cuts import ARTIFICIAL
from .program import LinearProgram
from .state import Basis

_WIDTH_FACTOR = 2.0
"""The factor by which the starting cuts are wider than the bound on x. It must exceed 1."""


def starting_cuts(ctx: Context, program: LinearProgram) -> tuple[Array, Array, Array]:
    """Return the starting cut of each slot, as `normal @ point - slope * e <= rhs`.

    The three arrays are `normal`, (lanes, size, size), and `slope` and `rhs`, (lanes, size). Slot
    k bounds coordinate k from above, or pins it. The last slot bounds the sum of the unpinned
    coordinates from below.
    """
    size, error_axis = ctx.kind.basis_size, ctx.error_axis
    sum_cut = error_axis[:, None] * program.in_row_space[:, None, :] / math.sqrt(size - 1)
    slope = program.in_row_space + error_axis
    normal = (ctx.eye(size) * (1 - error_axis) - sum_cut) / _WIDTH_FACTOR
    return normal, slope, slope * program.norm_bound[:, None]


def starting_basis(ctx: Context, program: LinearProgram) -> Basis:
    """Return the basis of `starting_cuts`, with its inverse and its weights in closed form.

    The vertex is x = 0, e = -`norm_bound`. A pinned slot has a weight of 0.
    """
    xp, size, error_axis = ctx.xp, ctx.kind.basis_size, ctx.error_axis
    shape = (program.norm_bound.shape[0], size)
    weight = program.in_row_space / math.sqrt(size - 1) + error_axis
    weight = weight / xp.sum(weight, axis=1, keepdims=True)
    column_factor = _WIDTH_FACTOR * program.in_row_space + error_axis
    inverse = (
        ctx.eye(size) * (_WIDTH_FACTOR * (1 - error_axis))
        - weight[:, :, None] * column_factor[:, None, :]
    )
    return Basis(
        row=ctx.full_int(shape, ARTIFICIAL),
        angle=ctx.full(shape, 0),
        inverse=xp.broadcast_to(inverse, (*shape, size)),
        vertex=-program.norm_bound[:, None] * error_axis,
        weight=xp.broadcast_to(weight, shape),
    )


def pinned_slots(ctx: Context, program: LinearProgram) -> Array:
    """Mark the slots, (lanes, size), whose starting cut pins a coordinate at 0."""
    return program.in_row_space + ctx.error_axis == 0
