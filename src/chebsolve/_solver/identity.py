"""Where A is the identity: what bounds each unknown, and the way to the dense rescue."""

import math
from functools import partial

from .._core.arrays import Array, join, reciprocal, select, vecmat
from .._core.context import Context, Kind
from . import tolerances as tol
from .certificate.imbalance import Reach
from .certificate.proof import imbalance_of
from .constraints.region import support
from .problem.data import Problem, admissible, weigh
from .problem.scales import Scales
from .solution import Candidate

FORMED_UP_TO = 256
"""Unknowns. The rescue forms the identity, so a problem with more has only its first pass."""


def has_rescue(kind: Kind) -> bool:
    return kind.rescue and not (kind.identity and kind.n > FORMED_UP_TO)


def formed(ctx: Context, problem: Problem) -> tuple[Context, Problem]:
    """The same problem with dense matrices."""
    identity = ctx.as_data(ctx.eye(ctx.kind.n))
    A, C = (x and x.formed(ctx.xp, identity) for x in (problem.A, problem.C))
    dense = Context(ctx.xp, ctx.device, ctx.engine, ctx.kind._replace(identity=False))
    return dense, problem._replace(A=A, C=C)


def _per_weight(ctx: Context, problem: Problem) -> Array:
    """0 for a weight of 0."""
    return reciprocal(ctx.xp, weigh(problem, ctx.full((1, ctx.kind.n), 1)))


def _tightest_limits(ctx: Context, problem: Problem) -> tuple[Array, list[Array]]:
    """A bound on each unknown's modulus from the constraints on it alone, or inf; and for each run
    of the constraints' rows, which of them sets that bound.
    """
    xp, least = ctx.xp, ctx.full((1, ctx.kind.n), math.inf)
    if problem.region is None:
        return least, []
    extent = problem.region.extent(ctx)
    is_tightest: list[Array] = []
    for run, rows in problem.C.with_rows():
        is_less = extent[:, rows] < (least if run.ndim == 2 else -math.inf)
        if run.ndim == 2:
            least = xp.where(is_less, extent[:, rows], least)
            each = zip(is_tightest, problem.C.runs, strict=False)
            is_tightest = [x & ~is_less if own.ndim == 2 else x for x, own in each]
        is_tightest.append(is_less)
    return least, is_tightest


def _as_conflict(ctx: Context, problem: Problem, dual: Array, is_tightest: list[Array]) -> Array:
    """The constraints' multipliers alone, balanced by the tightest limit on each unknown."""
    xp, others = ctx.xp, dual[:, ctx.kind.m :]
    runs = [(*own, x) for own, x in zip(problem.C.with_rows(), is_tightest, strict=True)]
    kept = [xp.where(tightest, 0.0, others[:, rows]) for _, rows, tightest in runs]
    rest = ctx.conj(ctx.as_data(ctx.in_field(vecmat(ctx.conj(join(xp, kept, axis=1)), problem.C))))
    found = [
        xp.where(tightest, -rest, own) if run.ndim == 2 else own
        for (run, _, tightest), own in zip(runs, kept, strict=True)
    ]
    return join(xp, [xp.zeros_like(dual[:, : ctx.kind.m]), *found], axis=1)


def _balanced(ctx: Context, problem: Problem, scales: Scales, dual: Array) -> Array:
    """Each row of A takes up what is left of its own column's imbalance.

    One of weight 0 cannot, so multipliers that are only noise go first.
    """
    xp, m, eps = ctx.xp, ctx.kind.m, ctx.kind.eps
    dual = admissible(ctx, problem, dual)
    of_A, others = dual[:, :m], dual[:, m:]
    if problem.C is not None:
        pull = xp.abs(others) * scales.abs_C.by_row(xp, partial(xp.max, axis=2), lambda x: x)
        most = xp.max(
            xp.concat([weigh(problem, xp.abs(of_A)), pull], axis=1), axis=1, keepdims=True
        )
        others = xp.where(pull > eps * most, others, 0.0)
    dual = xp.concat([of_A, others], axis=1)
    imbalance, terms = imbalance_of(ctx, problem, scales, dual, xp.abs(dual))
    is_off = xp.abs(imbalance) > tol.REFINABLE_ROUNDINGS * eps * terms
    is_off &= xp.any(of_A != 0, axis=1, keepdims=True)  # a conflict has no part for A
    rest = ctx.conj(imbalance) * _per_weight(ctx, problem)
    return xp.concat([xp.where(is_off, of_A - rest, of_A), others], axis=1)


def _on_target_if_exact(ctx: Context, problem: Problem, z: Array) -> Array:
    """Where f is 0, an exact fit has no round-off of its own to excuse any miss."""
    xp, counts, target = ctx.xp, _per_weight(ctx, problem) > 0, ctx.as_data(ctx.in_field(problem.f))
    noise = tol.COLUMN_ROUNDINGS * ctx.kind.eps * xp.max(xp.abs(z), axis=1, keepdims=True)
    is_exact = xp.all((xp.abs(z - target) <= noise) | ~counts, axis=1, keepdims=True)
    return xp.where(is_exact & counts, target, z)


def completed(
    ctx: Context, problem: Problem, scales: Scales, offer: Candidate, reach: Reach
) -> tuple[Candidate, Reach]:
    """An offer refined as far as the identity allows, and its reach: each row of A holds its own
    unknown. For one of weight 0, `reach` is from the condition of all rows.

    If nothing holds an unknown, the rescue must decide the rank. A problem that has no rescue takes
    the rows as dependent, and says so by its rank.
    """
    xp, n, per_weight = ctx.xp, ctx.kind.n, _per_weight(ctx, problem)
    z, dual = (
        _on_target_if_exact(ctx, problem, offer.z),
        _balanced(ctx, problem, scales, offer.dual),
    )
    extents, is_tightest = _tightest_limits(ctx, problem)
    if problem.region is not None:
        conflict = _as_conflict(ctx, problem, dual, is_tightest)
        most, terms = support(ctx, problem.region, conflict[:, n:], xp.abs(conflict[:, n:]))
        refutes = most < -tol.CONFLICT_ROUNDINGS * ctx.kind.eps * terms
        dual = select(xp, refutes & xp.all(extents < xp.inf, axis=1), conflict, dual)
    terms = imbalance_of(ctx, problem, scales, dual, xp.abs(dual))[1]
    is_conflict = xp.all(dual[:, :n] == 0, axis=1, keepdims=True)
    distance = extents + xp.abs(z)
    step = xp.where(per_weight > 0, math.sqrt(n) * per_weight, reach.step)
    width = xp.where(xp.any(per_weight == 0, axis=1), reach.width, 0.0)
    is_loose = xp.isinf(xp.where(is_conflict, distance, step))
    rank = offer.rank - ctx.as_integer(xp.any(is_loose & (terms > 0), axis=1))
    is_dropped = is_loose & ((terms == 0) | (n > FORMED_UP_TO))
    step, distance = (xp.where(is_dropped, 0.0, x) for x in (step, distance))
    return offer._replace(z=z, dual=dual, rank=rank), Reach(step, width, distance)
