"""The basis: its rank-one update, its cuts written out, and its refinement."""

from typing import NamedTuple

from ..._core.arrays import Array, Namespace, length, matvec, vecmat
from ..._core.context import Context
from ..pabs import direction
from .active_rows import ActiveRows, with_last
from .program import LinearProgram, rows_of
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
    rows: ActiveRows


class Leaving(NamedTuple):
    """The solution of the ratio test. The pivot is infinite in a lane that is to stay as it is."""

    slot: Array
    pivot: Array
    go: Array


def _slots_after(xp: Namespace, *arrays: Array) -> tuple[Array, ...]:
    """The multiple of the edge that each row of the inverse gains, then the rest of the basis."""
    slots, column, edge, row, angle, vertex, weight = arrays[:7]
    leaving_slot, ratio, entering_row, entering_angle, violation = arrays[7:]
    leaving = slots == leaving_slot
    change = xp.where(leaving, 1 - column, -column)
    return (
        change,
        xp.where(leaving, entering_row, row),
        xp.where(leaving, entering_angle, angle),
        vertex - violation * edge,
        # The perturbation can leave a weight just below 0; reflecting it also breaks ties.
        xp.abs(weight + ratio * change),
    )


def exchange(
    ctx: Context, basis: Basis, lanes: Array, entering: Entering, column: Array, out: Leaving
) -> Basis:
    """Put the entering cut in place of the leaving one, updating the inverse by rank one."""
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
    """Write out the cuts from their rows and angles."""
    xp, artificial = ctx.xp, basis.row < 0
    rows = rows_of(ctx, program, basis.row)
    unit = direction(xp, basis.angle, ctx.kind.p, ctx.quarter_turns)
    normal = ctx.engine.thin_product(unit[:, :, None, :], rows.maps)[:, :, 0, :]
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
    """Iterative refinement of (3) in docs/method.md, with M the cuts' matrix:
    M vertex = right,  M' weights = (0, ..., 0, -1).  Weights may come out negative.
    """
    vertex, weight = basis.vertex, basis.weight
    for _ in range(2):
        vertex = vertex + vecmat(cuts.right - matvec(cuts.matrix, vertex), basis.inverse)
        weight = weight - matvec(basis.inverse, vecmat(weight, cuts.matrix) + ctx.error_axis)
    return basis._replace(vertex=vertex, weight=weight)


def drift(ctx: Context, basis: Basis, cuts: Cuts) -> Array:
    """How far the inverse is from inverting the cuts, measured on one probe vector."""
    miss = vecmat(basis.inverse @ ctx.jitter, cuts.matrix) - ctx.jitter
    return length(ctx.xp, miss)
