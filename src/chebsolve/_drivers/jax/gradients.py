"""Derivatives of a solution, from its optimality conditions rather than its pivots.

With u the residual of an active row, y its multiplier and e the error, an optimum has

    sum(conj(row) * y) = 0,    sum(|y|) = 1 over A,    u = (radius or e) * y / |y|.

The error moves as the Lagrangian does, which needs no linear solve and stays finite at a
degenerate optimum. z and y move so as to keep these equations, in the least-squares sense
where they do not fix them.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from ..._core.arrays import Array, reciprocal, select
from ..._core.context import Context, Kind
from ..._core.operands import Batch, Operands
from ..._solver.condition.factor import orthonormalise
from ..._solver.outcome import Outcome
from ..._solver.problem import Problem, prepare
from ..._status import Status
from .engine import context_for


class Active(NamedTuple):
    """The chosen rows of each lane, weighted."""

    matrix: Array
    target: Array
    radius: Array


def _gather(ctx: Context, problem: Problem, row: Array) -> Active:
    m = ctx.kind.m

    def pick(x: Array, index: Array) -> Array:
        return x[0, index] if x.shape[0] == 1 else x[jnp.arange(len(index))[:, None], index]

    index = jnp.minimum(row, m - 1)
    weight = jnp.ones(row.shape, ctx.real_dtype)
    weight = weight if problem.weights is None else pick(problem.weights, index)
    matrix, target = pick(problem.A, index) * weight[..., None], pick(problem.f, index) * weight
    if problem.C is None:
        return Active(matrix, target, jnp.zeros_like(weight))
    index, is_disc = jnp.maximum(row - m, 0), row >= m
    radius = pick(problem.radius, index)
    return Active(
        jnp.where(is_disc[..., None], pick(problem.C, index), matrix),
        jnp.where(is_disc, pick(problem.centre, index), target),
        jnp.where(is_disc & jnp.isfinite(radius), radius, 0),
    )


def _choose_rows(ctx: Context, problem: Problem, dual: Array) -> tuple[Array, Array, Array]:
    """The rows that hold z in place, which of them count, and whether the fit is exact."""
    count, m = dual.shape[0], ctx.kind.m
    exact = jnp.all(dual[:, :m] == 0, axis=1)
    # Equalities hold z even with no multiplier, and in an exact fit every row is one.
    rank = exact[:, None] & (True if problem.weights is None else problem.weights > 0)
    rank = jnp.broadcast_to(rank, (count, m)) * 1
    if problem.C is not None:
        rank = jnp.concat([rank, (problem.radius == 0) * 2], axis=1)
    rank = jnp.where(dual[:, : rank.shape[1]] != 0, 3, rank)
    rank, row = jax.lax.top_k(rank, min(ctx.kind.basis_size, rank.shape[1]))
    return row, rank > 0, exact


class Scaling(NamedTuple):
    """Units in which the conditions are well conditioned: z = z0 + unit * transform @ x."""

    unit: Array
    gain: Array
    transform: Array


def _scaling(ctx: Context, rows: Active, slope: Array, used: Array, error: Array) -> Scaling:
    size = jnp.abs(rows.matrix)
    columns = jnp.max(size * slope[..., None], axis=1, keepdims=True)
    widest = jnp.max(columns, axis=2, keepdims=True)
    columns = jnp.where(columns > 0, columns, jnp.where(widest > 0, widest, 1))
    gain = used * jnp.where(slope > 0, 1, reciprocal(jnp, jnp.max(size / columns, axis=2)))
    transform = orthonormalise(ctx, rows.matrix * gain[..., None]).transform
    return Scaling(jnp.where(error > 0, error, 1), gain, transform)


def _size(y: Array) -> Array:
    """|y|, with a derivative of 0 at 0."""
    return jnp.where(y == 0, 0, jnp.abs(jnp.where(y == 0, 1, y)))


def _conditions(
    ctx: Context,
    move: Array,
    rows: Active,
    optimum: tuple[Array, Array, Array],
    slope: Array,
    scaling: Scaling,
) -> Array:
    """One lane's optimality conditions, after a move of (x, error, y) packed as real numbers."""
    z, error, y = (
        old + step for old, step in zip(optimum, _unpack(ctx, move, scaling), strict=True)
    )
    balance = ctx.in_field(ctx.conj(rows.matrix @ scaling.transform).T @ y)
    reach = (rows.radius + slope * error) / jnp.where(y == 0, 1, _size(y))
    contact = (rows.matrix @ z - rows.target - reach * y) * scaling.gain / scaling.unit
    total = jnp.sum(slope * _size(y))
    pieces = [*(ctx.parts(balance) if ctx.kind.complex_z else [balance]), total[None]]
    return jnp.concat([*pieces, *ctx.parts(contact)])


