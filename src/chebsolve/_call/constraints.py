"""Read the caller's `constraints` as arrays, named as `Operands` names them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._constraints import LinearConstraint, NormConstraint
from .._core.arrays import Array
from .._core.optional import loaded
from .._libraries import is_complex
from .coerce import OfAnyPrecision
from .options import check_integer

_KINDS = {LinearConstraint: "linear", NormConstraint: "norm"}


def _from_scipy(x: Any) -> Any:
    return x.view(OfAnyPrecision) if isinstance(x, np.ndarray) else x


def _as_ours(name: str, constraint: Any) -> LinearConstraint | NormConstraint:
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
    """From one constraint, a sequence of them, or None."""
    if constraints is None:
        return []
    if not isinstance(constraints, Iterable) or isinstance(constraints, dict | str):
        return [_as_ours("constraints", constraints)]
    return [_as_ours(f"constraints[{k}]", x) for k, x in enumerate(constraints)]


def kind_of(constraint: LinearConstraint | NormConstraint) -> str:
    return next(name for each, name in _KINDS.items() if isinstance(constraint, each))


def group_of(constraint: LinearConstraint | NormConstraint, number: int) -> int:
    """0 if it has none."""
    group = getattr(constraint, "group", None)
    return 0 if group is None else check_integer(f"constraints[{number}].group", group, 1)


def check_groups(name: str, group: int, rows: int, of: str) -> None:
    if rows % group:
        raise ValueError(
            f"{name}={group} must divide the {rows} rows of {of}, as they count {group} at a time; "
            "pad a short group with rows of 0"
        )


def arguments_of(constraints: list[LinearConstraint | NormConstraint]) -> dict[str, Any]:
    """As in SciPy's other interfaces, None for a limit means that there is none."""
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
    """Give a constraint's arrays their own axes. Returns its rows, and each vector's length."""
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
