"""Minimax polynomials, in a basis that Arnoldi's process makes orthogonal on the points."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._call.coerce import is_complex
from ..._call.inputs import broadcast_shapes, check_flag, check_integer
from ..._call.limits import MAX_UNKNOWNS
from ..._core.arrays import Array, at_least, reciprocal
from ..._result import Result
from ..._solve import solve_quietly, warn_of_failures
from ..space import Space


@dataclass(frozen=True)
class Recurrence:
    """q[k + 1] = (t * q[k] - q[: k + 1] @ overlaps[k]) * gains[k], for t = (x - centre) * zoom."""

    space: Space
    centre: Array
    zoom: Array
    overlaps: list[Array]
    gains: list[Array]

    def run(self, one: Array, times_t: Callable[[Array], Array]) -> Array:
        """The basis, one member a row, in any form in which polynomials can be multiplied by t."""
        xp, members = self.space.xp, one[..., None, :]
        for overlap, gain in zip(self.overlaps, self.gains, strict=True):
            new = times_t(members[..., -1, :]) - (overlap @ members)[..., 0, :]
            members = xp.concat([members, (new * gain)[..., None, :]], axis=-2)
        return members

    def values(self, x: Array) -> Array:
        t = (x - self.centre) * self.zoom
        return self.run(self.space.xp.ones_like(t), lambda q: t * q)

    def monomials(self) -> Array:
        xp = self.space.xp
        one = self.space.put(np.eye(1, len(self.gains) + 1)[0]) + xp.zeros_like(self.centre)

        def times_t(q: Array) -> Array:
            return (xp.roll(q, 1, axis=-1) - self.centre * q) * self.zoom

        return self.run(one, times_t)


def _arnoldi(
    space: Space, x: Array, weights: Array, degree: int, real: bool, even: Recurrence | None = None
) -> Recurrence:
    """The basis that is orthonormal under the weights. `even` is that for weights of 0 and 1."""
    xp = space.xp

    def in_field(values: Array) -> Array:
        return xp.astype(xp.real(values), values.dtype) if real and is_complex(values) else values

    root = weights * reciprocal(xp, xp.max(weights, axis=-1, keepdims=True))
    # Beyond this the orthogonalisation would see only round-off; the solver takes the rest.
    root = xp.where(weights > 0, at_least(xp, root, space.eps**1.25), 0.0)
    root = root * reciprocal(xp, xp.linalg.vector_norm(root, axis=-1, keepdims=True))
    # Measured from the heaviest point, the centre is that point exactly if it outweighs the rest.
    heaviest = xp.argmax(root, axis=-1)[..., None] == xp.arange(
        x.shape[-1], device=space.home.device
    )
    anchor = xp.sum(xp.where(heaviest, x, 0.0), axis=-1, keepdims=True)
    centre = in_field(anchor + xp.sum(root**2 * (x - anchor), axis=-1, keepdims=True))
    t = space.put(weights > 0) * (x - centre)
    zoom = reciprocal(xp, xp.max(xp.abs(t), axis=-1, keepdims=True))
    t = t * zoom
    members = (root + xp.zeros_like(t))[..., None, :]
    overlaps, gains = [], []
    for k in range(degree):
        new, overlap = (t * members[..., -1, :])[..., None, :], 0
        for _ in range(2):  # the second pass removes what round-off left of the first
            part = in_field(xp.conj(xp.conj(new) @ members.mT))
            new, overlap = new - part @ members, overlap + part
        size = xp.linalg.vector_norm(new, axis=-1)
        # Once there are as many members as distinct points, the rest are 0. Weights have no say.
        distinct = size > 64 * space.eps if even is None else even.gains[k] > 0
        gain = xp.where(distinct, reciprocal(xp, size), 0.0)
        members = xp.concat([members, new * gain[..., None]], axis=-2)
        overlaps.append(overlap)
        gains.append(gain)
    return Recurrence(space, centre, zoom, overlaps, gains)


@dataclass(frozen=True, eq=False)
class PolynomialFit:
    """What `polyfit` returns: call it to evaluate the polynomial."""

    error: Array
    """The largest weighted error at the points."""

    result: Result
    """The underlying solve; its `z` holds the coefficients in the orthogonal basis."""

    _basis: Recurrence = field(repr=False)
    _z: Array = field(repr=False)  # in the precision of the basis
    _space: Space = field(repr=False)  # of the caller

    def __call__(self, x: Any) -> Array:
        """The values at x, with the batch shape in front of x's."""
        space, z = self._basis.space, self._z
        x = space.put(x, "x")
        values = space.product(self._basis.values(space.xp.reshape(x, (-1,))).mT, z)
        return space.xp.reshape(self._space.put(values), (*z.shape[:-1], *x.shape))

    def monomial(self) -> Array:
        """The coefficients of 1, x, x**2, ..., lowest first.

        At a high degree, or far from the origin, they lose digits that a call keeps.
        """
        space, z = self._basis.space, self._z
        coefficients = space.product(self._basis.monomials().mT, z)
        return self._space.put(coefficients if is_complex(z) else space.xp.real(coefficients))


