"""Bases for a set of powers. With no weights, Arnoldi's process makes an orthogonal one."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from ..._core.arrays import Array, at_least, reciprocal
from ..._core.powers import power_of_two
from ..._core.saved import saved_as
from ..._libraries import is_complex
from ..space import Space
from .newton_form import NewtonForm, on_leja_points, power_of

_BLOCK = 16
_PART_ENTRIES = 2**20  # of the basis that is evaluated at a time
_SERIES_ENTRIES = 64  # a lone series is summed on so few points at a time that they stay in cache


class _Stack:
    """Rows that are added one at a time, held in blocks so that few are copied again."""

    def __init__(self, space: Space, first: Array) -> None:
        self._space, self._blocks, self.last = space, [first], first

    def append(self, row: Array) -> None:
        self.last = row
        if self._blocks[-1].shape[-2] < _BLOCK:
            row = self._space.concat([self._blocks.pop(), row], -2)
        self._blocks.append(row)

    def mixed(self, shares: Array) -> Array:
        """`shares @ rows`."""
        ends = accumulate(x.shape[-2] for x in self._blocks)
        each = zip(ends, self._blocks, strict=True)
        return sum(self._space.matmul(shares[..., k - x.shape[-2] : k], x) for k, x in each)

    def overlaps(self, row: Array) -> Array:
        xp = self._space.xp
        conjugate = xp.conj if is_complex(row) else lambda x: x
        return conjugate(self._space.concat([conjugate(row) @ x.mT for x in self._blocks], -1))


@saved_as("recurrence")
@dataclass(frozen=True)
class Recurrence:
    """q[k + 1] = (t * q[k] - q[: k + 1] @ overlaps[k]) * gains[k], for t = (x - centre) * zoom.

    On real points only the last two overlaps are not 0, and only they are kept.
    """

    space: Space
    centre: Array
    zoom: Array
    overlaps: list[Array]
    gains: list[Array]

    @property
    def is_short(self) -> bool:
        return not self.overlaps or self.overlaps[-1].shape[-1] <= 2

    def members(self, one: Array, times_t: Callable[[Array], Array]) -> Iterator[Array]:
        """The basis, in any form in which polynomials can be multiplied by t."""
        yield one
        if self.is_short:
            before, last = one, one
            for overlap, gain in zip(self.overlaps, self.gains, strict=True):
                new = times_t(last) - overlap[..., -1] * last
                if overlap.shape[-1] > 1:
                    new -= overlap[..., 0] * before
                before, last = last, new * gain
                yield last
            return
        members = _Stack(self.space, one[..., None, :])
        for overlap, gain in zip(self.overlaps, self.gains, strict=True):
            new = (times_t(members.last[..., 0, :]) - members.mixed(overlap)[..., 0, :]) * gain
            members.append(new[..., None, :])
            yield new

    def run(self, one: Array, times_t: Callable[[Array], Array]) -> Array:
        """One member a row."""
        return self.space.concat([x[..., None, :] for x in self.members(one, times_t)], -2)

    def series(self, z: Array, x: Array) -> Array:
        """One polynomial's values, with no matrix held."""
        t, total = (x - self.centre) * self.zoom, 0
        for k, member in enumerate(self.members(self.space.xp.ones_like(t), lambda q: t * q)):
            total += z[..., k, None] * member
        return total

    def values(self, x: Array) -> Array:
        t = (x - self.centre) * self.zoom
        return self.run(self.space.xp.ones_like(t), lambda q: t * q)

    def slopes(self, x: Array) -> Array:
        """The recurrence runs on the values and the slopes together, laid end to end."""
        xp, t, count = self.space.xp, (x - self.centre) * self.zoom, x.shape[-1]

        def times_t(q: Array) -> Array:
            values, slopes = q[..., :count], q[..., count:]
            return xp.concat([t * values, t * slopes + self.zoom * values], axis=-1)

        return self.run(xp.concat([xp.ones_like(t), xp.zeros_like(t)], axis=-1), times_t)[
            ..., count:
        ]

    def monomials(self, about: Array = None) -> Array:
        """One member a row, in powers of x; or in the nested form with the nodes `about`."""
        xp = self.space.xp
        count, shift = (len(self.gains) + 1, 0) if about is None else (about.shape[-1], about)
        shift = shift - self.centre
        one = self.space.put(np.eye(1, count)[0]) + xp.zeros_like(shift)

        def times_t(q: Array) -> Array:
            return (xp.roll(q, 1, axis=-1) + shift * q) * self.zoom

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
    members = _Stack(space, (root + xp.zeros_like(t))[..., None, :])
    overlaps, gains, t, before = [], [], t[..., None, :], None
    for k in range(degree):
        new, last = t * members.last, members.last
        if is_complex(t):
            overlap = in_field(members.overlaps(new))
            new = new - members.mixed(overlap)
        else:
            recent = last if before is None else xp.concat([before, last], axis=-2)
            overlap = new @ recent.mT
            new, before = new - overlap @ recent, last
        # A second pass removes what round-off left of the first.
        rest = in_field(members.overlaps(new))
        new, overlap = new - members.mixed(rest), overlap + rest[..., -overlap.shape[-1] :]
        size = xp.linalg.vector_norm(new, axis=-1)
        # Once there are as many members as distinct points, the rest are 0. Weights have no say.
        distinct = size > 64 * space.eps if even is None else even.gains[k] > 0
        gain = xp.where(distinct, reciprocal(xp, size), 0.0)
        members.append(new * gain[..., None])
        overlaps.append(overlap)
        gains.append(gain)
    return Recurrence(space, centre, zoom, overlaps, gains)


