"""The linear algebra of the simplex basis.

The basis has one cut in each of its *size* slots, where *size* is the number of coordinates of a
point (x, e). Write those cuts as M point <= b. Their vertex is the point where they all meet, and
their weights are their Lagrange multipliers. A `Basis` holds the inverse of M', and the solutions
of equation (3) of docs/method.md:

    M vertex = b,    M' weight = (0, ..., 0, -1).

It does not hold M itself. `exchange_cuts` updates all three for a pivot, and is called by `step`.
Round-off builds up in those updates, so `review` calls `basis_system` to write M and b out afresh,
`refine_basic_solution` to correct the two solutions, and `inverse_drift` to test the inverse.
"""

from typing import NamedTuple

from ..._core.arrays import Array, Namespace, matvec, vecmat, vector_norm
from ..._core.context import Context
from ..pabs import unit_direction
from .active_rows import ActiveRows, with_error_coordinate
from .program import LinearProgram, gather_rows
from .start import starting_cuts
from .state import Basis


class EnteringCut(NamedTuple):
    """The cut that is to enter the basis, written as `normal @ point <= rhs`."""

    row: Array
    """Its row, (lanes,)."""
    angle: Array
    """The index of its angle, (lanes,)."""
    normal: Array
    """Its coefficients, (lanes, size), which become a row of M."""
    violation: Array
    """Its left side less its right side at the vertex, (lanes,). This is positive if the vertex
    violates the cut, and is minus the cut's reduced cost in the dual linear program.
    """


class BasisSystem(NamedTuple):
    """The cuts of a basis, written out as the system `matrix @ point <= rhs`."""

    matrix: Array
    """M, (lanes, size, size), with one cut in each row."""
    rhs: Array
    """b, (lanes, size)."""
    phasor: Array
    """exp(iθ) for the angle θ of each cut, (lanes, size)."""
    rows: ActiveRows
    """The rows of the problem to which the cuts belong."""


class LeavingCut(NamedTuple):
    """The outcome of the ratio test. Each array is (lanes,)."""

    slot: Array
    """The slot of the cut that leaves the basis."""
    pivot: Array
    """The pivot element. It is infinite in a lane that takes no pivot, which makes the update 0."""
    takes_pivot: Array
    """Whether the lane takes the pivot."""


def _update_slots(
    xp: Namespace,
    slots: Array,
    column: Array,
    edge: Array,
    row: Array,
    angle: Array,
    vertex: Array,
    weight: Array,
    leaving_slot: Array,
    ratio: Array,
    entering_row: Array,
    entering_angle: Array,
    violation: Array,
) -> tuple[Array, ...]:
    """Do the entrywise work of `exchange_cuts`, in the form that `engine.fused` takes.

    Return the multiple of `edge` to add to each row of the inverse, and then the new rows, angles,
    vertex and weights. The arrays up to `weight` are (lanes, size), and the others (lanes, 1).
    """
    leaving = slots == leaving_slot
    change = xp.where(leaving, 1 - column, -column)
    return (
        change,
        xp.where(leaving, entering_row, row),
        xp.where(leaving, entering_angle, angle),
        vertex - violation * edge,
        # The perturbed ratio test can leave a weight just below 0. Taking its absolute value
        # restores the sign, and unlike setting it to 0 makes no ties in later ratio tests. The
        # review removes the small error that this leaves in M' weight.
        xp.abs(weight + ratio * change),
    )


