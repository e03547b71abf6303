"""Derivatives of a solution, from its optimality conditions rather than its iterations.

With u the residual of an active row, y its multiplier and e the error, an optimum has

    sum(conj(row) * y) = 0,    sum(|y|) = 1 over A,    u = (radius or e) * y / |y|.

The error moves as the Lagrangian does, which needs no linear solve and stays finite at a
degenerate optimum. z and y move so as to keep these equations, in the least-squares sense
where they do not fix them. All of it is plain array code, which each library differentiates.
"""

from collections.abc import Callable
from typing import NamedTuple

from .._core.arrays import Array, invert, join, map_tree, matvec, reciprocal, select, vecmat
from .._core.context import Context, Kind
from .._core.operands import Batch, Call, Operands
from .._status import Status
from . import tolerances as tol
from .condition.factor import orthonormalise
from .problem import Problem, prepare, row_count, weigh
from .solution import Solution

DIFFERENTIABLE = ("z", "error", "lower_bound", "dual")

Constant = Callable[[Array], Array]
"""Gives an array's value with no derivative."""


class _Active(NamedTuple):
    """The chosen rows of each lane, weighted."""

    matrix: Array
    target: Array
    radius: Array


def has_gradient(kind: Kind) -> bool:
    return not (kind.polygons and kind.complex_data)


def for_gradients(call: Call) -> Call:
    """The call solved closely enough to tell the active rows from those that nearly are."""
    wanted = tol.gradient_rtol(call.kind.eps)
    care = wanted / max(call.tolerances.rtol, wanted)
    return call._replace(tolerances=call.tolerances._replace(care=care))


def _gather(ctx: Context, problem: Problem, row: Array) -> _Active:
    xp, m, lanes = ctx.xp, ctx.kind.m, ctx.arange(row.shape[0])[:, None]

    def pick(x: Array, index: Array) -> Array:
        """Part by part: the transpose is a scatter, which a GPU cannot do on complex128."""
        own = lanes * int(x.shape[0] > 1)
        if x.dtype == ctx.real_dtype:
            return x[own, index]
        return ctx.combine([part[own, index] for part in ctx.parts(x)])

    index = xp.where(row < m, row, 0)
    weight = ctx.full(row.shape, 1) if problem.weights is None else pick(problem.weights, index)
    matrix, target = pick(problem.A, index) * weight[..., None], pick(problem.f, index) * weight
    if problem.C is None:
        return _Active(matrix, target, xp.zeros_like(weight))
    index, is_disc = xp.where(row < m, 0, row - m), row >= m
    radius = pick(problem.radius, index)
    return _Active(
        xp.where(is_disc[..., None], pick(problem.C, index), matrix),
        xp.where(is_disc, pick(problem.centre, index), target),
        xp.where(is_disc & xp.isfinite(radius), radius, 0.0),
    )


def _finite_radii(ctx: Context, problem: Problem) -> Array:
    return ctx.xp.where(ctx.xp.isfinite(problem.radius), problem.radius, 0.0)


def _choose_rows(
    ctx: Context, problem: Problem, dual: Array, error: Array
) -> tuple[Array, Array, Array]:
    """The rows that hold z in place, which of them count, and whether the fit is exact."""
    xp, m, size = ctx.xp, ctx.kind.m, ctx.xp.abs(dual)
    exact = xp.all(size[:, :m] == 0, axis=1)
    # Equalities hold z even with no multiplier, and in an exact fit every row is one.
    score = weigh(problem, ctx.as_real(exact)[:, None] + 0 * size[:, :m])
    score = xp.where(score > 0, 1.0, size[:, :m])
    if problem.C is not None:
        share = size[:, m:] * _finite_radii(ctx, problem)
        share = share * reciprocal(xp, share + error[:, None])
        score = xp.concat([score, xp.where(problem.radius == 0, 2.0, share)], axis=1)
    row = xp.argsort(-score, axis=1, stable=True)[:, : ctx.kind.basis_size]
    return row, score[ctx.arange(row.shape[0])[:, None], row] > 0, exact


def _size(ctx: Context, y: Array) -> Array:
    """|y|, with a derivative of 0 at 0."""
    return ctx.xp.where(y == 0, 0.0, ctx.xp.abs(ctx.xp.where(y == 0, 1.0, y)))


def _transform(ctx: Context, matrix: Array, compliance: Array, slope: Array, used: Array) -> Array:
    """Coordinates in which the conditions are well scaled, whatever the scale of the columns."""
    xp, size = ctx.xp, ctx.xp.abs(matrix)
    gain = reciprocal(xp, xp.sqrt(compliance)) if ctx.kind.complex_data else slope
    columns = xp.max(size * gain[..., None], axis=1, keepdims=True)
    widest = xp.max(columns, axis=2, keepdims=True)
    columns = xp.where(columns > 0, columns, xp.where(widest > 0, widest, 1.0))
    gain = xp.where(gain > 0, gain, reciprocal(xp, xp.max(size / columns, axis=2)))
    return orthonormalise(ctx, matrix, gain * used).transform


def _pseudo_inverse(ctx: Context, matrix: Array, constant: Constant) -> Array:
    """Of a symmetric matrix. The last line gives it derivatives, which `eigh` may lack."""
    xp = ctx.xp
    matrix = xp.where(xp.isfinite(matrix), matrix, 0.0)
    values, vectors = xp.linalg.eigh(constant(matrix))
    size = xp.abs(values)
    kept = size > tol.gradient_cut_off(ctx.kind.eps) * xp.max(size, axis=1, keepdims=True)
    inverse = (vectors / xp.where(kept, values, xp.inf)[:, None, :]) @ vectors.mT
    return invert(xp, ctx.eye(size.shape[1]) + inverse @ (matrix - constant(matrix))) @ inverse


