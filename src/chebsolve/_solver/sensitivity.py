"""Derivatives of a solution, from its optimality conditions rather than its iterations.

With u the residual of an active row, y its multiplier and e the error, an optimum has

    sum(conj(row) * y) = 0,    sum(|y|) = 1 over A,    u = (radius or e) * y / |y|.

The error moves as the Lagrangian does, which needs no linear solve and stays finite at a
degenerate optimum. z and y move so as to keep these equations, in the least-squares sense
where they do not fix them. All of it is plain array code, which each library differentiates.
"""

from collections.abc import Callable

from .._core.arrays import Array, invert, join, map_tree, matvec, reciprocal, select, vecmat
from .._core.context import Context, Kind
from .._core.operands import Operands, Tolerances
from .._status import Status
from . import tolerances as tol
from .constraints.block import Tangent
from .constraints.region import Region
from .matrices.dense import Dense
from .precondition.factor import orthonormalise
from .problem.data import Problem, offsets, prepare, residuals, weigh
from .problem.real_layout import real_matrix, to_numbers, to_real
from .problem.row_order import callers_dual, solvers_dual
from .solution import Solution

DIFFERENTIABLE = ("z", "error", "lower_bound", "dual")

_FORMED_UP_TO = 2048  # unknowns; the conditions are a matrix of four times that order

Constant = Callable[[Array], Array]
"""Gives an array's value with no derivative."""


def has_gradient(kind: Kind) -> bool:
    return not (kind.polygons and kind.complex_data)


def for_gradients(
    kind: Kind, tolerances: Tolerances, maximum: Callable[[Array, Array], Array] = max
) -> Tolerances:
    """Close enough to tell the active rows from those that nearly are."""
    wanted = tol.gradient_rtol(kind.eps)
    return tolerances._replace(rtol_safety_factor=wanted / maximum(tolerances.rtol, wanted))


def _tangent(ctx: Context, problem: Problem, dual: Array) -> Tangent | None:
    """The blocks of the region, as they act near the optimum with these multipliers."""
    if problem.region is None:
        return None
    return problem.region.tangent(ctx, problem.C.to_dense(ctx), dual[:, -problem.C.shape[1] :])


def _with_groups(ctx: Context, problem: Problem, error: Array) -> Problem:
    """Groups of A are curved as balls are, so they join the region as balls of that radius."""
    if not problem.objective.joint:
        return problem
    rows = problem.A.to_dense(ctx)
    rows = rows if problem.weights is None else rows * problem.weights[:, :, None]
    block = problem.objective.centred(ctx, weigh(problem, problem.f), error)
    if problem.region is None:
        return problem._replace(C=Dense(rows), region=Region((block,)))
    C = Dense(join(ctx.xp, [rows, problem.C.to_dense(ctx)], axis=1))
    return problem._replace(C=C, region=Region((block, *problem.region.blocks)))


def _first_in_region(problem: Problem) -> int:
    """Of all rows, after `_with_groups`."""
    return 0 if problem.objective.joint else problem.A.shape[1]


def _gather(ctx: Context, problem: Problem, dual: Array, row: Array) -> Tangent:
    """The chosen rows of each lane, weighted."""
    xp, m, lanes = ctx.xp, _first_in_region(problem), ctx.arange(row.shape[0])[:, None]

    def pick(x: Array, index: Array) -> Array:
        """Part by part: the transpose is a scatter, which a GPU cannot do on complex128."""
        own = lanes * int(x.shape[0] > 1)
        if x.dtype != ctx.data_dtype:
            return x[own, index]
        return ctx.combine([part[own, index] for part in ctx.parts(x)])

    index = xp.where(row < m, row, 0)
    weight = ctx.full(row.shape, 1) if problem.weights is None else pick(problem.weights, index)
    matrix = problem.A.take_rows(ctx, index) * weight[..., None]
    target = pick(problem.f, index) * weight
    of_A = Tangent(matrix, target, xp.zeros_like(weight), pick(dual, index), row < 0, row < 0)
    if (tangent := _tangent(ctx, problem, dual)) is None:
        return of_A
    index, chosen = xp.where(row < m, 0, row - m), row >= m
    return map_tree(
        lambda own, other: xp.where(
            chosen[(...,) + (None,) * (own.ndim - 2)], pick(own, index), other
        ),
        tangent,
        of_A,
    )


