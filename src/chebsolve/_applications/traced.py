"""Decide the success of a traced design, which cannot be audited as no value can be read.

Under `jit`, `vmap` or JAX's `grad`, the exchange loop makes one solve on dense samples. The
pipeline then calls this module in place of the audit, to measure the design between those samples.
"""

from functools import partial

from .._core.arrays import Array
from .audit.judge import error_roundings
from .engine.draft import Draft, sizes_of
from .engine.problem import Role
from .space import Space


def error_and_success(draft: Draft, stored: Space, promise: float) -> tuple[Array, Array]:
    """Return the error of a traced draft and whether it succeeds, both with the batch shape.

    The error is at least that on the samples, and is returned in the caller's back end, `stored`.
    Success needs the solver's success, limits that hold between the samples, and an error within
    the gap tolerance `promise` of the solver's bound, by (A38) in docs/audit.md.
    """
    space, xp, result = draft.problem.space, draft.problem.space.xp, draft.result
    error, holds = result.error, result.success
    for piece in draft.problem.pieces:
        sizes = partial(sizes_of, space, piece, draft.z, result.error)
        if piece.domain is not None and piece.role is Role.GOAL:
            error = xp.maximum(error, piece.domain.highest(space, sizes))
        elif piece.domain is not None:
            holds = holds & (piece.domain.highest(space, sizes) <= 1)
        elif piece.role is Role.GOAL and draft.original is not None:
            # z has been rounded since the solve, so its error on a list is measured again.
            error = xp.maximum(error, xp.max(sizes(piece.where), axis=-1))
    round_off = error_roundings(result.z.shape[-1]) * stored.eps * draft.scale
    excused = (result.error - result.lower_bound) + round_off
    return stored.put(error), holds & (error <= (1 + promise) * result.lower_bound + excused)
