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

from ..._core.arrays import Array, broadcast_concat, map_tree, select
from ..._core.context import Context, ProblemKind
from ..._core.operands import Operands
from ..._status import Status
from ..constraints.balls import repeat_per_row
from ..constraints.feasible_set import FeasibleSet
from ..matrices.matrix import Matrix
from ..problem.data import Problem, apply_weights, prepare_problem
from ..problem.row_order import solvers_dual
from ..solution import Solution

StopGradient = Callable[[Array], Array]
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
    """The derivative of the row's t with respect to e: 1 for a row of A, and 0 for a constraint."""
    direction: Array
    """The unit vector y / |y| in each cone that has a multiplier and is no equality, and else 0."""
    inverse_curvature: Array
    """The reciprocal t / |y| of the cone's curvature. A change of y across the direction moves u
    round its circle by this multiple of the change.
    """
    block_sizes: tuple[tuple[int, int], ...]
    """For each block, its number of rows and the number of rows in each of its cones."""


def has_gradient(kind: ProblemKind) -> bool:
    """Return whether the problem can be differentiated, which it cannot if `p` makes polygons."""
    return not (kind.is_discretised and kind.complex_data)


def check_has_gradient(kind: ProblemKind) -> None:
    """Raise NotImplementedError if the problem cannot be differentiated."""
    if not has_gradient(kind):
        raise NotImplementedError(
            f"p={kind.p} replaces the discs by polygons, and only the problem with discs has "
            "gradients. To differentiate it, leave out p."
        )


def zero_unless_optimal(ctx: Context, solution: Solution, variables: Variables) -> Variables:
    """Return the variables with 0 in each lane that did not succeed, whatever it held."""
    is_optimal = solution.status == int(Status.OPTIMAL)
    return select(ctx.xp, is_optimal, variables, map_tree(ctx.xp.zeros_like, variables))


def variables_of(ctx: Context, solution: Solution) -> Variables:
    """Return the solution's variables. A failed lane gets zeros, and so has derivatives of 0."""
    variables = Variables(ctx.as_data(solution.z), solution.error, solvers_dual(ctx, solution.dual))
    return zero_unless_optimal(ctx, solution, variables)


def all_cones(problem: Problem) -> FeasibleSet:
    """Return the blocks of the objective and of the constraints, as one constraint set."""
    constraint_blocks = problem.feasible_set.blocks if problem.feasible_set else ()
    return FeasibleSet((problem.objective, *constraint_blocks))


