"""Orthonormalise the columns of a batch of matrices, with only matrix products and `eigh`.

QR or the SVD would serve, but CuPy runs those one matrix at a time. Preconditioning builds its axes
from these factors, and the certificate uses one to remove a dual residual. If the unknowns are real
and the data complex, inner products are the real parts of the complex ones.
"""

import math
from functools import partial
from typing import NamedTuple

from ..._core.arrays import Array, as_contiguous, matvec, reciprocal, select, tall_product, vecmat
from ..._core.context import Context
from .. import tolerances as tol

_PROJECTIONS = 4
"""How often Gram-Schmidt projects a column. Each projection leaves only the round-off of the one
before, which a heavy row magnifies twice.
"""


class Factor(NamedTuple):
    """A factorisation `matrix @ transform = Q`.

    Attributes:
        Q: (lanes, rows, n). Its columns are orthonormal up to the rank, and 0 beyond it.
        transform: (lanes, n, n). Its columns beyond the rank are 0 too.
    """

    Q: Array
    transform: Array


def adjoint_product(ctx: Context, left: Array, right: Array) -> Array:
    """Return `left^H right` in each lane, or its real part if the unknowns are real."""
    return ctx.project_to_z_field(ctx.conj(left).mT @ right)


def coordinates_in(ctx: Context, Q: Array, values: Array) -> Array:
    """Return `Q^H values`, the coordinates (lanes, n) of the least-squares fit to `values`."""
    return ctx.as_data(ctx.project_to_z_field(ctx.conj(vecmat(ctx.conj(values), Q))))


def squared_lengths(ctx: Context, x: Array, axis: int) -> Array:
    """Return the squared 2-norms of x along an axis, as real numbers."""
    return ctx.real(ctx.xp.vecdot(x, x, axis=axis))


def nonzero_columns(ctx: Context, factor: Factor) -> Array:
    """Mark the columns of the factor that are within the rank, as (lanes, n)."""
    return ctx.xp.any(factor.transform != 0, axis=1)


def rank_of(ctx: Context, factor: Factor) -> Array:
    """Return the numerical rank of the factored matrix, as (lanes,)."""
    return ctx.xp.sum(ctx.as_integer(nonzero_columns(ctx, factor)), axis=1)


def principal_axes(ctx: Context, matrix: Array, is_nonzero: Array = None) -> tuple[Array, Array]:
    """Return the squared singular values in ascending order, and the right singular vectors.

    Their shapes are (lanes, n) and (lanes, n, n). If `is_nonzero` marks only some columns, those
    must be no longer than 1, and the others must be 0. Each of the others gets a zero vector.
    """
    xp, n = ctx.xp, ctx.kind.n
    gram = adjoint_product(ctx, matrix, matrix)
    if is_nonzero is not None:
        # An eigenvalue of -1, below all the others, keeps the dropped columns from mixing in.
        gram = gram - ctx.eye(n) * ctx.as_real(~is_nonzero)[:, None, :]
    # `eigh` raises for the whole batch if one lane has overflowed.
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(gram), gram, 0.0))
    if is_nonzero is not None:
        vectors = vectors * ctx.as_real(values > -0.5)[:, None, :]
    return values, ctx.as_data(vectors)


def _whitening(ctx: Context, values: Array, vectors: Array) -> Array:
    """Return the transform that takes a Gram matrix with these eigenpairs to the identity.

    The eigenvalues are raised by their round-off, so that a singular matrix gives a finite result.
    """
    xp = ctx.xp
    floor = tol.GRAM_ROUNDINGS * ctx.kind.eps * values[:, -1:]
    return vectors * reciprocal(xp, xp.sqrt(xp.abs(values) + floor))[:, None, :]


