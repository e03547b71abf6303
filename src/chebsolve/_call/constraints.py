"""Read the `constraints` argument into a flat dictionary of arrays.

The keys are names such as "constraints[0].ub", as `Operands` uses them. `inputs.py` can then
convert and broadcast these arrays together with all the others.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._constraints import LinearConstraint, NormConstraint
from .._core.arrays import Array
from .._core.optional import module_if_loaded
from .._libraries import is_complex
from .coerce import OfAnyPrecision
from .options import check_integer

# The key of each public class in the solver's table of constraint blocks, `BLOCK_TYPES`.
_BLOCK_KINDS = {LinearConstraint: "linear", NormConstraint: "norm"}


def _mark_any_precision(x: Any) -> Any:
    """Mark an array of a SciPy constraint, so that its dtype does not set the working precision."""
    return x.view(OfAnyPrecision) if isinstance(x, np.ndarray) else x


def _as_constraint(name: str, constraint: Any) -> LinearConstraint | NormConstraint:
    """Return a constraint as one of chebsolve's classes, converting it if it is SciPy's."""
    if isinstance(constraint, LinearConstraint | NormConstraint):
        return constraint
    if optimize := module_if_loaded("scipy.optimize"):
        if isinstance(constraint, optimize.LinearConstraint):
            arrays = (constraint.A, constraint.lb, constraint.ub)
            return LinearConstraint(*map(_mark_any_precision, arrays))
        if isinstance(constraint, optimize.Bounds):
            return LinearConstraint(None, *map(_mark_any_precision, (constraint.lb, constraint.ub)))
    raise TypeError(
        f"{name} must be a LinearConstraint, a NormConstraint, or SciPy's LinearConstraint or "
        f"Bounds, but is of type {type(constraint).__name__}."
    )


def as_constraints(constraints: Any) -> list[LinearConstraint | NormConstraint]:
    """Return a list of chebsolve's constraints, given one constraint, a sequence or None."""
    if constraints is None:
        return []
    if not isinstance(constraints, Iterable) or isinstance(constraints, dict | str):
        return [_as_constraint("constraints", constraints)]
    return [_as_constraint(f"constraints[{k}]", x) for k, x in enumerate(constraints)]


def block_kind_of(constraint: LinearConstraint | NormConstraint) -> str:
    """Return the kind of a constraint, "linear" or "norm"."""
    return next(name for cls, name in _BLOCK_KINDS.items() if isinstance(constraint, cls))


def group_size_of(constraint: LinearConstraint | NormConstraint, index: int) -> int:
    """Return the checked group size of `constraints[index]`, or 0 if it has no groups."""
    group = getattr(constraint, "group", None)
    return 0 if group is None else check_integer(f"constraints[{index}].group", group, 1)


def check_groups(name: str, group: int, rows: int, matrix_name: str) -> None:
    """Raise `ValueError` unless the group size divides the matrix's number of rows."""
    if rows % group:
        raise ValueError(
            f"{name}={group} must divide the {rows} rows of {matrix_name}, since they are taken "
            f"{group} at a time. Pad a short group with rows of zeros."
        )


def constraint_arguments(constraints: list[LinearConstraint | NormConstraint]) -> dict[str, Any]:
    """Return the array arguments of all constraints, under names such as "constraints[0].ub".

    As in SciPy's other interfaces, None for a limit, or for one entry of it, means that there is no
    limit. None for a centre means 0. A matrix that is None, for the identity, is left out.
    """
    arguments = {}
    for index, constraint in enumerate(constraints):
        for field, x in vars(constraint).items():
            if field == "group":
                continue
            if field != "A":
                default = {"lb": -float("inf"), "ub": float("inf"), "centre": 0}[field]
                if isinstance(x, list | tuple):
                    x = [default if item is None else item for item in x]
                elif isinstance(x, np.ndarray) and x.dtype == object:
                    x = np.where(x == None, default, x)  # noqa: E711
                x = default if x is None else x
            if x is not None:
                arguments[f"constraints[{index}].{field}"] = x
    return arguments


def check_constraint_shapes(
    arrays: dict[str, Array], index: int, block_kind: str, group: int, n: int
) -> tuple[int, dict[str, int]]:
    """Check the matrix and limits of `constraints[index]`, and add their missing axes in `arrays`.

    A matrix of shape (n,) becomes (1, n), and the `ub` of a norm bound without groups gains a last
    axis of length 1. Return the constraint's number of rows, and the length that the last axis of
    each of its vectors must have.
    """
    name, rows = f"constraints[{index}]", n
    if (A := arrays.get(f"{name}.A")) is not None:
        if A.ndim == 0 or A.shape[-1] != n:
            hint = " It looks transposed." if A.ndim >= 2 and A.shape[-2] == n else ""
            raise ValueError(
                f"{name}.A must have shape (..., k, {n}), one column for each unknown, but has "
                f"shape {tuple(A.shape)}.{hint}"
            )
        A = arrays[f"{name}.A"] = A[None, :] if A.ndim == 1 else A
        rows = A.shape[-2]
    for limit_name in (f"{name}.lb", f"{name}.ub"):
        if limit_name in arrays and is_complex(arrays[limit_name]):
            raise TypeError(f"{limit_name} must be real, but has dtype {arrays[limit_name].dtype}.")
    if block_kind == "linear":
        return rows, {f"{name}.lb": rows, f"{name}.ub": rows}
    if group:
        check_groups(f"{name}.group", group, rows, f"{name}.A")
        return rows, {f"{name}.centre": rows, f"{name}.ub": rows // group}
    arrays[f"{name}.ub"] = arrays[f"{name}.ub"][..., None]
    return rows, {f"{name}.centre": rows, f"{name}.ub": 1}
