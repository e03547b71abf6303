"""The KKT conditions of a solved problem, as differentiable functions of its data.

The package's docstring defines the Lagrangian L, the rows G and the KKT matrix K. The JAX and
PyTorch drivers differentiate `lagrangian`, `lagrangian_gradient` and `times_kkt_matrix`, and
`kkt.py` solves with the matrix that `kkt_matrix` builds.
"""

from collections.abc import Callable
from functools import reduce
from itertools import accumulate, pairwise
from operator import add
from typing import NamedTuple

from ..._core.arrays import Array, join, map_tree, select
from ..._core.context import Context, Kind
from ..._core.operands import Operands
from ..._status import Status
from ..constraints.balls import repeated
from ..constraints.region import Region
from ..matrices.matrix import Matrix
from ..problem.data import Problem, prepare, weigh
from ..problem.row_order import solvers_dual
from ..solution import Solution

Constant = Callable[[Array], Array]
"""The back end's stop-gradient, which returns the value of an array with no derivative."""


class Variables(NamedTuple):
    """The variables (z, e, y) of the Lagrangian, or a change of them, or a gradient in them."""

    z: Array
    """The unknowns, (lanes, n), in the data's dtype even if z is real."""
    error: Array
    """The error e, (lanes,)."""
    dual: Array
    """The multipliers y, (lanes, rows), in the solver's order of rows."""


class KKTMatrix(NamedTuple):
    """The Hessian K of the Lagrangian, as the factors that `kkt_product` multiplies by.

    Each array has the shape (lanes, rows), or (1, rows) if the lanes share it.
    """

    matrices: tuple[Matrix, ...]
    """The rows G, as matrices one above another."""
    weight: Array
    """The weight w of each row."""
    slope: Array
    """The derivative of the row's t with respect to e, which is 1 for a row of A and otherwise
    0.
    """
    direction: Array
    """The unit vector y / |y| in each cone that has a multiplier and is no equality, and else 0."""
    compliance: Array
    """The reciprocal t / |y| of the cone's curvature. A change of y across the direction moves u
    round its circle by this multiple of the change.
    """
    blocks: tuple[tuple[int, int], ...]
    """For each block, its number of rows and the number of rows in each of its cones."""


def has_gradient(kind: Kind) -> bool:
    """Return whether the problem can be differentiated, which it cannot if `p` makes polygons."""
    return not (kind.polygons and kind.complex_data)


def check_has_gradient(kind: Kind) -> None:
    """Raise NotImplementedError if the problem cannot be differentiated."""
    if not has_gradient(kind):
        raise NotImplementedError(
            f"p={kind.p} replaces the discs by polygons, and only the problem with discs has "
            "gradients; leave out p"
        )


def where_optimal(ctx: Context, solution: Solution, variables: Variables) -> Variables:
    """Return the variables with 0 in each lane that did not succeed, whatever it held."""
    is_optimal = solution.status == int(Status.OPTIMAL)
    return select(ctx.xp, is_optimal, variables, map_tree(ctx.xp.zeros_like, variables))


def variables_of(ctx: Context, solution: Solution) -> Variables:
    """Return the solution's variables. A failed lane gets zeros, and so has derivatives of 0."""
    given = Variables(ctx.as_data(solution.z), solution.error, solvers_dual(ctx, solution.dual))
    return where_optimal(ctx, solution, given)


def all_cones(problem: Problem) -> Region:
    """Return the blocks of the objective and of the constraints, as one constraint set."""
    return Region((problem.objective, *(problem.region.blocks if problem.region else ())))