def _real_rows(ctx: Context, rows: Array) -> Array:
    """Complex rows as maps from real unknowns to their real parts, then to their imaginary."""
    rows = ctx.xp.concat([rows, 1j * rows], axis=2) if ctx.kind.complex_z else rows
    return join(ctx.xp, list(ctx.parts(rows)), axis=1)


def _moves(
    ctx: Context, base: Problem, moved: Problem, at: Solution, constant: Constant
) -> tuple[Array, Array]:
    """The moves of z and of the multipliers that restore the conditions for the data `moved`."""
    xp, kind, count = ctx.xp, ctx.kind, at.error.shape[0]
    fixed = map_tree(constant, base)
    row, used, exact = _choose_rows(ctx, fixed, constant(at.dual), constant(at.error))
    used = ctx.as_real(used & (at.status == int(Status.OPTIMAL))[:, None])
    slope = used * ctx.as_real((row < kind.m) & ~exact[:, None])
    before, after = _gather(ctx, base, row), _gather(ctx, moved, row)
    y = at.dual[ctx.arange(count)[:, None], row]
    size, unit = _size(ctx, y), constant(xp.where(at.error > 0, at.error, 1.0))[:, None]
    per_size = 1 / xp.where(size > 0, size, xp.inf)
    phase = xp.where(size > 0, y * per_size, 1.0)
    # How far a residual slides round its circle for a sideways change of its multiplier.
    compliance = (before.radius + slope * at.error[:, None]) / unit * per_size
    transform = _transform(ctx, constant(before.matrix), constant(compliance), slope, used)

    turn = ctx.conj(phase) * used
    rows = _real_rows(ctx, (before.matrix * turn[..., None]) @ transform)
    residual = (matvec(after.matrix, ctx.as_data(at.z)) - after.target) * turn - after.radius * used
    miss, tilt, corner_entry = join(xp, list(ctx.parts(residual / unit)), axis=1), -slope, 0 * slope
    if kind.complex_data:
        tilt, corner_entry = (
            xp.concat([tilt, corner_entry], axis=1),
            xp.concat([corner_entry, compliance], axis=1),
        )
    length = constant(xp.sqrt(xp.vecdot(rows, rows) + tilt**2 + corner_entry))
    gain = reciprocal(xp, length)
    rows = xp.concat([rows, tilt[..., None]], axis=2) * gain[..., None]
    corner = ctx.eye(gain.shape[1]) * (-corner_entry * gain**2)[:, None, :]
    top = xp.concat([ctx.full((count, kind.basis_size, kind.basis_size), 0), rows.mT], axis=2)
    jacobian = xp.concat([top, xp.concat([rows, corner], axis=2)], axis=1)

    imbalance = ctx.conj(vecmat(vecmat(ctx.conj(y), after.matrix), transform))
    balance = list(ctx.parts(imbalance)) if kind.complex_z else [ctx.real(imbalance)]
    miss = xp.concat([*balance, ctx.full((count, 1), 0), miss * gain], axis=1)
    move = -matvec(_pseudo_inverse(ctx, jacobian, constant), miss)

    def as_numbers(x: Array, is_complex: bool) -> Array:
        half = x.shape[1] // 2
        return ctx.combine((x[:, :half], x[:, half:])) if is_complex else ctx.as_data(x)

    x = as_numbers(move[:, : kind.basis_size - 1], kind.complex_z)
    y_move = phase * as_numbers(move[:, kind.basis_size :] * gain, kind.complex_data)
    return ctx.in_field(unit * matvec(transform, x)), ctx.engine.scatter(
        row, y_move, kind.m + kind.l + kind.n
    )


def _lagrangian(ctx: Context, problem: Problem, z: Array, dual: Array) -> Array:
    xp, m = ctx.xp, ctx.kind.m
    value = xp.sum(ctx.conj(dual[:, :m]) * weigh(problem, matvec(problem.A, z) - problem.f), axis=1)
    if problem.C is None:
        return ctx.real(value)
    value = value + xp.sum(ctx.conj(dual[:, m:]) * (matvec(problem.C, z) - problem.centre), axis=1)
    return ctx.real(value) - xp.sum(_finite_radii(ctx, problem) * _size(ctx, dual[:, m:]), axis=1)


def linearised(
    ctx: Context,
    constant: Constant,
    shape: tuple[int, ...],
    solution: Solution,
    solved: Operands,
    operands: Operands,
) -> Solution:
    """A function of `operands` whose derivative at `solved` is that of the flat solution."""
    xp, count = ctx.xp, solution.status.shape[0]
    if not has_gradient(ctx.kind):
        raise NotImplementedError("gradients are of the problem with discs; leave out p")
    if count == 0:
        return solution
    base, moved = (prepare(ctx, Batch(ctx, x, shape).whole(), count) for x in (solved, operands))

    def if_optimal(x: Array) -> Array:
        """A failed lane is blanked before any arithmetic, and so has a derivative of 0."""
        return select(xp, solution.status == int(Status.OPTIMAL), x, xp.zeros_like(x))

    z, error, dual = map(if_optimal, (solution.z, solution.error, solution.dual))
    dual = dual[:, : row_count(ctx, base)]
    at = solution._replace(z=z, error=error, dual=dual)
    z_move, dual_move = map(if_optimal, _moves(ctx, base, moved, at, constant))
    value = if_optimal(_lagrangian(ctx, moved, ctx.as_data(z), dual))
    return solution._replace(z=z_move, error=value, lower_bound=value, dual=dual_move)
