"""A round of pivots, in the working precision or, while the gap is wide, in single."""

from ..._core.arrays import Array, Tree, at_least, at_most, map_tree, select
from ..._core.context import Context, rounding_error
from .pricing import gap, is_solved, noise
from .program import Program
from .start import unseen_slots
from .state import REVIEW, Best, State
from .step import Round, Walk, pivot, usual_stride

_SINGLE_EPS = rounding_error(double=False)


def in_precision(ctx: Context, source: Context, tree: Tree) -> Tree:
    return map_tree(lambda x: ctx.as_real(x) if x.dtype == source.real_dtype else x, tree)


def single_noise(ctx: Context, program: Program, best: Best) -> Array:
    """The round-off of pricing in single precision."""
    return noise(ctx, best) * (_SINGLE_EPS / ctx.kind.eps) * ctx.as_real(program.blur)


def suits_single(ctx: Context, program: Program, best: Best, level: Array) -> Array:
    return gap(ctx, program, best, level) > 100 * single_noise(ctx, program, best)


def _pivots(ctx: Context, program: Program, walk: Walk, lower: Array) -> Walk:
    xp, eps, size = ctx.xp, ctx.kind.eps, ctx.kind.basis_size
    cushion = at_most(xp, at_least(xp, program.rtol * (1e-2 / size), 16 * eps), eps**0.7)
    fixed = Round(
        lanes=ctx.arange(lower.shape[0]),
        lower=lower,
        cushion=cushion[:, None] * ctx.jitter,
        least_pivot=cushion,
        least_violation=noise(ctx, walk.best),
        usual_stride=xp.full_like(lower, usual_stride(ctx)),
        unseen=None if program.discs is None else unseen_slots(ctx, program),
    )
    count = ctx.engine.pivots_per_round(size)
    return ctx.engine.repeat(count, lambda walk: pivot(ctx, program, fixed, walk), walk)


def _walk_of(state: State) -> Walk:
    return Walk(state.basis, state.best, state.progress.pivots, state.progress.stride)


def _after_round(ctx: Context, program: Program, state: State, walk: Walk, due: Array) -> State:
    """Send on to review the lanes that may be ready for it."""
    xp, size, progress = ctx.xp, ctx.kind.basis_size, state.progress
    level = at_least(xp, walk.basis.vertex[:, -1], 0.0)
    unreviewed = progress.unreviewed + ctx.engine.pivots_per_round(size)
    due = (
        due
        | (gap(ctx, program, walk.best, level) <= progress.newton_gap * level)
        | (unreviewed >= min(5 * size, 200))
        | (walk.pivots == progress.pivots)
        | (level > ctx.as_real(program.ceiling))
    )
    return state._replace(
        phase=xp.where(due, REVIEW, state.phase),
        basis=walk.basis,
        best=walk.best,
        progress=progress._replace(pivots=walk.pivots, stride=walk.stride, unreviewed=unreviewed),
    )


def fine_round(ctx: Context, program: Program, state: State) -> State:
    walk = _pivots(ctx, program, _walk_of(state), state.proof.lower)
    level = ctx.xp.maximum(walk.basis.vertex[:, -1], state.proof.lower)
    return _after_round(ctx, program, state, walk, is_solved(ctx, program, walk.best, level))


def coarse_round(ctx: Context, single: Context, program: Program, state: State) -> State:
    """The same pivots at half the memory traffic. Reviews and proofs stay in double."""
    start = in_precision(single, ctx, _walk_of(state))
    end = _pivots(single, program, start, single.as_real(state.proof.lower))
    walk = in_precision(ctx, single, end)

    # A new best point must not look better than it is.
    doubt = 4 * single_noise(ctx, program, walk.best)
    excess = None if walk.best.excess is None else walk.best.excess + doubt
    cautious = Best(walk.best.point, walk.best.error + doubt, excess)
    walk = walk._replace(
        best=select(ctx.xp, end.best.error != start.best.error, cautious, state.best)
    )
    due = ~suits_single(ctx, program, walk.best, walk.basis.vertex[:, -1])
    return _after_round(ctx, program, state, walk, due)