def _unpack(ctx: Context, move: Array, scaling: Scaling) -> tuple[Array, Array, Array]:
    size = ctx.kind.basis_size
    x = move[: size - 1]
    x = ctx.combine(jnp.split(x, 2)) if ctx.kind.complex_z else x
    y = ctx.combine(jnp.split(move[size:], 2 if ctx.kind.complex_data else 1))
    return scaling.unit * (scaling.transform @ x), scaling.unit * move[size - 1], y * scaling.gain


@partial(jax.jit, static_argnums=(0, 1))
def linearised(
    kind: Kind, shape: tuple[int, ...], outcome: Outcome, solved: Operands, operands: Operands
) -> Outcome:
    """A function of `operands` whose derivative at `solved` is that of the outcome."""
    if kind.polygons and kind.complex_data:
        raise NotImplementedError("gradients are of the problem with discs; leave out p")
    count = outcome.status.shape[0]
    if count == 0:
        return outcome
    with jax.default_matmul_precision("highest"):
        ctx = context_for(kind)
        base, problem = (
            prepare(ctx, Batch(ctx, x, shape).chunk(jnp.arange(count)), count)
            for x in (solved, operands)
        )
        # A failed lane is blanked before any arithmetic, and so has a derivative of 0.
        good = outcome.status == Status.OPTIMAL
        z, error, dual = (
            select(jnp, good, x, jnp.zeros_like(x))
            for x in (outcome.z, outcome.error, outcome.dual)
        )
        row, used, exact = _choose_rows(ctx, base, stop_gradient(dual))
        used = used & good[:, None]
        y = jnp.take_along_axis(dual, row, axis=1)
        slope = ctx.as_real(used & (row < kind.m) & ~exact[:, None])
        before, after = _gather(ctx, base, row), _gather(ctx, problem, row)
        scaling = _scaling(ctx, stop_gradient(before), slope, used, stop_gradient(error))

        residual = jnp.einsum("bkn,bn->bk", after.matrix, z) - after.target
        lagrangian = jnp.sum(ctx.real(ctx.conj(y) * residual) - after.radius * _size(y), axis=1)

        conditions, optimum = partial(_conditions, ctx), (ctx.as_data(z), error, y)
        unknowns = kind.basis_size + row.shape[1] * (2 if kind.complex_data else 1)
        still = ctx.full((count, unknowns), 0)
        jacobian = jax.vmap(jax.jacfwd(conditions))(still, before, optimum, slope, scaling)
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        miss = jax.vmap(conditions)(still, after, optimum, slope, scaling)
        move = -jnp.einsum("bij,bj->bi", ctx.xp.linalg.pinv(jacobian, rtol=kind.eps**0.75), miss)
        z_move, _, y_move = jax.vmap(partial(_unpack, ctx))(move, scaling)

        def kept(x: Array) -> Array:
            return select(jnp, good, x, jnp.zeros_like(x))

        dual_move = jnp.zeros_like(dual).at[jnp.arange(count)[:, None], row].add(y_move)
        return outcome._replace(
            z=kept(ctx.in_field(z_move)),
            error=kept(lagrangian),
            lower_bound=kept(lagrangian),
            dual=kept(dual_move),
        )
