"""Look at a solved call for the faults of its constraints that a status cannot name."""

from typing import Any

import array_api_compat as compat
import numpy as np

from .._core.arrays import Array, map_tree
from .._core.context import Kind
from .._core.operands import Call, ConstraintArrays
from .._libraries import is_complex
from .._solver import tolerances as tol
from .._solver.constraints import BLOCKS
from .._status import REMEDIES, Status
from .structured import StructuredMatrix

UNRESOLVED_DISC = (
    "a disc is so wide that round-off blurs its edge, and z may be well outside it; "
    "for a one-sided bound, pass constraints=LinearConstraint(A, lb, ub) instead"
)

_BLUR = {True: 1e-6, False: 1e-2}  # ten times the usual rtol, in double and in single


def _floating(kind: Kind, x: Array) -> Array:
    """x as the solver saw it. The array API does not mix integers with floats."""
    xp = compat.array_namespace(x)
    single, double = (xp.complex64, xp.complex128) if is_complex(x) else (xp.float32, xp.float64)
    return xp.astype(x, double if kind.double else single, copy=False)


def faults_of(name: str, kind: str, arrays: ConstraintArrays) -> list[str]:
    """What is wrong in the numbers of one of `constraints`, in any problem."""
    xp = compat.array_namespace(*(x for x in arrays if x is not None))
    data = {"A": arrays.A, "centre": arrays.centre}
    found = {f"{part} has NaN or inf": ~xp.isfinite(x) for part, x in data.items() if x is not None}
    found |= BLOCKS[kind].faults(xp, arrays)
    return [f"in {name}, {words}" for words, where in found.items() if xp.any(where)]


@np.errstate(all="ignore")
def remedies_for(call: Call) -> dict[Status, str]:
    """The usual ones, with the faults of `constraints`."""
    constraints = map_tree(lambda x: _floating(call.kind, x), call.operands.constraints)
    each = zip(call.kind.constraints, constraints, strict=True)
    faults = [
        fault
        for number, ((kind, _), arrays) in enumerate(each)
        for fault in faults_of(f"constraints[{number}]", kind, arrays)
    ]
    remedies = REMEDIES | ({Status.INVALID_INPUT: "; ".join(faults)} if faults else {})
    return remedies if call.kind.rescue else remedies | {Status.INACCURATE: "pass rescue=True"}


@np.errstate(all="ignore")
def has_unresolved_disc(call: Call, z: Array, centres: set[str], B: Any) -> bool:
    """Whether z is at the edge of a disc, and round-off blurs that edge on the scale of z.

    Only discs whose `centres` the caller gave can be so. B is the caller's own.
    """
    kind, data, xp = call.kind, call.operands, compat.array_namespace(z)
    for name, rows, centre, radius in (("g", data.B, data.g, data.c), ("h", None, data.h, data.d)):
        if name not in centres or centre is None or radius is None:
            continue
        centre, radius = _floating(kind, centre), _floating(kind, radius)
        size = xp.abs(centre)
        # The edge of such a disc passes near 0, as that of few others does.
        wide = (radius > 0) & (xp.abs(size - radius) < 0.5 * radius)
        if not xp.any(wide):
            continue
        values, reach = z, xp.max(xp.abs(z), axis=-1, keepdims=True)
        if rows is not None and isinstance(B, StructuredMatrix):
            values = (B @ z[..., None])[..., 0]
        elif rows is not None:
            rows = _floating(kind, rows)
            dtype = xp.result_type(z.dtype, rows.dtype)
            values = (xp.astype(rows, dtype) @ xp.astype(z, dtype)[..., None])[..., 0]
            reach = reach * xp.max(xp.abs(rows), axis=-1)
        blur = tol.CONSTRAINT_ROUNDINGS * kind.eps * size
        at_edge = radius - xp.abs(values - centre) < blur
        if xp.any(wide & at_edge & (blur > _BLUR[kind.double] * reach) & (reach > 0)):
            return True
    return False