def _cosine_transform(ctx: Context) -> Array:
    """Return the orthogonal DCT-IV matrix, (n, n), which mixes every unknown with every other."""
    n = ctx.kind.n
    midpoints = ctx.as_real(ctx.arange(n)) + 0.5
    angles = midpoints[:, None] * midpoints * (math.pi / n)
    return ctx.as_data(ctx.xp.cos(angles) * math.sqrt(2 / n))


def _factor_by_gram(ctx: Context, matrix: Array) -> Factor:
    """Orthonormalise a matrix by the eigenvectors of its Gram matrix.

    A Gram matrix resolves only half the digits of the singular values. So an ill-conditioned lane
    takes a second pass, which also decides its rank.
    """
    xp, eps = ctx.xp, ctx.kind.eps
    matrix = as_contiguous(xp, matrix.mT).mT
    # Equilibrate the columns.
    scaling = reciprocal(xp, xp.max(xp.abs(matrix), axis=1))
    scaled = matrix * scaling[:, None, :]

    values, vectors = principal_axes(ctx, scaled)
    largest = values[:, -1:]
    first_transform = _whitening(ctx, values, vectors)
    ill_conditioned = values[:, 0] <= tol.min_eigenvalue_ratio(eps) * largest[:, 0]
    # The principal axes inherit the data's symmetries, which would make a method's start
    # degenerate. So they are rotated, except where the weak directions must not be mixed with the
    # strong.
    rotated = first_transform @ ctx.conj(vectors).mT @ _cosine_transform(ctx)
    first_transform = select(xp, ill_conditioned, first_transform, rotated)
    del rotated
    first_factor = Factor(tall_product(scaled, first_transform), first_transform)
    del matrix, scaled

    def reorthonormalise() -> Factor:
        """Orthonormalise again, and drop the directions that move the rows only by round-off."""
        _, vectors = principal_axes(ctx, first_factor.Q)
        Q = tall_product(first_factor.Q, vectors)
        transform = first_transform @ vectors
        squared_norms = squared_lengths(ctx, Q, -2)
        floor = (tol.RANK_ROUNDINGS * eps) ** 2 * largest * squared_lengths(ctx, transform, -2)
        inverse_norm = xp.where(squared_norms > floor, reciprocal(xp, xp.sqrt(squared_norms)), 0.0)
        inverse_norm = inverse_norm[:, None, :]
        return Factor(Q * inverse_norm, transform * inverse_norm)

    factor = ctx.engine.where_needed(ill_conditioned, reorthonormalise, first_factor)
    return factor._replace(transform=factor.transform * scaling[:, :, None])


def _row_sizes(ctx: Context, matrix: Array, is_used: Array) -> Array:
    """Return each row's largest entry once the columns are equilibrated, as (lanes, rows).

    Each column is divided by its geometric mean over the `is_used` rows, which no one row can
    dominate. The other rows get a size of 0.
    """
    xp, size = ctx.xp, ctx.xp.abs(matrix)
    is_counted = (size > 0) & is_used[:, :, None]
    count = xp.sum(ctx.as_real(is_counted), axis=1, keepdims=True)
    logs = xp.sum(xp.log(xp.where(is_counted, size, 1.0)), axis=1, keepdims=True)
    return xp.max(xp.where(is_counted, size, 0.0) * xp.exp(-logs * reciprocal(xp, count)), axis=2)


class _GramSchmidtState(NamedTuple):
    """The state of the Gram-Schmidt process.

    Attributes:
        factor: The factor so far.
        is_pending: (lanes, n). The columns that are not yet orthonormal.
    """

    factor: Factor
    is_pending: Array


