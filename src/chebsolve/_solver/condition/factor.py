"""Orthonormal coordinates for a batch of matrices, from products and `eigh` alone.

QR and the SVD would serve, but CuPy runs them one matrix at a time.
"""

import math
from typing import NamedTuple

from ..._core.arrays import Array, in_row_order, reciprocal, select, tall_product, vecmat
from ..._core.context import Context
from ..problem import Problem


class Factor(NamedTuple):
    """`matrix @ transform = Q`, whose columns are orthonormal or, beyond the rank, zero."""

    Q: Array
    transform: Array
    columns: Array  # the largest modulus in each column of the matrix


def rank_threshold(ctx: Context) -> float:
    """A direction counts as unseen if it moves the rows less than this, relatively."""
    return 8 * ctx.kind.eps


def adjoint_product(ctx: Context, left: Array, right: Array) -> Array:
    return ctx.in_field(ctx.conj(left).mT @ right)


def coordinates(ctx: Context, Q: Array, values: Array) -> Array:
    """The coordinates of the least-squares fit to `values`."""
    return ctx.in_field(ctx.conj(vecmat(ctx.conj(values), Q)))


def squared_lengths(ctx: Context, x: Array, axis: int) -> Array:
    return ctx.real(ctx.xp.vecdot(x, x, axis=axis))


def principal_axes(ctx: Context, matrix: Array) -> tuple[Array, Array]:
    """The squared singular values, ascending, and the right singular vectors."""
    xp = ctx.xp
    gram = adjoint_product(ctx, matrix, matrix)
    # `eigh` raises for the whole batch if one lane has overflowed.
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(gram), gram, 0.0))
    return values, ctx.as_data(vectors)


def _cosine_transform(ctx: Context) -> Array:
    """An orthogonal matrix that mixes every unknown with every other."""
    n = ctx.kind.n
    middle = ctx.as_real(ctx.arange(n)) + 0.5
    return ctx.as_data(ctx.xp.cos(middle[:, None] * middle * (math.pi / n)) * math.sqrt(2 / n))


def orthonormalise(ctx: Context, matrix: Array) -> Factor:
    """A Gram matrix resolves only half the digits of the singular values: it may take two."""
    xp, eps = ctx.xp, ctx.kind.eps
    matrix = in_row_order(xp, matrix.mT).mT
    columns = xp.max(xp.abs(matrix), axis=1)
    scaling = reciprocal(xp, columns)
    scaled = matrix * scaling[:, None, :]

    values, axes = principal_axes(ctx, scaled)
    largest = values[:, -1:]
    first = axes * reciprocal(xp, xp.sqrt(xp.abs(values) + 4 * eps * largest))[:, None, :]
    ill = values[:, 0] <= eps**0.3 * largest[:, 0]
    # Principal axes inherit the data's symmetries, and make a degenerate start. They are kept
    # only where the weak directions must not be mixed with the strong.
    first = select(xp, ill, first, first @ ctx.conj(axes).mT @ _cosine_transform(ctx))
    rough = Factor(tall_product(scaled, first), first, columns)

    def second_pass() -> Factor:
        _, axes = principal_axes(ctx, rough.Q)
        Q, transform = tall_product(rough.Q, axes), first @ axes
        length = squared_lengths(ctx, Q, -2)
        floor = rank_threshold(ctx) ** 2 * largest * squared_lengths(ctx, transform, -2)
        stretch = xp.where(length > floor, reciprocal(xp, xp.sqrt(length)), 0.0)[:, None, :]
        return Factor(Q * stretch, transform * stretch, columns)

    factor = ctx.engine.where_needed(ill, second_pass, rough)
    return factor._replace(transform=factor.transform * scaling[:, :, None])


def weighted_matrix(problem: Problem) -> Array:
    return problem.A if problem.weights is None else problem.A * problem.weights[:, :, None]


def square_factor(ctx: Context, Q: Array, matrix: Array) -> Array:
    """R with `Q @ R = matrix`. Q's weakest columns are not quite orthogonal, so refine once."""
    square = ctx.as_data(adjoint_product(ctx, Q, matrix))
    return square + ctx.as_data(adjoint_product(ctx, Q, matrix - Q @ square))


def factorise(ctx: Context, problem: Problem) -> Factor:
    return orthonormalise(ctx, weighted_matrix(problem))