def _choose_rows(
    ctx: Context, problem: Problem, dual: Array, error: Array
) -> tuple[Array, Array, Array]:
    """The rows that hold z in place, which of them count, and whether the fit is exact."""
    xp, m = ctx.xp, ctx.kind.m
    size = xp.abs(dual[:, :m])
    exact = xp.all(size == 0, axis=1)
    # Equalities hold z even with no multiplier, and in an exact fit every row is one.
    score = weigh(problem, ctx.as_real(exact)[:, None] + 0 * size)
    score = xp.where(score > 0, 1.0, size)
    if (tangent := _tangent(ctx, problem, dual)) is not None:
        share = xp.abs(tangent.dual) * tangent.radius
        share = share * reciprocal(xp, share + error[:, None])
        share = xp.where(tangent.straight & (tangent.dual != 0), 1.0, share)
        share = xp.where(tangent.equality, 2.0, share)
        if problem.objective.joint:  # only the first row of a group carries its tangent
            score, share = (
                xp.where(exact[:, None], score, xp.abs(tangent.dual[:, :m])),
                share[:, m:],
            )
        score = xp.concat([score, share], axis=1)
    row = xp.argsort(-score, axis=1, stable=True)[:, : ctx.kind.basis_size]
    return row, score[ctx.arange(row.shape[0])[:, None], row] > 0, exact


def _size(ctx: Context, y: Array) -> Array:
    """|y|, with a derivative of 0 at 0."""
    return ctx.xp.where(y == 0, 0.0, ctx.xp.abs(ctx.xp.where(y == 0, 1.0, y)))


def _transform(
    ctx: Context,
    matrix: Array,
    compliance: Array,
    slope: Array,
    used: Array,
    bent: tuple[Array, Array] | None,
) -> Array:
    """Coordinates in which the conditions are well scaled, whatever the scale of the columns.

    `bent` has further rows that hold z by their curvature, and their gains.
    """
    xp, size = ctx.xp, ctx.xp.abs(matrix)
    gain = reciprocal(xp, xp.sqrt(compliance)) if ctx.kind.complex_data else slope
    columns = xp.max(size * gain[..., None], axis=1, keepdims=True)
    widest = xp.max(columns, axis=2, keepdims=True)
    columns = xp.where(columns > 0, columns, xp.where(widest > 0, widest, 1.0))
    gain = xp.where(gain > 0, gain, reciprocal(xp, xp.max(size / columns, axis=2)))
    gain = gain * used
    if bent is not None:
        matrix, gain = (
            join(xp, list(both), axis=1) for both in zip((matrix, gain), bent, strict=True)
        )
    return orthonormalise(ctx, matrix, gain).transform


def _pseudo_inverse(ctx: Context, matrix: Array, constant: Constant) -> Array:
    """Return the pseudo-inverse of each real symmetric matrix J, from two complex LU inverses.

    An eigendecomposition would serve, but above order 32 PyTorch takes those one at a time on a
    GPU. For an eigenvalue v of J and a tiny shift s,

        -s Im (J + i s)^-1   has the eigenvalue   s**2 / (v**2 + s**2),

    which is about 1 on the null space and 0 elsewhere. Its fourth power P is nearer still to that
    projector, and Re (J + i P)^-1 has the eigenvalue v / (v**2 + p**2): 1 / v where p is 0, and
    about 0 on the null space. The last line gives the result its derivatives.
    """
    xp, identity = ctx.xp, ctx.eye(matrix.shape[1])
    matrix = xp.where(xp.isfinite(matrix), matrix, 0.0)
    fixed = constant(matrix)
    norm = xp.max(xp.sum(xp.abs(fixed), axis=2, keepdims=True), axis=1, keepdims=True)
    per_norm, shift = reciprocal(xp, norm), tol.gradient_shift(ctx.kind.eps)
    scaled = fixed * per_norm

    def inverse_with(imaginary_part: Array) -> Array:
        return invert(xp, ctx.engine.complex(scaled, xp.broadcast_to(imaginary_part, scaled.shape)))

    projector = -shift * xp.imag(inverse_with(shift * identity))
    projector = projector @ projector
    inverse = xp.real(inverse_with(projector @ projector)) * per_norm
    return invert(xp, identity + inverse @ (matrix - fixed)) @ inverse