def _factor_by_gram_schmidt(ctx: Context, factor: Factor) -> Factor:
    """Orthonormalise the columns of `factor.Q` by Gram-Schmidt, taking the largest first.

    This is slow. But it never mixes a lightly weighted direction with a heavily weighted one, whose
    round-off would swamp it.
    """
    xp, columns = ctx.xp, ctx.arange(ctx.kind.n)

    def process_largest_column(state: _GramSchmidtState) -> _GramSchmidtState:
        (Q, transform), is_pending = state
        # Choose the pending column with the largest entry.
        sizes = xp.where(is_pending, xp.max(xp.abs(Q), axis=1), 0.0)
        is_pivot = (columns == xp.argmax(sizes, axis=1)[:, None]) & is_pending
        selector = ctx.as_data(ctx.as_real(is_pivot) * reciprocal(xp, sizes))

        def project(column: tuple[Array, Array]) -> tuple[Array, Array]:
            coefficients = coordinates_in(ctx, Q, column[0]) * ctx.as_real(~is_pending)
            return column[0] - matvec(Q, coefficients), column[1] - matvec(transform, coefficients)

        # Make it orthogonal to the finished columns, and normalise it.
        q, t = ctx.engine.repeat(
            _PROJECTIONS, project, (matvec(Q, selector), matvec(transform, selector))
        )
        inverse_max = reciprocal(xp, xp.max(xp.abs(q), axis=1, keepdims=True))
        length = xp.sqrt(squared_lengths(ctx, q * inverse_max, -1))
        inverse_norm = inverse_max * reciprocal(xp, length)[:, None]
        q = (q * inverse_norm)[:, :, None]
        t = (t * inverse_norm)[:, :, None]
        is_pending = is_pending & ~is_pivot
        # Remove its component from the columns that are still pending.
        coefficients = ctx.as_data(adjoint_product(ctx, q, Q)) * ctx.as_real(is_pending)[:, None, :]
        Q, transform = Q - q * coefficients, transform - t * coefficients
        is_pivot = is_pivot[:, None, :]
        return _GramSchmidtState(
            Factor(xp.where(is_pivot, q, Q), xp.where(is_pivot, t, transform)), is_pending
        )

    start = _GramSchmidtState(factor, nonzero_columns(ctx, factor))
    return ctx.engine.repeat(ctx.kind.n, process_largest_column, start).factor


def orthonormalise(ctx: Context, matrix: Array, weights: Array = None) -> Factor:
    """Return the factor of `diag(weights) @ matrix`.

    `matrix` has shape (lanes, rows, n), and `weights` (lanes, rows). Weights other than 0 do not
    change the rank, however uneven they are. That is not checked if `ProblemKind.assume_regular`
    is set.
    """
    xp, n = ctx.xp, ctx.kind.n
    weighted = matrix if weights is None else matrix * weights[:, :, None]
    if ctx.kind.assume_regular:
        return _factor_by_gram(ctx, weighted)
    row_weights = ctx.full(weighted.shape[:2], 1)
    row_weights = row_weights if weights is None else row_weights * weights

    def equilibrated_rows() -> Array:
        return matrix * reciprocal(xp, _row_sizes(ctx, matrix, row_weights > 0))[:, :, None]

    # If a direction is lost, decide the rank again with the rows equilibrated.
    factor, equilibrated_factor = ctx.engine.call_with_retry(
        partial(_factor_by_gram, ctx), weighted, lambda x: rank_of(ctx, x) < n, equilibrated_rows
    )

    def weighted_factor() -> Factor:
        return _factor_by_gram_schmidt(
            ctx, equilibrated_factor._replace(Q=weighted @ equilibrated_factor.transform)
        )

    # Where that finds a higher rank, orthonormalise its directions with the true weights.
    if equilibrated_factor is factor:
        return factor
    return ctx.engine.where_needed(
        rank_of(ctx, equilibrated_factor) > rank_of(ctx, factor), weighted_factor, factor
    )


def square_factor(ctx: Context, Q: Array, matrix: Array) -> Array:
    """Return R, of shape (lanes, n, n), with `Q @ R = matrix`.

    The weakest columns of Q are not quite orthogonal, so R takes one step of refinement.
    """
    square = ctx.as_data(adjoint_product(ctx, Q, matrix))
    return square + ctx.as_data(adjoint_product(ctx, Q, matrix - Q @ square))