def exchange_cuts(
    ctx: Context,
    basis: Basis,
    lanes: Array,
    entering: EnteringCut,
    column: Array,
    leaving: LeavingCut,
) -> Basis:
    """Put the entering cut in the slot of the leaving one, and return the new basis.

    `column`, (lanes, size), solves M' column = `entering.normal`. With s the leaving slot, and
    column[s] the pivot element, the update is

        edge = inverse[s] / column[s],           ratio = weight[s] / column[s],
        inverse[k] -= column[k] * edge,          weight[k] -= column[k] * ratio   for k != s,
        inverse[s] = edge,                       weight[s] = ratio,
        vertex -= violation * edge.

    So the inverse changes by a matrix of rank one. The vertex moves along the edge on which the
    other cuts meet until it satisfies the entering cut, and its e rises by violation * ratio.
    `lanes` holds the lane numbers.
    """
    xp, size = ctx.xp, ctx.kind.basis_size
    edge = xp.take(xp.reshape(basis.inverse, (-1, size)), lanes * size + leaving.slot, axis=0)
    edge /= leaving.pivot[:, None]
    ratio = ctx.engine.take_entries(basis.weight, lanes, leaving.slot) / leaving.pivot
    lane_values = (
        xp.where(leaving.takes_pivot, leaving.slot, -1),
        ratio,
        entering.row,
        entering.angle,
        entering.violation,
    )
    change, row, angle, vertex, weight = ctx.engine.fused(
        _update_slots,
        *(ctx.slots[None, :], column, edge, basis.row, basis.angle, basis.vertex, basis.weight),
        *[x[:, None] for x in lane_values],
    )
    inverse = ctx.engine.low_rank_product(change[:, :, None], edge[:, None, :])
    inverse += basis.inverse
    return Basis(row, angle, inverse, vertex, weight)


def basis_system(ctx: Context, program: LinearProgram, basis: Basis) -> BasisSystem:
    """Write out M and b from the rows and angles of the basis.

    With d = (cos θ, sin θ), the cut of a row is
    `d @ maps @ point - slope * e <= d @ target + radius`.
    """
    xp, is_artificial = ctx.xp, basis.row < 0
    rows = gather_rows(ctx, program, basis.row)
    cos_sin = unit_direction(xp, basis.angle, ctx.kind.p, ctx.component_angles)
    normal = ctx.engine.low_rank_product(cos_sin[:, :, None, :], rows.maps)[:, :, 0, :]

    # Some slots may still hold their starting cuts. Such a cut has the angle 0, or pi if a review
    # has reversed it, so cos θ is its sign.
    start_normal, start_slope, start_rhs = starting_cuts(ctx, program)
    normal = xp.where(is_artificial[:, :, None], start_normal * cos_sin[:, :, :1], normal)
    slope = xp.where(is_artificial, start_slope, rows.slope)
    rhs = xp.vecdot(cos_sin, rows.target) + rows.radius_towards(ctx, cos_sin[:, :, 0])
    return BasisSystem(
        matrix=with_error_coordinate(ctx, normal, -slope),
        rhs=xp.where(is_artificial, start_rhs, rhs),
        phasor=ctx.unstack_components(cos_sin),
        rows=rows,
    )


def refine_basic_solution(ctx: Context, basis: Basis, system: BasisSystem) -> Basis:
    """Improve the vertex and the weights by two steps of iterative refinement.

    The systems are those of equation (3) of docs/method.md, with M and b from `system`:

        M vertex = b,    M' weight = (0, ..., 0, -1).

    The stored inverse serves as the approximate solver. A weight may come out negative.
    """
    vertex, weight = basis.vertex, basis.weight
    for _ in range(2):
        vertex = vertex + vecmat(system.rhs - matvec(system.matrix, vertex), basis.inverse)
        weight = weight - matvec(basis.inverse, vecmat(weight, system.matrix) + ctx.error_axis)
    return basis._replace(vertex=vertex, weight=weight)


def inverse_drift(ctx: Context, basis: Basis, system: BasisSystem) -> Array:
    """Estimate the error of the stored inverse, as (lanes,).

    This is the length of M' inverse v - v, for the one probe vector v = `ctx.jitter`.
    """
    residual = vecmat(basis.inverse @ ctx.jitter, system.matrix) - ctx.jitter
    return vector_norm(ctx.xp, residual)
