"""A function table: a polynomial between each two breaks."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

from ..._core.arrays import Array
from ..._core.optional import require
from ..._core.saved import Saveable, saved_as
from ..._libraries.settings import where_the_arrays_are
from ..space import HOST, Space
from .c_forms import Form, Table
from .c_source import c_function
from .nested import Nested
from .probes import Asked, Probes


@saved_as("piecewise fit")
@dataclass(frozen=True, eq=False)
class PiecewiseFit(Saveable):
    """What `approximate_piecewise` returns: call it to evaluate the pieces.

    A break belongs to the piece on its right, but for the last. Outside the breaks the first and
    the last polynomial go on, with no claim on their error.
    """

    breaks: Array = field(repr=False)
    """Ascending, and one more than there are pieces."""

    coefficients: Array = field(repr=False)
    """Of shape (pieces, deg + 1), lowest first, in x minus the piece's left end."""

    errors: Array = field(repr=False)
    """The largest weighted error of each piece."""

    error: Array
    """The largest of `errors`."""

    lower_bound: Array
    """No polynomials of this degree on these breaks that meet the limits have a smaller `error`."""

    success: Array
    """Whether each piece meets its limits, and is proven close to the best or is at round-off."""

    _basis: Nested = field(repr=False)  # its nodes are a piece's zeros, and then its left end
    _z: Array = field(repr=False)
    _space: Space = field(repr=False)  # of the caller
    _probes: Probes = field(repr=False)  # on the host
    _asked: Asked = field(repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """A table is no batch, so this is ()."""
        return ()

    @property
    def degree(self) -> int:
        """That of each piece."""
        return self._basis.powers[-1]

    @where_the_arrays_are
    def __call__(self, x: Any) -> Array:
        """The values at x, in its shape."""
        space, xp = self._basis.space, self._basis.space.xp
        x = space.put_real(x, "x")
        flat = xp.reshape(x, (-1,))
        piece = xp.searchsorted(self.breaks, flat, side="right") - 1
        last = self._z.shape[0] - 1
        piece = xp.where(piece < 0, 0, xp.where(piece > last, last, piece))
        basis = self._basis.with_lanes(lambda nodes, _: xp.take(nodes, piece, axis=0))
        values = basis.series(xp.take(self._z, piece, axis=0), flat[:, None])
        return xp.reshape(self._space.put(values), x.shape)

    @where_the_arrays_are
    def to_ppoly(self) -> Any:
        """The same pieces as a `scipy.interpolate.PPoly`, which also goes on outside the breaks."""
        interpolate = require("scipy.interpolate", "fast", "to_ppoly")
        coefficients = HOST.put(self.coefficients).T[::-1]
        return interpolate.PPoly(coefficients.copy(), HOST.put(self.breaks).copy())

    @where_the_arrays_are
    def to_c(self, name: str, dtype: Any = "double") -> str:
        """A self-contained C99 function of that name, in "double" or "float".

        Its comment gives the domain, and the error as measured in that arithmetic.
        """
        nodes, z, breaks = map(HOST.put, (self._basis.nodes, self._z, self.breaks))

        def values(own: slice, x: Array) -> Array:
            return dataclasses.replace(self._basis, space=HOST, nodes=nodes[own]).series(z[own], x)

        horner = Form(z, nodes if self.degree else None)
        measures = (HOST.put(self.errors), self._probes, self._asked.zeros)
        table = Table(breaks, horner, values, *measures)
        return c_function(table, self._asked, bool(self.success), name, dtype)
