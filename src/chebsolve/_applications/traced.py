"""The verdict under JAX's transformations, where no value can be read and so nothing is audited.

The design is one solve on dense samples, and is then measured between them.
"""

from functools import partial

from .._core.arrays import Array
from .audit.judge import error_roundings
from .engine.draft import Draft, sizes_of
from .engine.problem import Role
from .space import Space


def error_and_success(draft: Draft, stored: Space, promise: float) -> tuple[Array, Array]:
    """Return the error, which is at least that on the samples, and whether it keeps the promise."""
    space, xp, result = draft.problem.space, draft.problem.space.xp, draft.result
    error, holds = result.error, result.success
    for piece in draft.problem.pieces:
        sizes = partial(sizes_of, space, piece, draft.z, result.error)
        if piece.domain is not None and piece.role is Role.GOAL:
            error = xp.maximum(error, piece.domain.highest(space, sizes))
        elif piece.domain is not None:
            holds = holds & (piece.domain.highest(space, sizes) <= 1)
        elif piece.role is Role.GOAL and draft.original is not None:
            error = xp.maximum(error, xp.max(sizes(piece.where), axis=-1))
    round_off = error_roundings(result.z.shape[-1]) * stored.eps * draft.scale
    excused = (result.error - result.lower_bound) + round_off
    return stored.put(error), holds & (error <= (1 + promise) * result.lower_bound + excused)