def polyfit(
    x: Any,
    y: Any,
    deg: int,
    *,
    weights: Any = None,
    real: bool = False,
    rtol: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> PolynomialFit:
    """The polynomial of degree `deg` that minimises ``max(weights * abs(p(x) - y))``.

    Parameters
    ----------
    x, y
        Real or complex, of shape (..., m). A batch of y shares one basis.
    deg
        The degree. With `deg + 1` distinct points or fewer, the polynomial interpolates.
    weights
        Shape (..., m), at least 0. A weight of 0 drops a point.
    real
        Keep the monomial coefficients real though the data are complex.
    rtol, workers, progress
        As in `solve`.
    """
    degree, given = check_integer("deg", deg, 0, MAX_UNKNOWNS - 1), Space(x=x, y=y, weights=weights)
    with given.in_double(lasting=True) as space:
        xp, x, y = space.xp, space.put(x, "x"), space.put(y, "y")
    if x.ndim == 0 or x.shape[-1] == 0 or y.shape[-1:] != x.shape[-1:]:
        raise ValueError(
            "x and y must hold the same number of points along their last axes, but have shapes "
            f"{tuple(x.shape)} and {tuple(y.shape)}; batch axes come first"
        )
    broadcast_shapes({"x": x.shape[:-1], "y": y.shape[:-1]})
    kept = space.put(np.ones(x.shape[-1]))
    if weights is not None:
        weights = space.put_real(weights, "weights")
        if weights.shape[-1:] not in ((), x.shape[-1:]):
            raise ValueError(f"weights must have shape (..., {x.shape[-1]}), not {weights.shape}")
        broadcast_shapes({"x": x.shape[:-1], "y": y.shape[:-1], "weights": weights.shape[:-1]})
        kept = kept * space.put(weights > 0)
    with np.errstate(all="ignore"):  # a bad problem has a status to speak for it
        basis = _arnoldi(space, x, kept, degree, check_flag("real", real))
        if weights is not None:
            basis = _arnoldi(space, x, kept * weights, degree, real, basis)
        # A comes from the recurrence that a call uses, so `error` is true of the call. Dropped
        # points move to the centre, as far from the rest the basis could overflow.
        A = basis.values(xp.where(kept > 0, x, basis.centre)).mT
    result = solve_quietly(
        A, y, weights=weights, real=real, rtol=rtol, workers=workers, progress=progress
    )
    warn_of_failures(result)
    error = result.error
    if given is not space:
        miss = xp.abs(space.put(given.put(space.product(A, result.z))) - y)
        error = given.narrow(xp.max(miss if weights is None else miss * weights, axis=-1))
    return PolynomialFit(error, given.rounded(result), basis, result.z, given)
