"""The starting basis.

The paper starts from the simple discs, which a caller need not give. In orthonormal
coordinates the optimal x is no longer than `error + norm_bound`, so the cuts
v @ x <= WIDTH * (error + norm_bound) hold strictly for any unit vector v. They are
slack at the optimum, so they leave the basis unaided and never decide an answer.

A coordinate in the null space of A is pinned at 0 instead, and stays there unless
a constraint needs it. That keeps z moderate when it is not unique.
"""

import math

from ..._core.arrays import Array
from ..._core.context import Context
from ..cuts import ARTIFICIAL
from .program import LinearProgram
from .state import Basis

_WIDTH = 2.0


def starting_cuts(ctx: Context, program: LinearProgram) -> tuple[Array, Array, Array]:
    """The part in x, the slope and the right-hand side of the starting cut of each slot."""
    size, axis = ctx.kind.basis_size, ctx.error_axis
    closing = axis[:, None] * program.in_row_space[:, None, :] / math.sqrt(size - 1)
    slope = program.in_row_space + axis
    return (
        (ctx.eye(size) * (1 - axis) - closing) / _WIDTH,
        slope,
        slope * program.norm_bound[:, None],
    )


def starting_basis(ctx: Context, program: LinearProgram) -> Basis:
    """The basis of `starting_cuts`, with its inverse in closed form."""
    xp, size, axis = ctx.xp, ctx.kind.basis_size, ctx.error_axis
    shape = (program.norm_bound.shape[0], size)
    weight = program.in_row_space / math.sqrt(size - 1) + axis
    weight = weight / xp.sum(weight, axis=1, keepdims=True)
    lift = _WIDTH * program.in_row_space + axis
    inverse = ctx.eye(size) * (_WIDTH * (1 - axis)) - weight[:, :, None] * lift[:, None, :]
    return Basis(
        row=ctx.integers(shape, ARTIFICIAL),
        angle=ctx.full(shape, 0),
        inverse=xp.broadcast_to(inverse, (*shape, size)),
        vertex=-program.norm_bound[:, None] * axis,
        weight=xp.broadcast_to(weight, shape),
    )


def pinned_slots(ctx: Context, program: LinearProgram) -> Array:
    """The slots whose starting cut is a pin."""
    return program.in_row_space + ctx.error_axis == 0
