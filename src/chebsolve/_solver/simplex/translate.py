"""Carry a warm start into the program's coordinates, and an answer back to the caller's."""

import math
from typing import NamedTuple

from ..._core.arrays import Array, matvec, reciprocal
from ..._core.context import Context
from ..condition.frame import Frame
from ..problem import Problem
from .proof import merge_cuts
from .realify import from_point, to_point
from .run import Answer, Guess


class Warm(NamedTuple):
    z: Array
    dual: Array
    basis: Array


def row_count(ctx: Context, problem: Problem) -> int:
    return ctx.kind.m + (0 if problem.C is None else int(problem.C.shape[1]))


def _row_gain(ctx: Context, frame: Frame, row: Array) -> Array:
    """What each of these rows was multiplied by in conditioning, beyond its weight."""
    xp, m = ctx.xp, ctx.kind.m
    if frame.disc_gain is None:
        return ctx.full((1, 1), 1)
    lanes = ctx.arange(row.shape[0])[:, None]
    return xp.where(row < m, 1.0, frame.disc_gain[lanes, xp.where(row < m, 0, row - m)])


def _scatter(ctx: Context, row: Array, values: Array, length: int) -> Array:
    """A dense vector from (row, value) pairs, with no item assignment.

    Splitting a row number into two digits turns the scatter into a small matrix product.
    """
    xp, base = ctx.xp, math.isqrt(length - 1) + 1
    digits = ctx.arange(base)
    high = ctx.as_real((row // base)[:, None, :] == digits[:, None])
    low = ctx.as_real((row % base)[:, :, None] == digits)
    dense = ctx.combine([(high * part[:, None, :]) @ low for part in ctx.parts(values)])
    return xp.reshape(dense, (row.shape[0], -1))[:, :length]


def to_guess(ctx: Context, problem: Problem, frame: Frame, warm: Warm, use: Array) -> Guess:
    xp, (z, dual, basis) = ctx.xp, warm
    known = (basis[:, :, 0] >= 0) & (basis[:, :, 0] < row_count(ctx, problem))
    row = xp.where(known, basis[:, :, 0], -1)
    multiplier = dual[ctx.arange(row.shape[0])[:, None], xp.where(known, row, 0)]
    multiplier = merge_cuts(ctx, row, multiplier * reciprocal(xp, _row_gain(ctx, frame, row)))
    # Merging counted a paired row twice.
    copies = xp.sum(ctx.as_real(row[:, :, None] == row[:, None, :]), axis=2)
    x = matvec(frame.inverse, z - frame.origin) * (1 / frame.unit)[:, None]
    use = use & xp.all(xp.isfinite(x), axis=1) & xp.any(known, axis=1)
    angle = xp.where(known, ctx.as_real(basis[:, :, 1]), 0.0)
    return Guess(use, to_point(ctx, x), row, angle, multiplier / copies)


def to_caller(
    ctx: Context, problem: Problem, frame: Frame, answer: Answer
) -> tuple[Array, Array, Array]:
    """z, the dense multipliers and the basis of an answer."""
    xp, n, proof = ctx.xp, ctx.kind.n, answer.proof
    z = frame.origin + matvec(frame.transform, from_point(ctx, answer.point)) * frame.unit[:, None]
    rows = row_count(ctx, problem)
    if rows > ctx.kind.m + ctx.kind.l:
        fixed = ctx.as_data(ctx.in_field(problem.centre[:, -n:]))
        z = xp.where(problem.radius[:, -n:] == 0, fixed, z)
    dual = _scatter(ctx, proof.row, proof.multiplier * _row_gain(ctx, frame, proof.row), rows)
    angle = ctx.as_integer(answer.angle) % ctx.kind.p
    return z, dual, xp.stack([answer.row, angle], axis=2)
