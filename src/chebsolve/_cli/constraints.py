"""Build the `constraints` argument from the variables of a problem file.

A variable's name joins a constraint's name to one of its arguments, as in `linear_A` and
`norm2_ub`. The constraint's name is "linear" or "norm", with an optional number.
"""

import re
from typing import Any

from .._call.options import short_repr
from .._constraints import LinearConstraint, NormConstraint
from .._core.arrays import Array
from .._libraries import to_host

_NAME_PATTERN = re.compile(r"(linear\d*)_(A|lb|ub)|(norm\d*)_(A|ub|centre|group)")


def is_constraint_name(name: str) -> bool:
    return _NAME_PATTERN.fullmatch(name) is not None


def split_by_constraint(arrays: dict[str, Array]) -> dict[str, dict[str, Array]]:
    """Return the arguments of each constraint, under its name, such as "norm2".

    The linear constraints come first, and each kind is in order of its number. That is also their
    order in `Result.dual`.
    """
    by_constraint: dict[str, dict[str, Array]] = {}
    for name in filter(is_constraint_name, arrays):
        prefix, _, argument = name.partition("_")
        by_constraint.setdefault(prefix, {})[argument] = arrays[name]

    def kind_and_number(prefix: str) -> tuple[bool, int]:
        return prefix.startswith("norm"), int(re.sub(r"\D", "", prefix) or -1)

    order = sorted(by_constraint, key=kind_and_number)
    return {prefix: by_constraint[prefix] for prefix in order}


def read_group_size(name: str, x: Array) -> int:
    """Return the group size that a variable holds, which MATLAB saves as a 1 x 1 double."""
    values = to_host(x).ravel()
    if values.size != 1 or values.dtype.kind == "c" or not values[0] >= 1 or values[0] % 1 != 0:
        raise ValueError(
            f"{name} must be one whole number of at least 1, but is {short_repr(values)}."
        )
    return int(values[0])


def gather_constraints(arrays: dict[str, Array]) -> dict[str, Any]:
    """Return the arguments of `solve`, with the constraint variables gathered in `constraints`."""
    constraints: list[Any] = []
    for prefix, arguments in split_by_constraint(arrays).items():
        is_linear = prefix.startswith("linear")
        if "ub" not in arguments and "lb" not in arguments:
            limit_names = f"{prefix}_lb or " * is_linear + f"{prefix}_ub"
            raise ValueError(f"{prefix}_{next(iter(arguments))} was given without {limit_names}.")
        if "group" in arguments:
            arguments["group"] = read_group_size(f"{prefix}_group", arguments["group"])
        constraint_class = LinearConstraint if is_linear else NormConstraint
        constraints.append(constraint_class(**{"A": None} | arguments))
    others = {name: x for name, x in arrays.items() if not is_constraint_name(name)}
    return others | ({"constraints": constraints} if constraints else {})
