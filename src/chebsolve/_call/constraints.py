"""Read the `constraints` argument into a flat dictionary of arrays.

The keys are names such as "constraints[0].ub", as `Operands` uses them. `inputs.py` can then
convert and broadcast these arrays together with all the others.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._constraints import LinearConstraint, NormConstraint
from .._core.arrays import Array
from .._core.optional import loaded
from .._libraries import is_complex
from .coerce import OfAnyPrecision
from .options import check_integer

# The key of each public class in the solver's table of constraint blocks, `BLOCKS`.
_KINDS = {LinearConstraint: "linear", NormConstraint: "norm"}


def _from_scipy(x: Any) -> Any:
    """Mark an array of a SciPy constraint, so that its dtype does not set the working precision."""
    return x.view(OfAnyPrecision) if isinstance(x, np.ndarray) else x


def _as_ours(name: str, constraint: Any) -> LinearConstraint | NormConstraint:
    """Return a constraint as one of chebsolve's classes, converting it if it is SciPy's."""
    if isinstance(constraint, LinearConstraint | NormConstraint):
        return constraint
    if optimize := loaded("scipy.optimize"):
        if isinstance(constraint, optimize.LinearConstraint):
            return LinearConstraint(*map(_from_scipy, (constraint.A, constraint.lb, constraint.ub)))
        if isinstance(constraint, optimize.Bounds):
            return LinearConstraint(None, *map(_from_scipy, (constraint.lb, constraint.ub)))
    raise TypeError(
        f"{name} must be a LinearConstraint, a NormConstraint, or SciPy's LinearConstraint or "
        f"Bounds, but is {type(constraint).__name__}"
    )


def as_constraints(constraints: Any) -> list[LinearConstraint | NormConstraint]:
    """Return a list of chebsolve's constraints, given one constraint, a sequence or None."""
    if constraints is None:
        return []
    if not isinstance(constraints, Iterable) or isinstance(constraints, dict | str):
        return [_as_ours("constraints", constraints)]
    return [_as_ours(f"constraints[{k}]", x) for k, x in enumerate(constraints)]


def kind_of(constraint: LinearConstraint | NormConstraint) -> str:
    """Return the kind of a constraint, "linear" or "norm"."""
    return next(name for each, name in _KINDS.items() if isinstance(constraint, each))


def group_of(constraint: LinearConstraint | NormConstraint, number: int) -> int:
    """Return the checked group size of `constraints[number]`, or 0 if it has no groups."""
    group = getattr(constraint, "group", None)
    return 0 if group is None else check_integer(f"constraints[{number}].group", group, 1)


def check_groups(name: str, group: int, rows: int, of: str) -> None:
    """Raise `ValueError` unless the group size divides the rows of the matrix named `of`."""
    if rows % group:
        raise ValueError(
            f"{name}={group} must divide the {rows} rows of {of}, as they count {group} at a time; "
            "pad a short group with rows of 0"
        )


def arguments_of(constraints: list[LinearConstraint | NormConstraint]) -> dict[str, Any]:
    """Return the array arguments of all constraints, under names such as "constraints[0].ub".

    As in SciPy's other interfaces, None for a limit, or for one entry of it, means that there is no
    limit. None for a centre means 0. A matrix that is None, for the identity, is left out.
    """
    found = {}
    for number, constraint in enumerate(constraints):
        for field, x in vars(constraint).items():
            if field == "group":
                continue
            if field != "A":
                none = {"lb": -float("inf"), "ub": float("inf"), "centre": 0}[field]
                if isinstance(x, list | tuple):
                    x = [none if item is None else item for item in x]
                elif isinstance(x, np.ndarray) and x.dtype == object:
                    x = np.where(x == None, none, x)  # noqa: E711
                x = none if x is None else x
            if x is not None:
                found[f"constraints[{number}].{field}"] = x
    return found


def shape_constraint(
    arrays: dict[str, Array], number: int, kind: str, group: int, n: int
) -> tuple[int, dict[str, int]]:
    """Check the matrix and limits of `constraints[number]`, and add their missing axes in `arrays`.

    A matrix of shape (n,) becomes (1, n), and the `ub` of a norm bound without groups gains a last
    axis of length 1. Return the constraint's number of rows, and the length that the last axis of
    each of its vectors must have.
    """
    name, rows = f"constraints[{number}]", n
    if (A := arrays.get(f"{name}.A")) is not None:
        if A.ndim == 0 or A.shape[-1] != n:
            transposed = A.ndim >= 2 and A.shape[-2] == n
            raise ValueError(
                f"{name}.A must have shape (..., k, {n}), one column for each unknown, but has "
                f"shape {tuple(A.shape)}" + "; it looks transposed" * transposed
            )
        A = arrays[f"{name}.A"] = A[None, :] if A.ndim == 1 else A
        rows = A.shape[-2]
    for limit in (f"{name}.lb", f"{name}.ub"):
        if limit in arrays and is_complex(arrays[limit]):
            raise TypeError(f"{limit} must be real, but has dtype {arrays[limit].dtype}")
    if kind == "linear":
        return rows, {f"{name}.lb": rows, f"{name}.ub": rows}
    if group:
        check_groups(f"{name}.group", group, rows, f"{name}.A")
        return rows, {f"{name}.centre": rows, f"{name}.ub": rows // group}
    arrays[f"{name}.ub"] = arrays[f"{name}.ub"][..., None]
    return rows, {f"{name}.centre": rows, f"{name}.ub": 1}