@saved_as("basis")
@dataclass(frozen=True)
class Basis:
    """For evenly spaced powers, u**first times polynomials in u**spacing, where u = x / scale.

    For any others, the powers of u themselves; `recurrence` is then None.
    """

    space: Space
    powers: list[int]
    scale: Array
    recurrence: Recurrence | NewtonForm | None

    @property
    def spacing(self) -> int:
        return self.powers[min(1, len(self.powers) - 1)] - self.powers[0]

    @property
    def data_error(self) -> float:
        """The rounding errors in a value: a recurrence loses a little at each step."""
        return 1 + len(self.powers) / 4

    def split(self, x: Array) -> tuple[Array, Array]:
        """The common factor, and the variable of the recurrence."""
        first, u = self.powers[0], x / self.scale
        spaced = self.spacing > 1 and not isinstance(self.recurrence, NewtonForm)
        return u**first if first else self.space.xp.ones_like(u), u**self.spacing if spaced else u

    def values(self, x: Array) -> Array:
        """One row a point."""
        if self.recurrence is None:
            u = x / self.scale
            return self.space.xp.stack([power_of(u, k) for k in self.powers], axis=-1)
        factor, variable = self.split(x)
        return self.recurrence.values(variable).mT * factor[..., None]

    def slopes(self, x: Array) -> Array:
        """Likewise. One that vanishes at 0 for all these powers is exactly 0 there."""
        u, per_x, first = x / self.scale, 1 / self.scale[..., None], self.powers[0]
        if self.recurrence is None:
            return (
                self.space.xp.stack([k * power_of(u, k - 1) for k in self.powers], axis=-1) * per_x
            )
        factor, variable = self.split(x)
        if isinstance(self.recurrence, Recurrence) and self.spacing > 1:
            factor = factor * (self.spacing * u ** (self.spacing - 1))
        slopes = self.recurrence.slopes(variable).mT * factor[..., None]
        if first:
            outer = first * power_of(u, first - 1)
            slopes = slopes + self.recurrence.values(variable).mT * outer[..., None]
        return slopes * per_x

    def holds_a_matrix(self, z: Array) -> bool:
        """Whether `series` does, which a batch repays."""
        short = isinstance(self.recurrence, Recurrence) and self.recurrence.is_short
        return z.ndim > 1 or not short

    def series(self, z: Array, x: Array) -> Array:
        """The values of the polynomials with these coefficients."""
        space, count = self.space, x.shape[-1]
        each = z.shape[-1] * math.prod(x.shape[:-1]) if self.holds_a_matrix(z) else _SERIES_ENTRIES
        step = max(space.block_size(_PART_ENTRIES) // (each or 1), 1)
        if count > step and not space.compiles:
            parts = [x[..., k : min(k + step, count)] for k in range(0, count, step)]
            return space.xp.concat([self.series(z, part) for part in parts], axis=-1)
        if self.holds_a_matrix(z):
            return self.space.product(self.values(x), z)
        assert isinstance(self.recurrence, Recurrence)
        factor, variable = self.split(x)
        return self.recurrence.series(z, variable) * factor

    def series_with_terms(self, z: Array, x: Array) -> tuple[Array, Array]:
        """With the moduli that each is summed from."""
        space, rows = self.space, self.values(x)
        return space.product(rows, z), space.product(space.xp.abs(rows), space.xp.abs(z))

    def chebyshev(self, low: Array, high: Array) -> Array:
        """One member a column: its coefficients of T0, T1, ... between those ends."""
        space, count = self.space, self.powers[-1] + 1
        shares = (2 * np.arange(count) + 1) / (2 * count)
        transform = np.cos(np.pi * np.arange(count)[:, None] * shares) * (2 / count)
        transform[0] /= 2
        x = (low + high) / 2 + (high - low) / 2 * space.put(np.cos(np.pi * shares))
        return space.matmul(space.put(transform), self.values(x))

    def monomials(self, z: Array) -> Array:
        """The coefficients of all powers up to the highest."""
        space = self.space
        if self.recurrence is not None:
            z = space.product(self.recurrence.monomials().mT, z)
        if self.powers == list(range(len(self.powers))):
            return z
        z = z / self.scale ** space.put(self.powers)
        return z @ space.xp.astype(space.put(np.eye(self.powers[-1] + 1)[self.powers]), z.dtype)

    def with_lanes(self, pick: Callable[[Array, int], Array]) -> "Basis":
        """`pick` indexes the batch axes of an array with so many axes of its own."""
        new = self.recurrence

        def each(arrays: list[Array], axes: int) -> list[Array]:
            return [pick(x, axes) for x in arrays]

        if isinstance(new, NewtonForm):
            new = dataclasses.replace(new, nodes=each(new.nodes, 1), gains=each(new.gains, 1))
        elif new is not None:
            centre, zoom = each([new.centre, new.zoom], 1)
            new = Recurrence(new.space, centre, zoom, each(new.overlaps, 2), each(new.gains, 1))
        return dataclasses.replace(self, scale=pick(self.scale, 1), recurrence=new)


def basis_on(space: Space, x: Array, weights: Array | None, powers: list[int], real: bool) -> Basis:
    xp, degree = space.xp, len(powers) - 1
    kept = space.put(np.ones(x.shape[-1]))
    kept = kept if weights is None else kept * space.put(weights > 0)
    # Complex nodes would give complex coefficients.
    by_nodes = weights is not None and not (real and is_complex(x))
    scale = space.put([1.0])
    if powers[-1] > degree:
        largest = xp.max(xp.abs(x) * kept, axis=-1, keepdims=True)
        scale = xp.where(largest > 0, largest, 1.0)
        if by_nodes:  # dividing by it must keep the distances between near points
            scale = power_of_two(xp, xp.round(xp.log2(scale)), space.home.device)
    basis = Basis(space, powers, scale, None)
    if len(set(np.diff(powers))) > 1:
        return basis
    factor, variable = basis.split(x)
    size = kept * xp.abs(factor)
    if by_nodes:
        form = on_leja_points(space, x / scale, size * weights, degree, basis.spacing)
        return dataclasses.replace(basis, recurrence=form)
    recurrence = _arnoldi(space, variable, space.put(size > 0), degree, real)
    if weights is not None or powers[0]:
        size = size if weights is None else size * weights
        recurrence = _arnoldi(space, variable, size, degree, real, recurrence)
    return dataclasses.replace(basis, recurrence=recurrence)