def cone_sums(ctx: Context, blocks: tuple[tuple[int, int], ...], x: Array) -> Array:
    """Give each row the sum of x, (lanes, rows), over the rows of its cone.

    `blocks` is as in `KKTMatrix`.
    """
    if all(size == 1 for _, size in blocks):
        return x
    xp, sums = ctx.xp, []
    ends = pairwise(accumulate((rows for rows, _ in blocks), initial=0))
    for (start, end), (rows, size) in zip(ends, blocks, strict=True):
        by_cone = xp.reshape(x[:, start:end], (x.shape[0], rows // size, size))
        sums.append(repeated(xp, xp.sum(by_cone, axis=2), rows))
    return xp.concat(sums, axis=1)


def _blocks_of(cones: Region) -> tuple[tuple[int, int], ...]:
    """Return `KKTMatrix.blocks` for these cones."""
    each = [(block.joint, block.cones()) for block in cones.blocks]
    return tuple((x.rows, x.rows // x.count if joint else 1) for joint, x in each)


def _direction_and_length(
    ctx: Context, constant: Constant, cones: Region, dual: Array
) -> tuple[Array, Array]:
    """Return y / |y| and |y| for each row's cone, as (lanes, rows), or 0 and 1 where y is 0."""
    xp = ctx.xp

    # Dividing by this constant keeps the squares in range. The `where`s keep 0 out of the square
    # root, whose derivative would be infinite there.
    scale = cones.pooled(ctx, xp.abs(constant(dual)))
    is_used = scale >= float(xp.finfo(ctx.real_dtype).smallest_normal)
    scale = xp.where(is_used, scale, 1.0)
    scaled = dual * xp.where(is_used, 1 / scale, 0.0)
    squares = cone_sums(ctx, _blocks_of(cones), ctx.real(scaled * ctx.conj(scaled)))
    length = xp.sqrt(xp.where(is_used, squares, 1.0))
    return scaled * (1 / length), length * scale


def _row_residuals(ctx: Context, constant: Constant, problem: Problem, at: Variables) -> Array:
    """Return the gradient of L in the multipliers, without the terms that are free of the data.

    That is w (A z - f) for the rows of A, and C z - target - radius y / |y| for the constraints,
    together as (lanes, rows). The target and the radius are those of each block's `face`.
    """
    residuals = [weigh(problem, problem.A.matvec(ctx, at.z) - problem.f)]
    if (region := problem.region) is not None:
        dual = at.dual[:, ctx.kind.m :]
        target, radius = region.face(ctx, constant(dual))
        direction, _ = _direction_and_length(ctx, constant, region, dual)
        residuals.append(problem.C.matvec(ctx, at.z) - target - radius * direction)
    return join(ctx.xp, residuals, axis=1)


def lagrangian(ctx: Context, constant: Constant, solution: Solution, data: Operands) -> Array:
    """Return a function of the data, (lanes,), whose derivative is that of the optimal error."""
    problem, at = prepare(ctx, data, solution.status.shape[0]), variables_of(ctx, solution)
    terms = ctx.conj(at.dual) * _row_residuals(ctx, constant, problem, at)
    value = ctx.xp.sum(ctx.real(terms), axis=1)
    return ctx.xp.where(solution.status == int(Status.OPTIMAL), value, 0.0)


def _matrices_and_weights(ctx: Context, problem: Problem) -> tuple[tuple[Matrix, ...], Array]:
    """Return `KKTMatrix.matrices` and `KKTMatrix.weight` for the problem."""
    weight = weigh(problem, ctx.full((1, ctx.kind.m), 1))
    if problem.C is None:
        return (problem.A,), weight
    return (problem.A, problem.C), join(ctx.xp, [weight, ctx.full((1, problem.C.rows), 1)], axis=1)


def times_rows(ctx: Context, matrices: tuple[Matrix, ...], z: Array) -> Array:
    """Return G z, (lanes, rows), where G is the matrices one above another."""
    return join(ctx.xp, [x.matvec(ctx, z) for x in matrices], axis=1)


def times_adjoint(ctx: Context, matrices: tuple[Matrix, ...], y: Array) -> Array:
    """Return G^H y, (lanes, n), or its real component if z is real."""
    ends = pairwise(accumulate((x.rows for x in matrices), initial=0))
    sums = [x.rmatvec(ctx, y[:, slice(*rows)]) for x, rows in zip(matrices, ends, strict=True)]
    return ctx.as_data(ctx.in_field(reduce(add, sums)))


def lagrangian_gradient(
    ctx: Context, constant: Constant, solution: Solution, data: Operands
) -> Variables:
    """Return the gradient of L in its variables, without the terms that are free of the data.

    Its component in z is the dual residual G^H (w y), and that in y is `_row_residuals`.
    """
    problem, at = prepare(ctx, data, solution.status.shape[0]), variables_of(ctx, solution)
    matrices, weight = _matrices_and_weights(ctx, problem)
    dual_residual = times_adjoint(ctx, matrices, weight * at.dual)
    residuals = _row_residuals(ctx, constant, problem, at)
    return Variables(dual_residual, ctx.xp.zeros_like(at.error), residuals)


def kkt_matrix(ctx: Context, constant: Constant, problem: Problem, at: Variables) -> KKTMatrix:
    """Return the Hessian of the Lagrangian at an optimum."""
    xp, cones, is_objective = ctx.xp, all_cones(problem), ctx.arange(ctx.kind.rows) < ctx.kind.m
    direction, length = _direction_and_length(ctx, constant, cones, at.dual)
    _, radius = cones.face(ctx, constant(at.dual))
    slope = ctx.as_real(is_objective)[None, :]
    is_equality = ~is_objective & (cones.half_width(ctx) == 0)
    return KKTMatrix(
        *_matrices_and_weights(ctx, problem),
        slope=slope,
        direction=xp.where(is_equality, 0.0, direction),
        compliance=(radius + slope * at.error[:, None]) / length,
        blocks=_blocks_of(cones),
    )


def along_direction(ctx: Context, K: KKTMatrix, y: Array) -> Array:
    """Give each row the component Re(d^H y) of y along its cone's direction d."""
    return cone_sums(ctx, K.blocks, ctx.real(ctx.conj(K.direction) * y))


def kkt_product(ctx: Context, K: KKTMatrix, change: Variables) -> Variables:
    """Return K times a change (dz, de, dy).

    With d the directions and c the compliances, its components in z, e and y are

        G^H (w dy),      -slope Re(d^H dy),      w G dz - slope d de - c (dy - d Re(d^H dy)).

    dy must be 0 on inactive rows, and real on half planes, which bound only a real component. The
    same components of the product are to be ignored.
    """
    across = change.dual - K.direction * along_direction(ctx, K, change.dual)
    moved = K.weight * times_rows(ctx, K.matrices, change.z)
    return Variables(
        z=times_adjoint(ctx, K.matrices, K.weight * change.dual),
        error=-ctx.xp.sum(K.slope * ctx.real(ctx.conj(K.direction) * change.dual), axis=1),
        dual=moved - K.direction * (K.slope * change.error[:, None]) - K.compliance * across,
    )


def times_kkt_matrix(
    ctx: Context, constant: Constant, solution: Solution, data: Operands, change: Variables
) -> Variables:
    """Return K times a change, as a differentiable function of the solution and the data."""
    problem = prepare(ctx, data, solution.status.shape[0])
    return kkt_product(ctx, kkt_matrix(ctx, constant, problem, variables_of(ctx, solution)), change)