def cone_sums(ctx: Context, block_sizes: tuple[tuple[int, int], ...], x: Array) -> Array:
    """Give each row the sum of x, (lanes, rows), over the rows of its cone.

    `block_sizes` is as in `KKTMatrix`.
    """
    if all(cone_size == 1 for _, cone_size in block_sizes):
        return x
    xp, sums = ctx.xp, []
    ends = pairwise(accumulate((rows for rows, _ in block_sizes), initial=0))
    for (start, end), (rows, cone_size) in zip(ends, block_sizes, strict=True):
        by_cone = xp.reshape(x[:, start:end], (x.shape[0], rows // cone_size, cone_size))
        sums.append(repeat_per_row(xp, xp.sum(by_cone, axis=2), rows))
    return xp.concat(sums, axis=1)


def _block_sizes(cones: FeasibleSet) -> tuple[tuple[int, int], ...]:
    """Return `KKTMatrix.block_sizes` for these cones."""
    block_cones = [(block.is_grouped, block.cones()) for block in cones.blocks]
    return tuple((x.rows, x.rows // x.count if is_grouped else 1) for is_grouped, x in block_cones)


def _direction_and_norm(
    ctx: Context, stop_gradient: StopGradient, cones: FeasibleSet, dual: Array
) -> tuple[Array, Array]:
    """Return y / |y| and |y| for each row's cone, as (lanes, rows), or 0 and 1 where y is 0."""
    xp = ctx.xp

    # Dividing by this constant keeps the squares in range. The `where`s keep 0 out of the square
    # root, whose derivative would be infinite there.
    scale = cones.group_norm_per_row(ctx, xp.abs(stop_gradient(dual)))
    is_nonzero = scale >= float(xp.finfo(ctx.real_dtype).smallest_normal)
    scale = xp.where(is_nonzero, scale, 1.0)
    scaled = dual * xp.where(is_nonzero, 1 / scale, 0.0)
    squares = cone_sums(ctx, _block_sizes(cones), ctx.real(scaled * ctx.conj(scaled)))
    y_norm = xp.sqrt(xp.where(is_nonzero, squares, 1.0))
    return scaled * (1 / y_norm), y_norm * scale


def _row_residuals(
    ctx: Context, stop_gradient: StopGradient, problem: Problem, point: Variables
) -> Array:
    """Return the gradient of L in the multipliers, without the terms that are free of the data.

    That is w (A z - f) for the rows of A, and C z - target - radius y / |y| for the constraints,
    together as (lanes, rows). The target and the radius are those of each block's `active_face`.
    """
    residuals = [apply_weights(problem, problem.A.matvec(ctx, point.z) - problem.f)]
    if (feasible_set := problem.feasible_set) is not None:
        dual = point.dual[:, ctx.kind.m :]
        target, radius = feasible_set.active_face(ctx, stop_gradient(dual))
        direction, _ = _direction_and_norm(ctx, stop_gradient, feasible_set, dual)
        residuals.append(problem.C.matvec(ctx, point.z) - target - radius * direction)
    return broadcast_concat(ctx.xp, residuals, axis=1)


def lagrangian(
    ctx: Context, stop_gradient: StopGradient, solution: Solution, data: Operands
) -> Array:
    """Return a function of the data, (lanes,), whose derivative is that of the optimal error."""
    problem = prepare_problem(ctx, data, solution.status.shape[0])
    point = variables_of(ctx, solution)
    terms = ctx.conj(point.dual) * _row_residuals(ctx, stop_gradient, problem, point)
    value = ctx.xp.sum(ctx.real(terms), axis=1)
    return ctx.xp.where(solution.status == int(Status.OPTIMAL), value, 0.0)


def _matrices_and_weights(ctx: Context, problem: Problem) -> tuple[tuple[Matrix, ...], Array]:
    """Return `KKTMatrix.matrices` and `KKTMatrix.weight` for the problem."""
    weight = apply_weights(problem, ctx.full((1, ctx.kind.m), 1))
    if problem.C is None:
        return (problem.A,), weight
    weight = broadcast_concat(ctx.xp, [weight, ctx.full((1, problem.C.rows), 1)], axis=1)
    return (problem.A, problem.C), weight


def stacked_matvec(ctx: Context, matrices: tuple[Matrix, ...], z: Array) -> Array:
    """Return G z, (lanes, rows), where G is the matrices one above another."""
    return broadcast_concat(ctx.xp, [x.matvec(ctx, z) for x in matrices], axis=1)


def stacked_rmatvec(ctx: Context, matrices: tuple[Matrix, ...], y: Array) -> Array:
    """Return G^H y, (lanes, n), or its real component if z is real."""
    ends = pairwise(accumulate((x.rows for x in matrices), initial=0))
    sums = [x.rmatvec(ctx, y[:, slice(*rows)]) for x, rows in zip(matrices, ends, strict=True)]
    return ctx.as_data(ctx.project_to_z_field(reduce(add, sums)))


def lagrangian_gradient(
    ctx: Context, stop_gradient: StopGradient, solution: Solution, data: Operands
) -> Variables:
    """Return the gradient of L in its variables, without the terms that are free of the data.

    Its component in z is the dual residual G^H (w y), and that in y is `_row_residuals`.
    """
    problem = prepare_problem(ctx, data, solution.status.shape[0])
    point = variables_of(ctx, solution)
    matrices, weight = _matrices_and_weights(ctx, problem)
    dual_residual = stacked_rmatvec(ctx, matrices, weight * point.dual)
    residuals = _row_residuals(ctx, stop_gradient, problem, point)
    return Variables(dual_residual, ctx.xp.zeros_like(point.error), residuals)


def kkt_matrix(
    ctx: Context, stop_gradient: StopGradient, problem: Problem, point: Variables
) -> KKTMatrix:
    """Return the Hessian of the Lagrangian at an optimum."""
    xp, cones, is_objective = ctx.xp, all_cones(problem), ctx.arange(ctx.kind.rows) < ctx.kind.m
    direction, y_norm = _direction_and_norm(ctx, stop_gradient, cones, point.dual)
    _, radius = cones.active_face(ctx, stop_gradient(point.dual))
    slope = ctx.as_real(is_objective)[None, :]
    is_equality = ~is_objective & (cones.half_width(ctx) == 0)
    return KKTMatrix(
        *_matrices_and_weights(ctx, problem),
        slope=slope,
        direction=xp.where(is_equality, 0.0, direction),
        inverse_curvature=(radius + slope * point.error[:, None]) / y_norm,
        block_sizes=_block_sizes(cones),
    )


def radial_component(ctx: Context, K: KKTMatrix, y: Array) -> Array:
    """Give each row the component Re(d^H y) of y along its cone's direction d."""
    return cone_sums(ctx, K.block_sizes, ctx.real(ctx.conj(K.direction) * y))


def kkt_product(ctx: Context, K: KKTMatrix, change: Variables) -> Variables:
    """Return K times a change (dz, de, dy).

    With d the directions and c the inverse curvatures, its components in z, e and y are

        G^H (w dy),      -slope Re(d^H dy),      w G dz - slope d de - c (dy - d Re(d^H dy)).

    dy must be 0 on inactive rows, and real on half planes, which bound only a real component. The
    same components of the product are to be ignored.
    """
    tangential = change.dual - K.direction * radial_component(ctx, K, change.dual)
    du = K.weight * stacked_matvec(ctx, K.matrices, change.z)
    z = stacked_rmatvec(ctx, K.matrices, K.weight * change.dual)
    error = -ctx.xp.sum(K.slope * ctx.real(ctx.conj(K.direction) * change.dual), axis=1)
    dual = du - K.direction * (K.slope * change.error[:, None]) - K.inverse_curvature * tangential
    return Variables(z, error, dual)


def times_kkt_matrix(
    ctx: Context, stop_gradient: StopGradient, solution: Solution, data: Operands, change: Variables
) -> Variables:
    """Return K times a change, as a differentiable function of the solution and the data."""
    problem = prepare_problem(ctx, data, solution.status.shape[0])
    K = kkt_matrix(ctx, stop_gradient, problem, variables_of(ctx, solution))
    return kkt_product(ctx, K, change)