def _real_rows(ctx: Context, rows: Array) -> Array:
    """Rows as maps from the real unknowns to their real parts, then to their imaginary."""
    parts = real_matrix(ctx, rows)
    return ctx.xp.reshape(parts, (parts.shape[0], -1, parts.shape[3]))


def _moves(
    ctx: Context, base: Problem, moved: Problem, at: Solution, constant: Constant
) -> tuple[Array, Array]:
    """The moves of z and of the multipliers that restore the conditions for the data `moved`."""
    xp, kind, count = ctx.xp, ctx.kind, at.error.shape[0]
    base, moved = (_with_groups(ctx, x, at.error) for x in (base, moved))
    fixed, first = map_tree(constant, base), _first_in_region(base)
    row, used, exact = _choose_rows(ctx, fixed, constant(at.dual), constant(at.error))
    used = ctx.as_real(used & (at.status == int(Status.OPTIMAL))[:, None])
    slope = used * ctx.as_real((row < kind.m) & ~exact[:, None])
    before, after = (_gather(ctx, data, at.dual, row) for data in (base, moved))
    y, z = before.dual, ctx.as_data(at.z)
    size, unit = _size(ctx, y), constant(xp.where(at.error > 0, at.error, 1.0))[:, None]
    per_size = 1 / xp.where(size > 0, size, xp.inf)
    phase = xp.where(size > 0, y * per_size, 1.0)
    # How far a residual slides round its circle for a sideways change of its multiplier.
    compliance = (before.radius + slope * at.error[:, None]) / unit * per_size
    if base.objective.joint:
        compliance = xp.where(before.straight, 0.0, compliance)
    curvature = base.region and base.region.curvature(ctx, at.dual[:, first:])
    bent = (
        None if curvature is None else (base.C.to_dense(ctx), xp.sqrt(constant(curvature) * unit))
    )
    transform = _transform(
        ctx, constant(before.matrix), constant(compliance), slope, used, map_tree(constant, bent)
    )

    turn = ctx.conj(phase) * used
    rows = _real_rows(ctx, (before.matrix * turn[..., None]) @ transform)
    residual = (matvec(after.matrix, z) - after.target) * turn - after.radius * used
    miss, tilt, corner_entry = join(xp, list(ctx.parts(residual / unit)), axis=1), -slope, 0 * slope
    if kind.complex_data:
        tilt, corner_entry = (
            xp.concat([tilt, corner_entry], axis=1),
            xp.concat([corner_entry, compliance], axis=1),
        )
        if kind.further_rows or base.objective.joint:  # a straight row has no condition across it
            across = ctx.as_real(~before.straight)
            rows = rows * xp.concat([xp.ones_like(across), across], axis=1)[..., None]
    length = constant(xp.sqrt(xp.vecdot(rows, rows) + tilt**2 + corner_entry))
    gain = reciprocal(xp, length)
    rows = xp.concat([rows, tilt[..., None]], axis=2) * gain[..., None]
    corner = ctx.eye(gain.shape[1]) * (-corner_entry * gain**2)[:, None, :]
    hessian, imbalance = (
        ctx.full((count, kind.basis_size, kind.basis_size), 0),
        vecmat(ctx.conj(y), after.matrix),
    )
    if curvature is not None:
        # A ball's multiplier turns with its offset: y = curvature * u at an optimum.
        turned = curvature * offsets(ctx, moved, z) - xp.where(
            curvature > 0, at.dual[:, first:], 0.0
        )
        imbalance = imbalance + ctx.conj(moved.C.rmatvec(ctx, turned))
        own = _real_rows(ctx, base.C.to_dense(ctx) @ transform)
        own = xp.concat([own, 0 * own[:, :, :1]], axis=2)
        weight = join(xp, [curvature * unit] * (1 + kind.complex_data), axis=1)
        hessian = own.mT @ (own * weight[..., None])
        if base.objective.joint:  # the groups' multipliers grow with e, yet must keep their sum
            cones = base.objective.cones()
            growth = xp.sum(cones.per_cone(ctx, curvature[:, None, : kind.m]), axis=2) * unit
            hessian = hessian - (growth * ctx.error_axis)[:, :, None] * ctx.error_axis
    top = xp.concat([hessian, rows.mT], axis=2)
    jacobian = xp.concat([top, xp.concat([rows, corner], axis=2)], axis=1)

    # The conditions, linearised in the moves of (x, e) and of the multipliers:
    #     [hessian rows'] [d(x, e)]     [balance]
    #     [rows   corner] [dy     ] = - [miss   ]
    balance = to_real(ctx, vecmat(imbalance, transform))
    miss = xp.concat([balance, ctx.full((count, 1), 0), miss * gain], axis=1)
    move = -matvec(_pseudo_inverse(ctx, jacobian, constant), miss)

    z_move = unit * matvec(transform, to_numbers(ctx, move[:, : kind.basis_size - 1]))
    parts = xp.reshape(move[:, kind.basis_size :] * gain, (count, -1, row.shape[1]))
    y_move = ctx.engine.scatter(row, phase * ctx.unstacked(parts.mT), kind.rows)
    if base.region is not None and curvature is not None:
        own = base.region.from_tangent(ctx, at.dual[:, first:], y_move[:, first:])
        own = own + turned + curvature * base.C.matvec(ctx, z_move)
        y_move = xp.concat([y_move[:, :first], own], axis=1)
    return ctx.in_field(z_move), callers_dual(ctx, y_move)


