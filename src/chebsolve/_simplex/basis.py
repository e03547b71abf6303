"""The basis: its rank-one update, its cuts written out, and its refinement."""

from typing import NamedTuple

from .._arrays import Array, at_least, matvec, vecmat
from .._context import Context
from .pabs import direction, project
from .program import Program, Rows, rows_of
from .start import starting_cuts
from .state import Basis


class Entering(NamedTuple):
    """The cut that is to enter the basis."""

    row: Array
    angle: Array
    normal: Array
    violation: Array  # at the vertex


class Cuts(NamedTuple):
    """The cuts of a basis as the system `matrix @ point <= right`."""

    matrix: Array
    right: Array
    phase: Array
    rows: Rows


def _minus_outer(ctx: Context, matrix: Array, left: Array, right: Array) -> Array:
    """matrix - outer(left, right), with one temporary."""
    xp = ctx.xp
    if ctx.engine.outer_by_matmul:
        # An inner dimension of 1 would bypass BLAS, so the product is taken in two halves.
        halves = (left.shape[0], 2, -1)
        left = left * -0.5
        left = xp.reshape(xp.concat([left, left], axis=1), halves)
        update = left.mT @ xp.reshape(xp.concat([right, right], axis=1), halves)
    else:
        update = -left[:, :, None] * right[:, None, :]
    update += matrix
    return update


def exchange(
    ctx: Context,
    basis: Basis,
    lanes: Array,
    entering: Entering,
    column: Array,
    slot: Array,
    go: Array,
) -> Basis:
    """Put the entering cut into `slot`, in the lanes where `go` holds."""
    xp, size = ctx.xp, ctx.kind.basis_size
    pivot = xp.where(go, column[lanes, slot], xp.inf)
    edge = xp.take(xp.reshape(basis.inverse, (-1, size)), lanes * size + slot, axis=0)
    edge /= pivot[:, None]
    leaving = ctx.slots == xp.where(go, slot, -1)[:, None]
    change = column - ctx.as_real(leaving)
    weight = basis.weight - (basis.weight[lanes, slot] / pivot)[:, None] * change
    return Basis(
        row=xp.where(leaving, entering.row[:, None], basis.row),
        angle=xp.where(leaving, entering.angle[:, None], basis.angle),
        inverse=_minus_outer(ctx, basis.inverse, change, edge),
        vertex=basis.vertex - entering.violation[:, None] * edge,
        weight=at_least(xp, weight, 0.0),
    )


def cuts_of(ctx: Context, program: Program, basis: Basis) -> Cuts:
    """Write out the cuts from their rows and angles."""
    xp = ctx.xp
    rows = rows_of(ctx, program, basis.row)
    unit = direction(xp, basis.angle, ctx.kind.p, len(rows.maps))
    normal = project([x[:, :, None] for x in unit], rows.maps)
    right = project(unit, ctx.parts(rows.target)) + rows.radius
    start_normal, start_slope, start_right = starting_cuts(ctx, program)
    artificial = basis.row < 0
    normal = xp.where(artificial[:, :, None], start_normal * unit[0][:, :, None], normal)
    normal -= xp.where(artificial, start_slope, rows.slope)[:, :, None] * ctx.error_axis
    return Cuts(normal, xp.where(artificial, start_right, right), ctx.combine(unit), rows)


def refine(ctx: Context, basis: Basis, cuts: Cuts) -> Basis:
    """Correct the vertex and the weights against the cuts. Weights may come out negative."""
    vertex, weight = basis.vertex, basis.weight
    for _ in range(2):
        vertex = vertex + vecmat(cuts.right - matvec(cuts.matrix, vertex), basis.inverse)
        weight = weight - matvec(basis.inverse, vecmat(weight, cuts.matrix) + ctx.error_axis)
    return basis._replace(vertex=vertex, weight=weight)


def drift(ctx: Context, basis: Basis, cuts: Cuts) -> Array:
    """How far the inverse is from inverting the cuts, measured on one probe vector."""
    miss = vecmat(basis.inverse @ ctx.jitter, cuts.matrix) - ctx.jitter
    return ctx.xp.linalg.vector_norm(miss, axis=1)
