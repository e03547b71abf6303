"""The linear algebra of the simplex basis.

The basis has one cut in each of its *size* slots, where *size* is the number of coordinates of a
point (x, e). Write those cuts as M point <= b. Their vertex is the point where they all meet, and
their weights are their Lagrange multipliers. A `Basis` holds the inverse of M', and the solutions
of equation (3) of docs/method.md:

    M vertex = b,    M' weight = (0, ..., 0, -1).

It does not hold M itself. `exchange` updates all three for a pivot, and is called by `step`.
Round-off builds up in those updates, so `review` calls `cuts_of` to write M and b out afresh,
`refine` to correct the two solutions, and `drift` to test the inverse.
"""

from typing import NamedTuple

from ..._core.arrays import Array, Namespace, length, matvec, vecmat
from ..._core.context import Context
from ..pabs import direction
from .active_rows import ActiveRows, with_last
from .program import LinearProgram, rows_of
from .start import starting_cuts
from .state import Basis


class Entering(NamedTuple):
    """The cut that is to enter the basis, written as `normal @ point <= right side`."""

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


class Cuts(NamedTuple):
    """The cuts of a basis, written out as the system `matrix @ point <= right`."""

    matrix: Array
    """M, (lanes, size, size), with one cut in each row."""
    right: Array
    """b, (lanes, size)."""
    phase: Array
    """exp(iθ) for the angle θ of each cut, (lanes, size)."""
    rows: ActiveRows
    """The rows of the problem to which the cuts belong."""


class Leaving(NamedTuple):
    """The outcome of the ratio test. Each array is (lanes,)."""

    slot: Array
    """The slot of the cut that leaves the basis."""
    pivot: Array
    """The pivot element. It is infinite in a lane that takes no pivot, which makes the update 0."""
    go: Array
    """Whether the lane takes the pivot."""


def _slots_after(xp: Namespace, *arrays: Array) -> tuple[Array, ...]:
    """Do the entrywise work of `exchange`, in the form that `engine.fused` takes.

    Return the multiple of `edge` to add to each row of the inverse, and then the new rows, angles,
    vertex and weights. The first seven arrays are (lanes, size), and the others (lanes, 1).
    """
    slots, column, edge, row, angle, vertex, weight = arrays[:7]
    leaving_slot, ratio, entering_row, entering_angle, violation = arrays[7:]
    leaving = slots == leaving_slot
    change = xp.where(leaving, 1 - column, -column)
    return (
        change,
        xp.where(leaving, entering_row, row),
        xp.where(leaving, entering_angle, angle),
        vertex - violation * edge,
        # The perturbed ratio test can leave a weight just below 0. Taking its absolute value
        # restores the sign, and also breaks ties.
        xp.abs(weight + ratio * change),
    )


def exchange(
    ctx: Context, basis: Basis, lanes: Array, entering: Entering, column: Array, out: Leaving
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
    edge = xp.take(xp.reshape(basis.inverse, (-1, size)), lanes * size + out.slot, axis=0)
    edge /= out.pivot[:, None]
    ratio = ctx.engine.pick(basis.weight, lanes, out.slot) / out.pivot
    own = (xp.where(out.go, out.slot, -1), ratio, entering.row, entering.angle, entering.violation)
    change, row, angle, vertex, weight = ctx.engine.fused(
        _slots_after,
        *(ctx.slots[None, :], column, edge, basis.row, basis.angle, basis.vertex, basis.weight),
        *[x[:, None] for x in own],
    )
    inverse = ctx.engine.thin_product(change[:, :, None], edge[:, None, :])
    inverse += basis.inverse
    return Basis(row, angle, inverse, vertex, weight)


def cuts_of(ctx: Context, program: LinearProgram, basis: Basis) -> Cuts:
    """Write out M and b from the rows and angles of the basis.

    With d = (cos θ, sin θ), the cut of a row is
    `d @ maps @ point - slope * e <= d @ target + radius`.
    """
    xp, artificial = ctx.xp, basis.row < 0
    rows = rows_of(ctx, program, basis.row)
    unit = direction(xp, basis.angle, ctx.kind.p, ctx.quarter_turns)
    normal = ctx.engine.thin_product(unit[:, :, None, :], rows.maps)[:, :, 0, :]

    # Some slots may still hold their starting cuts. Such a cut has the angle 0, or pi if a review
    # has reversed it, so cos θ is its sign.
    start_normal, start_slope, start_right = starting_cuts(ctx, program)
    normal = xp.where(artificial[:, :, None], start_normal * unit[:, :, :1], normal)
    return Cuts(
        matrix=with_last(ctx, normal, -xp.where(artificial, start_slope, rows.slope)),
        right=xp.where(
            artificial,
            start_right,
            xp.vecdot(unit, rows.target) + rows.radius_towards(ctx, unit[:, :, 0]),
        ),
        phase=ctx.unstacked(unit),
        rows=rows,
    )


def refine(ctx: Context, basis: Basis, cuts: Cuts) -> Basis:
    """Improve the vertex and the weights by two steps of iterative refinement.

    The systems are those of equation (3) of docs/method.md, with M and b from `cuts`:

        M vertex = b,    M' weight = (0, ..., 0, -1).

    The stored inverse serves as the approximate solver. A weight may come out negative.
    """
    vertex, weight = basis.vertex, basis.weight
    for _ in range(2):
        vertex = vertex + vecmat(cuts.right - matvec(cuts.matrix, vertex), basis.inverse)
        weight = weight - matvec(basis.inverse, vecmat(weight, cuts.matrix) + ctx.error_axis)
    return basis._replace(vertex=vertex, weight=weight)


def drift(ctx: Context, basis: Basis, cuts: Cuts) -> Array:
    """Estimate the error of the stored inverse, as (lanes,).

    This is the length of M' inverse v - v, for the one probe vector v = `ctx.jitter`.
    """
    miss = vecmat(basis.inverse @ ctx.jitter, cuts.matrix) - ctx.jitter
    return length(ctx.xp, miss)