def _lagrangian(ctx: Context, problem: Problem, z: Array, dual: Array) -> Array:
    """Its derivative in the data is the optimal error's."""
    xp, m = ctx.xp, ctx.kind.m
    value = xp.sum(ctx.conj(dual[:, :m]) * weigh(problem, residuals(ctx, problem, z)), axis=1)
    if (own := _tangent(ctx, problem, dual)) is None:
        return ctx.real(value)
    value = value + xp.sum(ctx.conj(own.dual) * (matvec(own.matrix, z) - own.target), axis=1)
    return ctx.real(value) - xp.sum(own.radius * _size(ctx, own.dual), axis=1)


def linearised(
    ctx: Context,
    constant: Constant,
    solution: Solution,
    solved: Operands,
    operands: Operands,
) -> Solution:
    """A function of `operands` whose derivative at `solved` is that of a chunk's solution."""
    xp, count = ctx.xp, solution.status.shape[0]
    if not has_gradient(ctx.kind):
        raise NotImplementedError("gradients are of the problem with discs; leave out p")
    if count == 0:
        return solution
    if ctx.kind.matrix_free and ctx.kind.n > _FORMED_UP_TO:
        raise NotImplementedError(
            f"gradients solve a dense system, and take at most {_FORMED_UP_TO:,} unknowns with "
            "A=None or a FourierMatrix; the error's own are in dual"
        )
    base, moved = (prepare(ctx, x, count) for x in (solved, operands))

    def if_optimal(x: Array) -> Array:
        """A failed lane is blanked before any arithmetic, and so has a derivative of 0."""
        return select(xp, solution.status == int(Status.OPTIMAL), x, xp.zeros_like(x))

    z, error, dual = map(if_optimal, (solution.z, solution.error, solution.dual))
    dual = solvers_dual(ctx, dual)
    at = solution._replace(z=z, error=error, dual=dual)
    z_move, dual_move = map(if_optimal, _moves(ctx, base, moved, at, constant))
    value = if_optimal(_lagrangian(ctx, moved, ctx.as_data(z), dual))
    return solution._replace(z=z_move, error=value, lower_bound=value, dual=dual_move)
