"""Diagnose faults in the constraints of a solved call that a status alone cannot describe.

`solve` and the command line put these findings in their warnings. They never change a result.
"""

from typing import Any

import array_api_compat as compat
import numpy as np

from .._core.arrays import Array, map_tree
from .._core.context import ProblemKind
from .._core.operands import Call, ConstraintArrays
from .._libraries import is_complex
from .._solver import tolerances as tol
from .._solver.constraints import BLOCK_TYPES
from .._status import REMEDIES, Status
from .structured import StructuredMatrix

WIDE_DISC_WARNING = (
    "A disc is so wide that round-off blurs its edge, and z may be well outside it. "
    "For a one-sided bound, pass constraints=LinearConstraint(A, lb, ub) instead."
)

# The round-off at a disc's edge, relative to the size of z, above which a warning is due. It is ten
# times the default rtol, in double precision (True) and in single (False).
_MAX_EDGE_ROUND_OFF = {True: 1e-6, False: 1e-2}


def _to_working_precision(kind: ProblemKind, x: Array) -> Array:
    """Cast x to the solver's precision, as the array API does not mix integers with floats."""
    xp = compat.array_namespace(x)
    single, double = (xp.complex64, xp.complex128) if is_complex(x) else (xp.float32, xp.float64)
    return xp.astype(x, double if kind.double else single, copy=False)


def describe_invalid_entries(name: str, block_kind: str, arrays: ConstraintArrays) -> list[str]:
    """Describe each kind of invalid number that one of `constraints` has in any problem.

    `name` is the constraint's name in the messages, and `block_kind` is "linear" or "norm".
    """
    xp = compat.array_namespace(*(x for x in arrays if x is not None))
    data = {"A": arrays.A, "centre": arrays.centre}
    masks = {
        f"{field} has NaN or inf": ~xp.isfinite(x) for field, x in data.items() if x is not None
    }
    masks |= BLOCK_TYPES[block_kind].invalid_masks(xp, arrays)
    return [f"in {name}, {description}" for description, mask in masks.items() if xp.any(mask)]


@np.errstate(all="ignore")
def remedies_for(call: Call) -> dict[Status, str]:
    """Return the advice for each failing status, adapted to this call.

    The advice for INVALID_INPUT names any invalid entries of `constraints`, and that for INACCURATE
    suggests the rescue if it was turned off.
    """
    constraints = map_tree(lambda x: _to_working_precision(call.kind, x), call.operands.constraints)
    described_constraints = zip(call.kind.constraints, constraints, strict=True)
    messages = [
        message
        for number, ((block_kind, _), arrays) in enumerate(described_constraints)
        for message in describe_invalid_entries(f"constraints[{number}]", block_kind, arrays)
    ]
    remedies = REMEDIES | ({Status.INVALID_INPUT: "; ".join(messages)} if messages else {})
    return remedies if call.kind.rescue else remedies | {Status.INACCURATE: "pass rescue=True"}


@np.errstate(all="ignore")
def has_too_wide_disc(call: Call, z: Array, given_centres: set[str], B: Any) -> bool:
    """Return whether z lies at the edge of a disc that is too wide for the working precision.

    This happens when a one-sided bound is written as a huge disc with a distant centre. The
    round-off of the constraint is proportional to the modulus of the centre, and may then be large
    compared with z, which has shape (..., n).

    Only a disc whose centre the caller gave can be affected. `given_centres` says which of "g" and
    "h" were given. `B` is the caller's own argument, which is needed if it is a structured matrix.
    """
    kind, operands, xp = call.kind, call.operands, compat.array_namespace(z)
    for name, matrix, centre, radius in (
        ("g", operands.B, operands.g, operands.c),
        ("h", None, operands.h, operands.d),
    ):
        if name not in given_centres or centre is None or radius is None:
            continue
        centre, radius = _to_working_precision(kind, centre), _to_working_precision(kind, radius)
        centre_modulus = xp.abs(centre)
        # The edge of such a disc passes near 0. Few other discs do, so this test comes first.
        is_wide = (radius > 0) & (xp.abs(centre_modulus - radius) < 0.5 * radius)
        if not xp.any(is_wide):
            continue
        # Evaluate the constrained values, and their typical size `value_scale`.
        values, value_scale = z, xp.max(xp.abs(z), axis=-1, keepdims=True)
        if matrix is not None and isinstance(B, StructuredMatrix):
            values = (B @ z[..., None])[..., 0]
        elif matrix is not None:
            matrix = _to_working_precision(kind, matrix)
            dtype = xp.result_type(z.dtype, matrix.dtype)
            values = (xp.astype(matrix, dtype) @ xp.astype(z, dtype)[..., None])[..., 0]
            value_scale = value_scale * xp.max(xp.abs(matrix), axis=-1)
        # Compare that size with the violation that the certificate excuses as round-off.
        round_off = tol.CONSTRAINT_ROUNDINGS * kind.eps * centre_modulus
        at_edge = radius - xp.abs(values - centre) < round_off
        is_blurred = round_off > _MAX_EDGE_ROUND_OFF[kind.double] * value_scale
        if xp.any(is_wide & at_edge & is_blurred & (value_scale > 0)):
            return True
    return False
