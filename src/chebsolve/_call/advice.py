"""Diagnose problems with the constraints of a solved call that a status alone cannot describe.

`solve` and the command line put these findings in their warnings. They never change a result.
"""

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

# The round-off at a disc's edge, relative to the size of z, above which a warning is due. It is ten
# times the default rtol, in double precision (True) and in single (False).
_BLUR = {True: 1e-6, False: 1e-2}


def _floating(kind: Kind, x: Array) -> Array:
    """Cast x to the solver's precision, as the array API does not mix integers with floats."""
    xp = compat.array_namespace(x)
    single, double = (xp.complex64, xp.complex128) if is_complex(x) else (xp.float32, xp.float64)
    return xp.astype(x, double if kind.double else single, copy=False)


def faults_of(name: str, kind: str, arrays: ConstraintArrays) -> list[str]:
    """Describe each kind of invalid number that one of `constraints` has in any problem.

    `name` is the constraint's name in the messages, and `kind` is "linear" or "norm".
    """
    xp = compat.array_namespace(*(x for x in arrays if x is not None))
    data = {"A": arrays.A, "centre": arrays.centre}
    found = {f"{part} has NaN or inf": ~xp.isfinite(x) for part, x in data.items() if x is not None}
    found |= BLOCKS[kind].faults(xp, arrays)
    return [f"in {name}, {words}" for words, where in found.items() if xp.any(where)]


@np.errstate(all="ignore")
def remedies_for(call: Call) -> dict[Status, str]:
    """Return the advice for each failing status, adapted to this call.

    The advice for INVALID_INPUT names any invalid entries of `constraints`, and that for INACCURATE
    suggests the rescue if it was turned off.
    """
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
    """Return whether z lies at the edge of a disc that is too wide for the working precision.

    This happens when a one-sided bound is written as a huge disc with a distant centre. The
    round-off of the constraint is proportional to the modulus of the centre, and may then be large
    compared with z, which has shape (..., n).

    Only a disc whose centre the caller gave can be affected; `centres` names those, among "g" and
    "h". `B` is the caller's own argument, which is needed if it is a structured matrix.
    """
    kind, data, xp = call.kind, call.operands, compat.array_namespace(z)
    for name, rows, centre, radius in (("g", data.B, data.g, data.c), ("h", None, data.h, data.d)):
        if name not in centres or centre is None or radius is None:
            continue
        centre, radius = _floating(kind, centre), _floating(kind, radius)
        size = xp.abs(centre)
        # The edge of such a disc passes near 0. Few other discs do, so this test comes first.
        wide = (radius > 0) & (xp.abs(size - radius) < 0.5 * radius)
        if not xp.any(wide):
            continue
        # Evaluate the constrained values, and their typical size `reach`.
        values, reach = z, xp.max(xp.abs(z), axis=-1, keepdims=True)
        if rows is not None and isinstance(B, StructuredMatrix):
            values = (B @ z[..., None])[..., 0]
        elif rows is not None:
            rows = _floating(kind, rows)
            dtype = xp.result_type(z.dtype, rows.dtype)
            values = (xp.astype(rows, dtype) @ xp.astype(z, dtype)[..., None])[..., 0]
            reach = reach * xp.max(xp.abs(rows), axis=-1)
        # Compare that size with the violation that the certificate excuses as round-off.
        blur = tol.CONSTRAINT_ROUNDINGS * kind.eps * size
        at_edge = radius - xp.abs(values - centre) < blur
        if xp.any(wide & at_edge & (blur > _BLUR[kind.double] * reach) & (reach > 0)):
            return True
    return False
